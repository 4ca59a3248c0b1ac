"""The noise that `joint` learns: whatever neither the symbols nor the tracked variances explain."""

import math

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import power, scalar_power
from ...waveform.compiled.lanes import load, pair, stack_array, store, total
from .chips import DATA_BINS
from .tiles import Floats, clear, scratch_tile

NOISE_FLOOR = 1e-5  # of the received power: below it, float32 sums and the model are not to be trusted
_MISCALIBRATION = 0.1  # of a tracked variance
_CHANNEL_ERROR = 0.06  # of an estimate from the preamble, as a share of the noise
_ALIKE_TONES = 6  # errors of the model span about this many
_LEVEL_SPREAD, _LEAST_TONE_SPREAD = 0.5, 0.1  # priors, as shares of the noise
_OUTLIER = 3.0  # standard errors
_scratch_tones = stack_array(np.float64, FFT_SIZE)
_scratch_powers = stack_array(np.float32, FFT_SIZE)


@kernel
def tone_misfit(
    spectrum: Floats,
    symbols: Floats,
    variances: Floats,
    response: Samples,
    phasors: Floats,
    counted: Floats,
    interference: Floats,
    out: Reals,
) -> None:
    """Sums over the counted blocks, (antennas, 2, 64): the error's power, and the tracked variances."""
    powers, sums = _scratch_powers(), scratch_tile()
    for antenna in range(len(spectrum)):
        for k in range(FFT_SIZE):
            powers[k] = scalar_power(response[antenna, k])
        clear(sums)
        for tile in range(len(symbols)):
            weight, phasor, row = (
                load(counted, tile),
                load(phasors, tile),
                min(tile, interference.shape[1] - 1),
            )
            for k in range(FFT_SIZE):
                model = phasor * response[antenna, k] * load(symbols, tile, k)
                error = power(load(spectrum, antenna, tile, k) - model)
                tracked = (
                    load(interference, antenna, row, k)
                    + load(variances, min(tile, len(variances) - 1), k) * powers[k]
                )
                store(load(sums, k) + pair(error, tracked) * weight, sums, k)
        for k in range(FFT_SIZE):
            out[antenna, 0, k], out[antenna, 1, k] = total(load(sums, k, 0)), total(load(sums, k, 1))


@inline
def _tone_spread(excess: Reals, doubts: Reals, level: float) -> float:
    """The variance between the tones' noises, beyond what their errors explain."""
    spread = weights = 0.0
    for k in DATA_BINS:
        spread += ((excess[k] - level) ** 2 - doubts[k]) / doubts[k] ** 2
        weights += 1 / doubts[k] ** 2
    return spread / weights


@kernel
def shrink_noise(misfit: Reals, blocks: int, measured: Reals, noise: Floats) -> None:
    """Update noise (antennas, 64) from `tone_misfit`, by empirical Bayes about the `measured` level.

    Where the tracked variances dwarf the noise, the excess over them is a small difference of large numbers.
    Believed as it stands, it would cost QAM at spread 1 about a decibel.
    """
    excess, doubts = _scratch_tones(), _scratch_tones()
    for antenna in range(len(noise)):
        level = 0.0
        for k in DATA_BINS:
            level += noise[antenna, k] / len(DATA_BINS)
        for k in range(FFT_SIZE):
            tracked = misfit[antenna, 1, k] / blocks
            excess[k] = misfit[antenna, 0, k] / blocks - tracked
            modelling = (_MISCALIBRATION * tracked) ** 2 + 4 * _CHANNEL_ERROR * tracked * level
            doubts[k] = (tracked + level) ** 2 / blocks + modelling
        rise = precision = 0.0
        for k in DATA_BINS:
            rise += (excess[k] - measured[antenna]) / doubts[k]
            precision += 1 / doubts[k]
        prior = _ALIKE_TONES / (_LEVEL_SPREAD * max(level, measured[antenna])) ** 2
        # Only a precise estimate may fall below the measurement: too low a noise makes errors certain.
        cautious = measured[antenna] + (rise + _OUTLIER * math.sqrt(_ALIKE_TONES * precision)) / precision
        least = max(min(cautious, measured[antenna]), measured[antenna] / 2, NOISE_FLOOR)
        level = max(measured[antenna] + rise / (precision + prior), least)
        spread = max(_tone_spread(excess, doubts, level), (_LEAST_TONE_SPREAD * level) ** 2)
        for k in range(FFT_SIZE):
            step = excess[k] - level
            trust = max(spread / (spread + doubts[k]), 1 - _OUTLIER**2 * doubts[k] / (step * step + 1e-30))
            noise[antenna, k] = max(level + trust * step, level / 2)

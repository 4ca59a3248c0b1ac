"""The joint receiver's passes over a frame, in which each subcarrier of each block has its own variance.

With extrinsic symbol means m, R = e^{jθ} H m + error, and at one antenna the error's variance is
noise[k] + interference[m, k] + |H|²·variance[m, k]. Its inverse is the weight w. Only the `bins` are
visited, and past the first tile only so many of them as `lasting` says: elsewhere m is zero.
"""

import math

import numpy as np

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import complex_total, lane_numbers, scalar_power
from ...waveform.compiled.lanes import LANES, broadcast, conj, load, pair, real, stack_array, store, total
from .decoder import Positions
from .tiles import Floats

_scratch_tones = stack_array(np.float32, FFT_SIZE)


@inline
def _fill_powers(response: Samples, powers: Floats) -> None:
    for k in range(FFT_SIZE):
        powers[k] = scalar_power(response[k])


@kernel
def phase_evidence(
    spectrum: Floats,
    symbols: Floats,
    variances: Floats,
    response: Samples,
    noise: Floats,
    interference: Floats,
    bins: Positions,
    lasting: int,
    weighted_symbols: Floats,
    evidence: Floats,
) -> None:
    """evidence[m] = 2 Σ_a,k w·conj(m·H)·R, so that log p(θ_m) = Re(evidence · e^{-jθ_m}).

    Also stores w·conj(m).
    """
    powers = _scratch_tones()
    for antenna in range(len(spectrum)):
        _fill_powers(response[antenna], powers)
        for tile in range(len(symbols)):
            row, value = min(tile, interference.shape[1] - 1), pair(0.0, 0.0)
            for k in bins[:lasting] if tile else bins:
                variance = load(interference, antenna, row, k) + noise[antenna, k]
                weighted = conj(load(symbols, tile, k)) / (
                    variance + load(variances, min(tile, len(variances) - 1), k) * powers[k]
                )
                store(weighted, weighted_symbols, antenna, tile, k)
                value += load(spectrum, antenna, tile, k) * np.conj(response[antenna, k]) * weighted
            store(value * 2.0 + load(evidence, tile) if antenna else value * 2.0, evidence, tile)


@kernel
def tone_evidence(
    spectrum: Floats,
    symbols: Floats,
    weighted_symbols: Floats,
    phasors: Floats,
    bins: Positions,
    lasting: int,
    sums: Samples,
    totals: Reals,
) -> None:
    """sums[p, a, k] = Σ_m t^p·w·conj(m)·R·e^{-jθ} for p < 2, and totals[p, a, k] = Σ_m t^p·w·|m|² for p < 3.

    t counts blocks from the frame's middle.
    """
    for antenna in range(len(spectrum)):
        for k in range(FFT_SIZE):
            sums[0, antenna, k] = sums[1, antenna, k] = 0
            totals[0, antenna, k] = totals[1, antenna, k] = totals[2, antenna, k] = 0
        for index, k in enumerate(bins):
            plain = timed = pair(0.0, 0.0)
            weights = first_moment = second_moment = broadcast(0.0)
            time = lane_numbers() - LANES * len(symbols) / 2
            for tile in range(len(symbols) if index < lasting else 1):
                weighted = load(weighted_symbols, antenna, tile, k)
                value = load(spectrum, antenna, tile, k) * conj(load(phasors, tile)) * weighted
                weight = real(weighted * load(symbols, tile, k))
                plain, timed = plain + value, timed + value * time
                weights, first_moment = weights + weight, first_moment + weight * time
                second_moment += weight * time * time
                time += LANES
            sums[0, antenna, k], sums[1, antenna, k] = complex_total(plain), complex_total(timed)
            totals[0, antenna, k], totals[1, antenna, k] = total(weights), total(first_moment)
            totals[2, antenna, k] = total(second_moment)


@kernel
def drift_step(
    sums: Samples, totals: Reals, response: Samples, drift: float, prior_deviation: float
) -> float:
    """A Newton step on the clock drift from `tone_evidence`'s moments, with a zero-mean Gaussian prior.

    Drift turns tone k by an angle proportional to k·t. The part that is common to all tones belongs to the
    phase track, and the part that is constant in time to the channel, so both are projected out.
    """
    information = first_moment = second_moment = turning = weighted_turning = 0.0
    for a in range(len(response)):
        for k in range(FFT_SIZE):
            if totals[0, a, k] > 0:
                gain, mean_time = response[a, k], totals[1, a, k] / totals[0, a, k]
                tone_information = 2 * scalar_power(gain) * (totals[2, a, k] - totals[1, a, k] * mean_time)
                tone_turning = 2 * (np.conj(gain) * (sums[1, a, k] - sums[0, a, k] * mean_time)).imag
                information += tone_information
                first_moment += tone_information * BIN_TONES[k]
                second_moment += tone_information * BIN_TONES[k] ** 2
                turning += tone_turning
                weighted_turning += tone_turning * BIN_TONES[k]
    if not information > 0:
        return 0.0
    radians = 2 * math.pi * BLOCK_LENGTH / FFT_SIZE
    slope = radians * (weighted_turning - turning * first_moment / information) - drift / prior_deviation**2
    curvature = radians**2 * (second_moment - first_moment**2 / information) + 1 / prior_deviation**2
    step = float(slope / curvature)
    # A drift within two standard errors of zero is not worth its rotation in every transform.
    return step if (drift + step) ** 2 * curvature > 4 else -drift

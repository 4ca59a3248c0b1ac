"""A quick look at one antenna's samples, which spares most windows the search for tones and bursts.

Each test is more sensitive than the search that it stands before, and says no more than "perhaps".
"""

import numpy as np

from ..arrays import Bools, Ints, Reals, Samples
from ..compiled.compiling import kernel
from ..compiled.lane_math import lane_numbers, power
from ..compiled.lanes import LANES, broadcast, load, load_strided, maximum, minimum, store, total
from .bursts import CELL, EVIDENCE, FEWEST_CELLS, LOUD_COST, LOUD_GAIN, OVER_QUIET, QUIET_SHARE
from .preambles import TINY
from .radix8 import PLAN_64, PLAN_512, as_weights, place, scratch_block, transform
from .spectrogram import taper
from .tones import near_pilots

_SIZE = 512
_TAPER = as_weights((np.hanning(_SIZE) / _SIZE).astype(complex))
_NO_TAPER = as_weights(np.full(64, 1 / 8 + 0j))
_SINE_TAPER = as_weights(taper(64).astype(complex))
_NEAR_PILOTS = near_pilots(_SIZE)
_BESIDE = (3, 11)  # the bins on each side of a line that give its floor
_OVER_FLOOR, _OVER_MEAN = 2.6, 12.0
_LOWERINGS = 16


def may_hold_tone(samples: Samples) -> bool:
    """`samples` are contiguous complex64, here and below."""
    if len(samples) < 2 * _SIZE:
        return True
    spectrum = np.zeros(_SIZE)
    _sum_spectra(samples, LANES, (len(samples) - _SIZE) // (LANES - 1), _TAPER, PLAN_512, spectrum)
    return _shows_line(spectrum, _NEAR_PILOTS)


def may_hold_burst(samples: Samples) -> bool:
    if len(samples) < FEWEST_CELLS * CELL:
        return False
    return _shows_loud_run(samples, np.empty((len(samples) - 1) // CELL + 1))


def tone_powers(samples: Samples, blocks: int) -> Reals:
    """The mean power on each of the 64 subcarriers, over at least LANES adjacent stretches of 64 samples."""
    spectrum = np.zeros(64)
    _sum_spectra(samples, blocks, 64, _NO_TAPER, PLAN_64, spectrum)
    return spectrum / blocks


def tapered_tone_powers(samples: Samples) -> Reals:
    """In proportion to the same over the segments of `spectrogram`, of which there must be LANES."""
    spectrum = np.zeros(64)
    _sum_spectra(samples, len(samples) // 32 - 1, 32, _SINE_TAPER, PLAN_64, spectrum)
    return spectrum


@kernel
def _sum_spectra(
    samples: Samples, count: int, stride: int, weights: Samples, plan: Ints, sums: Reals
) -> None:
    """Of `count` segments that begin `stride` apart. The last vector reaches back for segments to spare."""
    segments, spectra = scratch_block(), scratch_block()
    for first in range(0, count, LANES):
        spare = max(0, first + LANES - count)
        is_new = minimum(maximum(lane_numbers() - (spare - 1), 0.0), 1.0)
        for n in range(len(sums)):
            store(load_strided(samples, (first - spare) * stride + n, stride), segments, place(n))
        transform(segments, weights, plan, LANES, spectra)
        for n in range(len(sums)):
            sums[n] += total(power(load(spectra, place(n))) * is_new)


@kernel
def _shows_line(spectrum: Reals, near_pilots: Bools) -> bool:
    highest = energy = 0.0
    for n in range(_SIZE):
        highest, energy = max(highest, spectrum[n]), energy + spectrum[n]
        below = above = 0.0
        for distance in range(_BESIDE[0], _BESIDE[1]):
            below, above = below + spectrum[n - distance], above + spectrum[n + distance - _SIZE]
        if spectrum[n] * (_BESIDE[1] - _BESIDE[0]) > _OVER_FLOOR * max(below, above) and not near_pilots[n]:
            return True
    return highest * _SIZE > _OVER_MEAN * energy


@kernel
def _shows_loud_run(samples: Samples, cells: Reals) -> bool:
    """Whether `loud_runs` finds any above a level that is lower than the window's quiet cells."""
    level = 0.0
    for cell in range(len(cells)):
        first, energy = min(cell * CELL, len(samples) - CELL), broadcast(0.0)
        for n in range(first, first + CELL, LANES):
            energy += power(load_strided(samples, n, 1))
        cells[cell] = total(energy)
        level += cells[cell] / len(cells)
    for _ in range(_LOWERINGS):
        level *= 0.97
        quieter, run, best = 0, 0.0, 0.0
        for cell in range(len(cells)):
            quieter += cells[cell] < level
            ratio = cells[cell] / (OVER_QUIET * level + TINY)
            run = max(run, 0.0) + LOUD_GAIN * ratio - LOUD_COST
            best = max(best, run)
        if quieter <= QUIET_SHARE * (len(cells) - 1):
            return best >= EVIDENCE
    return True

"""Estimate one spectral line, a(n)·exp(j2πfn).

Its amplitude may wander with an oscillator's phase noise, decay, or jump where a transmitter turns on, so it
is estimated between its jumps, with as much detail as stands out from the rest.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy  # its fft loads on first use

from ..arrays import Bools, Ints, Reals, Samples
from ..channel.signals import tone
from .preambles import TINY, power
from .spectrogram import quick_size

_CELL = 16  # the amplitude is sampled this often
_JUMP_CELLS = 10
_WIDEST = 0.35  # spacings on each side of a line that its amplitude may take


def exact_frequency(samples: Samples, usable: Bools | None, rough: float, reach: float) -> float:
    """Within `reach` of the rough one, in cycles a sample."""
    baseband = _baseband(samples, usable, tone(-rough, len(samples)))
    cells = np.add.reduceat(baseband, np.arange(0, len(samples), _CELL))
    size = quick_size(8 * len(cells))
    most = int(np.ceil(reach * size * _CELL)) - 1
    bins = np.arange(-most, most + 1)
    return rough + int(bins[np.abs(scipy.fft.fft(cells, size)[bins]).argmax()]) / (size * _CELL)


def fit_line(samples: Samples, usable: Bools | None, shift: Samples) -> Samples:
    """The line that `shift`, exp(-j2πfn), brings to DC."""
    baseband = _baseband(samples, usable, shift)
    cells = _cell_means(baseband, usable)
    cosines = _cosines(cells)
    beside = cosines[int(len(cells) * _WIDEST / 2) : len(cells) // 2]
    noise = _median(power(beside)) / np.log(2) + TINY  # of a cell, from everything else
    line, jumps = shift.conj(), _jumps(baseband, cells, noise)
    for first, last in pairwise([0, *jumps, len(samples)]):
        if jumps:
            cosines = _cosines(
                _cell_means(baseband[first:last], None if usable is None else usable[first:last])
            )
        line[first:last] *= _between_cells(_smoothed(cosines, noise), last - first)
    return line


def _baseband(samples: Samples, usable: Bools | None, shift: Samples) -> Samples:
    shifted: Samples = samples * shift
    return shifted if usable is None else shifted * usable


def _median(values: Reals) -> float:
    ranked = np.sort(values)
    return float(ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2


@lru_cache(maxsize=8)
def _cells(length: int) -> tuple[Ints, Reals, Reals]:
    """Each one's first sample, width and centre."""
    edges = np.linspace(0, length, max(1, length // _CELL) + 1).astype(int)
    return edges[:-1], np.diff(edges).astype(float), (edges[1:] + edges[:-1] - 1) / 2


def _cell_means(baseband: Samples, usable: Bools | None) -> Samples:
    """A cell that is not usable is bridged from those around it."""
    firsts, widths, centres = _cells(len(baseband))
    cells = np.asarray(np.add.reduceat(baseband, firsts) * (1 / widths), complex)
    if usable is not None and (whole := np.logical_and.reduceat(usable, firsts)).any():
        running, place = np.r_[0, cells[whole].cumsum()], np.arange(whole.sum())
        low, high = np.maximum(place - 8, 0), np.minimum(place + 9, len(place))
        local = (running[high] - running[low]) / (high - low)
        cells[~whole] = np.interp(centres[~whole], centres[whole], local)
    return cells


def _between_cells(values: Samples, length: int) -> Samples:
    """Each sample's value, on a straight line between the cells' centres."""
    if length % _CELL or length < 2 * _CELL:
        return np.interp(np.arange(length), _cells(length)[2], values)
    # Cells of one width are a product of matrices, which is far quicker.
    ends = np.concatenate([values[:1], values, values[-1:]]).astype(np.complex64)
    steps = (np.arange(_CELL, dtype=np.float32) + 0.5) / _CELL
    lines: Samples = np.stack([ends[:-1], ends[1:]], axis=1) @ np.array([1 - steps, steps], np.complex64)
    return lines.ravel()[_CELL // 2 :][:length]


@lru_cache(maxsize=4)
def _sides(cells: int) -> tuple[Ints, Ints, Reals, Reals]:
    """For a jump at each cell from the third: the bounds of the cells around it, and 1 over their numbers."""
    place = np.arange(2, cells - 1)
    low, high = np.maximum(place - _JUMP_CELLS, 0), np.minimum(place + _JUMP_CELLS, cells)
    return low, high, 1 / (place - low), 1 / (high - place)


def _jumps(baseband: Samples, cells: Samples, noise: float) -> list[int]:
    """The samples at which the amplitude changes by far more than it usually does."""
    running, (low, high, per_before, per_after) = np.concatenate([[0], cells.cumsum()]), _sides(len(cells))
    before, after = (running[2:-2] - running[low]) * per_before, (running[high] - running[2:-2]) * per_after
    sizes = power(after - before) / (per_before + per_after)
    least, jumps = 20 * max(noise, _median(sizes)), set()
    while sizes[best := int(sizes.argmax())] > least:
        first = max(1, (best - 2) * len(baseband) // len(cells))
        near = baseband[first : min(first + 8 * _CELL, len(baseband) - 1)]
        jumps.add(int(first + (power(near - before[best]) - power(near - after[best])).cumsum().argmin() + 1))
        sizes[max(0, best - _JUMP_CELLS) : best + _JUMP_CELLS + 1] = 0
    return sorted(jumps)


def _cosines(cells: Samples, *, inverse: bool = False) -> Samples:
    """The DCT, of the real and imaginary parts side by side, which is quicker."""
    parts = scipy.fft.dct(cells.view(float).reshape(-1, 2), 3 if inverse else 2, axis=0, norm="ortho")
    return np.ascontiguousarray(parts).view(complex)[:, 0]


def _smoothed(cosines: Samples, noise: float) -> Samples:
    """Keep the slowest cosines while they stand out. Each counts too little to reach a pilot beyond."""
    gains = np.minimum(power(cosines[: int(len(cosines) * _WIDEST / 2) + 1]) / noise, 8) - 2
    cosines[int(np.concatenate([[0], gains.cumsum()]).argmax()) :] = 0
    return _cosines(cosines, inverse=True)

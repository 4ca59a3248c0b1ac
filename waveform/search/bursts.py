"""Find foreign bursts by their power alone, whatever they carry, and turn them down where they are loud.

A frame is louder than the noise too. What tells a burst from it is that it is shorter: the level that is
held for a payload's length counts as steady, and a burst is what rises above that.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..air_format import BLOCK_LENGTH, FFT_SIZE, MAX_USERS
from ..antennas import RealPerAntenna
from ..arrays import Bools, Reals, Samples
from ..channel.signals import complex_noise
from .preambles import TINY, mean_power, power
from .spectrogram import from_spectrogram, spectrogram

CELL = BLOCK_LENGTH  # a whole period of anything that repeats with the blocks
FEWEST_CELLS = 8  # give a steady level
_PREAMBLE_CELLS = 2 * MAX_USERS + 1  # a payload's level also holds for these before it
QUIET_SHARE = 0.15  # of the time, at least, must be free of bursts
_INDEPENDENT_SAMPLES = 40  # in a cell of one user's faded signal
_FAINT_BURST = 2.0  # the power ratio that is tested against 1; long bursts are found from about 1.5
LOUD_GAIN = _INDEPENDENT_SAMPLES * (1 - 1 / _FAINT_BURST)  # a cell's log odds are gain · that ratio - cost
LOUD_COST = _INDEPENDENT_SAMPLES * math.log(_FAINT_BURST)
EVIDENCE = 13.0
OVER_QUIET = 1.1  # the lowest that a steady level can be, against the window's quiet cells
_GUARD = 2  # samples added on each side


@dataclass(frozen=True, eq=False)
class Burst:
    """Samples `first` to `last` - 1 hold foreign power, 95% of it from `low` to `high` subcarrier spacings.

    power: per sample. excess: that over the steady power of users and noise. With several antennas both have
    shape (antennas,).

    >>> Burst(first=900, last=2300, power=80.0, excess=19.0, low=-8.0, high=8.0).overlap(2000, 9000)
    300
    """

    first: int
    last: int
    power: RealPerAntenna
    excess: RealPerAntenna
    low: float
    high: float

    def overlap(self, first: int, last: int) -> int:
        """How many of these samples it covers."""
        return max(0, min(last, self.last) - max(first, self.first))


@dataclass(frozen=True, eq=False)
class LoudSamples:
    """marked: (antennas, n), the samples in bursts. levels: (antennas, cells), the steady power."""

    marked: Bools
    levels: Reals


def find_bursts(samples: Samples, steady_samples: int) -> tuple[Burst, ...]:
    """The bursts in DC-free samples (antennas, n), above the level that holds for `steady_samples`."""
    loud = mark_bursts(samples, steady_samples)
    return turn_down(samples, loud)[1] if loud else ()


def mark_bursts(samples: Samples, steady_samples: int) -> LoudSamples | None:
    length = samples.shape[1]
    if min(steady_samples, length) < FEWEST_CELLS * CELL:
        return None
    cells, quiet = [_cell_powers(row) for row in samples], int(QUIET_SHARE * (length // CELL))
    # No level is much below the window's quiet cells, and most windows have nothing far above even those.
    if not any(
        loud_runs(powers / (OVER_QUIET * np.partition(powers, quiet)[quiet] + TINY)) for powers in cells
    ):
        return None
    marked, levels = None, [steady_level(powers, steady_samples // CELL) for powers in cells]
    for antenna, (row, powers, level) in enumerate(zip(samples, cells, levels, strict=True)):
        for first, last in loud_runs(powers / level):
            marked = np.zeros(samples.shape, bool) if marked is None else marked
            marked[antenna, _exact_span(row, powers, level, first, last)] = True
    return None if marked is None else LoudSamples(marked, np.array(levels))


def _cell_powers(row: Samples) -> Reals:
    """The last cell reaches back to be as long as the others."""
    parts = np.ascontiguousarray(row[: (len(row) - 1) // CELL * CELL]).view(np.float32).reshape(-1, 2 * CELL)
    powers = np.empty(len(parts) + 1)
    powers[:-1], powers[-1] = np.einsum("ij,ij->i", parts, parts) / CELL, mean_power(row[-CELL:])
    return powers


def steady_level(powers: Reals, steady_cells: int) -> Reals:
    """At each cell, the highest level of any stretch through it, leaving out the stretch's louder cells."""
    step = max(1, steady_cells // 8)
    width = min(steady_cells - step, len(powers))
    firsts = [*range(0, len(powers) - width, step), len(powers) - width]
    ranked = np.sort(np.lib.stride_tricks.sliding_window_view(powers, width)[firsts])
    is_calm = ranked <= 1.9 * ranked[:, int(QUIET_SHARE * width), None]
    level = np.full(len(powers), TINY)
    for first, calm in zip(firsts, (ranked * is_calm).sum(axis=1) / is_calm.sum(axis=1), strict=True):
        reached = level[max(0, first - step - _PREAMBLE_CELLS) : first + width + step]
        np.maximum(reached, calm, out=reached)
    return level


def loud_runs(ratios: Reals) -> list[tuple[int, int]]:
    """The likeliest division into calm and loud cells, given their power over the steady level."""
    scores = np.minimum(ratios, 100) * LOUD_GAIN - LOUD_COST
    running = scores.cumsum()
    if (running - np.minimum.accumulate(running - scores)).max() < EVIDENCE:
        return []
    # Viterbi's algorithm for two states, as the lead of "loud" over "calm".
    switch, leads = EVIDENCE / 2, [-math.inf]
    for score in scores.tolist():
        leads.append(min(max(leads[-1], -switch), switch) + score)
    loud = [False]
    for lead in reversed(leads[1:]):
        loud.append(lead > switch or (loud[-1] and lead > -switch))
    return runs(np.array(loud[:0:-1]))


def runs(marked: Bools) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _exact_span(row: Samples, powers: Reals, level: Reals, first: int, last: int) -> slice:
    def running_odds(edge: int, inside: slice) -> tuple[int, Reals]:
        begin, steady = max(0, (edge - 1) * CELL), level[inside].max()
        ratio = max(powers[inside].max() / steady, _FAINT_BURST)
        odds = power(row[begin : (edge + 1) * CELL]).astype(float) / steady * (1 - 1 / ratio) - math.log(
            ratio
        )
        return begin, np.r_[0, odds.cumsum()]

    begin, rising = running_odds(first, slice(first, min(first + 2, last)))
    end, falling = running_odds(last, slice(max(last - 2, first), last))
    # For a click, the odds fall again before the stretch ends.
    peak = int(np.argmax(rising - np.minimum.accumulate(rising)))
    begin += int(rising[: peak + 1].argmin())
    trough = max(0, begin - end)
    end += trough + int(falling[trough:].argmax())
    return slice(max(0, begin - _GUARD), end + _GUARD)


def turn_down(samples: Samples, loud: LoudSamples) -> tuple[Samples, tuple[Burst, ...]]:
    """Scale the marked samples by steady power over actual power, tone by tone, and describe the bursts.

    A narrow burst thus leaves the rest of the band as it was.
    """
    length, hop = samples.shape[1], FFT_SIZE // 2
    quietened = samples.copy()
    foreign = np.zeros((-(-length // hop) + 1, FFT_SIZE))
    centres = np.minimum(hop * np.arange(len(foreign)), length - 1)
    for row, marked, level in zip(quietened, loud.marked, loud.levels, strict=True):
        if not marked.any():
            continue
        spectra = spectrogram(row, FFT_SIZE)
        powers = power(spectra).astype(float)
        touched = (
            _local_mean(np.r_[np.logical_or.reduceat(marked, np.arange(0, length, hop)), False] * 1.0, 1) > 0
        )
        shape = powers[~touched].sum(axis=0) + TINY
        steady = level[centres // CELL, None] * (shape / shape.mean())
        actual = _local_mean(powers, 2)
        actual = (np.roll(actual, 1, axis=1) + 2 * actual + np.roll(actual, -1, axis=1)) / 4
        losses = np.maximum(1 - 1.5 * steady / (actual + TINY), 0)
        row -= from_spectrogram(spectra * losses.astype(np.float32), length) * marked
        foreign += np.where(actual > 2 * steady, powers - steady, 0) / level[centres // CELL, None]

    bursts = []
    for first, last in runs(np.logical_or.reduce(loud.marked)):
        steady = loud.levels[:, first // CELL : (last - 1) // CELL + 1].max(axis=1)
        powers = np.maximum(power(samples[:, first:last]).mean(axis=1, dtype=float) - steady, 0)
        sizes = (powers, powers / steady) if len(samples) > 1 else (powers.item(), (powers / steady).item())
        bursts.append(Burst(first, last, *sizes, *_band(foreign[first // hop : last // hop + 2].sum(axis=0))))
    return quietened, tuple(bursts)


def _local_mean(values: Reals, reach: int) -> Reals:
    """Along the first axis."""
    padded = np.concatenate([values[:1]] * reach + [values] + [values[-1:]] * reach)
    return np.asarray(sum(padded[lag : lag + len(values)] for lag in range(2 * reach + 1)) / (2 * reach + 1))


def _band(spectrum: Reals) -> tuple[float, float]:
    running = (np.maximum(np.fft.fftshift(spectrum), 0) + TINY).cumsum()
    low, high = running.searchsorted(running[-1] * np.array([0.025, 0.975])) - FFT_SIZE // 2
    return float(low - 0.5), float(high + 0.5)


def filled(quietened: Samples, loud: LoudSamples) -> Samples:
    """With noise in place of what was turned down, so that the search does not take it for idle air."""
    rng, samples = np.random.default_rng(0), quietened.copy()
    for row, marked, level in zip(samples, loud.marked, loud.levels, strict=True):
        (places,) = marked.nonzero()
        if len(places):
            left = np.convolve(power(row[places]), np.full(CELL // 2, 2 / CELL))[CELL // 4 :][: len(places)]
            row[places] += complex_noise(len(places), rng) * np.sqrt(
                np.maximum(level[places // CELL] - left, 0)
            )
    return samples

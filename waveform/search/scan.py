"""A coarse pass over many samples that says where a frame is worth looking for."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..air_format import SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from . import bursts
from .preambles import (
    ABSENCE,
    BEST_CFO_SHARE,
    ECHO_TAPS,
    TINY,
    TYPICAL_SLOT_SNR,
    as_odds,
    echo_energy,
    power,
    preamble_log_odds,
    redundancy,
    slot_power,
    total,
)
from .tones import remove_tones

CELL = 16  # the scan's resolution, in samples
_PIECE = 8192 - 192  # samples filtered at a time
_SLOT_CELLS = SLOT_LENGTH // CELL
_IDLE_SAMPLES = 256


class SampleStream(Protocol):
    """Samples of any number, of which only a slice is in memory at a time.

    Its length counts samples, and a slice has shape ([antennas,] samples). Such an array also serves.
    """

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> Samples: ...


def stream_length(stream: SampleStream) -> int:
    return int(stream.shape[-1]) if isinstance(stream, np.ndarray) else len(stream)


def read(stream: SampleStream, span: slice) -> Samples:
    return stream[..., span] if isinstance(stream, np.ndarray) else stream[span]


def idle_margin(air_format: AirFormat) -> int:
    """Samples to keep on each side of a frame: too few to hold a neighbouring frame."""
    return min(_IDLE_SAMPLES, air_format.frame_length // 3)


def read_centred(stream: SampleStream, first: int, last: int) -> Samples:
    """stream[first:last] without its DC. Zeros stand in beyond the ends and for NaN or wild values."""
    inside = read(stream, slice(max(first, 0), max(last, 0)))
    samples = np.zeros((*inside.shape[:-1], last - first), np.complex64)
    if inside.size:
        sound = np.abs(inside) < 1e15
        target = samples[..., max(-first, 0) :][..., : inside.shape[-1]]
        np.copyto(target, inside, where=sound, casting="same_kind")
        target -= target.mean(axis=-1, keepdims=True)
    return samples


def _cell_features(
    stream: SampleStream, users: int, first: int, cells: int, cfo_span: int, front_end: bool
) -> tuple[Reals, Reals]:
    """Each cell's energy, (antennas, cells), and the odds that a preamble arrives in it.

    The odds have a row for each antenna alone and, if there are several, a last one for all together.
    """
    energies, odds = [], []
    last = first + cells * CELL
    for begin in range(first, last, _PIECE):
        count = min(_PIECE, last - begin)
        antennas = np.atleast_2d(read_centred(stream, begin, begin + count + SLOT_LENGTH + ECHO_TAPS))
        if front_end:
            antennas = remove_tones(antennas)[0]
        powers = power(antennas)
        echoes = [echo_energy(samples, users, cfo_span)[:, :count] for samples in antennas]
        levels = [slot_power(each)[:count] + 1e-7 * each.mean() + TINY for each in powers]
        rows = [
            preamble_log_odds(each.max(axis=0), level, TYPICAL_SLOT_SNR)
            for each, level in zip(echoes, levels, strict=True)
        ]
        if len(antennas) > 1:
            sound = np.flatnonzero(powers.any(axis=1)).tolist() or [0]
            trust = 1 / redundancy(list(antennas))
            expected = TYPICAL_SLOT_SNR / math.sqrt(max(1, trust * len(sound)))
            rows.append(
                total(preamble_log_odds(echoes[each], levels[each], expected, trust) for each in sound).max(
                    axis=0
                )
            )
        odds.append([as_odds(row).reshape(-1, CELL).mean(axis=1) for row in rows])
        energies.append(powers[:, :count].reshape(len(antennas), -1, CELL).sum(axis=2))
    return np.concatenate(energies, axis=1), np.concatenate(odds, axis=1) * (BEST_CFO_SHARE / cfo_span)


def _bridge_bursts(energies: Reals, odds: Reals, air_format: AirFormat) -> None:
    """Give a burst's cells the energy around it, and believe no preamble that it may have brought."""
    group = bursts.CELL // CELL
    if air_format.payload_blocks < bursts.FEWEST_CELLS:
        return
    for antenna, energy in enumerate(energies):
        powers = np.add.reduceat(energy, np.arange(0, len(energy), group), dtype=float)
        ratios = powers / bursts.steady_level(powers, air_format.payload_blocks)
        for first, last in bursts.loud_runs(ratios):
            cells = slice(max(0, first * group - 1), last * group + 1)
            around = np.r_[energy[max(0, cells.start - group) : cells.start], energy[cells.stop :][:group]]
            energy[cells] = around.mean() if len(around) else 0
            for row in (odds[antenna], odds[-1]):
                row[cells] = np.minimum(row[cells], 1)


def _quietness(quiet: Reals, samples: int, payload: Reals, payload_samples: int) -> Reals:
    """The log-likelihood ratio that a stretch's mean power is below the payload's rather than equal to it."""
    ratio = np.clip(quiet / (payload + TINY), 1 / 3, 1)
    ratio[payload <= 0] = 1
    pooled = (samples * ratio + payload_samples) / (samples + payload_samples)
    evidence: Reals = (samples + payload_samples) * np.log(pooled) - samples * np.log(ratio)
    return evidence


def scan(
    stream: SampleStream,
    air_format: AirFormat,
    first: int,
    last: int,
    cfo_span: int = 1,
    front_end: bool = False,
) -> Reals:
    """Log odds for a frame that starts at first, first + CELL, ... up to `last`.

    They count the preambles, and how much quieter than the payload the slots and both margins are. The best
    of all antennas together and of each alone is taken, so that dead ones hide no frame.
    With `front_end`, tones and bursts are taken out first.
    """
    count = (last - first) // CELL + 1
    idle, frame = idle_margin(air_format) // CELL, air_format.frame_length // CELL
    energies, odds = _cell_features(
        stream, air_format.users, first - idle * CELL, count + frame + 2 * idle + 2, cfo_span, front_end
    )
    if front_end:
        _bridge_bursts(energies, odds, air_format)
    slot_scores = np.log(ABSENCE + (odds[:, idle:-1] + odds[:, idle + 1 :]) / 2)
    scores = total(slot_scores[:, user * _SLOT_CELLS :][:, :count] for user in range(air_format.users))
    recorded = slice(max(0, idle - first // CELL), idle + (stream_length(stream) - first) // CELL)
    shapes = [_shape_scores(energy, recorded, air_format, count) for energy in energies]
    best: Reals = (scores + np.array([*shapes, total(shapes)][: len(scores)])).max(axis=0)
    return best


def _shape_scores(energy: Reals, recorded: slice, air_format: AirFormat, count: int) -> Reals:
    idle, frame = idle_margin(air_format) // CELL, air_format.frame_length // CELL
    slots = air_format.users * _SLOT_CELLS
    # What lies beyond the stream's ends is unknown, not quiet.
    energy[: recorded.start] = energy[recorded][:frame].mean()
    energy[recorded.stop :] = energy[recorded][-frame:].mean()
    running = np.concatenate([[0], np.cumsum(energy, dtype=np.float64)])

    def level(begin: int, end: int) -> Reals:
        mean: Reals = (running[end : end + count] - running[begin : begin + count]) / ((end - begin) * CELL)
        return mean

    begins, ends = idle + slots + 1, idle + frame + 1
    payload = level(begins, ends)

    def quietness(begin: int, end: int) -> Reals:
        return _quietness(level(begin, end), (end - begin) * CELL, payload, (ends - begins) * CELL)

    scores = quietness(0, idle) + quietness(idle + 1, begins) + quietness(ends + 1, ends + 1 + idle)
    # A start that is far too early also has quiet slots, but its payload begins quietly too.
    return scores - quietness(begins, min(begins + slots + idle, ends))


def peaks(scores: Reals, threshold: float, spacing: int) -> Iterator[int]:
    """Offsets in samples of the highest scores, best first and more than `spacing` samples apart."""
    reach = spacing // CELL
    taken = np.zeros(len(scores), bool)
    above = np.flatnonzero(scores > threshold)
    for cell in above[np.argsort(-scores[above], kind="stable")].tolist():
        if not taken[cell]:
            taken[max(0, cell - reach) : cell + reach + 1] = True
            yield cell * CELL

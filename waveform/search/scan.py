"""A coarse pass over many samples that says where a frame is worth looking for."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..air_format import SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from .preambles import (
    ABSENCE,
    BEST_CFO_SHARE,
    ECHO_TAPS,
    TINY,
    TYPICAL_SLOT_SNR,
    echo_energy,
    power,
    preamble_odds,
    slot_power,
)

CELL = 16  # the scan's resolution, in samples
_PIECE = 8192 - 192  # samples filtered at a time
_SLOT_CELLS = SLOT_LENGTH // CELL
_IDLE_SAMPLES = 256


class SampleStream(Protocol):
    """Samples of any number, of which only a slice is in memory at a time. An array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> Samples: ...


def idle_margin(air_format: AirFormat) -> int:
    """Samples to keep on each side of a frame: too few to hold a neighbouring frame."""
    return min(_IDLE_SAMPLES, air_format.frame_length // 3)


def read_centred(stream: SampleStream, first: int, last: int) -> Samples:
    """stream[first:last] without its DC. Zeros stand in beyond the ends and for NaN or wild values."""
    samples = np.zeros(last - first, np.complex64)
    inside = stream[max(first, 0) : max(last, 0)]
    if len(inside):
        sound = np.abs(inside) < 1e15
        target = samples[max(-first, 0) :][: len(inside)]
        np.copyto(target, inside, where=sound, casting="same_kind")
        target -= target.mean()
    return samples


def _cell_features(stream: SampleStream, users: int, first: int, cells: int) -> tuple[Reals, Reals]:
    """Each cell's energy, and the odds that a preamble arrives in it."""
    energy, odds = [], []
    last = first + cells * CELL
    for begin in range(first, last, _PIECE):
        count = min(_PIECE, last - begin)
        samples = read_centred(stream, begin, begin + count + SLOT_LENGTH + ECHO_TAPS)
        powers = power(samples)
        level = slot_power(powers)[:count] + 1e-7 * powers.mean() + TINY
        echo_snr = echo_energy(samples, users).max(axis=0)[:count] / level
        odds.append(preamble_odds(echo_snr, TYPICAL_SLOT_SNR).reshape(-1, CELL).mean(axis=1))
        energy.append(powers[:count].reshape(-1, CELL).sum(axis=1))
    return np.concatenate(energy), np.concatenate(odds) * BEST_CFO_SHARE


def _quietness(quiet: Reals, samples: int, payload: Reals, payload_samples: int) -> Reals:
    """The log-likelihood ratio that a stretch's mean power is below the payload's rather than equal to it."""
    ratio = np.clip(quiet / (payload + TINY), 1 / 3, 1)
    ratio[payload <= 0] = 1
    pooled = (samples * ratio + payload_samples) / (samples + payload_samples)
    evidence: Reals = (samples + payload_samples) * np.log(pooled) - samples * np.log(ratio)
    return evidence


def scan(stream: SampleStream, air_format: AirFormat, first: int, last: int) -> Reals:
    """Log odds for a frame that starts at first, first + CELL, ... up to `last`.

    They count the preambles, and how much quieter than the payload the slots and both margins are.
    """
    count = (last - first) // CELL + 1
    idle, slots = idle_margin(air_format) // CELL, air_format.users * _SLOT_CELLS
    frame = air_format.frame_length // CELL
    energy, odds = _cell_features(stream, air_format.users, first - idle * CELL, count + frame + 2 * idle + 2)
    slot_scores = np.log(ABSENCE + (odds[idle:-1] + odds[idle + 1 :]) / 2)
    scores = np.zeros(count)
    for slot in range(0, slots, _SLOT_CELLS):
        scores += slot_scores[slot : slot + count]

    # What lies beyond the stream's ends is unknown, not quiet.
    lowest, highest = max(0, idle - first // CELL), idle + (len(stream) - first) // CELL
    energy[:lowest] = energy[lowest:highest][:frame].mean()
    energy[highest:] = energy[lowest:highest][-frame:].mean()
    total = np.concatenate([[0], np.cumsum(energy, dtype=np.float64)])

    def level(begin: int, end: int) -> Reals:
        mean: Reals = (total[end : end + count] - total[begin : begin + count]) / ((end - begin) * CELL)
        return mean

    begins, ends = idle + slots + 1, idle + frame + 1
    payload = level(begins, ends)

    def quietness(begin: int, end: int) -> Reals:
        return _quietness(level(begin, end), (end - begin) * CELL, payload, (ends - begins) * CELL)

    scores += quietness(0, idle) + quietness(idle + 1, begins) + quietness(ends + 1, ends + 1 + idle)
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

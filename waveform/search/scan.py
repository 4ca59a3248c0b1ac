"""A coarse pass over many samples that says where a frame is worth looking for."""

import math
from typing import Protocol

import numpy as np

from ..air_format import SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from . import bursts
from .echoes import ECHO_SAMPLES
from .glance import may_hold_tone
from .preambles import (
    ABSENCE,
    BEST_CFO_SHARE,
    LARGEST_EXPONENT,
    TINY,
    TYPICAL_SLOT_SNR,
    mean_power,
    redundancy,
    tap_terms,
    total,
)
from .scan_kernels import CELL as CELL
from .scan_kernels import Pieces, keep_apart, subtract_mean
from .tones import remove_tones

_PIECE = 8192 - 192  # positions that share a DC offset and tones
_BATCH = 16  # pieces
_SLOT_CELLS = SLOT_LENGTH // CELL
_IDLE_SAMPLES = 256
_WILD = 1e15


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
    _centre_into(inside, samples[..., max(-first, 0) :])
    return samples


def _centre_into(inside: Samples, out: Samples) -> list[float]:
    """Fill the beginning of `out`, and give each antenna's energy."""
    if inside.ndim == 1:
        inside, out = inside[None], out[None]
    energies = []
    for antenna in range(len(inside)):
        row, target = inside[antenna], out[antenna, : inside.shape[1]]
        mean, energy = subtract_mean(row, target)
        if not (energy < _WILD**2 and abs(mean) < _WILD):
            _, energy = subtract_mean(np.where(np.abs(row) < _WILD, row, np.complex64(0)), target)
        energies.append(energy)
    return energies


def without_tones(centred: Samples) -> Samples:
    """Of (antennas, n) from `read_centred`."""
    return remove_tones(centred)[0] if any(map(may_hold_tone, centred)) else centred


def is_sound(samples: Samples) -> bool:
    """Whether they surely hold no NaN or wild value."""
    return abs(complex(np.vdot(samples, samples))) < _WILD**2


def _cell_features(
    stream: SampleStream, users: int, first: int, cells: int, cfo_span: int, front_end: bool
) -> tuple[Reals, Reals]:
    """Each cell's energy, (antennas, cells), and the odds that a preamble arrives in it.

    The odds have a row for each antenna alone and, if there are several, a last one for all together.
    """
    whole, rest = divmod(cells * CELL, _PIECE)
    batches = [(index, min(_BATCH, whole - index), _PIECE) for index in range(0, whole, _BATCH)]
    evidence = [
        _weigh_pieces(stream, users, first + index * _PIECE, count, length, cfo_span, front_end)
        for index, count, length in batches + [(whole, 1, rest)] * bool(rest)
    ]
    energies, log_odds = map(np.hstack, zip(*evidence, strict=True))
    odds = np.exp(np.minimum(log_odds, LARGEST_EXPONENT, dtype=np.float64))
    return energies, odds * (BEST_CFO_SHARE / cfo_span)


def _weigh_pieces(
    stream: SampleStream, users: int, first: int, count: int, length: int, cfo_span: int, front_end: bool
) -> tuple[Reals, Reals]:
    """`count` pieces of `length` positions, each with its own DC and tones taken out."""
    size, energies = length + ECHO_SAMPLES + 1, []
    for index in range(count):
        begin = first + index * length
        inside = np.atleast_2d(read(stream, slice(max(begin, 0), max(begin + size, 0))))
        if not index:
            pieces = Pieces(antennas := len(inside), count, size)
        piece = pieces.samples[:, index]
        energies.append(_centre_into(inside, piece[:, max(-begin, 0) :]))
        if front_end and (steady := without_tones(piece)) is not piece:
            piece[:], energies[-1] = steady, [size * mean_power(row) for row in steady]
    means, models = np.transpose(energies) / size, np.zeros((3, antennas + (antennas > 1), count))
    models[0], models[1] = tap_terms(TYPICAL_SLOT_SNR)
    models[2, :antennas] = 1e-7 * means + TINY
    for index in range(count if antennas > 1 else 0):
        sound = max(int(np.count_nonzero(means[:, index])), 1)
        trust = 1 / redundancy(list(pieces.samples[:, index]))
        gain, cost = tap_terms(TYPICAL_SLOT_SNR / math.sqrt(max(1, trust * sound)), trust)
        models[:2, -1, index] = gain, cost * sound
    return pieces.evidence(users, cfo_span, models)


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
    ratio = np.maximum(quiet / (np.maximum(payload, quiet) + TINY), 1 / 3)
    ratio[payload <= 0] = 1
    both = samples + payload_samples
    evidence: Reals = both * np.log1p((ratio - 1) * (samples / both)) - samples * np.log(ratio)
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
        sums: Reals = (running[end : end + count] - running[begin : begin + count]).astype(np.float32)
        return sums / ((end - begin) * CELL)

    begins, ends = idle + slots + 1, idle + frame + 1
    payload = level(begins, ends)

    def quietness(begin: int, end: int) -> Reals:
        return _quietness(level(begin, end), (end - begin) * CELL, payload, (ends - begins) * CELL)

    scores = quietness(0, idle) + quietness(idle + 1, begins) + quietness(ends + 1, ends + 1 + idle)
    # A start that is far too early also has quiet slots, but its payload begins quietly too.
    return scores - quietness(begins, min(begins + slots + idle, ends))


def peaks(scores: Reals, threshold: float, spacing: int) -> list[int]:
    """Offsets in samples of the highest scores, best first and more than `spacing` samples apart."""
    above = np.flatnonzero(scores > threshold)
    ranked = above[np.argsort(-scores[above])]
    count = keep_apart(ranked, spacing // CELL, np.zeros(len(scores), bool))
    offsets: list[int] = (ranked[:count] * CELL).tolist()
    return offsets

"""Find every frame in a stream of any length, in bounded memory."""

from bisect import bisect, insort
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..air_format import BLOCK_LENGTH, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Samples
from .cleaning import clean_and_place
from .pilots import pilot_evidence
from .placement import Placement, weigh_starts
from .scan import CELL, SampleStream, idle_margin, peaks, read, read_centred, scan, stream_length
from .tones import remove_tones

_START_ERROR = 20  # of a rough start, in samples
_SEGMENT = 1 << 20
_FAILURES_PER_FRAME = 6  # bounds the time spent on signals that are no frames
_PILOT_STRETCH = 512 * BLOCK_LENGTH
_PILOT_EVIDENCE = 30.0
_PILOT_SNR = 0.1  # in one block, of a frame that is just too weak to place


def find_frames(
    stream: SampleStream,
    air_format: AirFormat,
    progress: Callable[[int], None] = lambda done: None,
    *,
    front_end: bool = True,
) -> Iterator[int]:
    """Each frame's start to within a few samples, in order, even of one that the stream's ends cut.

    Without `front_end`, tones and bursts are not taken out first.
    """
    length = air_format.frame_length
    last = stream_length(stream) - air_format.users * SLOT_LENGTH - BLOCK_LENGTH
    first, previous = 0, -2 * length
    while first <= last:
        # A start is settled only once every start that it could overlap has been seen.
        settled = first + max(_SEGMENT, 2 * length)
        if settled + length >= last:
            settled = stream_length(stream)
        for start in _search(stream, air_format, first, min(settled + length, last), previous, front_end):
            if start < settled:
                yield (previous := start)
        progress(settled)
        first = settled if settled == stream_length(stream) else settled - idle_margin(air_format)


def is_whole(start: int, stream: SampleStream, air_format: AirFormat) -> bool:
    return -_START_ERROR <= start <= stream_length(stream) - air_format.frame_length + _START_ERROR


def window_around(start: int, stream: SampleStream, air_format: AirFormat) -> range:
    """The samples to keep of a frame. All windows of a stream are equally long, and none is padded."""
    margin = idle_margin(air_format)
    length = min(air_format.frame_length + 2 * margin, stream_length(stream))
    first = min(max(start - margin, 0), stream_length(stream) - length)
    return range(first, first + length)


def holds_pilots(stream: SampleStream, users: int, first: int, last: int) -> bool:
    """Whether a stretch holds any payload of such a format, be it too weak or too short for a frame."""
    for begin in range(first, last - 8 * BLOCK_LENGTH, _PILOT_STRETCH):
        samples = np.atleast_2d(read_centred(stream, begin, min(begin + _PILOT_STRETCH, last)))
        antennas = list(remove_tones(samples)[0])
        groups = [[each] for each in antennas] + [antennas] * (len(antennas) > 1)
        for group in groups:
            if (
                pilot_evidence(group, users, [_PILOT_SNR / len(group)] * len(group)).presence()
                > _PILOT_EVIDENCE
            ):
                return True
    return False


@dataclass(frozen=True)
class _SomeAntennas:
    stream: SampleStream
    numbers: list[int]

    def __len__(self) -> int:
        return stream_length(self.stream)

    def __getitem__(self, span: slice, /) -> Samples:
        return read(self.stream, span)[self.numbers]


def _search(
    stream: SampleStream, air_format: AirFormat, first: int, last: int, previous: int, front_end: bool
) -> list[int]:
    """The starts after `previous`."""
    starts, heard, cfo_span = _take_frames(stream, air_format, first, last, previous, front_end, 1)
    mostly = sorted(antenna for antenna, frames in heard.items() if 2 * frames > max(heard.values()))
    if 0 < len(mostly) < len(np.atleast_2d(read(stream, slice(0, 1)))):
        stream = _SomeAntennas(stream, mostly)
    elif cfo_span == 1:
        return starts
    # The other antennas' noise, or too narrow a span of CFOs, may have put a poor guess before a good one.
    better, _, _ = _take_frames(stream, air_format, first, last, previous, front_end, cfo_span)
    apart = air_format.frame_length - 2 * _START_ERROR
    return sorted(better + [start for start in starts if (np.abs(np.subtract(better, start)) >= apart).all()])


def _take_frames(
    stream: SampleStream,
    air_format: AirFormat,
    first: int,
    last: int,
    previous: int,
    front_end: bool,
    cfo_span: int,
) -> tuple[list[int], Counter[int], int]:
    """The starts, how many each antenna heard, and the span of CFOs that they needed.

    The clearest frames come first, and none may overlap them.
    """
    heard: Counter[int] = Counter()
    length = air_format.frame_length
    apart = length - 2 * _START_ERROR
    reach = min((air_format.users + 2) * SLOT_LENGTH, length // 3)
    taken = [previous, stream_length(stream) + 2 * length]
    failures = _FAILURES_PER_FRAME * ((last - first) // length + 2)
    # Only a long payload has pilots enough to confirm what the scan barely sees.
    worth_a_look = 3.0 if air_format.payload_blocks >= 64 else 10.0
    for offset in peaks(scan(stream, air_format, first, last, cfo_span, front_end), worth_a_look, reach // 4):
        guess = first + offset
        after = bisect(taken, guess)
        lowest = max(guess - reach, taken[after - 1] + apart)
        highest = min(guess + reach, taken[after] - apart)
        if highest - lowest < 2 * CELL:
            continue
        if placement := _confirm(stream, air_format, lowest, highest, front_end):
            insort(taken, max(lowest, 0) + placement.best.start)
            heard.update(placement.numbers)
            cfo_span = max(cfo_span, placement.cfo_span)
        elif (failures := failures - 1) == 0:
            break
    return taken[1:-1], heard, cfo_span


def _confirm(
    stream: SampleStream, air_format: AirFormat, lowest: int, highest: int, front_end: bool
) -> Placement | None:
    """The frame that starts in this range, if there is one. Indices count from `lowest`, or from 0."""
    first = max(lowest, 0)
    last = min(highest + air_format.frame_length + _START_ERROR, stream_length(stream))
    if last - first < air_format.users * SLOT_LENGTH + BLOCK_LENGTH:
        return None
    samples = np.atleast_2d(read_centred(stream, first, last))

    def place(rows: Samples, foreign: Bools | None) -> Placement | None:
        placement = weigh_starts(rows, foreign, air_format, lowest - first, max(highest, 0) - first)
        return placement if placement and placement.has_payload() else None

    return clean_and_place(samples, air_format, place)[1] if front_end else place(samples, None)

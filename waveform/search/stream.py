"""Find every frame in a stream of any length, in bounded memory."""

from bisect import bisect, insort
from collections.abc import Callable, Iterator

import numpy as np

from ..air_format import BLOCK_LENGTH, SLOT_LENGTH, AirFormat
from .pilots import pilot_evidence
from .placement import weigh_starts
from .scan import CELL, SampleStream, idle_margin, peaks, read_centred, scan, stream_length

_START_ERROR = 20  # of a rough start, in samples
_SEGMENT = 1 << 20
_FAILURES_PER_FRAME = 6  # bounds the time spent on signals that are no frames
_PILOT_STRETCH = 512 * BLOCK_LENGTH
_PILOT_EVIDENCE = 30.0
_PILOT_SNR = 0.1  # in one block, of a frame that is just too weak to place


def find_frames(
    stream: SampleStream, air_format: AirFormat, progress: Callable[[int], None] = lambda done: None
) -> Iterator[int]:
    """Each frame's start to within a few samples, in order, even of one that the stream's ends cut."""
    length = air_format.frame_length
    last = stream_length(stream) - air_format.users * SLOT_LENGTH - BLOCK_LENGTH
    first, previous = 0, -2 * length
    while first <= last:
        # A start is settled only once every start that it could overlap has been seen.
        settled = first + max(_SEGMENT, 2 * length)
        if settled + length >= last:
            settled = stream_length(stream)
        for start in _search(stream, air_format, first, min(settled + length, last), previous):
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
        antennas = list(np.atleast_2d(read_centred(stream, begin, min(begin + _PILOT_STRETCH, last))))
        groups = [[each] for each in antennas] + [antennas] * (len(antennas) > 1)
        for group in groups:
            if (
                pilot_evidence(group, users, [_PILOT_SNR / len(group)] * len(group)).presence()
                > _PILOT_EVIDENCE
            ):
                return True
    return False


def _search(stream: SampleStream, air_format: AirFormat, first: int, last: int, previous: int) -> list[int]:
    """The starts after `previous`. The clearest frames are taken first, and none may overlap them."""
    length = air_format.frame_length
    apart = length - 2 * _START_ERROR
    reach = min((air_format.users + 2) * SLOT_LENGTH, length // 3)
    taken = [previous, stream_length(stream) + 2 * length]
    failures = _FAILURES_PER_FRAME * ((last - first) // length + 2)
    # Only a long payload has pilots enough to confirm what the scan barely sees.
    worth_a_look = 3.0 if air_format.payload_blocks >= 64 else 10.0
    for offset in peaks(scan(stream, air_format, first, last), worth_a_look, reach // 4):
        guess = first + offset
        after = bisect(taken, guess)
        lowest = max(guess - reach, taken[after - 1] + apart)
        highest = min(guess + reach, taken[after] - apart)
        if highest - lowest < 2 * CELL:
            continue
        start = _confirm(stream, air_format, lowest, highest)
        if start is not None:
            insort(taken, start)
        elif (failures := failures - 1) == 0:
            break
    return taken[1:-1]


def _confirm(stream: SampleStream, air_format: AirFormat, lowest: int, highest: int) -> int | None:
    """The start of a frame in this range, if there is one."""
    first = max(lowest, 0)
    last = min(highest + air_format.frame_length + _START_ERROR, stream_length(stream))
    if last - first < air_format.users * SLOT_LENGTH + BLOCK_LENGTH:
        return None
    samples = np.atleast_2d(read_centred(stream, first, last))
    placement = weigh_starts(samples, air_format, lowest - first, max(highest, 0) - first)
    return first + placement.best.start if placement and placement.has_payload() else None

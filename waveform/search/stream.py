"""Find every frame in a stream of any length, in bounded memory."""

from bisect import bisect, insort
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..air_format import BLOCK_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Samples
from .cleaning import clean, clean_and_place
from .detection import has_payload, weigh_starts
from .frame_sync import FrameSync
from .measures import measure_frame
from .nulling import null_strongest
from .pilots import pilot_evidence
from .placement import CLEAR_PREAMBLES, Placement
from .preambles import WIDE_CFO_SPAN
from .scan import (
    CELL,
    SampleStream,
    idle_margin,
    is_sound,
    peaks,
    read,
    read_centred,
    scan,
    stream_length,
    without_tones,
)

_START_ERROR = 20  # of a rough start, in samples
_SEGMENT = 1 << 20
_FAILURES_PER_FRAME = 6  # bounds the time spent on signals that are no frames
_GLANCE = 8192
_NULL_MARGIN = 256  # a null is shallow near the ends of its samples
_PILOT_STRETCH = 512 * BLOCK_LENGTH
_PILOT_EVIDENCE = 30.0
_NO_PILOTS, _NO_TRACE = 8.0, 3.0
_UNSEEN_SHARE = 0.2  # a stretch with no trace of pilots speaks for frames that it lacks this much of
_BY_CHANCE = 10.0  # noise seldom scores more in the scan
_PILOT_SNR = 0.1  # in one block, of a frame that is just too weak to place


@dataclass(frozen=True)
class Find:
    """A frame's start to within a few samples, the antennas that heard it, and what it took to find it.

    sync: of a clear frame with nothing in its way, within its `window_around`.
    """

    start: int
    antennas: list[int]
    cfo_span: int
    nulled: bool
    sync: FrameSync | None


def find_frames(stream: SampleStream, air_format: AirFormat, *, front_end: bool = True) -> Iterator[int]:
    """The starts that `search_stream` finds."""
    return (find.start for find in search_stream(stream, air_format, front_end=front_end))


def search_stream(
    stream: SampleStream,
    air_format: AirFormat,
    progress: Callable[[int], None] = lambda done: None,
    *,
    front_end: bool = True,
) -> Iterator[Find]:
    """Each frame in order, even one that the stream's ends cut.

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
        finds = _search(stream, air_format, first, min(settled + length, last), previous, front_end)
        for find in sorted(finds, key=lambda each: each.start):
            if find.start < settled:
                previous = find.start
                yield find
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
        if _pilots(without_tones(samples), users) > _PILOT_EVIDENCE:
            return True
    return False


def _pilots(samples: Samples, users: int, cfo_span: int = 1) -> float:
    """Log odds that there are any, at the best antenna or at all together."""
    groups = [[each] for each in samples] + [list(samples)] * (len(samples) > 1)
    return max(
        pilot_evidence(each, users, [_PILOT_SNR / len(each)] * len(each), 1.0, cfo_span).presence()
        for each in groups
    )


@dataclass(frozen=True)
class _SomeAntennas:
    stream: SampleStream
    numbers: list[int]

    def __len__(self) -> int:
        return stream_length(self.stream)

    def __getitem__(self, span: slice, /) -> Samples:
        return read(self.stream, span)[self.numbers]


@dataclass(frozen=True)
class _Nulled:
    stream: SampleStream

    def __len__(self) -> int:
        return stream_length(self.stream)

    def __getitem__(self, span: slice, /) -> Samples:
        first, last, _ = span.indices(len(self))
        before = min(first, _NULL_MARGIN)
        end = max(min(last + _NULL_MARGIN, len(self)), first + 1)
        samples = np.atleast_2d(read_centred(self.stream, first - before, end))
        null = null_strongest(samples)
        return (null[0] if null else samples)[:, before:][:, : max(0, last - first)]


def _search(
    stream: SampleStream, air_format: AirFormat, first: int, last: int, previous: int, front_end: bool
) -> list[Find]:
    """The frames after `previous`.

    The scan may rank a poor guess above a good one when it is blind to something: dead antennas, a wide CFO
    or a continuous interferer. Where the finds show such a thing, a second pass gets the first choice.
    """
    finds = _take_frames(stream, air_format, first, last, previous, front_end, 1)
    cfo_span = max((find.cfo_span for find in finds), default=1)
    heard = Counter(antenna for find in finds for antenna in find.antennas)
    mostly = sorted(antenna for antenna, frames in heard.items() if 2 * frames > max(heard.values()))
    head = np.atleast_2d(read_centred(stream, first, min(first + _GLANCE, last + 1)))
    if any(find.nulled for find in finds) or (front_end and not finds and null_strongest(head)):
        stream = _Nulled(stream)
    elif 0 < len(mostly) < len(head):
        stream = _SomeAntennas(stream, mostly)
    elif cfo_span == 1:
        return finds
    better = _take_frames(stream, air_format, first, last, previous, front_end, cfo_span)
    starts, apart = [find.start for find in better], air_format.frame_length - 2 * _START_ERROR
    others = [find for find in finds if (np.abs(np.subtract(starts, find.start)) >= apart).all()]
    return [replace(find, sync=None) for find in better] + others


def _take_frames(
    stream: SampleStream,
    air_format: AirFormat,
    first: int,
    last: int,
    previous: int,
    front_end: bool,
    cfo_span: int,
) -> list[Find]:
    """The clearest frames come first, and none may overlap them."""
    finds = []
    length = air_format.frame_length
    apart = length - 2 * _START_ERROR
    reach = min((air_format.users + 2) * SLOT_LENGTH, length // 3)
    taken = [previous, stream_length(stream) + 2 * length]
    failures = _FAILURES_PER_FRAME * ((last - first) // length + 2)
    # Only a long payload has pilots enough to confirm what the scan barely sees.
    worth_a_look = 3.0 if air_format.payload_blocks >= 64 else _BY_CHANCE
    scores = scan(stream, air_format, first, last, cfo_span, front_end)
    idle = _IdleStretches(stream, air_format)
    for offset in peaks(scores, worth_a_look, reach // 4):
        guess = first + offset
        after = bisect(taken, guess)
        lowest = max(guess - reach, taken[after - 1] + apart)
        highest = min(guess + reach, taken[after] - apart)
        if highest - lowest < 2 * CELL:
            continue
        is_chance = scores[offset // CELL] < _BY_CHANCE and idle.covers(guess)
        find, effort = (None, 1) if is_chance else _confirm(stream, air_format, lowest, highest, front_end)
        if find:
            insort(taken, find.start)
            finds.append(find)
        elif (failures := failures - effort) <= 0:
            break
    return finds


@dataclass
class _IdleStretches:
    """Noise gives the scan several faint peaks in a frame's length. So faint a frame shows by its pilots."""

    stream: SampleStream
    air_format: AirFormat
    _blank: list[int] = field(default_factory=list)

    def covers(self, start: int) -> bool:
        """Whether the payload of a frame from here would be plain noise."""
        users, length = self.air_format.users, self.air_format.frame_length
        if start + length > stream_length(self.stream):
            return False
        if any(abs(start - other) <= _UNSEEN_SHARE * length for other in self._blank):
            return True
        payload = np.atleast_2d(read_centred(self.stream, start + users * SLOT_LENGTH, start + length))
        samples = clean(payload, self.air_format).searched
        evidence = np.inf if null_strongest(samples) else _pilots(samples, users, WIDE_CFO_SPAN)
        if evidence < _NO_TRACE:
            self._blank.append(start)
        return evidence < _NO_PILOTS


def _confirm(
    stream: SampleStream, air_format: AirFormat, lowest: int, highest: int, front_end: bool
) -> tuple[Find | None, int]:
    """The frame that starts in this range, if there is one, and about how many plain tries that cost."""
    last = min(highest + air_format.frame_length + _START_ERROR, stream_length(stream))
    if last - max(lowest, 0) < air_format.users * SLOT_LENGTH + BLOCK_LENGTH:
        return None, 1
    # A preamble just before the range has a sidelobe within it, and 802.11 shows in the slot before that.
    first = max(lowest - FFT_SIZE - SLOT_LENGTH, 0)
    raw = np.atleast_2d(read(stream, slice(first, last)))
    samples = read_centred(raw, 0, last - first)

    def place(rows: Samples, foreign: Bools | None, air_format: AirFormat) -> Placement | None:
        placement = weigh_starts(rows, foreign, air_format, lowest - first, max(highest, 0) - first)
        return placement if placement and has_payload(placement) else None

    cleaning, placement = (
        clean_and_place(samples, air_format, place) if front_end else (None, place(samples, None, air_format))
    )
    effort = 1 + len(cleaning.tones) * (1 + bool(cleaning.bursts)) if cleaning else 1
    if placement is None:
        return None, effort
    start, nulled, sync = first + placement.best.start, bool(cleaning and cleaning.nulled), None
    window = window_around(start, stream, air_format)
    is_plain = cleaning and cleaning.searched is samples and placement.best.preambles > CLEAR_PREAMBLES
    if is_plain and first <= window.start == start - idle_margin(air_format) and window.stop <= last:
        sync = _measured(raw, samples, placement, range(window.start - first, window.stop - first))
    return Find(start, placement.numbers, placement.cfo_span, nulled, sync), effort


def _measured(raw: Samples, centred: Samples, placement: Placement, window: range) -> FrameSync | None:
    """As in the window alone: the samples beyond it are blanked, and then count as padding."""
    if not is_sound(raw):
        return None
    dc_offsets = raw[:, 0].astype(complex) - centred[:, 0]
    centred[:, : window.start] = centred[:, window.stop :] = 0
    sync = measure_frame(centred, placement, dc_offsets)
    return replace(sync, start=sync.start - window.start, block_start=sync.block_start - window.start)

"""What one reading of a recording finds. Each step is taken once it is asked for."""

from bisect import bisect
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from ...waveform.air_format import AirFormat
from ...waveform.errors import DataError
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.stream import find_frames, is_whole, search_stream, window_around
from ..captures.layout import MAX_WINDOW_LENGTH
from ..storage.tables import check_frame_count
from .conditioning import conditioned
from .labels import Labeller, SentBits
from .readers.sources import Recording, Source, Workspace
from .sequence import Placer
from .windows import Progress, Window, measured_window

EDGE = 32  # a gap this close to a frame's ends does it no harm


@dataclass
class Survey:
    """`original` is the recording before it is resampled by `ratio` and shifted, as `conditioned` does."""

    original: Recording
    ratio: Fraction
    shift: float
    offset: float
    sent: SentBits
    workspace: Workspace
    progress: Progress

    @cached_property
    def recording(self) -> Recording:
        return conditioned(self.original, self.ratio, self.shift, self.offset, self.workspace)

    @property
    def source(self) -> Source:
        return self.recording.source

    @property
    def air_format(self) -> AirFormat:
        return self.sent.air_format

    @cached_property
    def gaps(self) -> list[int]:
        return [round(each.first * self.ratio) for each in self.original.segments if each.after_gap]

    def _seams(self, start: int) -> list[int]:
        """The gaps and joins within a frame."""
        first, last = start + EDGE, start + self.air_format.frame_length - EDGE
        gaps, joins = self.gaps, self.original.joins
        within = joins[bisect(joins, first / self.ratio) : bisect(joins, last / self.ratio)]
        return sorted(
            [*gaps[bisect(gaps, first) : bisect(gaps, last)], *(round(at * self.ratio) for at in within)]
        )

    @cached_property
    def _finds(self) -> dict[int, FrameSync | None]:
        length = self.air_format.frame_length
        total = len(self.source) // length
        finds = search_stream(
            self.source, self.air_format, lambda done: self.progress("Searching", done // length, total)
        )
        return {find.start: find.sync for find in finds}

    @cached_property
    def starts(self) -> list[int]:
        """Of a stream's frames, whole or not."""
        length, starts = self.air_format.frame_length, list(self._finds)
        # The search lets no frames overlap, but one that lost its end overlaps the next.
        for start, following in list(pairwise([*starts, len(self.source)])):
            if seams := self._seams(start):
                rest = self.source.part(seams[0], min(following, start + 2 * length) + EDGE - seams[0])
                hidden = find_frames(rest, self.air_format) if len(rest) >= length else ()
                starts += [
                    seams[0] + at
                    for at in hidden
                    if is_whole(at, rest, self.air_format) and seams[0] + at < start + length - EDGE
                ]
        return sorted(starts)

    @cached_property
    def whole_starts(self) -> list[int]:
        has_room = len(self.source) >= self.air_format.frame_length
        return [start for start in self.starts if has_room and is_whole(start, self.source, self.air_format)]

    @cached_property
    def windows(self) -> list[Window]:
        """Every row, or every frame that the search finds."""
        places: list[tuple[range, int | None]]
        if length := self.recording.window_length:
            check_frame_count(rows := self.recording.rows)
            if length > MAX_WINDOW_LENGTH:
                raise DataError(
                    f"The rows have {length:,} samples, and a window has up to {MAX_WINDOW_LENGTH:,}. Pass "
                    "--layout stream."
                )
            places = [(range(row * length, (row + 1) * length), None) for row in range(rows)]
        else:
            places = [
                (window_around(start, self.source, self.air_format), start) for start in self.whole_starts
            ]
        windows = []
        for span, start in places:
            if start is not None and (sync := self._finds.get(start)):
                windows.append(Window(span, sync, span.start + sync.start))
            else:
                windows.append(measured_window(self.source, span, self.air_format, start))
            self.progress("Measuring", len(windows), len(places))
        return windows

    @property
    def found(self) -> int:
        is_short = (self.recording.window_length or len(self.source)) < self.air_format.frame_length
        return 0 if is_short else sum(window.sync is not None for window in self.windows)

    @cached_property
    def labeller(self) -> Labeller:
        return Labeller(self.source, self.sent)

    @cached_property
    def numbered(self) -> list[Window]:
        """The windows, once their payloads are recognised and those of a stream followed across its joins."""
        windows, length, gaps = self.windows, self.air_format.frame_length, set(self.gaps)
        self.labeller.recognise(windows, lambda done: self.progress("Matching payloads", done, len(windows)))
        if not self.recording.window_length:
            for window, (start, following) in zip(
                windows, pairwise([*self.whole_starts, 2 * len(self.source)]), strict=True
            ):
                if seams := self._seams(start):
                    tried = dict.fromkeys(seams[:: -(-len(seams) // 8)] + seams[-1:])
                    is_overlapped = following < start + length - 2 * EDGE
                    window.is_broken = (
                        is_overlapped
                        or not gaps.isdisjoint(seams)
                        or any(self.labeller.breaks_at(window, at) for at in tried)
                    )
        return windows

    def completed(self) -> list[Window]:
        """With the windows that a stream's sequence places."""
        if length := self.recording.window_length:
            return self.numbered if length >= self.air_format.frame_length else []
        return Placer(self.labeller, self.gaps).completed(self.numbered)

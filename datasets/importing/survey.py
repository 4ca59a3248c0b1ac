"""What one reading of a recording finds. Each step is taken once it is asked for."""

from bisect import bisect
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.errors import DataError
from ...waveform.search.scan import idle_margin
from ...waveform.search.stream import find_frames, holds_pilots, is_whole, window_around
from ..captures.layout import MAX_WINDOW_LENGTH
from ..storage.tables import check_frame_count
from .conditioning import conditioned
from .labels import Labeller, SentBits
from .readers.sources import BLOCK, Recording, Source, Workspace
from .sequence import Placer, count_missing, regular_period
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
    def _gaps(self) -> list[int]:
        return [round(each.first * self.ratio) for each in self.original.segments if each.after_gap]

    def _seams(self, start: int) -> list[int]:
        """The gaps and joins within a frame."""
        first, last = start + EDGE, start + self.air_format.frame_length - EDGE
        gaps, joins = self._gaps, self.original.joins
        within = joins[bisect(joins, first / self.ratio) : bisect(joins, last / self.ratio)]
        return sorted(
            [*gaps[bisect(gaps, first) : bisect(gaps, last)], *(round(at * self.ratio) for at in within)]
        )

    @cached_property
    def starts(self) -> list[int]:
        """Of a stream's frames, whole or not."""
        length = self.air_format.frame_length
        total = len(self.source) // length
        starts = list(
            find_frames(
                self.source, self.air_format, lambda done: self.progress("Searching", done // length, total)
            )
        )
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
            windows.append(measured_window(self.source, span, self.air_format, start))
            self.progress("Measuring", len(windows), len(places))
        return windows

    @property
    def found(self) -> int:
        is_short = (self.recording.window_length or len(self.source)) < self.air_format.frame_length
        return 0 if is_short else sum(window.sync is not None for window in self.windows)

    @cached_property
    def _labeller(self) -> Labeller:
        return Labeller(self.source, self.sent)

    @cached_property
    def numbered(self) -> list[Window]:
        """The windows, once their payloads are recognised and those of a stream followed across its joins."""
        windows, length, gaps = self.windows, self.air_format.frame_length, set(self._gaps)
        self._labeller.recognise(windows, lambda done: self.progress("Matching payloads", done, len(windows)))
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
                        or any(self._labeller.breaks_at(window, at) for at in tried)
                    )
        return windows

    def finished_windows(self) -> list[Window]:
        """With those that a stream's sequence places. Whatever is left out, or was changed, is warned of."""
        warn, length = self.workspace.warn, self.recording.window_length
        if length:
            windows = self.numbered if length >= self.air_format.frame_length else []
            if len(self.original.source) % (self.original.window_length or 1):
                warn("The recording ends in mid-window. That window is left out.")
        else:
            windows = Placer(self._labeller, self._gaps).completed(self.numbered)
            self._report_stream(windows)
        for count, what in (
            (
                sum(not each.is_finite for each in windows),
                "windows hold NaN or infinite samples. They are kept and flagged.",
            ),
            (
                sum(each.is_mended for each in windows),
                "windows have NaN or infinite samples beside the frame. Their mean is stored in those "
                "places.",
            ),
            (
                sum(each.is_broken for each in windows),
                "frames lie across a gap in the samples. They are kept and flagged.",
            ),
            (
                sum(each.is_placed for each in windows),
                "frames too weak to find are stored from the place that their neighbours fix.",
            ),
            (
                self.found and sum(each.is_finite and not (each.sync or each.is_placed) for each in windows),
                "windows hold no frame that can be found. They are kept.",
            ),
        ):
            if count:
                warn(f"{count} {what}")
        return windows

    def _report_stream(self, windows: list[Window]) -> None:
        source, warn, length = self.source, self.workspace.warn, self.air_format.frame_length
        cut = sorted(set(self.starts) - set(self.whole_starts))
        for start in cut:
            end = "begins" if start < 0 and start + length < len(source) else "ends"
            warn(f"The recording {end} in mid-frame. The cut frame near sample {start:,} is left out.")
        if self._gaps:
            self.workspace.notes.append(f"The file records gaps in its samples: {len(self._gaps):,}.")
        if lost := _not_finite(self.original.source):
            warn(
                f"{lost[0]:,} samples are NaN or infinite, the first at {lost[1]:,}. No frame can be found "
                "among them."
            )
        starts = sorted([*cut, *(each.start for each in windows if each.start is not None)])
        between = [(before + length, after) for before, after in pairwise([-length, *starts, len(source)])]
        if busy := [
            span[0] for span in between if windows and holds_pilots(source, self.air_format.users, *span)
        ]:
            warn(
                f"{len(busy)} stretches hold signal but no whole frame, the first from sample {busy[0]:,}. "
                "They are left out: frames cut off or too weak to place, unless --info-bits, --spread or "
                "--modulation is wrong."
            )

    def finish_labels(self, windows: list[Window]) -> int:
        """Number what can be numbered, and count the frames that are missing."""
        warn, is_stream = self.workspace.warn, not self.recording.window_length
        self._labeller.finish(windows, warn)
        missing, doubtful = count_missing(windows, self.air_format.frame_length if is_stream else None)
        if missing:
            warn(
                f"The sequence of {self.sent.name} skips {missing:,} frames whose place is not fixed. They "
                "count as missing: the error rates leave them out, and are too low if they were too weak to "
                "find."
            )
        if doubtful:
            warn(
                f"The sequence of {self.sent.name} jumps over {doubtful:,} frames, for which the recording "
                "has no room. They do not count as missing."
            )
        times = Counter(each.number for each in windows if each.is_recognised)
        if self.sent.limit > 1 and (repeated := [count for count in times.values() if count > 1]):
            most = max(repeated)
            could_be = (
                self.source.channels == 1 and most <= MAX_ANTENNAS and 2 * repeated.count(most) > len(times)
            )
            could_be &= (self.original.rows or len(self.original.source)) % most == 0
            hint = (
                f" If the file holds the channels of {most} antennas, pass --antennas {most}."
                if could_be
                else ""
            )
            warn(
                f"{len(repeated)} triggers are repeated, up to {most} times. Each repeat counts as a "
                f"frame.{hint}"
            )
        if is_stream:
            self._report_uncounted(
                windows, bool(missing) or any(each.is_placed for each in windows), len(times) > 1
            )
        return missing

    def _report_uncounted(self, windows: list[Window], has_weak: bool, is_numbered: bool) -> None:
        """Room for frames of which no trigger says that they were sent."""
        starts = [each.start for each in windows if each.start is not None]
        spans = np.diff(starts).tolist()
        step = max(np.percentile(spans, 25), 1) if spans else 1
        period = regular_period(
            [(span, max(round(span / step), 1)) for span in spans], 1.5 * idle_margin(self.air_format)
        )
        if not period or not (is_numbered or np.median(spans) < 1.5 * step):
            return
        inside = 0 if is_numbered else sum(max(round(span / period) - 1, 0) for span in spans)
        after = len(self.source) - starts[-1] - self.air_format.frame_length
        outside = int(max(starts[0], 0) // period + max(after, 0) // period) if has_weak or inside else 0
        if inside + outside:
            self.workspace.warn(
                f"The frames' spacing leaves room for {inside + outside:,} more, which no trigger shows to "
                "have been sent. If they were, and are too weak to find, the error rates are too low."
            )


def _not_finite(source: Source) -> tuple[int, int] | None:
    """How many samples are, and where the first is."""
    count, first = 0, 0
    for at in range(0, len(source) if source.component.kind == "f" else 0, BLOCK):
        bad = np.flatnonzero(~np.atleast_2d(np.isfinite(source[at : at + BLOCK])).all(axis=0))
        first = at + int(bad[0]) if len(bad) and not count else first
        count += len(bad)
    return (count, first) if count else None

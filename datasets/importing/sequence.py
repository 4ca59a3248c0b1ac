"""The frames that a sequence of triggers shows to have been sent, but the search did not find."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from ...waveform.search.scan import idle_margin
from ...waveform.search.stream import is_whole, window_around
from .labels import Labeller
from .windows import Certainty, Window, measured_window

_LONGEST_DROP = 16  # more frames than this, with no room for them, mean that a new run has begun
_OVERLAP = 40  # of two rough starts' frames
_SILENCE = 64  # equal samples in a row, which no receiver gives
_LOOKS_BEYOND = 8  # places in a row, beyond the outermost frame, that may prove nothing


class _Anchor(NamedTuple):
    position: int  # in the list of windows
    number: int
    start: int


def _anchors(windows: list[Window]) -> list[_Anchor]:
    return [
        _Anchor(index, each.number, each.start)
        for index, each in enumerate(windows)
        if each.is_recognised and each.number is not None and each.start is not None
    ]


def _is_counting(anchors: list[_Anchor]) -> bool:
    """Triggers in a random order say nothing about those between them."""
    return 3 * sum(b.number < a.number for a, b in pairwise(anchors)) <= len(anchors)


def regular_period(spans: list[tuple[int, int]], tolerance: float) -> float | None:
    """From (samples, frames) between neighbours, the period, if most of them keep to one."""
    if len(spans) < 2:
        return None
    rough = median(samples / frames for samples, frames in spans)
    near = [(samples, frames) for samples, frames in spans if abs(samples / frames - rough) <= tolerance]
    period = sum(samples for samples, _ in near) / max(sum(frames for _, frames in near), 1)
    kept = sum(abs(samples - frames * period) <= tolerance for samples, frames in spans)
    return period if kept >= 2 and 3 * kept >= 2 * len(spans) else None


@dataclass
class Placer:
    """Adds a window wherever the neighbours' triggers and spacing fix a frame's place.

    gaps: where the file says that samples were lost, so that spacing across them means nothing.
    """

    labeller: Labeller
    gaps: Sequence[int]

    def __post_init__(self) -> None:
        self._source, self._format = self.labeller.source, self.labeller.sent.air_format
        self._margin = idle_margin(self._format)

    def completed(self, windows: list[Window]) -> list[Window]:
        anchors = _anchors(windows)
        if not anchors or not _is_counting(anchors):
            return windows
        pairs = [
            (a, b) for a, b in pairwise(anchors) if b.number > a.number and self._runs_on(a.start, b.start)
        ]
        period = regular_period(
            [(b.start - a.start, b.number - a.number) for a, b in pairs], 1.5 * self._margin
        )
        if period:
            earlier = list(self._beyond(anchors[0], -1, period))[::-1]
            later = list(self._beyond(anchors[-1], 1, period))
            windows = self._merged(windows, [*earlier, *later])
        places = (place for a, b in pairwise(_anchors(windows)) for place in self._places(a, b, period))
        return self._merged(
            windows, [each for place in places if (each := self._window(*place, Certainty.INFERRED))]
        )

    def _runs_on(self, first: int, last: int) -> bool:
        return bool(np.ptp(np.searchsorted(self.gaps, [first, last])) == 0)

    def _places(self, a: _Anchor, b: _Anchor, period: float | None) -> list[tuple[int, int]]:
        """The start and number of each frame between two, if the period or sheer lack of room fixes them."""
        steps, span = b.number - a.number, b.start - a.start
        slack = span - steps * self._format.frame_length
        if steps < 2 or slack < -_OVERLAP * steps or not self._runs_on(a.start, b.start):
            return []
        if slack > 2 * self._margin and not (period and abs(span - steps * period) <= 1.5 * self._margin):
            return []
        return [(a.start + round(span * step / steps), a.number + step) for step in range(1, steps)]

    def _beyond(self, anchor: _Anchor, direction: int, period: float) -> Iterator[Window]:
        """Nothing shows that a frame was sent before the first or after the last, except its own chips."""
        start, number, failures = float(anchor.start), anchor.number, 0
        while failures < _LOOKS_BEYOND:
            start, number = start + direction * period, number + direction
            if not (
                0 <= number < self.labeller.sent.limit and is_whole(round(start), self._source, self._format)
            ):
                return
            window = self._window(round(start), number, None)
            failures += 1
            if window and window.is_recognised:
                failures = 0
                yield window

    def _window(self, start: int, number: int, certainty: Certainty | None) -> Window | None:
        window = measured_window(
            self._source, window_around(start, self._source, self._format), self._format, start
        )
        if window.sync is None and self._is_blanked(start):
            return None
        window.is_placed = True
        self.labeller.offer(window, number, certainty)
        return window

    def _is_blanked(self, start: int) -> bool:
        """Whether a recorder or a squelch wrote a constant here: no receiver's failure."""
        samples = np.atleast_2d(self._source[max(start, 0) : start + self._format.frame_length])
        changes = np.flatnonzero((samples[:, 1:] != samples[:, :-1]).any(axis=0))
        return bool(np.diff(changes, prepend=0, append=samples.shape[1]).max() > _SILENCE)

    def _merged(self, windows: list[Window], placed: list[Window]) -> list[Window]:
        """Where the search found something at a place, its window stays if it holds the frame as well."""
        merged: list[Window] = []
        new = set(map(id, placed))
        for window in sorted([*windows, *placed], key=lambda each: each.span.start):
            is_close = merged and window.span.start - merged[-1].span.start < self._format.frame_length // 2
            if is_close and (id(window) in new) != (id(merged[-1]) in new):
                merged[-1] = self._better(*sorted((merged[-1], window), key=lambda each: id(each) in new))
            else:
                merged.append(window)
        return merged

    def _better(self, found: Window, placed: Window) -> Window:
        if placed.is_recognised and not found.is_recognised:
            return placed
        is_near = abs(found.span.start - placed.span.start) <= self._margin
        if not found.is_recognised and placed.number is not None:
            self.labeller.offer(found, placed.number, Certainty.INFERRED)
        return found if is_near or found.number is None or found.is_recognised else placed


def count_missing(windows: list[Window], frame_length: int | None) -> tuple[int, int]:
    """Skipped numbers that count as frames sent, and the others. A stream gives its `frame_length`.

    Where a stream has room for them, they were too weak. Where it has none, the recorder dropped them,
    unless they come elsewhere, or are very many, or every step is equally long.
    """
    anchors = _anchors(windows)
    pairs, seen = list(pairwise(anchors)), {each.number for each in windows}
    is_stride = len(pairs) > 1 and len({b.number - a.number for a, b in pairs}) == 1
    missing = doubtful = 0
    for a, b in pairs if _is_counting(anchors) else ():
        steps = b.position - a.position
        if (skipped := b.number - a.number - steps) <= 0:
            continue
        room = max((b.start - a.start) // (frame_length - _OVERLAP) - steps, 0) if frame_length else 0
        if skipped <= room:
            missing += skipped
        elif skipped > room + _LONGEST_DROP or is_stride:
            doubtful += skipped
        else:
            missing += min(skipped, max(room, len(set(range(a.number, b.number)) - seen)))
    return missing, doubtful

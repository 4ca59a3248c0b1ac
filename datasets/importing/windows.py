"""The windows that a recording gives, and what the frame search makes of each."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Samples
from ...waveform.errors import DataError
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.stream import find_frames, holds_pilots, is_whole, window_around
from ...waveform.search.window import locate_frame
from ..captures.layout import MAX_WINDOW_LENGTH
from ..storage.tables import check_frame_count
from .readers.sources import Recording, Source, Workspace

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True, slots=True)
class Window:
    span: range
    sync: FrameSync | None
    is_finite: bool

    def samples(self, source: Source) -> Samples:
        return source[self.span.start : self.span.stop]


def cut_windows(
    recording: Recording, air_format: AirFormat, workspace: Workspace, progress: Progress
) -> list[Window]:
    if recording.window_length:
        spans = _rows(recording, recording.window_length, workspace)
    else:
        spans = _stream_spans(recording.source, air_format, workspace, progress)
    windows = []
    for span in spans:
        samples = recording.source[span.start : span.stop]
        windows.append(Window(span, locate_frame(samples, air_format), bool(np.isfinite(samples).all())))
        progress("Measuring", len(windows), len(spans))
    return windows


def _rows(recording: Recording, length: int, workspace: Workspace) -> list[range]:
    check_frame_count(recording.rows)
    if length > MAX_WINDOW_LENGTH:
        raise DataError(
            f"The rows have {length:,} samples, and a window has up to {MAX_WINDOW_LENGTH:,}. If each row is "
            "a stream, import them one by one."
        )
    if len(recording.source) % length:
        workspace.warn("The recording ends in mid-window. That window is left out.")
    return [range(row * length, (row + 1) * length) for row in range(recording.rows)]


def _stream_spans(
    source: Source, air_format: AirFormat, workspace: Workspace, progress: Progress
) -> list[range]:
    length = air_format.frame_length
    total = len(source) // length
    starts = list(find_frames(source, air_format, lambda done: progress("Searching", done // length, total)))
    whole = [start for start in starts if is_whole(start, source, air_format)] if total else []
    for start in sorted(set(starts) - set(whole)):
        end = "begins" if start < 0 and start + length < len(source) else "ends"
        workspace.warn(f"The recording {end} in mid-frame. The cut frame near sample {start:,} is left out.")

    gaps = [(before + length, after) for before, after in pairwise([-length, *starts, len(source)])]
    busy = [first for first, last in gaps if whole and holds_pilots(source, air_format.users, first, last)]
    if busy:
        workspace.warn(
            f"{len(busy)} stretches hold signal but no whole frame, the first from sample {busy[0]:,}. They "
            "are left out: frames cut off or too weak to place, unless --info-bits or --spread is wrong."
        )
    return [window_around(start, source, air_format) for start in whole]

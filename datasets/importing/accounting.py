"""Tell the user of every frame and stretch that was left out, flagged, changed or repeated."""

from collections import Counter
from itertools import pairwise

import numpy as np

from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.search.scan import idle_margin, is_sound
from ...waveform.search.stream import holds_pilots
from .readers.sources import BLOCK, Source
from .sequence import count_missing, regular_period
from .survey import Survey
from .windows import Window


def account_for_samples(survey: Survey, windows: list[Window]) -> None:
    warn = survey.workspace.warn
    if not survey.original.window_length:
        _account_for_stream(survey, windows)
    elif len(survey.original.source) % survey.original.window_length:
        warn("The recording ends in mid-window. That window is left out.")
    if count := sum(not each.is_finite for each in windows):
        warn(f"{count} windows hold NaN or infinite samples. They are kept and flagged.")
    if count := sum(each.is_mended for each in windows):
        warn(
            f"{count} windows have NaN or infinite samples beside the frame. Their mean is stored in those "
            "places."
        )
    if count := sum(each.is_broken for each in windows):
        warn(f"{count} frames lie across a gap in the samples. They are kept and flagged.")
    if count := sum(each.is_placed for each in windows):
        warn(f"{count} frames too weak to find are stored from the place that their neighbours fix.")
    if survey.found and (
        count := sum(each.is_finite and not (each.sync or each.is_placed) for each in windows)
    ):
        warn(f"{count} windows hold no frame that can be found. They are kept.")


def _account_for_stream(survey: Survey, windows: list[Window]) -> None:
    source, warn, length = survey.source, survey.workspace.warn, survey.air_format.frame_length
    cut = sorted(set(survey.starts) - set(survey.whole_starts))
    for start in cut:
        end = "begins" if start < 0 and start + length < len(source) else "ends"
        warn(f"The recording {end} in mid-frame. The cut frame near sample {start:,} is left out.")
    if survey.gaps:
        survey.workspace.notes.append(f"The file records gaps in its samples: {len(survey.gaps):,}.")
    if lost := _not_finite(survey.original.source):
        warn(
            f"{lost[0]:,} samples are NaN or infinite, the first at {lost[1]:,}. No frame can be found "
            "among them."
        )
    starts = sorted([*cut, *(each.start for each in windows if each.start is not None)])
    between = [(before + length, after) for before, after in pairwise([-length, *starts, len(source)])]
    if busy := [
        span[0] for span in between if windows and holds_pilots(source, survey.air_format.users, *span)
    ]:
        warn(
            f"{len(busy)} stretches hold signal but no whole frame, the first from sample {busy[0]:,}. "
            "They are left out: frames cut off or too weak to place, unless --info-bits, --spread or "
            "--modulation is wrong."
        )


def account_for_frames(survey: Survey, windows: list[Window]) -> int:
    """How many are missing. Repeats, and room for frames that nothing proves, are warned of."""
    warn, is_stream = survey.workspace.warn, not survey.recording.window_length
    missing, doubtful = count_missing(windows, survey.air_format.frame_length if is_stream else None)
    if missing:
        warn(
            f"The sequence of {survey.sent.name} skips {missing:,} frames whose place is not fixed. They "
            "count as missing: the error rates leave them out, and are too low if they were too weak to "
            "find."
        )
    if doubtful:
        warn(
            f"The sequence of {survey.sent.name} jumps over {doubtful:,} frames, for which the recording "
            "has no room. They do not count as missing."
        )
    times = Counter(each.number for each in windows if each.is_recognised)
    if survey.sent.limit > 1 and (repeated := [count for count in times.values() if count > 1]):
        most = max(repeated)
        could_be = (
            survey.source.channels == 1 and most <= MAX_ANTENNAS and 2 * repeated.count(most) > len(times)
        )
        could_be &= (survey.original.rows or len(survey.original.source)) % most == 0
        hint = (
            f" If the file holds the channels of {most} antennas, pass --antennas {most}." if could_be else ""
        )
        warn(
            f"{len(repeated)} triggers are repeated, up to {most} times. Each repeat counts as a frame.{hint}"
        )
    if is_stream:
        _warn_of_room(
            survey, windows, bool(missing) or any(each.is_placed for each in windows), len(times) > 1
        )
    return missing


def _warn_of_room(survey: Survey, windows: list[Window], has_weak: bool, is_numbered: bool) -> None:
    """Room for frames of which no trigger says that they were sent."""
    starts = [each.start for each in windows if each.start is not None]
    spans = np.diff(starts).tolist()
    step = max(np.percentile(spans, 25), 1) if spans else 1
    period = regular_period(
        [(span, max(round(span / step), 1)) for span in spans], 1.5 * idle_margin(survey.air_format)
    )
    if not period or not (is_numbered or np.median(spans) < 1.5 * step):
        return
    inside = 0 if is_numbered else sum(max(round(span / period) - 1, 0) for span in spans)
    after = len(survey.source) - starts[-1] - survey.air_format.frame_length
    outside = int(max(starts[0], 0) // period + max(after, 0) // period) if has_weak or inside else 0
    if inside + outside:
        survey.workspace.warn(
            f"The frames' spacing leaves room for {inside + outside:,} more, which no trigger shows to "
            "have been sent. If they were, and are too weak to find, the error rates are too low."
        )


def _not_finite(source: Source) -> tuple[int, int] | None:
    """How many samples are, and where the first is."""
    count, first = 0, 0
    for at in range(0, len(source) if source.component.kind == "f" else 0, BLOCK):
        if is_sound(samples := source[at : at + BLOCK]):
            continue
        bad = np.flatnonzero(~np.atleast_2d(np.isfinite(samples)).all(axis=0))
        first = at + int(bad[0]) if len(bad) and not count else first
        count += len(bad)
    return (count, first) if count else None

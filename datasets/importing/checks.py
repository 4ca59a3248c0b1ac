"""Check that what was found is what the user said it is."""

from pathlib import Path

import numpy as np

from ...waveform.air_format import SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.detection import place_frame
from ...waveform.detection_scan import read_centred
from ...waveform.errors import DataError
from ...waveform.stream_search import holds_pilots
from .diagnosis import band_hint, better_option, remedy, shorter_frames
from .options import ImportOptions
from .sources import Recording, Source, Workspace
from .windows import Window

_FRAMES_CHECKED = 4
_HEAD_BLOCKS = 200
_SILENT_SHARE = 0.03


def explain_nothing(
    path: Path,
    original: Recording,
    recording: Recording,
    air_format: AirFormat,
    options: ImportOptions,
    workspace: Workspace,
) -> None:
    """No frame was found. That is an error, but for triggered windows that nothing suggests are misread."""
    length = recording.window_length or len(recording.source)
    too_short = length < air_format.frame_length or len(recording.source) < length
    hint = None
    if len(recording.source):
        hint = remedy(recording, air_format, options) or shorter_frames(recording, air_format)
        hint = hint or band_hint(original)
    problem = (
        f"No frame of {air_format.users} users, {air_format.info_bits} info bits and spread "
        f"{air_format.spread} was found in {path}."
    )
    if too_short:
        what = "Its rows have" if recording.window_length else "It has"
        problem += f" {what} {length:,} samples, and a frame takes {air_format.frame_length:,}."
    advice = hint or (
        "Other user counts and --conjugate find none either. Check the transmitters and gains, or --dtype, "
        "--info-bits, --spread, --air-rate and --shift."
    )
    if recording.rows and not too_short and (not hint or options.skip_checks):
        workspace.warn(f"{problem} {advice}")
    else:
        raise DataError(" ".join([problem, advice, *workspace.warnings]))


def check_format(
    path: Path,
    recording: Recording,
    windows: list[Window],
    air_format: AirFormat,
    options: ImportOptions,
    workspace: Workspace,
) -> None:
    """For frames whose payloads prove nothing. Any format shares its training symbol and some pilots."""
    found = [window for window in windows if window.sync is not None]
    snrs = np.array([each.sync.channel_energy / each.sync.noise_variance for each in windows if each.sync])
    best = [found[index] for index in np.argsort(-snrs.sum(axis=1))[:_FRAMES_CHECKED]]
    if hint := better_option([_head(recording, window, air_format) for window in best], air_format, options):
        if hint.is_certain and not options.skip_checks:
            advice = "Import it so, or pass --skip-checks to keep the options given."
            raise DataError(
                " ".join([f"{path} does not look as described.", hint.text, advice, *workspace.warnings])
            )
        workspace.warn(hint.text)
        return

    energies = snrs.mean(axis=0)
    silent = np.flatnonzero(energies < _SILENT_SHARE * energies.max()).tolist()
    if silent:
        workspace.warn(f"Users {silent} are silent or far below the others throughout. Check --users.")
    if 2 * sum(_has_other_length(recording.source, window, air_format) for window in best) > len(best):
        workspace.warn(
            "The signal does not end where the frame should. Check --info-bits, --spread and --users."
        )


def _head(recording: Recording, window: Window, air_format: AirFormat) -> Samples:
    """The frame's beginning, with room for more users' slots before it."""
    assert window.sync
    start = window.span.start + window.sync.start
    bounds = window.span if recording.window_length else range(len(recording.source))
    first = max(start - 6 * SLOT_LENGTH, bounds.start)
    last = start + min(air_format.frame_length, _HEAD_BLOCKS * SLOT_LENGTH // 2) + 6 * SLOT_LENGTH
    return read_centred(recording.source, first, min(last, bounds.stop))


def _has_other_length(source: Source, window: Window, air_format: AirFormat) -> bool:
    assert window.sync
    placement, _ = place_frame(window.samples(source), air_format)
    end = window.span.start + window.sync.start + air_format.frame_length
    ends_early = placement is not None and placement.is_idle(air_format.payload_blocks)
    return ends_early or holds_pilots(source, air_format.users, end, window.span.stop)

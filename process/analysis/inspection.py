"""`inspect`: what the frame search makes of each window in a capture."""

import math
from dataclasses import dataclass, replace

from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.records import UNKNOWN, CaptureHeader, Frame, FrameFlag
from ...datasets.storage.outputs import PathLike
from ...waveform.air_format import FFT_SIZE
from ...waveform.errors import SettingsError
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.window import locate_frame


@dataclass(frozen=True, kw_only=True)
class FrameRow:
    """A row of `idmalab inspect`. None stands for "not known", and the lists have one value a user.

    start: where the first path arrives; in the source for an imported stream, otherwise in the window.
    window_start: the same, always in the window. cfo: from the preamble, in subcarrier spacings.
    ebn0_db: the level that was set. noise_variance: per sample, in the capture's scaled units.

    >>> from idmalab.datasets import simulate_capture
    >>> from idmalab.waveform import AirFormat
    >>> (row,) = inspect_capture(simulate_capture("inspected.h5", AirFormat(2, 64), [30], 1, force=True))
    >>> row.found, [round(abs(cfo), 1) for cfo in row.cfo]
    (True, [0.2, 0.2])
    """

    frame: int
    trigger: int | None
    flags: list[str]
    ebn0_db: float | None
    found: bool = False
    start: int | None = None
    window_start: int | None = None
    cfo: list[float] | None = None
    cfo_hz: list[float] | None = None
    measured_ebn0_db: list[float | None] | None = None
    noise_variance: float | None = None


def inspect_capture(path: PathLike, frame: int | None = None) -> list[FrameRow]:
    """Search every window of a capture for its frame, or only the one numbered `frame`."""
    with open_capture(path) as capture:
        chosen = enumerate(capture) if frame is None else [(frame, read_frame(capture, frame))]
        header = capture.header
        return [
            describe_frame(
                index, stored, header, locate_frame(stored.samples(header.scale), header.air_format)
            )
            for index, stored in chosen
        ]


def read_frame(capture: Capture, index: int) -> Frame:
    if not 0 <= index < len(capture):
        held = f"frames 0 to {len(capture) - 1}" if len(capture) else "no frames"
        raise SettingsError(f"There is no frame {index}: {capture.path} holds {held}.")
    return capture[index]


def describe_frame(index: int, frame: Frame, header: CaptureHeader, sync: FrameSync | None) -> FrameRow:
    row = FrameRow(
        frame=index,
        trigger=None if frame.trigger == UNKNOWN else frame.trigger,
        flags=[str(flag.name).lower() for flag in frame.flags],
        ebn0_db=None if math.isnan(frame.ebn0_db) else frame.ebn0_db,
    )
    if sync is None or FrameFlag.DAMAGED in frame.flags:
        return row
    levels = sync.ebn0_db(header.air_format)
    spacing = header.sample_rate / FFT_SIZE
    return replace(
        row,
        found=True,
        start=_start_in_source(frame, header, int(sync.start)),
        window_start=int(sync.start),
        cfo=sync.cfo.tolist(),
        cfo_hz=(sync.cfo * spacing).tolist() if math.isfinite(spacing) else None,
        measured_ebn0_db=[level if math.isfinite(level) else None for level in levels.tolist()],
        noise_variance=float(sync.noise_variance),
    )


def _start_in_source(frame: Frame, header: CaptureHeader, start: int) -> int:
    if frame.source_index is None:
        return start
    ratio = header.provenance.get("source_samples_per_sample", 1)  # other than 1 for a resampled import
    usable = isinstance(ratio, int | float) and 0 < ratio < 1e9
    return frame.source_index + round(start * (float(ratio) if usable else 1))

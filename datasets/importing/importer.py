"""Turn another tool's recording into a capture."""

import logging
import math
from bisect import bisect
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from pathlib import Path

from ...waveform.air_format import AirFormat
from ..captures.records import UNKNOWN, CaptureHeader, Frame, FrameFlag
from ..captures.writer import write_capture
from ..storage.outputs import PathLike, check_output
from .checks import FormatChecks
from .conditioning import conditioned, resampling_ratio
from .labels import Labeller, Labels
from .opening import open_recording
from .options import ImportOptions
from .payload_file import read_payloads
from .readers.sample_types import type_name
from .readers.sources import Recording, Workspace
from .restoring import ExportedCapture
from .windows import Progress, Window, cut_windows

_log = logging.getLogger(__name__)
_EDGE = 32  # a gap this close to a frame's ends does it no harm


@dataclass(frozen=True)
class ImportReport:
    """frames: windows stored. with_bits: those whose bits are known, and so count toward a BER.

    >>> from idmalab.datasets import export_samples, simulate_capture
    >>> export_samples(simulate_capture("sim.h5", AirFormat(1, 480), [25], 2), "windows.npy")
    >>> import_recording("windows.npy", "imported.h5", AirFormat(1, 480)).with_bits
    2
    """

    frames: int
    with_bits: int
    warnings: tuple[str, ...]


def import_recording(
    path: PathLike,
    output: PathLike,
    air_format: AirFormat | None = None,
    options: ImportOptions | None = None,
    *,
    force: bool = False,
    progress: Progress | None = None,
) -> ImportReport:
    """Store a stream's frames, or every row of a 2-D array, as a capture. Warnings are also logged.

    `air_format` defaults to that of an exported capture, and otherwise to `AirFormat()`.
    `progress(stage, done, total)` counts in frames.
    """
    path, options = Path(path), options or ImportOptions()
    check_output(output, force=force, inputs=[path])
    with Workspace(Path(output).resolve().parent) as workspace:
        recording = open_recording(path, options, (air_format or AirFormat()).frame_length, workspace)
        job = _Import(path, output, options, force, workspace, progress or (lambda stage, done, total: None))
        if recording.exported is None:
            frames, with_bits = job.search(recording, air_format or AirFormat())
        else:
            export = ExportedCapture(recording, recording.exported, path, workspace)
            export.check_format(air_format)
            frames, with_bits = job.restore(recording, export)
    for warning in workspace.warnings:
        _log.warning("Warning: %s", warning)
    return ImportReport(frames, with_bits, tuple(workspace.warnings))


@dataclass(frozen=True)
class _Import:
    path: Path
    output: PathLike
    options: ImportOptions
    force: bool
    workspace: Workspace
    progress: Progress

    def search(self, original: Recording, air_format: AirFormat) -> tuple[int, int]:
        options, workspace = self.options, self.workspace
        payload = None if options.payload is None else Path(options.payload)
        table = None if payload is None else read_payloads(payload, air_format, workspace)
        check_output(self.output, force=self.force, inputs=workspace.inputs)
        ratio = resampling_ratio(original.sample_rate, options.air_rate)
        recording = conditioned(original, ratio, options.shift, workspace)

        windows = cut_windows(recording, air_format, workspace, self.progress)
        found = sum(window.sync is not None for window in windows)
        checks = FormatChecks(self.path, original, recording, air_format, options, workspace)
        if not found:
            checks.explain_nothing()
        labeller = Labeller(recording.source, windows, air_format, workspace, self.progress)
        if table is None or payload is None:
            labels = labeller.by_trigger(options.first_trigger)
        else:
            labels = labeller.by_table(table, payload)
        if found:
            checks.check_frames(windows, bool(labels.numbering.recognised))
        if spoiled := sum(not window.is_finite for window in windows):
            workspace.warn(f"{spoiled} windows hold NaN or infinite samples. They are kept and flagged.")
        if found and (empty := len(windows) - found - spoiled):
            workspace.warn(f"{empty} windows hold no frame that can be found. They are kept.")

        header = self._header(original, recording, ratio, air_format, len(windows[0].span))
        frames = (_frame(recording, ratio, window, index, labels) for index, window in enumerate(windows))
        write_capture(self.output, header, frames, len(windows), force=self.force)
        return len(windows), len(labels.numbers)

    def _header(
        self, original: Recording, recording: Recording, ratio: Fraction, air_format: AirFormat, length: int
    ) -> CaptureHeader:
        payload = self.options.payload
        provenance = {
            "source_file": self.path.name,
            "source_bytes": self.path.stat().st_size,
            "source_type": type_name(original.source.component),
            "source_samples": len(original.source),
            "source_rate": original.sample_rate,
            "source_samples_per_sample": float(1 / ratio),
            **original.details,
            "options": {**asdict(self.options), "payload": payload and Path(payload).name},
            "warnings": self.workspace.warnings,
        }
        return CaptureHeader(
            air_format,
            window_length=length,
            sample_type=recording.source.sample_type,
            source="import",
            scale=recording.source.scale,
            sample_rate=recording.sample_rate,
            centre_frequency=recording.centre_frequency,
            provenance=provenance,
        )

    def restore(self, recording: Recording, export: ExportedCapture) -> tuple[int, int]:
        options = self.options
        resampled = resampling_ratio(recording.sample_rate, options.air_rate) != 1
        if resampled or options.shift or options.conjugate or options.payload is not None:
            return self.search(
                replace(recording, window_length=export.header.window_length), export.header.air_format
            )
        check_output(self.output, force=self.force, inputs=self.workspace.inputs)
        write_capture(self.output, export.header, export, len(export), force=self.force)
        return len(export), export.with_bits


def _frame(recording: Recording, ratio: Fraction, window: Window, index: int, labels: Labels) -> Frame:
    first, last = round(window.span.start / ratio), round(window.span.stop / ratio)
    flags = FrameFlag(0) if window.is_finite else FrameFlag.NOT_FINITE
    ticks = utc_ns = UNKNOWN
    if recording.segments:
        start = round((window.span.start + (window.sync.start if window.sync else 0)) / ratio)
        end = min(last, start + round((labels.air_format.frame_length - _EDGE) / ratio))
        begins, ends = (
            bisect(recording.segments, at, key=lambda each: each.first) for at in (start + _EDGE, end)
        )
        if any(segment.after_gap for segment in recording.segments[begins:ends]):
            flags |= FrameFlag.SEQUENCE_GAP
        segment = recording.segments[max(begins - 1, 0)]
        if segment.ticks != UNKNOWN:
            ticks = _in_range(round((segment.ticks + first - segment.first) * ratio))
        if segment.utc_ns != UNKNOWN and not math.isnan(recording.sample_rate):
            utc_ns = _in_range(
                segment.utc_ns
                + round((first - segment.first) * ratio * 10**9 / Fraction(recording.sample_rate))
            )
    return Frame(
        recording.source.raw(window.span.start, window.span.stop),
        ticks=ticks,
        utc_ns=utc_ns,
        trigger=labels.trigger(index),
        source_index=None if recording.window_length else first,
        measured_ebn0_db=window.sync.ebn0_db(labels.air_format) if window.sync else None,
        flags=flags,
        bits=labels.bits(index),
    )


def _in_range(count: int) -> int:
    return count if 0 <= count < 2**63 else UNKNOWN

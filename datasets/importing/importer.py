"""Turn another tool's recording into a capture."""

import logging
import math
from bisect import bisect
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from pathlib import Path

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.compiled.compiling import loading_kernels
from ...waveform.search.rehearsal import rehearse_search
from ..captures.records import UNKNOWN, CaptureHeader, Frame, FrameFlag
from ..captures.writer import write_capture
from ..storage.kinds import CAPTURE
from ..storage.outputs import PathLike, check_output
from .accounting import account_for_frames, account_for_samples
from .checks import FormatChecks
from .conditioning import resampling_ratio
from .labels import SentBits
from .layout import Layouts
from .offsets import common_offset
from .opening import open_recording
from .options import ImportOptions
from .payload_file import read_payloads
from .readers.sample_types import type_name
from .readers.sources import Recording, Workspace
from .restoring import ExportedCapture
from .survey import EDGE, Survey
from .windows import Progress, Window

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportReport:
    """frames: windows stored. with_bits: those whose bits are known, and so count toward a BER.

    missing: frames known to have been sent that the capture lacks. notes: what was read, such as a variable.

    >>> from idmalab.datasets import export_samples, simulate_capture
    >>> export_samples(simulate_capture("sim.h5", AirFormat(1, 480), [25], 2), "windows.npy")
    >>> import_recording("windows.npy", "imported.h5", AirFormat(1, 480)).with_bits
    2
    """

    frames: int
    with_bits: int
    warnings: tuple[str, ...]
    missing: int = 0
    notes: tuple[str, ...] = ()


def import_recording(
    path: PathLike,
    output: PathLike,
    air_format: AirFormat | None = None,
    options: ImportOptions | None = None,
    *,
    force: bool = False,
    progress: Progress | None = None,
) -> ImportReport:
    """Store a stream's frames, or every triggered window, as a capture. Notes and warnings are logged.

    `air_format` defaults to that of an exported capture, and otherwise to `AirFormat()`.
    `progress(stage, done, total)` counts in frames.
    """
    path, options = Path(path), options or ImportOptions()
    check_output(output, force=force, inputs=[path], kind=CAPTURE)
    with Workspace(Path(output).resolve().parent) as workspace, loading_kernels(rehearse_search):
        recording = open_recording(path, options, (air_format or AirFormat()).frame_length, workspace)
        job = _Import(path, output, options, force, workspace, progress or (lambda stage, done, total: None))
        if recording.exported is None:
            frames, with_bits, missing = job.search(recording, air_format or AirFormat())
        else:
            export = ExportedCapture(recording, recording.exported, path, workspace)
            export.check_format(air_format)
            frames, with_bits, missing = job.restore(recording, export)
    for note in workspace.notes:
        _log.info("%s", note)
    for warning in workspace.warnings:
        _log.warning("Warning: %s", warning)
    return ImportReport(frames, with_bits, tuple(workspace.warnings), missing, tuple(workspace.notes))


@dataclass(frozen=True)
class _Import:
    path: Path
    output: PathLike
    options: ImportOptions
    force: bool
    workspace: Workspace
    progress: Progress

    def search(self, opened: Recording, air_format: AirFormat) -> tuple[int, int, int]:
        options, workspace = self.options, self.workspace
        payload = None if options.payload is None else Path(options.payload)
        table = None if payload is None else read_payloads(payload, air_format, workspace)
        check_output(self.output, force=self.force, inputs=workspace.inputs, kind=CAPTURE)
        sent = SentBits(air_format, options.first_trigger, table, payload)
        survey = self._centred_survey(opened, sent)
        windows = survey.completed()
        account_for_samples(survey, windows)
        checks = FormatChecks(self.path, survey, options)
        if survey.found:
            checks.check_frames(windows, any(window.is_recognised for window in windows))
        else:
            checks.explain_nothing()
        survey.labeller.finish(windows, workspace.warn)
        missing = account_for_frames(survey, windows)

        header = self._header(survey, len(windows[0].span), missing)
        frames = (_frame(survey, window) for window in windows)
        write_capture(self.output, header, frames, len(windows), force=self.force)
        return len(windows), sum(window.number is not None for window in windows), missing

    def _survey(self, opened: Recording, sent: SentBits, offset: float) -> Survey:
        options, ratio = self.options, resampling_ratio(opened.sample_rate, self.options.air_rate)

        def survey_of(original: Recording) -> Survey:
            return Survey(original, ratio, options.shift, offset, sent, self.workspace, self.progress)

        frame_length = math.floor(sent.air_format.frame_length / ratio)
        return Layouts(self.path, options, frame_length, survey_of, self.workspace).arranged(opened)

    def _centred_survey(self, opened: Recording, sent: SentBits) -> Survey:
        """Without any offset that the users share. Only the reading that is kept leaves its remarks."""
        workspace = self.workspace
        before = workspace.warnings[:], workspace.notes[:]
        plain = self._survey(opened, sent, 0.0)
        if not (offset := common_offset(plain)):
            return plain
        hertz = offset * plain.recording.sample_rate / FFT_SIZE
        found = f"The users share an offset of {offset:+g} subcarrier spacings"
        found += "" if math.isnan(hertz) else f" ({hertz:+,.0f} Hz)"
        if self.options.skip_checks:
            workspace.warn(f"{found}. Without --skip-checks it is taken out.")
            return plain
        workspace.warnings, workspace.notes = before
        workspace.warn(f"{found}, which is taken out of the stored samples. --skip-checks leaves it in.")
        return self._survey(opened, sent, offset)

    def _header(self, survey: Survey, length: int, missing: int) -> CaptureHeader:
        original, recording, ratio = survey.original, survey.recording, survey.ratio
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
            "offset_removed": survey.offset,
            "missing_frames": missing,
            "warnings": self.workspace.warnings,
        }
        return CaptureHeader(
            survey.air_format,
            window_length=length,
            sample_type=recording.source.sample_type,
            source="import",
            scale=recording.source.scale,
            sample_rate=recording.sample_rate,
            centre_frequency=recording.centre_frequency,
            provenance=provenance,
            antennas=recording.source.channels,
        )

    def restore(self, recording: Recording, export: ExportedCapture) -> tuple[int, int, int]:
        options = self.options
        resampled = resampling_ratio(recording.sample_rate, options.air_rate) != 1
        antennas = export.header.antennas
        is_part = options.antennas not in (None, antennas) or (options.channel is not None and antennas > 1)
        if (
            resampled
            or is_part
            or options.channel
            or options.shift
            or options.conjugate
            or options.payload is not None
        ):
            return self.search(
                replace(recording, window_length=export.header.window_length), export.header.air_format
            )
        check_output(self.output, force=self.force, inputs=self.workspace.inputs, kind=CAPTURE)
        write_capture(self.output, export.header, export, len(export), force=self.force)
        return len(export), export.with_bits, export.missing


def _frame(survey: Survey, window: Window) -> Frame:
    recording, ratio, sent = survey.recording, survey.ratio, survey.sent
    first, last = round(window.span.start / ratio), round(window.span.stop / ratio)
    flags = FrameFlag(0) if window.is_finite else FrameFlag.NOT_FINITE
    if window.is_broken:
        flags |= FrameFlag.SEQUENCE_GAP
    ticks = utc_ns = UNKNOWN
    if recording.segments:
        start = round((window.span.start if window.start is None else window.start) / ratio)
        end = min(last, start + round((sent.air_format.frame_length - EDGE) / ratio))
        begins, ends = (
            bisect(recording.segments, at, key=lambda each: each.first) for at in (start + EDGE, end)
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
        window.raw(recording.source),
        ticks=ticks,
        utc_ns=utc_ns,
        trigger=sent.trigger(window),
        source_index=None if recording.window_length else first,
        measured_ebn0_db=window.sync.ebn0_db(sent.air_format) if window.sync else None,
        flags=flags,
        bits=sent.bits(window),
    )


def _in_range(count: int) -> int:
    return count if 0 <= count < 2**63 else UNKNOWN

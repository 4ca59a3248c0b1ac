"""Read a file, and apply what its name and the user say about it."""

import io
import math
from dataclasses import replace
from pathlib import Path

from ...waveform.errors import DataError, SettingsError
from .options import ImportOptions
from .readers.interface import Request, read_recording
from .readers.sample_types import declared_type
from .readers.sources import Recording, Workspace
from .readers.stated import in_name


def open_recording(path: Path, options: ImportOptions, frame_length: int, workspace: Workspace) -> Recording:
    request = Request(
        path,
        io.BytesIO() if path.is_dir() else workspace.open(path),
        workspace,
        frame_length,
        declared=None if options.dtype is None else declared_type(options.dtype),
        variable=options.variable,
        channel=options.channel,
        antennas=options.antennas,
        rate=options.rate or math.nan,
        check_sum=not options.skip_checks,
    )
    if not (request.size or path.is_dir() or path.suffix.lower() in (".sigmf-data", ".sigmf-meta")):
        raise DataError(f"{path} is empty. Record or copy it again.")
    recording = read_recording(request)
    if recording.exported is None:
        recording = in_name(path.name).fill(recording)
    return _with_options(recording, path, options, workspace)


def _with_options(
    recording: Recording, path: Path, options: ImportOptions, workspace: Workspace
) -> Recording:
    rate = recording.sample_rate
    if options.rate is not None:
        if not math.isnan(rate) and not math.isclose(rate, options.rate):
            workspace.warn(f"{path} declares a rate of {rate:g}; --rate {options.rate:g} is used instead.")
        rate = options.rate
    if math.isnan(rate) and (options.shift or options.air_rate):
        raise SettingsError(f"--air-rate and --shift need the sample rate, which {path} lacks. Pass --rate.")
    if abs(options.shift) > rate / 2:
        raise SettingsError(f"--shift {options.shift:g} is beyond the recording's band of ±{rate / 2:g} Hz.")
    return replace(
        recording,
        source=recording.source.swapped() if options.conjugate else recording.source,
        sample_rate=rate,
        centre_frequency=options.frequency or recording.centre_frequency,
    )

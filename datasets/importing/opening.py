"""Choose the reader for a file, and apply what the user says about it."""

import math
from dataclasses import replace
from pathlib import Path

from ...waveform.errors import DataError, SettingsError
from .options import ImportOptions
from .readers.headerless import read_headerless
from .readers.interface import FileType, Request, file_type_of
from .readers.sample_types import declared_type, type_name
from .readers.sources import Recording, Workspace

_SIGNATURES = {
    b"\x93NUMPY": "a NumPy array. Rename it to end in .npy",
    b"MATLAB ": "a MATLAB file. Rename it to end in .mat",
    b"RIFF": "a WAV file. Rename it to end in .wav",
    b"\x89HDF\r\n": "an HDF5 file. If it is a capture, it needs no import: run `idmalab process` on it",
    b"PK\x03\x04": "a zip or .npz archive. Import one array from it, saved as .npy",
}


def open_recording(path: Path, options: ImportOptions, frame_length: int, workspace: Workspace) -> Recording:
    declared = None if options.dtype is None else declared_type(options.dtype)
    file = workspace.open(path)
    if not (beginning := file.read(8)) and path.suffix.lower() != ".sigmf-data":
        raise DataError(f"{path} is empty. Record or copy it again.")
    file.seek(0)
    choices = options.variable, options.channel, not options.skip_checks
    request = Request(path, file, workspace, frame_length, declared, *choices)
    file_type = file_type_of(request) or FileType(read_headerless, ())
    if options.channel and "channel" not in file_type.options:
        raise SettingsError(f"--channel picks a channel of a SigMF recording, and {path} is not one.")
    if options.variable is not None and "variable" not in file_type.options:
        raise SettingsError(f"--variable picks a variable of a .mat file, and {path} is not one.")
    for signature, what in _SIGNATURES.items():
        if beginning.startswith(signature) and not file_type.endings:
            raise DataError(f"{path} is {what}.")
    recording = file_type.read(request)
    if declared is not None and declared != recording.source.component:
        raise SettingsError(
            f"{path} says that it holds {type_name(recording.source.component)}, which contradicts "
            f"--dtype {options.dtype}. Leave --dtype out."
        )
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

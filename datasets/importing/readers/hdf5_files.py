"""A dataset in HDF5, which MATLAB's -v7.3 and Octave's -hdf5 write too."""

from itertools import islice

from ....waveform.errors import DataError
from ...storage.kinds import CAPTURE, RESULTS, kind_of
from .hdf5_arrays import hdf5_errors, hdf5_variables, open_hdf5
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Recording
from .variables import MOST_VARIABLES, chosen_recording


def is_hdf5(request: Request) -> bool:
    return any(request.head.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096, 8192))


def _read(request: Request) -> Recording:
    path = request.path
    if not is_hdf5(request):
        raise DataError(f"{path} is not an HDF5 file. {IF_HEADERLESS}")
    kind = kind_of(path) if path.is_file() else None
    if kind == CAPTURE:
        raise DataError(f"{path} is a capture and needs no import: run `idmalab process {path}`.")
    if kind == RESULTS:
        raise DataError(f"{path} holds results and no samples: run `idmalab compare {path}`.")
    is_matlab = request.head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    with hdf5_errors(path):
        variables = dict(islice(hdf5_variables(open_hdf5(request), "", is_matlab, set()), MOST_VARIABLES + 1))
    return chosen_recording(variables, request)


FILE_TYPE = FileType(_read, (".h5", ".hdf5"), is_hdf5, has_variables=True)

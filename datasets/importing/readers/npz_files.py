"""NumPy's .npz, which is a zip file of named arrays."""

import math
import zipfile
from functools import cache
from typing import IO

import numpy as np

from ....waveform.errors import DataError
from .compressed_files import UNPACK_ERRORS, unpacked
from .interface import IF_HEADERLESS, FileType, Request
from .numpy_files import read_header, stored_array
from .sources import Recording
from .variables import LONGEST_TEXT, Variables, chosen_recording


def _recognises(request: Request) -> bool:
    return request.head.startswith(b"PK\x03\x04")


def _read(request: Request) -> Recording:
    path = request.path
    try:
        archive = request.workspace.enter_context(zipfile.ZipFile(request.file))
        if "[Content_Types].xml" in archive.namelist() or "content.xml" in archive.namelist():
            raise DataError(
                f"{path} is a spreadsheet or document. Save I and Q from it as CSV, and import that."
            )
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        if not members:
            raise DataError(f"{path} is a zip archive. Unpack it, and import the recording in it.")
        variables = dict(variable for each in members for variable in _member(archive, each, request))
    except UNPACK_ERRORS as error:
        remedy = "Copy it again." if _recognises(request) else IF_HEADERLESS
        raise DataError(f"{path} is damaged or not an .npz archive ({error}). {remedy}") from None
    return chosen_recording(variables, request)


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, request: Request) -> Variables:
    @cache
    def file() -> IO[bytes]:
        return unpacked(lambda: archive.open(member), request)

    name = member.filename.removesuffix(".npy")
    with archive.open(member) as stream:
        if (header := read_header(stream)) is None:
            raise ValueError(f"{name} has no header")
        shape, _, dtype = header
        if dtype.kind == "U" and math.prod(shape) == 1 and 0 < dtype.itemsize <= 4 * LONGEST_TEXT:
            yield name, str(np.frombuffer(stream.read(dtype.itemsize), dtype)[0])
        elif array := stored_array(header, file, stream.tell(), member.file_size):
            yield name, array


FILE_TYPE = FileType(_read, (".npz",), _recognises, has_variables=True)

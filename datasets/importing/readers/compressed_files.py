"""Any recording that gzip, bzip2 or xz has packed."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

from ....waveform.errors import DataError
from .interface import IF_HEADERLESS, FileType, Request, read_recording
from .sources import BLOCK, Recording

UNPACK_ERRORS = (
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, RuntimeError, ValueError, OSError),
)
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ENDINGS = (".gz", ".bz2", ".xz")


def unpacked(open_stream: Callable[[], Any], request: Request, may_be_cut: bool = False) -> IO[bytes]:
    """A scratch file, since seeking in packed data would unpack it again and again."""
    scratch, stream = request.workspace.scratch(), None
    while True:
        try:
            stream = stream or request.workspace.enter_context(open_stream())
            data = stream.read1(BLOCK)
        except UNPACK_ERRORS as error:
            if not (may_be_cut and isinstance(error, EOFError) and scratch.tell()):
                raise DataError(f"{request.path} is damaged ({error!s:.200}). Copy it again.") from None
            request.workspace.warn(f"{request.path} was cut: {scratch.tell():,} bytes could be unpacked.")
            data = b""
        if not data:
            return scratch
        scratch.write(data)


def _opener(request: Request) -> Callable[..., Any] | None:
    return next((opener for magic, opener in _OPENERS.items() if request.head.startswith(magic)), None)


def _recognises(request: Request) -> bool:
    """Samples can begin with so short a signature by chance, but they do not unpack."""
    if (opener := _opener(request)) is None:
        return False
    request.file.seek(0)
    try:
        return request.path.suffix.lower() in _ENDINGS or bool(opener(request.file).read(1024))
    except UNPACK_ERRORS:
        return False


def _read(request: Request) -> Recording:
    path, opener = request.path, _opener(request)
    if opener is None:
        raise DataError(f"{path} is not compressed as its name says. {IF_HEADERLESS}")
    request.file.seek(0)
    file = unpacked(lambda: opener(request.file), request, may_be_cut=True)
    inner = replace(
        request, path=path.with_suffix("") if path.suffix.lower() in _ENDINGS else path, file=file
    )
    if not inner.size:
        raise DataError(f"{path} is empty. Record or copy it again.")
    if _recognises(inner):
        raise DataError(f"{path} is compressed twice. Unpack it once, and import that.")
    return read_recording(inner)


FILE_TYPE = FileType(_read, _ENDINGS, _recognises, has_variables=True)

"""I and Q samples of any stored type, read a slice at a time, and what a file says about them."""

import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ....waveform.arrays import Samples
from ....waveform.errors import DataError
from ...captures.records import UNKNOWN

BLOCK = 1 << 18  # samples handled at a time
Reader = Callable[[int, int], NDArray[Any]]


@dataclass(frozen=True)
class Source:
    """`read(first, last)` gives I and Q as they are in the file, shape (last - first, 2)."""

    length: int
    component: np.dtype[Any]
    read: Reader

    @property
    def sample_type(self) -> Literal["int16", "complex64"]:
        return "int16" if self.component.kind in "iu" and self.component.itemsize <= 2 else "complex64"

    @property
    def scale(self) -> float:
        """What brings an integer type's full scale to 1."""
        return 1.0 if self.component.kind == "f" else 2.0 ** (1 - 8 * self.component.itemsize)

    def raw(self, first: int, last: int) -> NDArray[Any]:
        """The samples as a capture stores them."""
        pairs = self.read(first, last)
        if self.component.kind == "u":
            pairs = pairs - 1 / self.scale
        if self.sample_type == "int16":
            return np.ascontiguousarray(pairs, np.int16)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(pairs, np.float32).view(np.complex64).ravel()

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> Samples:
        first, last, _ = span.indices(self.length)
        raw = self.raw(first, max(first, last))
        return raw.astype(np.float32).view(np.complex64).ravel() if raw.ndim == 2 else raw

    def part(self, first: int, length: int) -> "Source":
        length = min(length, self.length - first)
        return Source(length, self.component, lambda begin, end: self.read(first + begin, first + end))

    def swapped(self) -> "Source":
        """I and Q exchanged: the conjugate, turned by 90°. Unlike negating Q, it cannot overflow."""
        return Source(self.length, self.component, lambda first, last: self.read(first, last)[:, ::-1])


@dataclass(frozen=True)
class Segment:
    """From sample `first` on, the device's sample count and the time run on from these."""

    first: int
    ticks: int = UNKNOWN
    utc_ns: int = UNKNOWN
    after_gap: bool = False


@dataclass(frozen=True)
class Recording:
    """A stream, or with a `window_length`, triggered windows one after another.

    exported: the SigMF metadata, if the file is an exported capture.
    reread: a headerless file as another type.
    """

    source: Source
    window_length: int | None = None
    sample_rate: float = math.nan
    centre_frequency: float = math.nan
    segments: tuple[Segment, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    exported: dict[str, Any] | None = None
    reread: Callable[[np.dtype[Any]], Source] | None = None

    def row(self, index: int) -> Source:
        assert self.window_length
        return self.source.part(index * self.window_length, self.window_length)

    @property
    def rows(self) -> int:
        return len(self.source) // self.window_length if self.window_length else 0


class Workspace(ExitStack):
    """One import's open files and warnings. Scratch files go beside the output, where there must be room."""

    def __init__(self, folder: Path):
        super().__init__()
        self.folder = folder
        self.inputs: list[Path] = []
        self.warnings: list[str] = []

    def open(self, path: Path) -> IO[bytes]:
        if not path.is_file():
            kind = "is not an ordinary file" if path.exists() else "does not exist"
            raise DataError(f"{path} {kind}. Give the name of one recording.")
        self.inputs.append(path)
        try:
            return self.enter_context(path.open("rb"))
        except OSError as error:
            raise DataError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None

    def scratch(self) -> IO[bytes]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.enter_context(tempfile.TemporaryFile(dir=self.folder))

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def file_size(file: IO[bytes]) -> int:
    return file.seek(0, 2)


def read_values(file: IO[bytes], offset: int, dtype: np.dtype[Any], first: int, last: int) -> NDArray[Any]:
    """Values `first` to `last` - 1 of an array that begins at byte `offset`."""
    file.seek(offset + first * dtype.itemsize)
    data = file.read((last - first) * dtype.itemsize)
    if len(data) < (last - first) * dtype.itemsize:
        raise DataError("The recording ends before its own header says it does. Copy it again.")
    return np.frombuffer(data, dtype)


def interleaved(file: IO[bytes], offset: int, length: int, component: np.dtype[Any]) -> Source:
    """`length` samples stored as I, Q, I, Q from byte `offset`."""

    def read(first: int, last: int) -> NDArray[Any]:
        return read_values(file, offset, component, 2 * first, 2 * last).reshape(-1, 2)

    return Source(length, component, read)


def whole_samples(size: int, sample_bytes: int, path: Path, workspace: Workspace) -> int:
    length, rest = divmod(size, sample_bytes)
    if rest:
        workspace.warn(
            f"{path} ends in mid-sample: {rest} bytes are left over after the last whole sample of "
            f"{sample_bytes} bytes. Either it was cut, or its sample type is another."
        )
    return length

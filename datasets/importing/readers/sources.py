"""I and Q samples of any stored type, read a slice at a time, and what a file says about them."""

import math
import tempfile
from array import array
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ....waveform.arrays import Samples
from ....waveform.errors import DataError
from ...captures.records import UNKNOWN

BLOCK = 1 << 18  # samples handled at a time
_BYTE = np.dtype("u1")
Reader = Callable[[int, int], NDArray[Any]]


@dataclass(frozen=True)
class Source:
    """`read(first, last)` gives I and Q as they are in the file, shape (last - first, 2 * channels)."""

    length: int
    component: np.dtype[Any]
    read: Reader
    channels: int = 1

    @property
    def sample_type(self) -> Literal["int16", "complex64"]:
        return "int16" if self.component.kind in "iu" and self.component.itemsize <= 2 else "complex64"

    @property
    def scale(self) -> float:
        """What brings an integer type's full scale to 1."""
        return 1.0 if self.component.kind == "f" else 2.0 ** (1 - 8 * self.component.itemsize)

    def raw(self, first: int, last: int) -> NDArray[Any]:
        """The samples as a capture stores them: with several channels, these are the first axis."""
        pairs = self.read(first, last)
        if self.channels > 1:
            pairs = pairs.reshape(-1, self.channels, 2).swapaxes(0, 1)
        if self.component.kind == "u":
            pairs = pairs - 1 / self.scale
        if self.sample_type == "int16":
            return np.ascontiguousarray(pairs, np.int16)
        if pairs.dtype != np.float32:
            with np.errstate(over="ignore", invalid="ignore"):
                pairs = pairs.astype(np.float32, order="C")
        return np.ascontiguousarray(pairs).view(np.complex64)[..., 0]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> Samples:
        first, last, _ = span.indices(self.length)
        raw = self.raw(first, max(first, last))
        return raw.astype(np.float32).view(np.complex64)[..., 0] if raw.dtype == np.int16 else raw

    def part(self, first: int, length: int) -> "Source":
        length = max(min(length, self.length - first), 0)
        return replace(self, length=length, read=lambda begin, end: self.read(first + begin, first + end))

    def swapped(self) -> "Source":
        """I and Q exchanged: the conjugate, turned by 90°. Unlike negating Q, it cannot overflow."""
        return self._columns(np.arange(2 * self.channels) ^ 1)

    def channel(self, index: int) -> "Source":
        return self if self.channels == 1 else self._columns(np.arange(2 * index, 2 * index + 2))

    def _columns(self, columns: NDArray[Any]) -> "Source":
        step = BLOCK // self.channels + 1

        def read(first: int, last: int) -> NDArray[Any]:
            begins = range(first, max(last, first + 1), step)
            return np.concatenate([self.read(at, min(at + step, last))[:, columns] for at in begins])

        return Source(self.length, self.component, read, len(columns) // 2)

    def deinterleaved(self, channels: int) -> "Source":
        """One channel's samples, dealt in turn to so many."""

        def read(first: int, last: int) -> NDArray[Any]:
            return self.read(first * channels, last * channels).reshape(-1, 2 * channels)

        return Source(self.length // channels, self.component, read, channels)


def side_by_side(sources: Sequence[Source]) -> Source:
    """Sources of one type as the channels of one, as far as the shortest goes."""

    def read(first: int, last: int) -> NDArray[Any]:
        return np.concatenate([source.read(first, last) for source in sources], axis=1)

    return Source(min(map(len, sources)), sources[0].component, read, sum(each.channels for each in sources))


def read_across(ends: Sequence[int], read: Callable[[int, int, int], NDArray[Any]]) -> Reader:
    """A reader of pieces that follow one another, from where each ends and `read(piece, first, last)`."""

    def across(first: int, last: int) -> NDArray[Any]:
        parts = []
        while first < last:
            piece = bisect(ends, first)
            begin, end = ends[piece - 1] if piece else 0, min(ends[piece], last)
            parts.append(read(piece, first - begin, end - begin))
            first = end
        return np.concatenate(parts) if len(parts) > 1 else parts[0] if parts else read(0, 0, 0)

    return across


def one_after_another(sources: Sequence[Source]) -> Source:
    ends = list(accumulate(map(len, sources)))
    read = read_across(ends, lambda piece, first, last: sources[piece].read(first, last))
    return replace(sources[0], length=ends[-1], read=read)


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

    joins: where pieces meet that may or may not run on. A gap that the file records is in `segments`.
    shape: of an array with several axes, whose meaning is still open. `source` is in the order stored.
    exported: the SigMF metadata, if the file is an exported capture.
    reread: the same bytes as another sample type.
    """

    source: Source
    window_length: int | None = None
    sample_rate: float = math.nan
    centre_frequency: float = math.nan
    segments: tuple[Segment, ...] = ()
    joins: Sequence[int] = ()
    shape: tuple[int, ...] = ()
    column_major: bool = False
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
        self.notes: list[str] = []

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

    def spooled(self, blocks: Iterable[NDArray[Any]], component: np.dtype[Any], channels: int) -> Source:
        """Samples that can be had only in order, by way of a scratch file."""
        file = self.scratch()
        for block in blocks:
            file.write(np.ascontiguousarray(block, component).tobytes())
        return interleaved(file, 0, file.tell() // (2 * channels * component.itemsize), component, channels)

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def file_size(file: IO[bytes]) -> int:
    return file.seek(0, 2)


def read_values(file: IO[bytes], offset: int, dtype: np.dtype[Any], first: int, last: int) -> NDArray[Any]:
    """Values `first` to `last` - 1 of an array that begins at byte `offset`."""
    file.seek(offset + first * dtype.itemsize)
    data = np.empty((last - first) * dtype.itemsize, _BYTE)  # writable, as kernels want it
    if file.readinto(data.data) < len(data):  # type: ignore[attr-defined]
        raise DataError("The recording ends before its own header says it does. Copy it again.")
    return data.view(dtype)


def interleaved(
    file: IO[bytes], offset: int, length: int, component: np.dtype[Any], channels: int = 1
) -> Source:
    """`length` samples stored as I, Q, I, Q from byte `offset`, the channels in turn."""
    width = 2 * channels

    def read(first: int, last: int) -> NDArray[Any]:
        return read_values(file, offset, component, width * first, width * last).reshape(-1, width)

    return Source(length, component, read, channels)


class Extents:
    """The stretches of a file that hold samples, between its headers."""

    def __init__(self, file: IO[bytes]):
        self._file, self._offsets, self._ends = file, array("q", [0]), array("q", [0])

    @property
    def size(self) -> int:
        return self._ends[-1]

    def add(self, offset: int, size: int) -> None:
        self._offsets.append(offset)
        self._ends.append(self.size + size)

    def source(self, component: np.dtype[Any], channels: int = 1) -> Source:
        step = 2 * channels * component.itemsize
        read_bytes = read_across(
            self._ends, lambda piece, *span: read_values(self._file, self._offsets[piece], _BYTE, *span)
        )

        def read(first: int, last: int) -> NDArray[Any]:
            return read_bytes(first * step, last * step).view(component).reshape(-1, 2 * channels)

        return Source(self.size // step, component, read, channels)


def whole_samples(size: int, sample_bytes: int, path: Path, workspace: Workspace) -> int:
    length, rest = divmod(size, sample_bytes)
    if rest:
        workspace.warn(
            f"{path} ends in mid-sample: {rest} bytes are left over after the last whole sample of "
            f"{sample_bytes} bytes. Either it was cut, or its sample type is another."
        )
    return length

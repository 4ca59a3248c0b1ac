"""Reading idmalab's HDF5 files, trusting nothing that they say of themselves."""

import json
import math
import os
import shlex
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ...waveform.arrays import Bools
from ...waveform.errors import DataError, SettingsError
from .chunks import ChunkedRows
from .kinds import CAPTURE as CAPTURE
from .kinds import RESULTS as RESULTS
from .outputs import PathLike
from .tables import (
    CHECKSUM,
    COUNT,
    FORMAT_VERSION,
    MAX_FRAMES,
    MAX_TEXT_BYTES,
    Columns,
    Rows,
    row_checksums,
    with_checksum,
)

_MAX_CHUNK_BYTES = 1 << 30
_WRONG_KIND = {
    CAPTURE: "is a result file, and a capture is needed here. `idmalab info` names the capture it came from.",
    RESULTS: "is a capture, and a result file is needed here. Make one with `idmalab process`.",
}


def _import_hint(path: Path) -> str:
    return (
        f"If it holds samples, make a capture of it: `idmalab import {shlex.quote(str(path))} -o capture.h5`."
    )


class StoredFile:
    """An open capture or result file."""

    def __init__(self, path: PathLike, kind: str | None = None):
        self.path = Path(path)
        with ExitStack() as stack:
            self.root = self._open(stack)
            self._groups = {"/": self.root}
            with self.reading():
                self.kind = self._declared_kind()
                if kind is not None:
                    self._check_readable_as(kind)
                self._load()
            # HDF5 must let go of a Python file before the interpreter ends.
            self._close = weakref.finalize(self, stack.pop_all().close)

    def _load(self) -> None:
        """Read and check what a subclass needs."""

    def _open(self, stack: ExitStack) -> h5py.File:
        # Through a Python file HDF5 takes no lock and shares no cache with other handles, so that a file
        # opens on any drive, and while it is being written.
        try:
            if self.path.exists() and not self.path.is_file():
                kind = "a folder" if self.path.is_dir() else "not an ordinary file"
                raise DataError(f"{self.path} is {kind}. Name a capture or result file.")
            self.stream = stack.enter_context(self.path.open("rb", buffering=0))
        except FileNotFoundError:
            raise DataError(f"{self.path} does not exist. Check the name and the folder.") from None
        except OSError as error:
            raise DataError(f"Cannot read {self.path}: {error.strerror}.") from error
        with self.reading():
            try:
                return stack.enter_context(h5py.File(self.stream, "r"))
            except OSError as error:
                size = self.path.stat().st_size
                if size == 0:
                    raise DataError(f"{self.path} is empty. Copy or record it again.") from None
                if "signature not found" in str(error):
                    raise DataError(f"{self.path} is not an HDF5 file. {_import_hint(self.path)}") from None
                if "truncated" in str(error):
                    raise DataError(
                        f"{self.path} is truncated: it ends early, after {size:,} bytes. Copy it again."
                    ) from None
                raise

    def _declared_kind(self) -> str:
        try:
            name = self.text("format") if "format" in self._group("/").attrs else ""
        except TypeError:
            name = ""
        kind = name.removeprefix("idmalab-")
        if name == kind or kind not in _WRONG_KIND:
            raise DataError(
                f"{self.path} is HDF5, but not an idmalab capture or result file. {_import_hint(self.path)}"
            )
        return kind

    def _check_readable_as(self, wanted: str) -> None:
        self.format_version = self.integer("format_version")
        if self.format_version > FORMAT_VERSION:
            raise DataError(
                f"{self.path} has format version {self.format_version}, and this idmalab reads up to version "
                f"{FORMAT_VERSION}. Upgrade to a newer idmalab."
            )
        if self.format_version < 1:
            raise ValueError(f"there is no format version {self.format_version}")
        if wanted != self.kind:
            raise DataError(f"{self.path} {_WRONG_KIND[wanted]}")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever HDF5 or a check raises as damage to this file."""
        if self.stream.closed:
            raise DataError(f"{self.path} has been closed. Read it inside the `with` block.")
        try:
            yield
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            cause = str(error.args[0] if isinstance(error, KeyError | SettingsError) else error).rstrip(".")
            raise DataError(f"{self.path} is damaged: {cause}. Restore it from a copy.") from error

    def _group(self, name: str) -> h5py.Group:
        if name not in self._groups:
            self._groups[name] = h5py.Group(self._member(name, h5py.h5g.GroupID))
        return self._groups[name]

    def _member(self, name: str, kind: type) -> Any:
        """HDF5's own handle of a group or dataset. A link could lead out of the file, so none is followed."""
        parent, _, leaf = name.rpartition("/")
        group, key = self._group(parent or "/").id, leaf.encode()
        if group.links.exists(key) and group.links.get_info(key).type == h5py.h5l.TYPE_HARD:
            member = h5py.h5o.open(group, key)
            if isinstance(member, kind):
                return member
        raise ValueError(f"/{name} is missing")

    def _attribute(self, name: str, group: str, kinds: str) -> Any:
        attributes = self._group(group).attrs
        if name not in attributes:
            raise ValueError(f"the attribute {name} is missing")
        attribute = attributes.get_id(name)
        dtype = attribute.dtype
        if attribute.shape != () or dtype.kind not in kinds:
            raise TypeError(f"the attribute {name} has the wrong type")
        if dtype.itemsize > MAX_TEXT_BYTES:
            raise ValueError(f"the attribute {name} is longer than {MAX_TEXT_BYTES:,} bytes")
        value = np.zeros((), dtype)
        attribute.read(value)
        return value.item()

    def has_attribute(self, name: str, group: str = "/") -> bool:
        """For what is optional. A reader passes over what it does not know, so additions need no version."""
        return name in self._group(group).attrs

    def has_member(self, name: str) -> bool:
        """Whether an optional group or dataset is there."""
        parent, _, leaf = name.rpartition("/")
        if parent and not self.has_member(parent):
            return False
        return bool(self._group(parent or "/").id.links.exists(leaf.encode()))

    def integer(self, name: str, group: str = "/") -> int:
        return int(self._attribute(name, group, "iu"))

    def number(self, name: str, group: str = "/") -> float:
        return float(self._attribute(name, group, "iuf"))

    def text(self, name: str, group: str = "/") -> str:
        value = self._attribute(name, group, "SO")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def mapping(self, name: str, group: str = "/") -> dict[str, Any]:
        value = json.loads(self.text(name, group))
        if not isinstance(value, dict):
            raise ValueError(f"the attribute {name} is not a JSON object")
        return value

    def dataset(self, name: str) -> h5py.Dataset:
        """A dataset whose values are all in this file."""
        node = h5py.Dataset(self._member(name, h5py.h5d.DatasetID), readonly=True)
        if node.shape is None or node.is_virtual or node.external:
            raise ValueError(f"/{name} is not a dataset stored in the file")
        if node.chunks:  # as after h5repack
            chunk = math.prod(node.chunks)
            if chunk * node.dtype.itemsize > _MAX_CHUNK_BYTES:
                raise DataError(
                    f"{self.path} has chunks of more than {_MAX_CHUNK_BYTES:,} bytes in /{name}. Make them "
                    "smaller with `h5repack -l CONTI`."
                )
            stored = node.id.get_num_chunks() * chunk
        else:
            stored = node.id.get_storage_size() // node.dtype.itemsize
        if stored < math.prod(node.shape):
            raise ValueError(f"/{name} claims the shape {node.shape}, but holds less")
        return node

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class TableReader:
    """The rows that a table held when it was opened."""

    def __init__(self, file: StoredFile, group: str, columns: Columns):
        self.columns = columns
        count = file.dataset(f"{group}/{COUNT}")
        if count.shape != () or count.dtype.kind not in "iu":
            raise ValueError(f"/{group}/{COUNT} is not a whole number")
        self.count = int(count[()])
        self._datasets = {name: file.dataset(f"{group}/{name}") for name in with_checksum(columns)}
        self.capacity = len(self._datasets[CHECKSUM])
        if not 0 <= self.count <= self.capacity <= MAX_FRAMES:
            raise ValueError(
                f"it claims {self.count:,} frames in room for {self.capacity:,} (the limit is {MAX_FRAMES:,})"
            )
        for name, dtype in with_checksum(columns).items():
            found, shape = self._datasets[name], (self.capacity, *dtype.shape)
            if (found.shape, found.dtype) != (shape, dtype.base):
                raise ValueError(f"/{group}/{name} is {found.dtype} {found.shape}, not {dtype.base} {shape}")
        offsets = {name: found.id.get_offset() for name, found in {**self._datasets, COUNT: count}.items()}
        # Where each column and the count start in the file; None if some are not contiguous.
        self.offsets = None if None in offsets.values() else offsets
        self._datasets |= {
            name: ChunkedRows(found, str(file.path)) for name, found in self._datasets.items() if found.chunks
        }
        self._stream, self._types = file.stream, with_checksum(columns)

    def read(self, start: int, stop: int) -> tuple[Rows, Bools]:
        """Whole rows, and whether each matches its checksum."""
        rows, intact = self.read_with_checksums(start, stop)
        del rows[CHECKSUM]
        return rows, intact

    def read_with_checksums(self, start: int, stop: int) -> tuple[Rows, Bools]:
        rows = {name: self.read_column(name, start, stop) for name in self._types}
        return rows, row_checksums(self.columns, rows) == rows[CHECKSUM]

    def read_column(self, name: str, start: int, stop: int) -> np.ndarray[Any, Any]:
        """One column, without the cost of reading the others to check it."""
        if self.offsets is None or not hasattr(os, "preadv"):
            return np.asarray(self._datasets[name][start:stop])
        # Quicker than through HDF5, and safe in threads and forked processes.
        values = np.empty(max(0, stop - start), self._types[name])
        unread, offset = (
            values.reshape(-1).view(np.uint8).data,
            self.offsets[name] + start * self._types[name].itemsize,
        )
        while unread:
            if not (size := os.preadv(self._stream.fileno(), [unread], offset)):
                raise ValueError(f"it ends inside {name}")
            unread, offset = unread[size:], offset + size
        return values


def file_kind(path: PathLike) -> str:
    """Whether a file is a `capture` or `results`, of whatever version. Anything else is a DataError."""
    with StoredFile(path) as file:
        return file.kind

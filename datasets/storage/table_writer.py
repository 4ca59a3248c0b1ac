"""Writing tables so that a crash at any moment leaves a valid file.

HDF5 only lays the file out, once, with room for every row. From then on its metadata never changes: rows are
written straight to their places, and a table's count goes up after they have reached the disk.
"""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...waveform.errors import DataError
from .hdf5_writing import writing_hdf5
from .outputs import sync_to_disk
from .tables import (
    CHECKSUM,
    COUNT,
    COUNT_TYPE,
    MAX_TEXT_BYTES,
    Columns,
    Rows,
    check_frame_count,
    row_checksums,
    with_checksum,
)

Attributes = Mapping[str, str | int | float]
Offsets = Mapping[str, int]


@cache
def software_version() -> str:
    from importlib.metadata import version  # slow to import

    return version("idmalab")


def plain(value: Any) -> Any:
    """The value in types that strict JSON holds: NaN becomes null, and an infinity text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), allow_nan=False, indent=indent)


def file_attributes(kind: str, version: int = 1) -> Attributes:
    return {
        "format": f"idmalab-{kind}",
        "format_version": version,
        "created_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "software": to_json(
            {"idmalab": software_version(), "numpy": np.__version__, "h5py": h5py.__version__}
        ),
    }


def lay_out(
    path: Path, attributes: Mapping[str, Attributes], tables: Mapping[str, Columns], capacity: int
) -> dict[str, Offsets]:
    """Make a file of empty tables, sparse where the file system can. Both mappings are keyed by group."""
    check_frame_count(capacity)
    with writing_hdf5(path, "w") as (root, _):
        offsets = {
            name: _add_table(root.require_group(name), table, capacity) for name, table in tables.items()
        }
        for group, values in attributes.items():
            set_attributes(root.require_group(group), values)
    return offsets


def set_attributes(group: h5py.Group, attributes: Attributes) -> None:
    for name, value in attributes.items():
        if (size := len(str(value).encode(errors="replace"))) > MAX_TEXT_BYTES:
            raise DataError(
                f"The {name} takes {size:,} bytes, and a file holds {MAX_TEXT_BYTES:,}. Shorten it."
            )
        group.attrs[name] = _attribute_value(value)


def _attribute_value(value: str | int | float) -> Any:
    if not isinstance(value, str):
        return value
    # Fixed-length strings lie under the metadata's checksums; variable-length ones do not.
    data = value.encode(errors="replace")
    return np.array(data, h5py.string_dtype("utf-8", max(1, len(data))))


def _add_table(group: h5py.Group, columns: Columns, capacity: int) -> Offsets:
    # Writing the count now takes its disk block, so that a full disk cannot stop a commit.
    offsets = {COUNT: group.create_dataset(COUNT, data=np.zeros((), COUNT_TYPE)).id.get_offset()}
    for name, dtype in with_checksum(columns).items():
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        properties.set_obj_track_times(False)
        space = h5py.h5s.create_simple((capacity, *dtype.shape))
        dataset = h5py.h5d.create(group.id, None, h5py.h5t.py_create(dtype.base), space, properties)
        group[name] = h5py.Dataset(dataset)
        offsets[name] = dataset.get_offset()
    return offsets


class TableWriter:
    """Writes rows into a file that `lay_out` made."""

    def __init__(self, path: Path, tables: Mapping[str, Columns], offsets: Mapping[str, Offsets]):
        self._tables, self._offsets = tables, offsets
        self._file = path.open("r+b", buffering=0)

    def write(self, table: str, start: int, rows: Rows) -> None:
        """Put rows in their places. Readers ignore them until they are committed."""
        columns = self._tables[table]
        rows = {name: np.ascontiguousarray(rows[name], dtype.base) for name, dtype in columns.items()}
        rows[CHECKSUM] = row_checksums(columns, rows)
        for name, values in rows.items():
            self._write_at(self._offsets[table][name] + start * values[:1].nbytes, values)

    def commit(self, counts: Mapping[str, int]) -> None:
        """Declare the first rows of some tables whole. This survives a power cut once it returns."""
        sync_to_disk(self._file.fileno())
        for table, count in counts.items():
            self._write_at(self._offsets[table][COUNT], np.array([count], COUNT_TYPE))
        sync_to_disk(self._file.fileno())

    def _write_at(self, offset: int, values: np.ndarray[Any, Any]) -> None:
        data = values.reshape(-1).view(np.uint8).data
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]

    def close(self) -> None:
        self._file.close()

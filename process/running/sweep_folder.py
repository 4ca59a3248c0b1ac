"""A sweep on disk: its settings in sweep.json, and each point's scores in a .npz file of its own."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.results.layout import ReceiverInfo, frame_columns, receiver_columns
from ...datasets.storage.outputs import replacing
from ...datasets.storage.table_writer import software_version, to_json
from ...datasets.storage.tables import Columns, Rows, blank_rows, row_count
from ...waveform.air_format import AirFormat
from ...waveform.errors import DataError
from .groups import Group, Point, Source

MANIFEST = "sweep.json"
_FORMAT, _VERSION = "idmalab-sweep", 1
_POINT_FILES = "users*_ebn0*.npz"
_START_OVER = "Choose another output, or pass --force to start afresh."


def score_columns(air_format: AirFormat) -> Columns:
    """What a sweep keeps of a receiver's verdict: neither bits nor estimates."""
    return {
        name: dtype
        for name, dtype in receiver_columns(air_format).items()
        if name not in ("bits", "failure") and not name.startswith("estimate/")
    }


@dataclass
class SweepFolder:
    """settings: all that fixes the frames, apart from the point. receivers: in the order of their tables."""

    path: Path
    settings: dict[str, Any]
    receivers: list[ReceiverInfo]

    @classmethod
    def open(cls, path: Path) -> "SweepFolder":
        if not (path / MANIFEST).is_file():
            raise DataError(f"{path} is a folder, but not a sweep. Name result files, or a sweep's folder.")
        with _reading(path / MANIFEST, "Restore it from a copy."):
            manifest = json.loads((path / MANIFEST).read_bytes())
            if manifest["format"] != _FORMAT:
                raise ValueError("it is not idmalab's")
            if (version := manifest["format_version"]) > _VERSION:
                raise DataError(f"{path} is a sweep of format version {version}. Upgrade to a newer idmalab.")
            receivers = [ReceiverInfo(**info) for info in manifest["receivers"]]
            return cls(path, dict(manifest["settings"]), receivers)

    @classmethod
    def begin(
        cls, path: Path, settings: dict[str, Any], receivers: Sequence[ReceiverInfo], *, force: bool
    ) -> "SweepFolder":
        """Make the folder ready for these receivers. Without `force`, a sweep in it is continued."""
        folder = cls(path, json.loads(to_json(settings)), [])
        if force:
            for file in path.glob(_POINT_FILES):
                file.unlink()
        elif (path / MANIFEST).exists():
            old = cls.open(path)
            if differences := _differences(old.settings, folder.settings):
                raise DataError(f"{path} holds a sweep with other settings: {differences}. {_START_OVER}")
            folder.receivers = old.receivers
        elif any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise DataError(f"{path} is neither empty nor a sweep. {_START_OVER}")
        for info in receivers:
            folder._add(info)
        manifest = {
            "format": _FORMAT,
            "format_version": _VERSION,
            "software": {"idmalab": software_version(), "numpy": np.__version__},
            "settings": folder.settings,
            "receivers": [asdict(info) for info in folder.receivers],
        }
        with replacing(path / MANIFEST) as partial:
            partial.write_text(to_json(manifest, indent=2) + "\n", encoding="ascii")
        return folder

    def _add(self, info: ReceiverInfo) -> None:
        """As in a result file, a receiver whose code has changed starts again, and its past gets a number."""
        if info in self.receivers:
            return
        names = [known.name for known in self.receivers]
        if info.name in names:
            retired = next(name for number in count(1) if (name := f"{info.name}@{number}") not in names)
            place = names.index(info.name)
            self.receivers[place] = replace(self.receivers[place], name=retired)
        self.receivers.append(info)

    def air_format(self, users: int) -> AirFormat:
        settings = self.settings
        return AirFormat(users, settings["info_bits"], settings["spread"], settings["format_seed"])

    def read(self, users: int, rho: float | None, ebn0_db: float) -> Group:
        """What has been done at a point, which may be nothing."""
        point = Point(ebn0_db, "set", users, rho, self.path.resolve().name)
        if self._file(point).exists():
            return self._read(self._file(point))
        air_format = self.air_format(users)
        return Group(point, air_format, blank_rows(frame_columns(air_format), 0), {})

    def write(self, group: Group) -> None:
        point, names = group.point, [info.name for info in self.receivers]
        arrays: dict[str, Any] = {"point": np.array([point.users, point.rho, point.ebn0_db], float)}
        tables = {str(names.index(name)): rows for name, rows in group.receivers.items()}
        for table, rows in {"frames": group.frames, **tables}.items():
            arrays |= {f"{table}.{column}": values for column, values in rows.items()}
        with replacing(self._file(point)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)

    def as_source(self) -> Source:
        groups = [self._read(file) for file in sorted(self.path.glob(_POINT_FILES))]
        if not groups:
            raise DataError(f"The sweep {self.path} has no frames yet. Run `idmalab sweep` to go on with it.")
        identity = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()
        provenance = {"sweep": str(self.path), "source": "simulation", **self.settings}
        return Source(self.path, identity, provenance, {info.name: info for info in self.receivers}, groups)

    def _file(self, point: Point) -> Path:
        rho = "" if point.rho is None else f"_rho{point.rho!r}"
        return self.path / f"users{point.users}{rho}_ebn0{point.ebn0_db:+}.npz"

    def _read(self, file: Path) -> Group:
        with _reading(file, "Delete it, and run the sweep again."), np.load(file) as arrays:
            users, rho, ebn0_db = map(float, arrays["point"])
            air_format = self.air_format(int(users))
            frames = _table(arrays, "frames", frame_columns(air_format))
            receivers = {
                info.name: _table(arrays, str(place), score_columns(air_format))
                for place, info in enumerate(self.receivers)
                if f"{place}.status" in arrays
            }
            if any(row_count(rows) > row_count(frames) for rows in receivers.values()):
                raise ValueError("it has more verdicts than frames")
        point = Point(ebn0_db, "set", int(users), None if np.isnan(rho) else rho, self.path.resolve().name)
        return Group(point, air_format, frames, receivers)


def _table(arrays: Any, table: str, columns: Columns) -> Rows:
    rows = {name: arrays[f"{table}.{name}"] for name in columns}
    for name, dtype in columns.items():
        if rows[name].dtype != dtype.base or rows[name].shape != (row_count(rows), *dtype.shape):
            raise ValueError(f"its column {name} does not fit the rest")
    return rows


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    parts = [
        _differences(old[key], value)
        if isinstance(value, dict) and isinstance(old.get(key), dict)
        else f"{key} is {old.get(key)}, not {value}"
        for key, value in new.items()
        if old.get(key) != value
    ]
    return "; ".join(filter(None, parts))


@contextmanager
def _reading(file: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{file} is damaged: {str(error).rstrip('.')}. {remedy}") from error

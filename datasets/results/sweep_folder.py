"""A sweep on disk: its settings in sweep.json, and each point's scores in a .npz file of its own."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Ints
from ...waveform.errors import DataError
from ..storage.kinds import SWEEP, SWEEP_MANIFEST, SWEEP_POINTS
from ..storage.outputs import PathLike, check_output, replacing
from ..storage.table_writer import to_json
from ..storage.tables import Columns, Rows, blank_rows, row_count
from .layout import (
    band_columns,
    blank_band,
    current_name,
    frame_columns,
    receiver_columns,
)
from .sweep_manifest import Request, SweepManifest, SweepPoint, reading_sweep

_START_OVER = "Choose another output, or pass --force to start afresh."


@dataclass(frozen=True, eq=False)
class PointScores:
    """What has been done at a point on one simulator's frames. A receiver may have done only the first."""

    point: SweepPoint
    simulator: int
    frames: Rows
    receivers: dict[str, Rows]


def failed_frames(rows: Rows) -> Ints:
    return np.flatnonzero((rows["bit_errors"] > 0).any(axis=1))


def score_columns(air_format: AirFormat) -> Columns:
    """What a sweep keeps of a receiver's verdict: neither bits nor estimates."""
    return {
        name: dtype
        for name, dtype in receiver_columns(air_format).items()
        if name not in ("bits", "failure") and not name.startswith("estimate/")
    }


def is_sweep(path: PathLike) -> bool:
    """Whether a path names a sweep's folder, or its sweep.json."""
    return Path(path).name == SWEEP_MANIFEST or Path(path, SWEEP_MANIFEST).is_file()


class StoredSweep(SweepManifest):
    """The manifest, and the points that lie beside it."""

    @classmethod
    def begin(cls, path: Path, settings: dict[str, Any], *, force: bool) -> Self:
        """The sweep in a folder, to be continued; a new one if there is none, or with `force`."""
        sweep = cls(path, json.loads(to_json(settings)))
        if force:
            for file in (path / SWEEP_MANIFEST, *sweep.point_files()):
                check_output(file, force=True, kind=SWEEP)
            for file in sweep.point_files():
                file.unlink()
        elif (path / SWEEP_MANIFEST).exists():
            old = cls.open(path)
            if differences := _differences(_spelled_out(old.settings), _spelled_out(sweep.settings)):
                raise DataError(f"{path} holds a sweep with other settings: {differences}. {_START_OVER}")
            return old
        elif any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise DataError(f"{path} is neither empty nor a sweep. {_START_OVER}")
        return sweep

    def point_files(self) -> list[Path]:
        return sorted(self.path.glob(SWEEP_POINTS))

    def _file(self, point: SweepPoint, simulator: int) -> Path:
        rho = "" if point.rho is None else f"_rho{point.rho!r}"
        ending = f"_simulator{simulator}" if simulator else ""
        return self.path / f"users{point.users}{rho}_ebn0{point.ebn0_db:+}{ending}.npz"

    def scores_at(self, point: SweepPoint, simulator: int) -> PointScores:
        """What has been done at a point, which may be nothing."""
        if (file := self._file(point, simulator)).exists():
            return self.read_file(file)
        air_format = self.air_format(point.users)
        frames = blank_rows(frame_columns(air_format), 0) | blank_band(air_format, 0)
        return PointScores(point, simulator, frames, {})

    def all_scores(self) -> list[PointScores]:
        found = map(self.read_file, self.point_files())
        return sorted(found, key=lambda each: (each.simulator, *(value or 0 for value in each.point)))

    def write(self, scores: PointScores) -> None:
        names = [info.name for info in self.receivers]
        arrays: dict[str, Any] = {"point": np.array(scores.point, float)}
        tables = {str(names.index(name)): rows for name, rows in scores.receivers.items()}
        for table, rows in {"frames": scores.frames, **tables}.items():
            arrays |= {f"{table}.{column}": values for column, values in rows.items()}
        arrays["settings_sha256"] = np.array(self.identity(), "S")
        with replacing(self._file(scores.point, scores.simulator)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)

    def read_file(self, file: Path) -> PointScores:
        """One point. Reading checks each column against the CRC-32 that the .npz holds."""
        with reading_sweep(file, "Delete it, and run the sweep again."), np.load(file) as arrays:
            users, rho, ebn0_db = map(float, arrays["point"])
            point = SweepPoint(int(users), None if np.isnan(rho) else rho, ebn0_db)
            own_names = [self._file(point, simulator).name for simulator in range(len(self.simulators))]
            if file.name not in own_names:
                raise ValueError("its name is not that of its point")
            if arrays.get("settings_sha256", self.identity().encode()) != self.identity().encode():
                raise ValueError(f"it was made with other settings than those in {SWEEP_MANIFEST}")
            air_format = self.air_format(point.users)
            frames = _table(arrays, "frames", frame_columns(air_format))
            frames |= blank_band(air_format, row_count(frames))
            if "frames.hit" in arrays:
                frames = _table(arrays, "frames", {**frame_columns(air_format), **band_columns(air_format)})
            receivers = {
                info.name: _table(arrays, str(place), score_columns(air_format))
                for place, info in enumerate(self.receivers)
                if any(key.startswith(f"{place}.") for key in arrays)
            }
            if any(row_count(rows) > row_count(frames) for rows in receivers.values()):
                raise ValueError("it has more verdicts than frames")
        return PointScores(point, own_names.index(file.name), frames, receivers)

    def unfinished_points(self, scores: list[PointScores]) -> list[SweepPoint]:
        """Where a receiver has done less than the last run that named both asked for."""
        latest = {
            (point, place): request
            for request in self.requests
            for point in request.points
            for place in request.receivers
            if (name := self.receivers[place].name) == current_name(name)  # nothing could finish an older one
        }
        done = {(each.point, key): rows for each in scores for key, rows in each.receivers.items()}
        behind = [
            point
            for (point, place), request in latest.items()
            if not _is_met(request, done.get((point, self.receivers[place].name)))
        ]
        return list(dict.fromkeys(behind))

    def unfinished_notice(self, scores: list[PointScores]) -> str:
        """A sentence for whoever reads an unfinished sweep; empty for a finished one."""
        if not (behind := self.unfinished_points(scores)):
            return ""
        points = {each.point for each in scores}.union(*(request.points for request in self.requests))
        return (
            f"The sweep {self.path} is unfinished at {len(behind)} of its {len(points)} points. Run the same "
            "`idmalab sweep` command again, without --force, to go on."
        )


def _is_met(request: Request, rows: Rows | None) -> bool:
    if rows is None:
        return False
    return row_count(rows) >= request.frames or len(failed_frames(rows)) >= (request.errors or request.frames)


def _table(arrays: Any, table: str, columns: Columns) -> Rows:
    rows = {name: arrays[f"{table}.{name}"] for name in columns}
    for name, dtype in columns.items():
        if rows[name].dtype != dtype.base or rows[name].shape != (row_count(rows), *dtype.shape):
            raise ValueError(f"its column {name} does not fit the rest")
    return rows


def _spelled_out(settings: dict[str, Any]) -> dict[str, Any]:
    """All settings in one mapping, with those that are stored only when they are set.

    A file counts by its content, whatever it is called.
    """
    own = {name: value for name, value in settings.items() if name != "channel"}
    stated = {"modulation": "bpsk", "antennas": 1, **own, **settings["channel"]}
    return {name: value for name, value in stated.items() if f"{name}_sha256" not in stated}


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    return "; ".join(
        f"{key} is {old.get(key)}, not {new.get(key)}" for key in old | new if old.get(key) != new.get(key)
    )

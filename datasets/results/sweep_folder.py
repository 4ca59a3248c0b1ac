"""A sweep on disk: its settings in sweep.json, and each point's scores in a .npz file of its own."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Ints
from ...waveform.channel.settings import ChannelModel
from ...waveform.errors import DataError
from ..storage.kinds import SWEEP, SWEEP_MANIFEST, SWEEP_POINTS
from ..storage.outputs import PathLike, check_output, replacing
from ..storage.table_writer import software_version, to_json
from ..storage.tables import FORMAT_VERSION, Columns, Rows, blank_rows, row_count
from .layout import (
    ReceiverInfo,
    band_columns,
    blank_band,
    current_name,
    frame_columns,
    receiver_columns,
    stored_receiver,
)

_FORMAT = "idmalab-sweep"
_START_OVER = "Choose another output, or pass --force to start afresh."
_FIRST_RECEIVER_KEYS = ("name", "settings", "version")  # version 1 readers refuse any other
_RECEIVER_DETAILS = ("told_truth", "antennas", "front_end")


class SweepPoint(NamedTuple):
    """rho is None where each user's CFO is fixed."""

    users: int
    rho: float | None
    ebn0_db: float


@dataclass(frozen=True, eq=False)
class PointScores:
    """What has been done at a point on one simulator's frames. A receiver may have done only the first."""

    point: SweepPoint
    simulator: int
    frames: Rows
    receivers: dict[str, Rows]


@dataclass(frozen=True)
class Request:
    """What a run was asked for, which tells an unfinished sweep. `receivers` are places in the list."""

    points: list[SweepPoint]
    receivers: list[int]
    frames: int
    errors: int | None

    def is_met_by(self, rows: Rows | None) -> bool:
        if rows is None:
            return False
        return row_count(rows) >= self.frames or len(failed_frames(rows)) >= (self.errors or self.frames)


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


@dataclass
class StoredSweep:
    """settings: all that fixes the frames, apart from the point and the simulator's code.

    simulators: a hash of that code for each set of frames; None where it was not recorded.
    receivers: in the order of their tables. simulator_of: whose frames each was run on.
    """

    path: Path
    settings: dict[str, Any]
    receivers: list[ReceiverInfo] = field(default_factory=list)
    simulators: list[str | None] = field(default_factory=list)
    simulator_of: list[int] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    software: dict[str, str] = field(default_factory=dict)
    format_version: int = 1

    @classmethod
    def open(cls, path: PathLike) -> Self:
        path = Path(path).parent if Path(path).name == SWEEP_MANIFEST else Path(path)
        if not (path / SWEEP_MANIFEST).is_file():
            raise DataError(f"{path} is a folder, but not a sweep. Name result files, or a sweep's folder.")
        with _reading(path / SWEEP_MANIFEST, "Restore it from a copy."):
            manifest = json.loads((path / SWEEP_MANIFEST).read_bytes())
            if manifest["format"] != _FORMAT:
                raise ValueError("it is not idmalab's")
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise DataError(f"{path} is a sweep of format version {version}. Upgrade to a newer idmalab.")
            sweep = cls(
                path,
                dict(manifest["settings"]),
                simulators=list(manifest.get("simulators", [None])),
                requests=[
                    Request(
                        [SweepPoint(*point) for point in each["points"]],
                        each["receivers"],
                        each["frames"],
                        each["errors"],
                    )
                    for each in manifest.get("requests", ())
                ],
                software=dict(manifest["software"]),
                format_version=version,
            )
            entries = manifest["receivers"]
            for entry, more in zip(
                entries, manifest.get("receiver_details", [{}] * len(entries)), strict=True
            ):
                known = {key: entry[key] for key in _FIRST_RECEIVER_KEYS}
                known |= {key: more.get(key) for key in _RECEIVER_DETAILS}
                sweep.receivers.append(stored_receiver(**known))
                sweep.simulator_of.append(range(len(sweep.simulators))[more.get("simulator", 0)])
            sweep._check_manifest()
        return sweep

    def _check_manifest(self) -> None:
        if missing := {"info_bits", "spread", "format_seed", "seed", "channel"} - self.settings.keys():
            raise ValueError(f"its settings lack {min(missing)}")
        if len({info.name for info in self.receivers}) < len(self.receivers):
            raise ValueError("two receivers have one name")
        for request in self.requests:
            if not set(request.receivers) <= set(range(len(self.receivers))) or request.frames < 1:
                raise ValueError("its requests do not fit the rest")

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

    def simulator_number(self, code: str) -> int:
        """Which set of frames this code draws."""
        if code not in self.simulators:
            self.simulators.append(code)
        return self.simulators.index(code)

    def enrol(self, info: ReceiverInfo, simulator: int) -> tuple[int, str | None]:
        """Give a receiver its name and a place. Returns the place, and the new name of the one that had it.

        As in a result file, scores of other code, or on another simulator's frames, stay under a number.
        """
        names = [known.name for known in self.receivers]
        same = [
            place
            for place, known in enumerate(self.receivers)
            if info.name in (known.name, current_name(known.name))
            and (replace(known, name=info.name), self.simulator_of[place]) == (info, simulator)
        ]
        retired = None
        if info.name in names:
            if (holder := names.index(info.name)) in same:
                return holder, None
            numbered = (f"{info.name}@{number}" for number in range(1, len(names) + 1))
            retired = names[same[0]] if same else next(name for name in numbered if name not in names)
            self.receivers[holder] = replace(self.receivers[holder], name=retired)
        if same:  # an edit has been undone
            self.receivers[same[0]] = info
            return same[0], retired
        self.receivers.append(info)
        self.simulator_of.append(simulator)
        return len(self.receivers) - 1, retired

    def save_manifest(self, request: Request) -> None:
        self.requests = [
            earlier
            for earlier in self.requests
            if not (
                set(earlier.points) <= set(request.points)
                and set(earlier.receivers) <= set(request.receivers)
            )
        ] + [request]
        first_keys = ChannelModel().identity().keys()
        needs_version_2 = (
            len(self.simulators) > 1
            or self.modulation != "bpsk"
            or self.settings["channel"].keys() - first_keys
        )
        manifest = {
            "format": _FORMAT,
            "format_version": 2 if needs_version_2 else 1,
            "software": {"idmalab": software_version(), "numpy": np.__version__},
            "settings": self.settings,
            "simulators": self.simulators,
            "receivers": [
                {key: getattr(info, key) for key in _FIRST_RECEIVER_KEYS} for info in self.receivers
            ],
            "receiver_details": [
                {"simulator": simulator, **{key: getattr(info, key) for key in _RECEIVER_DETAILS}}
                for info, simulator in zip(self.receivers, self.simulator_of, strict=True)
            ],
        }
        requests = ",".join(f"\n    {to_json(asdict(each))}" for each in self.requests)  # a line each
        text = to_json(manifest, indent=2).removesuffix("\n}") + f',\n  "requests": [{requests}\n  ]\n}}\n'
        with replacing(self.path / SWEEP_MANIFEST) as partial:
            partial.write_text(text, encoding="ascii")

    @property
    def modulation(self) -> str:
        return str(self.settings.get("modulation", "bpsk"))

    @property
    def antennas(self) -> int:
        return int(self.settings["channel"].get("antennas", 1))

    def air_format(self, users: int) -> AirFormat:
        info_bits, spread, seed = (self.settings[name] for name in ("info_bits", "spread", "format_seed"))
        return AirFormat(users, info_bits, spread, seed, self.modulation)

    def identity(self, simulator: int | None = None) -> str:
        """A hash of the settings and, given one, of a simulator's code: equal only for equal frames."""
        code = "" if simulator is None else self.simulators[simulator] or ""
        return hashlib.sha256((json.dumps(self.settings, sort_keys=True) + code).encode()).hexdigest()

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
        with _reading(file, "Delete it, and run the sweep again."), np.load(file) as arrays:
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
            if not request.is_met_by(done.get((point, self.receivers[place].name)))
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


@contextmanager
def _reading(file: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.") from error
    except (
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(f"{file} is damaged: {str(error).rstrip('.')}. {remedy}") from error

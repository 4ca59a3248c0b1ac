"""A sweep's sweep.json: what fixes its frames, whose scores it holds, and what was asked of it."""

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
from ...waveform.channel.settings import ChannelModel
from ...waveform.errors import DataError
from ..storage.kinds import SWEEP_MANIFEST
from ..storage.outputs import PathLike, replacing
from ..storage.table_writer import software_version, to_json
from ..storage.tables import FORMAT_VERSION
from .layout import (
    ReceiverInfo,
    current_name,
    stored_receiver,
)

_FORMAT = "idmalab-sweep"
_FIRST_RECEIVER_KEYS = ("name", "settings", "version")  # version 1 readers refuse any other
_RECEIVER_DETAILS = ("told_truth", "antennas", "front_end")


class SweepPoint(NamedTuple):
    """rho is None where each user's CFO is fixed."""

    users: int
    rho: float | None
    ebn0_db: float


@dataclass(frozen=True)
class Request:
    """What a run was asked for, which tells an unfinished sweep. `receivers` are places in the list."""

    points: list[SweepPoint]
    receivers: list[int]
    frames: int
    errors: int | None


@dataclass
class SweepManifest:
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
        with reading_sweep(path / SWEEP_MANIFEST, "Restore it from a copy."):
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


@contextmanager
def reading_sweep(file: Path, remedy: str) -> Iterator[None]:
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

"""Scored frames, sorted into the groups that become the rows of a comparison."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ...datasets.results.layout import ReceiverInfo
from ...datasets.storage.tables import Rows
from ...waveform.air_format import AirFormat

LevelKind = Literal["set", "measured", "none"]


@dataclass(frozen=True)
class Point:
    """Where a group of frames lies.

    level: whether `ebn0_db` was set when the frames were made, is the centre of a bin of measured values, or
    is unknown. rho: the CFO's size in a sweep. source: the name of the capture or sweep.
    """

    ebn0_db: float | None
    level: LevelKind
    users: int
    rho: float | None
    source: str
    modulation: str = "bpsk"
    antennas: int = 1


@dataclass(frozen=True, eq=False)
class Group:
    """A result file's rows at one point. A receiver may have done only the first of them."""

    point: Point
    air_format: Any
    frames: Rows
    receivers: dict[str, Rows]

    @property
    def info_bits(self) -> int:
        return int(self.air_format.info_bits if isinstance(self.air_format, AirFormat) else self.air_format)


@dataclass(frozen=True, eq=False)
class Source:
    """A result file or a sweep. Two with the same `identity` were run on the same frames.

    provenance: facts for the report; under "source", where the frames came from, as in a capture's header.
    unfinished: if work is left, a sentence that says what and how to go on.
    """

    path: Path
    identity: str
    provenance: dict[str, Any]
    receivers: dict[str, ReceiverInfo]
    groups: list[Group]
    unfinished: str = ""


def take(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}

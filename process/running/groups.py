"""Scored frames, sorted into the groups that become the rows of a comparison."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ...datasets.results.layout import ReceiverInfo
from ...datasets.storage.tables import Rows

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


@dataclass(frozen=True, eq=False)
class Group:
    """A result file's rows at one point. A receiver may have done only the first of them."""

    point: Point
    info_bits: int
    frames: Rows
    receivers: dict[str, Rows]


@dataclass(frozen=True, eq=False)
class Source:
    """A result file or a sweep. Two with the same `identity` were run on the same frames."""

    path: Path
    identity: str
    provenance: dict[str, Any]
    receivers: dict[str, ReceiverInfo]
    groups: list[Group]


def take(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}

"""Scored frames, sorted into the groups that become the rows of a comparison."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...datasets.captures.simulation import NOMINAL_SAMPLE_RATE
from ...datasets.results.layout import ReceiverInfo
from ...datasets.storage.tables import Rows, row_count
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bools, Ints

LevelKind = Literal["set", "measured", "none", "all"]


@dataclass(frozen=True)
class Point:
    """Where a group of frames lies.

    level: whether `ebn0_db` was set when the frames were made, is the centre of a bin of measured values, is
    unknown, or stands for all levels. rho: the CFO's size in a sweep. source: the capture's or sweep's name.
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
    """A result file's rows at one point. A receiver may have done only the first of them.

    origin: as a capture header's `source`. A comparison fills in the rest. infos: by receiver, with its
    name before any renaming. missing: by receiver, the capture's missing frames that count at this point.
    without_hit: whether the frames that other traffic hit are left out.
    """

    point: Point
    air_format: AirFormat
    frames: Rows
    receivers: dict[str, Rows]
    origin: str = "simulation"
    sample_rate: float = NOMINAL_SAMPLE_RATE
    infos: dict[str, ReceiverInfo] = field(default_factory=dict)
    missing: dict[str, int] = field(default_factory=dict)
    without_hit: bool = False

    @property
    def info_bits(self) -> int:
        return self.air_format.info_bits

    @property
    def indices(self) -> Ints:
        """The frames' numbers in their capture, or at their point of a sweep."""
        return self.frames["index"] if "index" in self.frames else np.arange(row_count(self.frames))

    @property
    def counted(self) -> Bools:
        """The frames that the rates rest on, the same for every receiver."""
        unspoiled: Bools = self.frames["flags"] == 0
        return unspoiled & (self.frames["hit"] != 1) if self.without_hit else unspoiled

    def info(self, receiver: str) -> ReceiverInfo:
        return self.infos.get(receiver) or ReceiverInfo(receiver, {}, "")


@dataclass(frozen=True, eq=False)
class Source:
    """A result file or a sweep. Two with the same `identity` were run on the same capture.

    provenance: facts for the report. unfinished: if work is left, a sentence on what, and how to go on.
    missing: frames known to have been sent that the capture lacks.
    """

    path: Path
    identity: str
    provenance: dict[str, Any]
    receivers: dict[str, ReceiverInfo]
    groups: list[Group]
    unfinished: str = ""
    missing: int = 0


def take(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}

"""Error rates over frames that are decoded in any order, and some more than once."""

import numpy as np

from ...datasets.captures.reader import Capture
from ...datasets.results.layout import ReceiverInfo
from ...datasets.storage.tables import Rows, row_count
from ...waveform.arrays import Bools, Ints
from ..analysis.gathering import table_order
from ..analysis.rates import RateRow, summarise
from ..analysis.sources import rows_by_level
from ..running.groups import Group, Point, take

_BIN_DB = 2.0


class RunningRates:
    """Keeps the small columns of each frame. A frame counts once all receivers have done it."""

    def __init__(self, capture: Capture, receivers: list[ReceiverInfo]):
        self._header, self._source, self._planned = capture.header, capture.path.name, capture.capacity
        self._infos = {info.name: info for info in receivers}
        self._frames: Rows = {}
        self._receivers: dict[str, Rows] = {name: {} for name in self._infos}
        self._done = {name: np.zeros(self._planned, bool) for name in self._infos}
        self._points: dict[Point, int] = {}
        self._point_of = np.full(self._planned, -1)
        self._rows: dict[Point, list[RateRow]] = {}
        self._outdated: set[Point] = set()

    @property
    def counted(self) -> Bools:
        every: Bools = np.logical_and.reduce(list(self._done.values()))
        return every

    def add_frames(self, numbers: Ints, frames: Rows) -> None:
        """What is the same for every receiver, of the frames that have the first of `numbers`."""
        numbers, header = numbers[: row_count(frames)], self._header
        self._keep(self._frames, numbers, frames)
        air_format = header.air_format
        for level, members in rows_by_level(frames, _BIN_DB).items():
            point = Point(
                *level, air_format.users, None, self._source, air_format.modulation, header.antennas
            )
            self._point_of[numbers[members]] = self._points.setdefault(point, len(self._points))
            self._outdated.add(point)

    def add_verdicts(self, numbers: Ints, receiver: str, rows: Rows) -> None:
        numbers = numbers[: row_count(rows)]
        self._keep(self._receivers[receiver], numbers, rows)
        self._done[receiver][numbers] = True

    def _keep(self, kept: Rows, numbers: Ints, rows: Rows) -> None:
        for name, values in rows.items():
            if name not in ("bits", "failure") and not name.startswith("estimate/"):
                if name not in kept:
                    kept[name] = np.zeros((self._planned, *values.shape[1:]), values.dtype)
                kept[name][numbers] = values

    def rows(self) -> list[RateRow]:
        header, counted = self._header, self.counted
        while self._outdated:
            point = self._outdated.pop()
            if len(members := np.flatnonzero(counted & (self._point_of == self._points[point]))):
                receivers = {name: take(rows, members) for name, rows in self._receivers.items()}
                frames = take(self._frames, members)
                group = Group(
                    point,
                    header.air_format,
                    frames,
                    receivers,
                    header.source,
                    header.sample_rate,
                    self._infos,
                )
                self._rows[point] = [summarise(group, name) for name in receivers]
        return [row for point in sorted(self._rows, key=table_order) for row in self._rows[point]]

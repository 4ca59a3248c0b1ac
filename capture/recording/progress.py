"""Telling the person at the bench how the run is going."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import rich.progress
from rich.console import Console, RenderableType
from rich.text import Text

from ...datasets.captures.records import Frame, FrameFlag
from ..link.station import Measured
from ..radios.streams import FULL_SCALE
from .resuming import Tally

LINE_INTERVAL = 1.0  # seconds between lines when standard error is not a terminal


@dataclass(frozen=True)
class Progress:
    """The run up to a frame that has just been saved.

    ebn0_db is the target, NaN if none. measured_ebn0_db and cfo are per user, NaN for one not seen.
    peak_dbfs is the frame's largest sample. spoiled, clipped and missed count frames so far.
    busy is the share of the latest windows' time that others' bursts took.

    >>> Progress(5, 20, 8.0, (8.1, 7.9), (0.06, 0.11), -21.0, spoiled=1, clipped=0, missed=1).details()
    'Eb/N0 8.1 7.9 for 8 dB | CFO +0.060 +0.110 | peak -21 dBFS | ... | 0 clipped, 1 missed, 1 spoiled'
    """

    saved: int
    planned: int
    ebn0_db: float
    measured_ebn0_db: tuple[float, ...]
    cfo: tuple[float, ...]
    peak_dbfs: float
    spoiled: int
    clipped: int
    missed: int
    busy: float = 0.0

    @classmethod
    def of(cls, frame: Frame, measured: Measured, tally: Tally, planned: int, busy: float = 0.0) -> Self:
        assert frame.measured_ebn0_db is not None
        seen = np.isfinite(frame.measured_ebn0_db)
        raw = measured.shot.window.raw
        return cls(
            saved=tally.frames,
            planned=planned,
            ebn0_db=frame.ebn0_db,
            measured_ebn0_db=tuple(frame.measured_ebn0_db.tolist()),
            cfo=tuple(measured.readings[user].cfo if ok else math.nan for user, ok in enumerate(seen)),
            peak_dbfs=20 * math.log10(max(1, int(raw.max()), -int(raw.min())) / FULL_SCALE),
            spoiled=tally.spoiled,
            clipped=tally.flags[FrameFlag.CLIPPED],
            missed=tally.flags[FrameFlag.MISSED_BEACON],
            busy=busy,
        )

    def details(self) -> str:
        target = "" if math.isnan(self.ebn0_db) else f" for {self.ebn0_db:g}"
        return (
            f"Eb/N0 {_row(self.measured_ebn0_db, '.1f')}{target} dB | CFO {_row(self.cfo, '+.3f')} | "
            f"peak {self.peak_dbfs:.0f} dBFS | band {self.busy:.0%} busy | "
            f"{self.clipped} clipped, {self.missed} missed, {self.spoiled} spoiled"
        )


def _row(values: Iterable[float], style: str) -> str:
    return " ".join("-" if math.isnan(value) else format(value, style) for value in values)


class _Bar(rich.progress.Progress):
    details = ""

    def get_renderables(self) -> Iterable[RenderableType]:
        yield from super().get_renderables()
        yield Text(self.details)


class ProgressDisplay:
    """A context manager to pass as `on_saved`: a live bar on a terminal, and plain lines in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar = _Bar(
            "Saved",
            rich.progress.MofNCompleteColumn(),
            rich.progress.BarColumn(),
            rich.progress.TimeRemainingColumn(),
            console=self._console,
            refresh_per_second=2,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", total=None)
        self._printed = -math.inf
        self.last: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        self.last = progress
        if self._console.is_terminal:
            self._bar.details = progress.details().replace(" | peak", "\npeak")
            self._bar.update(self._task, completed=progress.saved, total=progress.planned)
            self._bar.start()
        elif time.monotonic() - self._printed >= LINE_INTERVAL:
            self._printed = time.monotonic()
            self._console.out(
                f"Saved {progress.saved}/{progress.planned} | {progress.details()}", highlight=False
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

"""How far a followed capture has come, and its error rates so far."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..analysis.rates import RateRow

State = Literal["recording", "finished", "stopped", "died"]


@dataclass(frozen=True)
class Following:
    """state: the capture is `recording`, has `finished` all `planned` frames, was `stopped` short of them, or
    its writer `died`. saved: the frames in it. decoded: those that `rows` rest on. ebn0_db: the newest
    frame's level, if set. rows: as `compare_results` gives them.

    >>> def show(now: Following):  # for `follow_capture(..., on_update=show)`
    ...     print(f"{now.saved - now.decoded} behind", [(row.receiver, row.fer) for row in now.rows])
    >>> show(Following(Path("results.h5"), "recording", planned=100, saved=2, decoded=0))
    2 behind []
    """

    results: Path
    state: State
    planned: int
    saved: int
    decoded: int
    ebn0_db: float | None = None
    rows: list[RateRow] = field(default_factory=list)

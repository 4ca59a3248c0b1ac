"""What the two triggers share: the schedule, the users' bursts, and the result of one trigger."""

import functools
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Samples
from ...waveform.beacon import Levels
from ...waveform.modulator import modulate
from ...waveform.sequences import user_payload
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.streams import Receiver, Window

IDLE_BEFORE = 512  # samples of a window before the frame is due
IDLE_AFTER = 256  # also takes up the radios' filter delays
TOP_AMPLITUDE = 0.2  # of a burst at level 0 dB; OFDM's peaks then stay below full scale
LEAD = 0.02  # seconds by which a timed command precedes its time

Faults = dict[int | None, FrameFlag]  # by user; None is the base station


@dataclass(frozen=True, eq=False)
class Shot:
    """What one trigger brought."""

    window: Window
    utc_ns: int
    faults: Faults

    @property
    def flags(self) -> FrameFlag:
        return functools.reduce(operator.or_, self.faults.values(), FrameFlag(0))


def window_length(air_format: AirFormat) -> int:
    return IDLE_BEFORE + air_format.frame_length + IDLE_AFTER


def user_burst(air_format: AirFormat, user: int, trigger: int, level_db: float) -> Samples:
    frame = modulate(air_format, user, user_payload(air_format, user, trigger))
    return frame * np.float32(TOP_AMPLITUDE * 10 ** (level_db / 20))


def next_slot(anchor: int, period: float, earliest: int) -> int:
    """The first of anchor + k·period, k ≥ 1, that is not before `earliest`."""
    return anchor + round(max(1, -((anchor - earliest) // period)) * period)


class Trigger(ABC):
    """Makes the users send together while the base station records.

    Triggers fall on a grid of the base station's clock. A slot that the computer is too busy for is left out.
    """

    def __init__(self, bench: Bench, base: Radio):
        self.bench, self.base, self.driver = bench, base, base.driver
        self.receiver = Receiver(base)
        self.length = window_length(bench.air_format)
        self.delay = round(bench.delay_seconds * bench.rate)
        self._period = round(bench.period_seconds * bench.rate)
        self._slot: int | None = None

    @abstractmethod
    def fire(self, trigger: int, levels: Levels) -> Shot:
        """Have each user send the trigger's payload at its level, and receive the window."""

    @abstractmethod
    def close(self) -> None:
        """Return once no radio is sending or has a burst queued."""

    def _await_slot(self) -> int:
        """Sleep until just before the next slot, and return its tick."""
        lead = round(LEAD * self.bench.rate)
        earliest = self.base.ticks() + lead
        self._slot = earliest + lead if self._slot is None else next_slot(self._slot, self._period, earliest)
        self.base.wait_until(self._slot - lead)
        return self._slot

    def _utc_ns(self, ticks: int) -> int:
        """The computer's time at a tick of the base station."""
        return round((ticks - self.base.ticks()) * 1e9 / self.bench.rate) + self.driver.utc_ns()

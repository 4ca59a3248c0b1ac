"""What the two triggers share: the schedule, the users' bursts, and the result of one trigger."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits, Samples
from ...waveform.beacon import BEACON_LENGTH, STRETCH_STEP, Levels, Orders, trailer_length
from ...waveform.modulator import modulate
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.streams import Receiver, Window
from .payloads import Payloads

IDLE_BEFORE = 512  # samples of a window before the frame is due
IDLE_AFTER = 256  # also takes up the radios' filter delays
TOP_AMPLITUDE = 0.2  # of a burst at level 0 dB; full scale is then 8 standard deviations away
NOTICE = 0.02  # seconds by which a timed command precedes its time
_WARM_UP_ROOM = 0.015  # seconds of any automatic delay that the trailer and the warming up may take
_REST_ROOM = 0.04  # seconds of any automatic period that a stretched delay may take
_SHORTEST_REST = 0.05  # seconds from the end of a frame to the next trigger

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


def user_burst(air_format: AirFormat, user: int, bits: Bits, level_db: float) -> Samples:
    return modulate(air_format, user, bits) * np.float32(TOP_AMPLITUDE * 10 ** (level_db / 20))


def next_slot(anchor: int, period: float, earliest: int) -> int:
    """The first of anchor + k·period, k ≥ 1, that is not before `earliest`."""
    return anchor + round(max(1, -((anchor - earliest) // period)) * period)


class Trigger(ABC):
    """Makes the users send together while the base station records.

    Triggers fall on a grid of the base station's clock. A slot that the computer is too busy for is left out.
    The link trial sets `lead` (seconds), `receiver.settle`, and `corrections` to each user's advance.
    """

    def __init__(self, bench: Bench, base: Radio, users: Sequence[Radio], payloads: Payloads | None = None):
        self.bench, self.base, self.users, self.driver = bench, base, users, base.driver
        self.payloads = payloads or Payloads(bench.air_format)
        self.receiver = Receiver(base, bench.settle)
        self.length = window_length(bench.air_format)
        self.lead = bench.lead
        self.corrections = [0] * len(bench.user)
        self._slot: int | None = None
        self._free_from = 0

    @abstractmethod
    def fire(self, trigger: int, levels: Levels, user_lead: float | None = None) -> Shot:
        """Have each user send the trigger's payload at its level, and receive the window."""

    @abstractmethod
    def close(self) -> None:
        """Return once no radio is sending or has a burst queued."""

    def _orders(self, user_lead: float | None) -> Orders:
        """The delay is stretched by as much as the radios need more warming up than the bench allowed for."""
        bench, lead = self.bench, self.lead if user_lead is None else user_lead
        room = min(
            max(_WARM_UP_ROOM, 0.005 + max(bench.lead, bench.settle)),
            bench.delay_seconds - BEACON_LENGTH / bench.rate - 0.005,
        )
        needed = trailer_length(len(bench.user)) / bench.rate + max(lead, self.receiver.settle)
        stretch = max(0, math.ceil((needed - room) / STRETCH_STEP)) * STRETCH_STEP
        return Orders(lead, stretch, self.payloads.digest, tuple(self.corrections))

    def _await_slot(self, orders: Orders) -> tuple[int, int]:
        """Sleep until just before the next slot. Returns its tick, and the one at which the frame is due."""
        bench, rate = self.bench, self.bench.rate
        notice = round((NOTICE + self.lead) * rate)
        earliest = max(self.base.ticks() + notice, self._free_from)
        period = round(bench.period_seconds * rate)
        self._slot = earliest + notice if self._slot is None else next_slot(self._slot, period, earliest)
        busy = bench.delay_seconds + bench.frame_seconds + _SHORTEST_REST
        self._free_from = self._slot + round(
            (max(busy, bench.period_seconds - _REST_ROOM) + orders.stretch) * rate
        )
        self.base.wait_until(self._slot - notice)
        return self._slot, self._slot + round((bench.delay_seconds + orders.stretch) * rate)

    def _utc_ns(self, ticks: int) -> int:
        """The computer's time at a tick of the base station."""
        return round((ticks - self.base.ticks()) * 1e9 / self.bench.rate) + self.driver.utc_ns()

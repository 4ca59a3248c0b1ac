"""The physical state of one virtual N210 with an XCVR2450: its oscillator, clock and synthesiser."""

import math
from collections import deque
from dataclasses import dataclass

from ..bench.settings import FaultKind
from .faults import FaultPlan
from .timeline import Timeline
from .uhd_types import TimeSpec, TuneResult

MASTER_CLOCK = 100e6
_BANDS = ((2.4e9, 2.5e9), (4.9e9, 6.0e9))
_PPS_SOURCES = ("external", "_external_", "gpsdo")


@dataclass(frozen=True)
class _Tuning:
    """From `since` on, the frequency of each direction by the board's own oscillator; empty while tuning."""

    since: float
    carriers: dict[str, float]


class Board:
    """Instants are true seconds on the timeline. One oscillator drives the clock and the carrier."""

    def __init__(self, timeline: Timeline, faults: FaultPlan, user: int | None, ppm: float, uptime: float):
        self.timeline, self.user = timeline, user
        self._faults, self._ppm = faults, ppm
        self.sources = {"clock": "internal", "time": "none"}
        self.rate = {"rx": 1e6, "tx": 1e6}
        self.gain = {"rx": 0.0, "tx": 0.0}
        self.frequency = {"rx": 2.45e9, "tx": 2.45e9}
        self._shift = {"rx": 0.0, "tx": 0.0}
        self._tunings = deque([_Tuning(0.0, dict(self.frequency))], maxlen=16)
        self._origin = (0.0, TimeSpec(uptime))
        self._next_pps_time: TimeSpec | None = None
        self._last_pps = TimeSpec(0.0)
        self._seconds_seen = 0

    def has(self, fault: FaultKind) -> bool:
        return self._faults.active(fault, self.user)

    @property
    def vanished(self) -> bool:
        return self._faults.vanished(self.user)

    @property
    def speed(self) -> float:
        """Clock seconds per true second. Outside references are all exact."""
        return 1 + 1e-6 * self._ppm * (self.sources["clock"] == "internal")

    def time_at(self, instant: float) -> TimeSpec:
        self.take_pps()
        since, shown = self._origin
        return shown + TimeSpec((instant - since) * self.speed)

    def instant_of(self, time: TimeSpec) -> float:
        self.take_pps()
        since, shown = self._origin
        return since + (time - shown).get_real_secs() / self.speed

    def tick_at(self, instant: float) -> int:
        return self.time_at(instant).to_ticks(self.rate["rx"])

    def instant_of_tick(self, ticks: int) -> float:
        return self.instant_of(TimeSpec.from_ticks(ticks, self.rate["rx"]))

    def set_time(self, time: TimeSpec, at_next_pps: bool) -> None:
        self.take_pps()
        if at_next_pps:
            self._next_pps_time = time
        else:
            self._origin = (self.timeline.now, time)

    def last_pps(self) -> TimeSpec:
        self.take_pps()
        return self._last_pps

    def take_pps(self) -> None:
        """Act on the edges since the last call. They come at whole true seconds."""
        first, last = self._seconds_seen + 1, math.floor(self.timeline.now)
        self._seconds_seen = last
        if first <= last and self.sources["time"] in _PPS_SOURCES and not self.has("no_pps"):
            if self._next_pps_time is not None:
                self._origin, self._next_pps_time = (first, self._next_pps_time), None
            self._last_pps = self.time_at(last)

    def tune(self, way: str, frequency: float, lo_offset: float) -> TuneResult:
        """Move the LO that both directions share, and shift this one digitally by what is left."""
        low, high = _BANDS[frequency + lo_offset > 3.7e9]
        wanted = min(max(frequency + lo_offset, low), high)
        step = _synthesiser_step(wanted)
        # UHD 4.1 and later report the nearest step, but the chip gets the one below.
        reported, real = round(wanted / step) * step, math.floor(wanted / step) * step
        self._shift[way] = min(max(frequency - reported, -MASTER_CLOCK / 2), MASTER_CLOCK / 2)
        self.frequency[way] = reported + self._shift[way]
        self._tunings.append(_Tuning(self.timeline.now, {}))
        self.timeline.stall(
            0.2 if self.has("lo_unlocked") else 0.05 + 0.05 * (round(self.timeline.now * 1e3) % 4)
        )
        self._tunings.append(_Tuning(self.timeline.now, {key: real + by for key, by in self._shift.items()}))
        return TuneResult(wanted, reported)

    def carrier(self, way: str, start: float, end: float) -> float | None:
        """The true frequency of a direction between two instants, or None if the LO moved then."""
        before = [tuning for tuning in self._tunings if tuning.since < end]
        if not before or before[-1].since > start or not before[-1].carriers:
            return None
        return before[-1].carriers[way] * self.speed


def _synthesiser_step(frequency: float) -> float:
    """The MAX2829's step between whole dividers, at the first reference divider that fits."""
    scale = 4 / 5 if frequency > 3e9 else 4 / 3
    steps = (MASTER_CLOCK / (scale * first * second) for first in (2, 3) for second in range(1, 8))
    return next(step for step in steps if 131 <= frequency // step <= 255)

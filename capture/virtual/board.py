"""The physical state of one virtual radio: its oscillator, clock, synthesisers and converters."""

import math
from collections import deque
from dataclasses import dataclass

from ..bench.virtual_settings import FaultKind, FaultSettings
from .faults import FaultPlan
from .filters import RateFilter
from .models import RadioModel, automatic_clock
from .timeline import Timeline
from .uhd_types import TimeSpec, TuneResult

_PPS_SOURCES = ("external", "_external_", "gpsdo")
_TUNE_SECONDS = 0.005  # of any board but the XCVR2450; a guess


def chain(way: str, channel: int) -> str:
    """The name of one channel's signal path: rx, tx, rx1, tx1 and so on."""
    return f"{way}{channel or ''}"


@dataclass(frozen=True)
class _Tuning:
    """From `since` on, each chain's LO and its carrier, by the board's own oscillator; empty while tuning."""

    since: float
    frequencies: dict[str, tuple[float, float]]


class Board:
    """Instants are true seconds on the timeline. One oscillator drives the clock and every carrier.

    Settings are kept by `chain`. `channels` holds those that each direction's streamer has. The receiver
    last began at `stream_start`, and its sample of tick n is taken at n + `tick_fraction`.
    """

    def __init__(
        self,
        model: RadioModel,
        timeline: Timeline,
        faults: FaultPlan,
        user: int | None,
        ppm: float,
        uptime: float,
    ):
        self.model, self.habits, self.timeline, self.user = model, model.habits, timeline, user
        self._faults, self._ppm = faults, ppm
        self.sources = {"clock": "internal", "time": model.time_sources[0]}
        self.clock, self._clock_is_fixed = model.clock or 16e6, model.clock is not None
        sides = {
            chain(way, channel): side
            for way, side in model.sides.items()
            for channel in range(len(model.subdevs))
        }
        self.rates = dict.fromkeys(sides, 1e6)
        self._wanted_rates: dict[str, float] = {}
        self.gain = {name: side.usual_gain for name, side in sides.items()}
        self.port = {name: side.first_port for name, side in sides.items()}
        self.reported_lo = dict.fromkeys(sides, 2.45e9)
        self.shift = dict.fromkeys(sides, 0.0)
        self._tunings = deque([_Tuning(0.0, dict.fromkeys(sides, (2.45e9, 2.45e9)))], maxlen=32)
        self.channels: dict[str, tuple[int, ...]] = {}
        self.stream_start, self.tick_fraction, self._has_streamed = 0, 0.0, False
        self._origin = (0.0, TimeSpec(uptime))
        self._next_pps_time: TimeSpec | None = None
        self._last_pps = TimeSpec(0.0)
        self._seconds_seen = 0

    def has(self, fault: FaultKind, channel: int | None = None) -> FaultSettings | None:
        return self._faults.active(fault, self.user, channel)

    @property
    def vanished(self) -> bool:
        return self._faults.vanished(self.user)

    @property
    def speed(self) -> float:
        """Clock seconds per true second. Outside references are all exact."""
        return 1 + 1e-6 * self._ppm * (self.sources["clock"] == "internal")

    def channel(self, way: str) -> int:
        """The first that a direction streams on."""
        return self.channels.get(way, (0,))[0]

    def rate(self, way: str) -> float:
        return self.rates[chain(way, self.channel(way))]

    def rate_filter(self, way: str) -> RateFilter:
        return RateFilter(
            round(self.clock / self.rate(way)), self.model.half_bands, self.model.half_band_taps
        )

    def fix_clock(self, clock: float) -> None:
        low, high = self.model.clock_range
        if not low <= clock <= high:
            raise RuntimeError(f"ValueError: master_clock_rate {clock:g} is not from {low:g} to {high:g}")
        self.clock, self._clock_is_fixed = clock, True

    def set_rate(self, name: str, rate: float) -> None:
        if not self._clock_is_fixed and rate > self.model.clock_range[1]:
            raise RuntimeError(f"ValueError: {rate / 1e6:.2f} MS/s is above the highest master clock")
        self._wanted_rates[name] = rate
        self._choose_clock(rate, max(map(len, self.channels.values()), default=1))

    def stream_on(self, way: str, channels: tuple[int, ...]) -> None:
        counts = [len(used) for used in (self.channels | {way: channels}).values()]
        if self.model.has_ad9361:
            if sum(counts) == 3:
                raise RuntimeError("RuntimeError: b200: two channels one way need none or two the other way")
            self._choose_clock(self.rates[chain(way, channels[0])], max(counts))
            if self.clock > self.model.clock_range[1] / max(counts):
                raise RuntimeError("ValueError: the master clock rate is too high for two channels")
        self.channels[way] = channels

    def _choose_clock(self, rate: float, channels: int) -> None:
        highest = self.model.clock_range[1] / (channels if self.model.has_ad9361 else 1)
        if not self._clock_is_fixed and rate <= highest:
            self.clock = automatic_clock(rate, min(highest, 512 * rate))
        for name, wanted in self._wanted_rates.items():
            decimation = min(self.model.decimations, key=lambda option: abs(self.clock / option - wanted))
            self.rates[name] = self.clock / (decimation + bool(self.has("coerced_rate")))

    def late_stamp(self) -> float:
        """Samples from the time at which the receiver is started to its first sample."""
        first, self._has_streamed = not self._has_streamed, True
        if self.habits.late_stamp is not None:
            return self.habits.late_stamp
        usual = self.model.late_stamps[self.rate_filter("rx").decimation % 2 == 0]
        return (first and self.model.first_late_stamp) or usual

    def time_at(self, instant: float) -> TimeSpec:
        self.take_pps()
        since, shown = self._origin
        return shown + TimeSpec((instant - since) * self.speed)

    def instant_of(self, time: TimeSpec) -> float:
        self.take_pps()
        since, shown = self._origin
        return since + (time - shown).get_real_secs() / self.speed

    def tick_at(self, instant: float) -> int:
        return self.time_at(instant).to_ticks(self.rate("rx"))

    def time_of_sample(self, ticks: int) -> TimeSpec:
        rate = self.rate("rx")
        return TimeSpec.from_ticks(ticks, rate) + TimeSpec(self.tick_fraction / rate)

    def instant_of_sample(self, ticks: int) -> float:
        return self.instant_of(self.time_of_sample(ticks))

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

    def tune(self, name: str, frequency: float, lo_offset: float) -> TuneResult:
        """Move a chain's LO, for all that share it, and shift this one digitally by what is left."""
        model, now, asked = self.model, self.timeline.now, frequency + lo_offset
        wanted = min((min(max(asked, low), high) for low, high in model.bands), key=lambda f: abs(f - asked))
        reported = real = wanted
        sharing = [other for other in self.rates if other[:2] == name[:2]] if model.has_ad9361 else [name]
        seconds = _TUNE_SECONDS
        if model.has_max2829:
            step, sharing = _max2829_step(wanted), list(self.rates)
            # UHD 4.1 and later report the nearest step, but the chip gets the one below.
            reported, real = round(wanted / step) * step, math.floor(wanted / step) * step
            seconds = 0.2 if self.has("lo_unlocked") else 0.05 + 0.05 * (round(now * 1e3) % 4)
        self.reported_lo.update(dict.fromkeys(sharing, reported))
        self.shift[name] = min(max(frequency - reported, -self.clock / 2), self.clock / 2)
        tuned = self._tunings[-1].frequencies | {other: (real, real + self.shift[other]) for other in sharing}
        self._tunings.append(_Tuning(now, {}))
        self.timeline.stall(seconds)
        self._tunings.append(_Tuning(self.timeline.now, tuned))
        return TuneResult(wanted, reported)

    def carrier(self, name: str, start: float, end: float) -> float | None:
        """The true frequency of a chain between two instants, or None if an LO moved then."""
        tuned = self._tuned(name, start, end)
        return None if tuned is None else tuned[1] * self.speed

    def lo_place(self, name: str, instant: float) -> float:
        """Where a chain's LO lies among its samples, in cycles per sample."""
        lo, carrier = self._tuned(name, instant, instant) or (0.0, 0.0)
        return (lo - carrier) / self.rates[name]

    def _tuned(self, name: str, start: float, end: float) -> tuple[float, float] | None:
        last = next((tuning for tuning in reversed(self._tunings) if tuning.since <= end), None)
        return last.frequencies.get(name) if last and last.since <= start else None


def _max2829_step(frequency: float) -> float:
    """The step between whole dividers of an N210's 100 MHz, at the first reference divider that fits."""
    top, bottom = (4, 5) if frequency > 3e9 else (4, 3)
    steps = (100e6 * bottom / (top * first * second) for first in (2, 3) for second in range(1, 8))
    return next(step for step in steps if 131 <= frequency // step <= 255)

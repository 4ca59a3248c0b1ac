"""A user under the beacon trigger. It knows the base station only by what it hears."""

import json
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.beacon import (
    BEACON_LENGTH,
    CFO_PERIOD,
    SEARCH_OVERLAP,
    Beacon,
    HeardBeacon,
    Orders,
    find_beacon,
    trailer_length,
)
from ...waveform.errors import SettingsError
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.settling import let_settle
from ..radios.streams import Receiver, Transmitter
from .payloads import FIRST_PROBE, Payloads
from .trigger import NOTICE, next_slot, user_burst

_MARGIN = 384  # samples either side of where the next beacon is due
_MISSES = 8  # in a row, before searching afresh
_CLEAR_DRIFT = 12  # samples; echoes move a beacon by less than half of it
_SEARCH_PIECE = 3 << 14
_LONGEST_SETTLE = 0.08  # seconds; there is no more time between a burst and the next beacon


@dataclass(frozen=True)
class Answer:
    """What a user did about one beacon. `level_db` is None when it was told to stay silent.

    >>> answer = Answer(trigger=7, level_db=-20.0, cfo=0.06, flags=FrameFlag.TX_LATE)
    >>> [flag.name for flag in answer.flags]
    ['TX_LATE']
    """

    trigger: int
    level_db: float | None
    cfo: float
    flags: FrameFlag


def fingerprint(bench: Bench) -> int:
    """16 bits that stand for the settings on which base station and users must agree."""
    shared = [
        tuple(bench.air_format.identity().values()),
        bench.rate,
        bench.frequency,
        bench.delay_seconds,
        bench.period_seconds,
    ]
    return zlib.crc32(json.dumps(shared).encode()) & 0xFFFF


class BeaconUser:
    """Searches its stream for a beacon, and from then on listens only when the next one is due."""

    def __init__(self, bench: Bench, radio: Radio, payloads: Payloads | None = None):
        assert radio.user is not None
        self.bench, self.radio, self.user = bench, radio, radio.user
        self._receiver, self._transmitter = Receiver(radio, bench.settle), Transmitter(radio)
        self._payloads = payloads or Payloads(bench.air_format)
        self._trailer = trailer_length(len(bench.user))
        self._fingerprint = fingerprint(bench)
        self.heard_trigger: int | None = None
        let_settle(self._receiver, lambda: self._receiver.listen(BEACON_LENGTH), _LONGEST_SETTLE)

    def serve(self, on_answer: Callable[[Answer], None]) -> None:
        """Answer beacons until the run stops."""
        heard, on_uplink = None, True
        while True:
            if self.bench.retunes and on_uplink:
                self.radio.retune("rx")
            heard = (self._follow(heard) if heard else None) or self._search()
            answer = self._answer(heard)
            on_answer(answer)
            on_uplink = answer.level_db is not None

    def _search(self) -> HeardBeacon:
        """The next beacon in the stream, with `start` in ticks."""
        while True:
            kept, next_ticks = np.zeros(0, np.complex64), 0
            with closing(self._receiver.stream(_SEARCH_PIECE)) as pieces:
                for piece in pieces:
                    (samples,) = piece.samples()
                    if piece.ticks == next_ticks:
                        samples = np.concatenate([kept, samples])
                    next_ticks = piece.ticks + len(piece.raw)
                    if heard := self._find(samples, next_ticks - len(samples)):
                        return heard
                    kept = samples[-SEARCH_OVERLAP - self._trailer :]

    def _follow(self, last: HeardBeacon) -> HeardBeacon | None:
        period = round(self.bench.period_seconds * self.bench.rate) * self._speed(last)
        notice, length = round(NOTICE * self.bench.rate), BEACON_LENGTH + self._trailer + 2 * _MARGIN
        slot = last.start
        for misses in range(_MISSES):
            slot = next_slot(slot, period, self.radio.ticks() + 2 * _MARGIN + notice // 4)
            first = slot - _MARGIN
            self.radio.wait_until(first - self._receiver.head_start - 4 * notice)
            # A beacon bears a moving DC far better than a frame does, so none is given up to settle longer.
            self._receiver.request(first, length, not_before=self.radio.ticks() + notice // 2)
            # While frames are recorded, a beacon differs from the last in its trigger alone.
            triggers = range(last.beacon.trigger + 1, min(FIRST_PROBE, last.beacon.trigger + misses + 2))
            expected = [replace(last.beacon, trigger=trigger) for trigger in triggers]
            if heard := self._find(self._receiver.collect(first, length).samples()[0], first, expected):
                return self._with_whole_cfo(heard, last)
        return None

    def _with_whole_cfo(self, heard: HeardBeacon, last: HeardBeacon) -> HeardBeacon:
        """A beacon gives its CFO modulo two spacings. The drift since the last one tells the rest."""
        period = round(self.bench.period_seconds * self.bench.rate)
        elapsed = period * round((heard.start - last.start) / period)
        step = elapsed * CFO_PERIOD * self.bench.rate / self.radio.frequencies["rx"]
        if step < _CLEAR_DRIFT:  # too small to tell, and so to matter
            return heard
        wraps = round((elapsed * self._speed(heard) - (heard.start - last.start)) / step)
        return (
            replace(heard, cfo=heard.cfo + wraps * CFO_PERIOD)
            if abs(wraps) == 1 and wraps * heard.cfo < -CFO_PERIOD / 8
            else heard
        )

    def _find(
        self, samples: Samples, first_ticks: int, expected: Sequence[Beacon] = ()
    ) -> HeardBeacon | None:
        heard = find_beacon(samples, len(self.bench.user), expected)
        if heard and heard.beacon.fingerprint != self._fingerprint:
            raise SettingsError(
                f"The beacon that {self.radio.name} hears comes from a bench with another air format, rate, "
                "frequency, delay or period. Use one bench file on every computer, and the same --modulation."
            )
        return replace(heard, start=first_ticks + heard.start) if heard and not heard.orders_lost else None

    def _speed(self, heard: HeardBeacon) -> float:
        """This radio's ticks per tick of the base station.

        One crystal drives a USRP's carrier and its sample clock, so the beacon's CFO gives the drift at once,
        and far more finely than timestamps could.
        """
        return 1 - heard.cfo * self.bench.rate / self.radio.frequencies["rx"]

    def _answer(self, heard: HeardBeacon) -> Answer:
        beacon, bench = heard.beacon, self.bench
        orders = beacon.orders or Orders(bench.lead, 0.0, 0, (0,) * len(bench.user))
        if orders.payloads != self._payloads.digest:
            raise SettingsError(
                f"The base station expects other bits than {self.radio.name} would send. Give `idmalab user` "
                "the same --payload file as `idmalab capture`, or give neither one."
            )
        self.radio.driver.pause()
        self.heard_trigger = beacon.trigger
        level, flags = beacon.levels[self.user], FrameFlag(0)
        if level is not None:
            delay = round((bench.delay_seconds + orders.stretch) * bench.rate) * self._speed(heard)
            ticks = heard.start + round(delay) - bench.user[self.user].advance - orders.advances[self.user]
            burst = user_burst(
                bench.air_format, self.user, self._payloads.bits(self.user, beacon.trigger), level
            )
            if bench.retunes:
                self.radio.retune("tx")
            flags = self._transmitter.transmit(burst, ticks, orders.lead)
        return Answer(beacon.trigger, level, heard.cfo * FFT_SIZE, flags)

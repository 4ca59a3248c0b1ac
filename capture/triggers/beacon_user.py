"""A user under the beacon trigger. It knows the base station only by what it hears."""

import json
import zlib
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import FFT_SIZE
from ...waveform.beacon import BEACON_LENGTH, SEARCH_OVERLAP, HeardBeacon, find_beacon
from ...waveform.errors import SettingsError
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.streams import Receiver, Transmitter
from .trigger import LEAD, next_slot, user_burst

_MARGIN = 384  # samples either side of where the next beacon is due
_MISSES = 8  # in a row, before searching afresh
_SEARCH_PIECE = 1 << 16


@dataclass(frozen=True)
class Answer:
    """What a user did about one beacon. `level_db` is None when it was told to stay silent."""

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

    def __init__(self, bench: Bench, radio: Radio):
        assert radio.user is not None
        self.bench, self.radio, self.user = bench, radio, radio.user
        self._receiver, self._transmitter = Receiver(radio), Transmitter(radio)
        self._fingerprint = fingerprint(bench)
        self.heard_trigger: int | None = None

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
                    follows = abs(piece.ticks - next_ticks) <= 1  # an untimed stream may begin between ticks
                    samples = np.concatenate([kept, piece.samples()]) if follows else piece.samples()
                    next_ticks = piece.ticks + len(piece.raw)
                    if heard := find_beacon(samples):
                        return replace(heard, start=next_ticks - len(samples) + heard.start)
                    kept = samples[-SEARCH_OVERLAP:]

    def _follow(self, last: HeardBeacon) -> HeardBeacon | None:
        period = round(self.bench.period_seconds * self.bench.rate) * self._speed(last)
        lead, length = round(LEAD * self.bench.rate), BEACON_LENGTH + 2 * _MARGIN
        slot = last.start
        for _ in range(_MISSES):
            slot = next_slot(slot, period, self.radio.ticks() + _MARGIN + lead // 4)
            first = slot - _MARGIN
            self.radio.wait_until(first - 4 * lead)
            self._receiver.request(first, length)
            if heard := find_beacon(self._receiver.collect(first, length).samples()):
                return replace(heard, start=first + heard.start)
        return None

    def _speed(self, heard: HeardBeacon) -> float:
        """This radio's ticks per tick of the base station.

        One crystal drives a USRP's carrier and its sample clock, so the beacon's CFO gives the drift at once,
        and far more finely than timestamps could.
        """
        return 1 - heard.cfo * self.bench.rate / self.radio.frequencies["rx"]

    def _answer(self, heard: HeardBeacon) -> Answer:
        beacon, bench = heard.beacon, self.bench
        if beacon.fingerprint != self._fingerprint:
            raise SettingsError(
                f"The beacon that {self.radio.name} hears comes from a bench with another air format, rate, "
                "frequency, delay or period. Use one bench file on every computer."
            )
        self.radio.driver.pause()
        self.heard_trigger = beacon.trigger
        level, flags = beacon.levels[self.user], FrameFlag(0)
        if level is not None:
            delay = round(bench.delay_seconds * bench.rate) * self._speed(heard)
            ticks = heard.start + round(delay) - bench.user[self.user].advance
            burst = user_burst(bench.air_format, self.user, beacon.trigger, level)
            if bench.retunes:
                self.radio.retune("tx")
            flags = self._transmitter.transmit(burst, ticks)
        return Answer(beacon.trigger, level, heard.cfo * FFT_SIZE, flags)

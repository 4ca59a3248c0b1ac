"""The base station's view of a trigger: who answered, how strongly, and whether the run can go on."""

import itertools
import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import BLOCK_LENGTH
from ...waveform.arrays import Reals, Samples
from ...waveform.beacon import Levels
from ...waveform.errors import RadioError
from ..radios.noise import Noise, measure_noise
from ..radios.streams import ROUNDING_NOISE, Window
from ..triggers.payloads import FIRST_PROBE
from ..triggers.trigger import Faults, Shot, Trigger, user_burst
from .faults import explain_faults
from .meter import PRESENT, Reading, Sent, leaves_a_trace, measure_user
from .traffic import NOTABLE_SHARE, Traffic

_log = logging.getLogger(__name__)

MAX_SPOILED = 20  # triggers in a row
LOUDEST_POWER = 2 * (0.9 / 5) ** 2  # keeps the clipping threshold five standard deviations away
_NOISE_PROBES = 5
_LOPSIDED = 0.02  # share of one user's energy that the meter would credit to another
_NEVER_CLIPS_DB = -5.0  # a level at which no payload's peak reaches full scale

_SOUND = FrameFlag(0)


@dataclass(frozen=True, eq=False)
class Measured:
    """A trigger, and the reading of each user that was asked to send and has been found before."""

    shot: Shot
    readings: dict[int, Reading]


class Station:
    """`found` holds each user's arrival and CFO, once known, and `noise` the last that was measured.

    `live` tells which antennas count: those that hear the users.
    """

    noise: Noise

    def __init__(self, trigger: Trigger):
        self.trigger, self.bench, self.driver = trigger, trigger.bench, trigger.driver
        self.air_format = self.bench.air_format
        self.found: dict[int, Reading] = {}
        self.live = np.ones(len(trigger.base.channels), bool)
        self.traffic = Traffic()
        self._probes = itertools.count(FIRST_PROBE)
        self._spoiled = 0
        self._unheard: Counter[int] = Counter()

    def next_probe(self) -> int:
        return next(self._probes)

    def silent_window(self, bearing: FrameFlag = _SOUND) -> Window:
        """A window in which nobody sends, with no fault but those to bear."""
        while True:
            shot = self.trigger.fire(self.next_probe(), (None,) * self.air_format.users)
            if not shot.flags & ~bearing:
                self._spoiled = 0
                return shot.window
            self.check_health(shot)

    def measure_noise(self) -> None:
        count = _NOISE_PROBES * (2 if self.traffic.share > NOTABLE_SHARE else 1)
        self.noise = measure_noise(windows := [self.silent_window() for _ in range(count)])
        if (awake := self.live & (self.noise.variance >= ROUNDING_NOISE)).any():
            self.live = awake
        elif self.bench.ebn0:
            raise RadioError("The base station receives no noise to set levels against. Raise its rx_gain.")
        for window in windows:
            self.traffic.note(self.whitened(window.samples()))

    @property
    def noise_variance(self) -> Reals:
        """N0 of each antenna."""
        return np.maximum(self.noise.variance, ROUNDING_NOISE)

    def whitened(self, samples: Samples) -> Samples:
        """The live antennas' rows, scaled to a noise variance of 1."""
        return np.asarray(
            samples[self.live] * self.noise_variance[self.live, None].astype(np.float32) ** -0.5
        )

    def sent(self, user: int, trigger: int) -> Sent:
        return Sent.of(self.air_format, user, self.trigger.payloads.bits(user, trigger))

    def measure(self, trigger: int, levels: Levels) -> Measured:
        shot = self.trigger.fire(trigger, levels)
        samples, readings = self.whitened(shot.window.samples()), {}
        sent = {user: self.sent(user, trigger) for user, level in enumerate(levels) if level is not None}
        if trigger < FIRST_PROBE and not shot.flags:
            self.traffic.note(samples, self.air_format.payload_blocks * BLOCK_LENGTH)
        if self.trigger.payloads.from_file(trigger):
            self._flag_peaks(shot, trigger, levels)
            sent = _told_apart(sent)
        for user in sent.keys() & self.found.keys():
            readings[user] = reading = measure_user(samples, sent[user], self.found[user])
            if not shot.faults[None]:
                shot.faults[user] = shot.faults.get(user) or self._seen_fault(
                    user, reading, samples, sent[user]
                )
            if not shot.flags:
                self._follow(user, reading)
        return Measured(shot, readings)

    def _seen_fault(self, user: int, reading: Reading, samples: Samples, sent: Sent) -> FrameFlag:
        """What the samples tell. The tests are strict, so as not to set aside a frame that is merely weak."""
        if self.bench.user[user].remote:
            if reading.significance < 0.75 * PRESENT and not leaves_a_trace(samples, sent, self.found[user]):
                return FrameFlag.MISSED_BEACON
            if reading.end_lost:
                return FrameFlag.TX_UNDERFLOW
        return FrameFlag.START_LOST if reading.start_lost else _SOUND

    def _flag_peaks(self, shot: Shot, trigger: int, levels: Levels) -> None:
        """Bits that are nearly all alike put every tone in phase, beyond a transmitter's full scale."""
        for user, level in enumerate(levels):
            if level is not None and level > _NEVER_CLIPS_DB:
                burst = user_burst(self.air_format, user, self.trigger.payloads.bits(user, trigger), level)
                if np.abs(burst.view(np.float32)).max() > 1:
                    shot.faults[user] = shot.faults.get(user, _SOUND) | FrameFlag.CLIPPED

    def _follow(self, user: int, reading: Reading) -> None:
        if reading.clear:  # the CFO wanders as radios warm up
            self.found[user] = replace(self.found[user], cfo=reading.cfo)
        self._unheard[user] = 0 if reading.present else self._unheard[user] + 1
        if self._unheard[user] == MAX_SPOILED:
            _log.warning(
                "User %d sends but has not been heard for %d triggers. Check its antenna.", user, MAX_SPOILED
            )

    def check_health(self, shot: Shot) -> None:
        """Stop a run in which nothing sound is being recorded any more."""
        self._spoiled = self._spoiled + 1 if shot.flags else 0
        if self._spoiled >= MAX_SPOILED:
            raise RadioError(f"{MAX_SPOILED} triggers in a row were spoiled {self.explain(shot.faults)}")

    def explain(self, faults: Faults) -> str:
        """`explain_faults`, with the remedies that only the station can know of."""
        remedy = None
        if any(FrameFlag.CLIPPED in flags for user, flags in faults.items() if user is not None):
            remedy = "Its payload has high peaks: scramble the bits, or raise its tx_gain by 5 dB."
        elif (
            set(filter(None, faults.values())) == {FrameFlag.MISSED_BEACON}
            and self.traffic.share > NOTABLE_SHARE
        ):
            remedy = (
                f"The band is {self.traffic.share:.0%} busy: raise the base station's tx_gain above the "
                "traffic, or choose another frequency."
            )
        return explain_faults(faults, remedy)

    def measured_ebn0_db(self, readings: dict[int, Reading]) -> Reals:
        """Shape (users,); NaN for a user that was not seen."""
        snr = np.zeros(self.air_format.users)
        for user, reading in readings.items():
            snr[user] = reading.snr * reading.present
        return self.air_format.ebn0_db(snr)


def _told_apart(sent: dict[int, Sent]) -> dict[int, Sent]:
    """Without the users whose symbols are mostly one value, if two are: the meter would mix those up."""
    bias = {
        user: abs(frame.symbols[frame.payload].mean()) ** 2
        / np.mean(np.abs(frame.symbols[frame.payload]) ** 2)
        for user, frame in sent.items()
    }
    return {user: sent[user] for user in sent if bias[user] * (sum(bias.values()) - bias[user]) < _LOPSIDED}

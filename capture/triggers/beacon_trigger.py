"""The `beacon` trigger: the base station polls, and users with clocks of their own answer."""

from collections.abc import Sequence

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.beacon import Beacon, Levels, beacon_samples
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.streams import Transmitter
from .beacon_user import Answer, BeaconUser, fingerprint
from .payloads import Payloads
from .trigger import IDLE_BEFORE, Faults, Shot, Trigger

_AMPLITUDE = np.float32(0.4)  # its envelope is constant, so it needs less headroom than OFDM
_ANSWER_PATIENCE = 2.0  # seconds after the window


class _LocalUser:
    """A user on this computer. It is timed by the air alone, but can say what went wrong."""

    def __init__(self, bench: Bench, radio: Radio, payloads: Payloads):
        self._driver, self._user = radio.driver, BeaconUser(bench, radio, payloads)
        self._answer: Answer | None = None
        self.task = self._driver.spawn(lambda: self._user.serve(self._take))

    def _take(self, answer: Answer) -> None:
        self._answer = answer

    def faults(self, trigger: int, asked: bool) -> FrameFlag:
        deadline = self._driver.now() + _ANSWER_PATIENCE
        while not (self._answer and self._answer.trigger == trigger):
            if self.task.done():
                self.task.result()  # it only ever ends by raising
            if not asked:
                return FrameFlag(0)
            if self._user.heard_trigger != trigger:
                return FrameFlag.MISSED_BEACON
            if self._driver.now() > deadline:
                return FrameFlag.TX_ERROR
            self._driver.sleep(0.002)
        return self._answer.flags


class BeaconTrigger(Trigger):
    def __init__(self, bench: Bench, base: Radio, users: Sequence[Radio], payloads: Payloads | None = None):
        super().__init__(bench, base, users, payloads)
        self._transmitter = Transmitter(base)
        self._fingerprint = fingerprint(bench)
        self._users: dict[int, _LocalUser] = {}
        try:
            for user, radio in zip(bench.local_users, users, strict=True):
                self._users[user] = _LocalUser(bench, radio, self.payloads)
        except BaseException:
            self.close()
            raise

    def fire(self, trigger: int, levels: Levels, user_lead: float | None = None) -> Shot:
        orders = self._orders(user_lead)
        beacon = beacon_samples(Beacon(trigger, self._fingerprint, levels, orders)) * _AMPLITUDE
        if self.bench.retunes:
            self.base.retune("tx")
        slot, due = self._await_slot(orders)
        first = due - IDLE_BEFORE
        flags = self._transmitter.transmit(beacon, slot, self.lead)
        if self.bench.retunes:
            self.base.retune("rx")
        self.receiver.request(first, self.length)
        utc_ns = self._utc_ns(first)
        window = self.receiver.collect(first, self.length)

        faults: Faults = {None: flags | window.flags | self.base.unlocked()}
        for user, local in self._users.items():
            faults[user] = local.faults(trigger, asked=levels[user] is not None)
        self.driver.pause()  # a user that was told to stop has not missed a beacon
        return Shot(window, utc_ns, faults)

    def close(self) -> None:
        self.driver.stopping.set()
        for local in self._users.values():
            self.driver.join(local.task)

"""The virtual bench: a stand-in for the `uhd` module, and for the passing of time."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...waveform.channel_state import ChannelState
from ..bench.settings import Bench
from ..radios.driver import Driver
from ..radios.radio import Radio, check_named
from ..triggers.beacon_user import BeaconUser
from ..triggers.payloads import Payloads
from . import uhd_types
from .air import Air
from .board import Board
from .faults import FaultPlan
from .models import model_of
from .timeline import Timeline
from .truth import true_channel
from .usrp import MultiUSRP

_DEFAULT_PPM = (0.0, 5.0, -5.0, 4.0, -4.0, 3.0, -3.0)


class VirtualDriver(Driver):
    """One virtual radio for each of the bench's. Remote users run as they would on computers of their own.

    A run resumed at `first_frame` gets noise and channels that the frames before it did not have.
    `payloads` are what the remote users send.
    """

    source = "virtual"
    knows_truth = True

    def __init__(self, bench: Bench, first_frame: int = 0, payloads: Payloads | None = None):
        assert bench.virtual is not None
        usrp = SimpleNamespace(MultiUSRP=self._open, StreamArgs=uhd_types.StreamArgs, SubdevSpec=str)
        super().__init__(SimpleNamespace(types=uhd_types, usrp=usrp))
        self._bench, settings, users = bench, bench.virtual, [None, *range(len(bench.user))]
        check_named(bench, users)
        self.timeline, self._faults = Timeline(), FaultPlan(settings.fault)
        uptimes = np.random.default_rng(settings.seed).uniform(10, 1000, len(users))
        self.boards = [
            Board(model_of(bench, user), self.timeline, self._faults, user, ppm, float(uptime))
            for user, ppm, uptime in zip(users, settings.ppm or _DEFAULT_PPM, uptimes, strict=False)
        ]
        self.air = Air(bench, self.boards, (settings.seed, first_frame))
        remote = [user for user, radio in enumerate(bench.user) if radio.remote]
        self._remote_users = [self.spawn(partial(self._serve, user, payloads)) for user in remote]

    def _open(self, args: str = "") -> MultiUSRP:
        given = uhd_types.DeviceAddr(args)
        for board in self.boards:
            own = uhd_types.DeviceAddr(self._bench.radio(board.user).args).to_dict()
            if own.items() <= given.to_dict().items() and not board.vanished:
                return MultiUSRP(board, self.air, given)
        raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\nDevice Address:\n    {args}")

    def _serve(self, user: int, payloads: Payloads | None) -> None:
        BeaconUser(self._bench, Radio(self, self._bench, user), payloads).serve(lambda answer: None)

    def version(self) -> str:
        return "virtual"

    def now(self) -> float:
        return self.timeline.now

    def utc_ns(self) -> int:
        """Virtual time begins in 1970, so that a seed always gives the same frames."""
        return round(self.timeline.now * 1e9)

    def sleep(self, seconds: float) -> None:
        self.timeline.sleep_until(self.timeline.now + seconds)

    def _start(self, run: Callable[[], None]) -> None:
        self.timeline.start(run)

    def join(self, future: Future[Any]) -> None:
        self.timeline.join(future)

    def begin_frame(self, index: int) -> None:
        self._set_frame(index)

    def end_frame(self, ticks: int) -> ChannelState:
        truth = true_channel(self.air, self.boards[0], self._bench.air_format, ticks)
        self._set_frame(None)
        return truth

    def _set_frame(self, index: int | None) -> None:
        for board in self.boards:
            board.take_pps()  # under the faults that held until now
        self._faults.frame = index

    def close(self) -> None:
        super().close()
        for user in self._remote_users:
            self.join(user)

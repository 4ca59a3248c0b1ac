"""The base station's view of a trigger: who answered, how strongly, and whether the run can go on."""

import itertools
import logging
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.arrays import Reals
from ...waveform.beacon import Levels
from ...waveform.errors import RadioError
from ..bench.settings import radio_name
from ..triggers.trigger import Faults, Shot, Trigger
from .meter import PRESENT, Reading, measure_user, tracked

_log = logging.getLogger(__name__)

FIRST_PROBE = 2**31  # triggers that only measure are numbered from here, apart from the recorded ones
MAX_SPOILED = 20  # triggers in a row

_STREAM_REMEDY = "Check the network link and its buffer sizes, close other programs, or lower the rate."
_TIMING_REMEDY = "The computer is too slow for this schedule: raise `delay` and `period`."
_REMEDIES = {
    FrameFlag.CLIPPED: "Lower its rx_gain, or move away from whatever else is sending.",
    FrameFlag.LO_UNLOCKED: "Try another frequency or lo_offset.",
    FrameFlag.REFERENCE_UNLOCKED: "Check the 10 MHz cable.",
    FrameFlag.NO_PPS: "Check the PPS cable.",
    FrameFlag.LATE_COMMAND: _TIMING_REMEDY,
    FrameFlag.TX_LATE: _TIMING_REMEDY,
    FrameFlag.MISSED_BEACON: (
        "Check the antennas, the base station's tx_gain and the user's rx_gain, and that `idmalab user` is "
        "running for a remote user."
    ),
}


@dataclass(frozen=True, eq=False)
class Measured:
    """A trigger, and the reading of each user that was asked to send and has been found before."""

    shot: Shot
    readings: dict[int, Reading]


def flag_names(flags: FrameFlag) -> str:
    return ", ".join(str(flag.name).lower() for flag in flags)


def explain_faults(faults: Faults) -> str:
    """Which radio reported what, and the remedy for the likeliest cause."""
    causes = "; ".join(f"{radio_name(user)}: {flag_names(flags)}" for user, flags in faults.items() if flags)
    remedies = (text for flag, text in _REMEDIES.items() if any(flag in flags for flags in faults.values()))
    return f"({causes}). {next(remedies, _STREAM_REMEDY)}"


class Station:
    """`found` holds each user's arrival and CFO, once known, and `noise` the last noise floor."""

    def __init__(self, trigger: Trigger):
        self.trigger, self.bench, self.driver = trigger, trigger.bench, trigger.driver
        self.air_format = self.bench.air_format
        self.found: dict[int, Reading] = {}
        self.noise = math.nan
        self._probes = itertools.count(FIRST_PROBE)
        self._spoiled = 0
        self._unheard: Counter[int] = Counter()

    def next_probe(self) -> int:
        return next(self._probes)

    def measure(self, trigger: int, levels: Levels) -> Measured:
        shot = self.trigger.fire(trigger, levels)
        samples, readings = shot.window.samples(), {}
        for user, last in self.found.items():
            if levels[user] is not None:
                readings[user] = reading = measure_user(samples, self.air_format, user, trigger, last)
                if self.bench.user[user].remote and not shot.faults[None]:
                    shot.faults[user] = _remote_faults(reading)
                if not shot.flags:
                    self.found[user] = tracked(last, reading)
                    self._note_presence(user, reading)
        return Measured(shot, readings)

    def _note_presence(self, user: int, reading: Reading) -> None:
        self._unheard[user] = 0 if reading.present else self._unheard[user] + 1
        if self._unheard[user] == MAX_SPOILED:
            _log.warning(
                "User %d sends but has not been heard for %d triggers. Check its antenna.", user, MAX_SPOILED
            )

    def check_health(self, shot: Shot) -> None:
        """Stop a run in which nothing sound is being recorded any more."""
        self._spoiled = self._spoiled + 1 if shot.flags else 0
        if self._spoiled >= MAX_SPOILED:
            raise RadioError(f"{MAX_SPOILED} triggers in a row were spoiled {explain_faults(shot.faults)}")

    def ebn0_db(self, energy: float) -> float:
        return float(self.air_format.ebn0_db(energy / self.noise))

    def measured_ebn0_db(self, readings: dict[int, Reading]) -> Reals:
        """Shape (users,); NaN for a user that was not seen."""
        levels = np.full(self.air_format.users, np.nan)
        for user, reading in readings.items():
            if reading.present:
                levels[user] = self.ebn0_db(reading.energy)
        return levels


def _remote_faults(reading: Reading) -> FrameFlag:
    """What the air alone tells. The tests are strict, so as not to set aside a frame that is merely weak."""
    if reading.significance < 0.75 * PRESENT:
        return FrameFlag.MISSED_BEACON
    if reading.significance > 6 * PRESENT and reading.tail_significance < 0.75 * PRESENT:
        return FrameFlag.TX_UNDERFLOW
    return FrameFlag(0)

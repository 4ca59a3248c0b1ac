"""Finding the transmit level at which each user arrives with a wanted Eb/N0.

Analogue gains stay as the bench file sets them. Levels scale the samples, which is exact and takes no time.
"""

import itertools
import logging
import math
from typing import Any

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import CYCLIC_PREFIX_LENGTH, FFT_SIZE
from ...waveform.beacon import Levels
from ...waveform.errors import RadioError
from ..bench.settings import MIN_LEVEL_DB
from ..radios.streams import ROUNDING_NOISE
from ..triggers.trigger import Shot
from .meter import PRESENT, Reading, find_user, noise_variance
from .station import Measured, Station, explain_faults

_log = logging.getLogger(__name__)

_NOISE_PROBES = 5
_PROBES = (4, 300)  # fewest and most for one measurement of the users' energies
_PRECISION = 0.025  # standard error at which it ends: 0.1 dB
_FIRST_LEVEL, _LEVEL_STEP = -30.0, 10.0
_TRIMS = 6
_FEWEST_ATTEMPTS = 12  # to find a user, however short `wait` is
_CLEAR_SNR = 1.0  # on a tone
_SLACK_DB = 0.25  # a level this far beyond reach is still recorded
_LOUDEST_POWER = 2 * (0.9 / 5) ** 2  # keeps the clipping threshold five standard deviations away
_QUIETEST_NOISE = 25 * ROUNDING_NOISE


class Leveller:
    """`energies` holds each user's received energy at level 0 dB."""

    def __init__(self, station: Station):
        self._station, self._bench = station, station.bench
        self._users = range(station.air_format.users)
        self._energies = np.full(len(self._users), np.nan)

    def calibrate(self) -> dict[str, Any]:
        """Measure the noise floor, then each user alone. Returns what was found, for the file."""
        station = self._station
        self._measure_noise()
        if station.noise < _QUIETEST_NOISE:
            _log.warning("The noise floor is at the converter's last bits. Raise the base station's rx_gain.")
        for user in self._users:
            if self._bench.ebn0 or self._bench.user[user].remote:
                self._find(user)
            else:
                self._look_for(user)
        self._check_alignment()
        noise_dbfs = 10 * math.log10(station.noise)
        if self._bench.ebn0:
            self._measure_energies(self._levels_for(min(20.0, *self._highest_ebn0_db())), trust=True)
            reach = ", ".join(f"{ebn0:.1f}" for ebn0 in self._highest_ebn0_db())
            _log.info("The noise floor is %.1f dBFS, and the users reach Eb/N0 %s dB.", noise_dbfs, reach)
        return {
            "noise_dbfs": noise_dbfs,
            "highest_ebn0_db": self._highest_ebn0_db() if self._bench.ebn0 else None,
            "cfo": [station.found[user].cfo if user in station.found else None for user in self._users],
        }

    def obstacle(self, ebn0_db: float) -> str | None:
        """Why a level is out of reach, and the remedy."""
        wanted = ebn0_db - np.array(self._highest_ebn0_db())
        weakest, strongest = int(wanted.argmax()), int(wanted.argmin())
        tone_snr = 1 / self._station.air_format.noise_variance(ebn0_db)
        power = self._station.noise * (1 + tone_snr * len(self._users) * 50 / FFT_SIZE)
        if wanted[weakest] > _SLACK_DB:
            return (
                f"user {weakest} reaches {ebn0_db - wanted[weakest]:.1f} dB at most. Raise its tx_gain by "
                f"{math.ceil(wanted[weakest])} dB, or move it closer"
            )
        if wanted[strongest] < MIN_LEVEL_DB - _SLACK_DB:
            excess = MIN_LEVEL_DB - wanted[strongest]
            return (
                f"user {strongest} cannot go below {ebn0_db + excess:.1f} dB. Lower its tx_gain by "
                f"{math.ceil(excess)} dB, or add an attenuator"
            )
        if power > _LOUDEST_POWER:
            excess = 10 * math.log10(power / _LOUDEST_POWER)
            return f"the base station would clip. Lower its rx_gain by {math.ceil(excess)} dB"
        return None

    def settle(self, ebn0_db: float) -> Levels:
        """The levels for a target. Measures again first, since gains and noise drift during a long run."""
        self._measure_noise()
        for _ in range(_TRIMS):
            tried = self._levels_for(ebn0_db)
            self._measure_energies(tried, trust=False)
            if np.allclose(tried, self._levels_for(ebn0_db), atol=1):  # a larger step must prove itself
                break
        return self._levels_for(ebn0_db)

    def _highest_ebn0_db(self) -> list[float]:
        return [self._station.ebn0_db(energy) for energy in self._energies]

    def _levels_for(self, ebn0_db: float) -> tuple[float, ...]:
        return tuple(round(min(0, max(MIN_LEVEL_DB, ebn0_db - top)), 2) for top in self._highest_ebn0_db())

    def _sound_probe(self, levels: Levels) -> Measured:
        while True:
            measured = self._station.measure(self._station.next_probe(), levels)
            self._station.check_health(measured.shot)
            if not measured.shot.flags:
                return measured

    def _measure_noise(self) -> None:
        silence = (None,) * len(self._users)
        floors = [
            noise_variance(self._sound_probe(silence).shot.window.samples()) for _ in range(_NOISE_PROBES)
        ]
        self._station.noise = float(np.median(floors))  # the median ignores a passing Wi-Fi packet
        if self._bench.ebn0 and self._station.noise < ROUNDING_NOISE:
            raise RadioError("The base station receives no noise to set levels against. Raise its rx_gain.")
        self._station.noise = max(self._station.noise, ROUNDING_NOISE)

    def _measure_energies(self, levels: tuple[float, ...], trust: bool) -> None:
        """Average until precise. Unless `trust`, take only a change beyond the measurement's error."""
        rows = []
        for count in range(1, _PROBES[1] + 1):
            readings = self._sound_probe(levels).readings
            rows.append([readings[user].energy / 10 ** (levels[user] / 10) for user in self._users])
            if count >= _PROBES[0]:
                means, errors = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / math.sqrt(count)
                if (errors <= _PRECISION * means).all():
                    break
        changed = np.abs(means - self._energies) > 3 * errors
        self._energies = np.where(changed | trust, means, self._energies)

    def _probe_alone(self, user: int, level: float) -> tuple[Shot, Reading]:
        station, trigger = self._station, self._station.next_probe()
        shot = station.trigger.fire(trigger, tuple(level if other == user else None for other in self._users))
        return shot, find_user(shot.window.samples(), station.air_format, user, trigger)

    def _find(self, user: int) -> None:
        """Raise a user's level from low until it is clearly heard, waiting for it if need be."""
        station, ceiling = self._station, 0.0 if self._bench.ebn0 else self._bench.user[user].level
        level = min(_FIRST_LEVEL, ceiling)
        deadline = station.driver.now() + self._bench.wait
        for attempt in itertools.count(1):
            shot, reading = self._probe_alone(user, level)
            heard = not shot.flags and reading.significance > 2 * PRESENT
            if heard and (level == ceiling or reading.energy > _CLEAR_SNR * station.noise):
                station.found[user] = reading
                self._energies[user] = reading.energy / 10 ** (level / 10)
                return
            if FrameFlag.CLIPPED in shot.flags:
                level = ceiling = max(MIN_LEVEL_DB, level - _LEVEL_STEP)
            elif not shot.flags:
                level = min(ceiling, level + _LEVEL_STEP)
            if attempt == _FEWEST_ATTEMPTS:
                _log.info("Waiting for user %d to answer.", user)
            if attempt >= _FEWEST_ATTEMPTS and station.driver.now() > deadline:
                break
        if shot.flags:
            raise RadioError(f"User {user} could not be measured {explain_faults(shot.faults)}")
        start = "Start `idmalab user` for it, or raise `wait`. " if self._bench.user[user].remote else ""
        raise RadioError(
            f"The base station does not hear user {user}, even at level {level:g} dB. {start}Check the "
            "antennas and gains, and that the two oscillators agree to within half a subcarrier spacing."
        )

    def _look_for(self, user: int) -> None:
        """With fixed levels, a user on this computer is recorded whether or not it is heard."""
        for _ in range(4):
            shot, reading = self._probe_alone(user, self._bench.user[user].level)
            if not shot.flags and reading.significance > 2 * PRESENT:
                self._station.found[user] = reading
                return
        _log.warning("The base station does not hear user %d, so its level will not be measured.", user)

    def _check_alignment(self) -> None:
        found = self._station.found
        for user, reading in found.items():
            if abs(reading.cfo) > 0.5:
                raise RadioError(
                    f"The CFO of user {user} is {reading.cfo:+.2f} subcarrier spacings, and the air format "
                    "allows ±0.5. Raise the rate, lower the frequency, or share a 10 MHz reference."
                )
        earliest = min((reading.arrival for reading in found.values()), default=0)
        for user, reading in found.items():
            if (late := reading.arrival - earliest) > 0.75 * CYCLIC_PREFIX_LENGTH:
                raise RadioError(
                    f"User {user} arrives {late} samples after the first, too late for the cyclic prefix. "
                    "Radios of different models do that. Set advance = "
                    f"{self._bench.user[user].advance + late} in its [[user]] table."
                )

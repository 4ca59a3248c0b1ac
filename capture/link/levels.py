"""Finding the transmit level at which each user arrives with a wanted Eb/N0.

Analogue gains stay as the bench file sets them. Levels scale the samples, which is exact and takes no time.
"""

import logging
import math
from typing import Any

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.beacon import Levels
from ..bench.settings import MIN_LEVEL_DB
from .profile import Profile
from .station import LOUDEST_POWER, Measured, Station

_log = logging.getLogger(__name__)

_PROBES = (4, 300)  # fewest and most for one measurement of the users' energies
_PRECISION = 0.025  # standard error at which it ends: 0.1 dB
_TRIMS = 6
_SLACK_DB = 0.25  # a level this far beyond reach is still recorded


class Leveller:
    """Starts from what the link trial found. `_snrs` holds each user's SNR on a tone at level 0 dB."""

    def __init__(self, station: Station, profile: Profile):
        self._station, self._bench = station, station.bench
        self._users = range(station.air_format.users)
        self._links = profile.links
        by_antenna = 10 ** (np.reshape([link.snr_db for link in self._links], (-1, station.live.sum())) / 10)
        self._snrs = by_antenna.mean(axis=1)
        self._shares = np.zeros(len(station.live))  # of the users' summed SNR, at each antenna
        self._shares[station.live] = (by_antenna / self._snrs[:, None]).sum(axis=0)
        self._leak_named = False

    def calibrate(self) -> dict[str, Any]:
        """Measure all users together. Returns what was found, for the file."""
        station = self._station
        noise_dbfs = 10 * math.log10(station.noise_variance[station.live].mean())
        if self._bench.ebn0:
            first = min(20.0, *self._highest_ebn0_db())
            while self._received_power(first) > LOUDEST_POWER and first > min(self._bench.ebn0):
                first -= 1
            self._measure_snrs(self._levels_for(first), trust=True)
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
        if (power := self._received_power(ebn0_db)) > LOUDEST_POWER:
            excess = 10 * math.log10(power / LOUDEST_POWER)
            return f"the base station would clip. Lower its rx_gain by {math.ceil(excess)} dB"
        return None

    def levels_at(self, ebn0_db: float) -> Levels:
        """The levels for a target. Measures again first, since gains and noise drift during a long run."""
        station, before = self._station, self._station.noise_variance
        station.measure_noise()
        self._snrs *= np.average(
            (before / station.noise_variance)[station.live], weights=self._shares[station.live]
        )
        for _ in range(_TRIMS):
            tried = self._levels_for(ebn0_db)
            self._measure_snrs(tried, trust=False)
            if np.allclose(tried, self._levels_for(ebn0_db), atol=1):  # a larger step must prove itself
                break
        self._name_leak(levels := self._levels_for(ebn0_db))
        return levels

    def _name_leak(self, levels: tuple[float, ...]) -> None:
        """The leak stays as it is while the samples are scaled down."""
        for link, level in zip(self._links, levels, strict=True):
            if link.leak_db is not None and link.leak_db > level and not self._leak_named:
                self._leak_named = True
                _log.warning(
                    "At level %.0f dB the carrier leak of user %d is %.0f dB above its signal. Lower its "
                    "tx_gain, so that its samples need less scaling down.",
                    *(level, link.user, link.leak_db - level),
                )

    def _received_power(self, ebn0_db: float) -> float:
        """The power at the loudest antenna while every user sends at this Eb/N0."""
        tone_snr = 1 / self._station.air_format.noise_variance(ebn0_db)
        return float(np.max(self._station.noise_variance * (1 + tone_snr * self._shares * 50 / FFT_SIZE)))

    def _highest_ebn0_db(self) -> list[float]:
        return [float(ebn0) for ebn0 in self._station.air_format.ebn0_db(self._snrs)]

    def _levels_for(self, ebn0_db: float) -> tuple[float, ...]:
        return tuple(round(min(0, max(MIN_LEVEL_DB, ebn0_db - top)), 2) for top in self._highest_ebn0_db())

    def _sound_probe(self, levels: Levels) -> Measured:
        while True:
            measured = self._station.measure(self._station.next_probe(), levels)
            self._station.check_health(measured.shot)
            if not measured.shot.flags:
                return measured

    def _measure_snrs(self, levels: tuple[float, ...], trust: bool) -> None:
        """Average until precise. Unless `trust`, take only a change beyond the measurement's error."""
        rows = []
        for count in range(1, _PROBES[1] + 1):
            readings = self._sound_probe(levels).readings
            rows.append([readings[user].snr / 10 ** (levels[user] / 10) for user in self._users])
            if count >= _PROBES[0]:
                means, errors = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / math.sqrt(count)
                if (errors <= _PRECISION * means).all():
                    break
        changed = np.abs(means - self._snrs) > 3 * errors
        self._snrs = np.where(changed | trust, means, self._snrs)

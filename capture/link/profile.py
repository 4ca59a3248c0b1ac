"""What the link trial found, as it is stored with a capture and printed by the doctor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...waveform.arrays import Reals
from ..radios.noise import Spur
from ..triggers.trigger import IDLE_BEFORE
from .fit import Fit

_SPURS_NAMED = 5


@dataclass(frozen=True)
class Link:
    """One user, heard alone at the base station. None is too weak to see, or for `start_up`, not found.

    arrival: samples after its due time, once sent `correction` samples earlier than the bench file says.
    cfo: in subcarrier spacings. start_up: seconds from a burst's first sample until it is steady.
    gain_db: on each data tone, against their mean. snr_db: on a tone at level 0 dB, for each live antenna.
    leak_db: against the signal at level 0 dB. evm_db: noise included, at the level `probe_db`.
    """

    user: int
    arrival: float
    correction: int
    cfo: float
    start_up: float | None
    gain_db: tuple[float, ...]
    snr_db: tuple[float, ...]
    leak_db: float | None
    tx_image_db: float | None
    rx_image_db: float | None
    evm_db: float
    probe_db: float

    @classmethod
    def of(
        cls, user: int, fits: Sequence[Fit], level: float, correction: int, start_up: float | None
    ) -> "Link":
        def median_db(name: str, offset: float = 0.0) -> float | None:
            power = float(np.median([getattr(fit, name) for fit in fits]))
            return round(10 * math.log10(power) + offset, 1) if power else None

        gains = np.mean([fit.gains for fit in fits], axis=0)
        return cls(
            user=user,
            arrival=round(float(np.median([fit.arrival for fit in fits])) - IDLE_BEFORE, 1),
            correction=correction,
            cfo=round(float(np.median([fit.cfo for fit in fits])), 4),
            start_up=start_up,
            gain_db=decibels(gains.mean(axis=0) / gains.mean()),
            snr_db=decibels(gains.mean(axis=1) / 10 ** (level / 10)),
            leak_db=median_db("leak", level),
            tx_image_db=median_db("tx_image"),
            rx_image_db=median_db("rx_image"),
            evm_db=median_db("evm") or 0.0,
            probe_db=level,
        )

    def describe(self) -> str:
        corrected = f" after a correction of {self.correction:+d}" if self.correction else ""
        start_up = "not timed" if self.start_up is None else duration(self.start_up)
        noise_db = -max(self.snr_db) - self.probe_db
        return (
            f"arrival {self.arrival:+.1f} samples{corrected}, CFO {self.cfo:+.3f} spacings, gain across the "
            f"band {min(self.gain_db):+.1f} to {max(self.gain_db):+.1f} dB, start-up {start_up}, leak "
            f"{_level(self.leak_db)}, transmit image {_level(self.tx_image_db)}, receive image "
            f"{_level(self.rx_image_db)}, EVM {self.evm_db:.1f} dB (noise alone {noise_db:.1f})."
        )


@dataclass(frozen=True)
class Profile:
    """lead, settle: the seconds in use. live: the antennas that count, which are those that hear a user.

    noise_dbfs: N0 of each antenna. noise_db: on each data tone of the live ones, against their mean.
    busy: the share of the time that others' bursts took.
    """

    lead: float
    settle: float
    live: tuple[int, ...]
    noise_dbfs: tuple[float, ...]
    noise_db: tuple[float, ...]
    spurs: tuple[Spur, ...]
    links: tuple[Link, ...]
    busy: float

    def describe(self) -> str:
        return (
            f"lead {duration(self.lead)}, settling time {duration(self.settle)}, band {self.busy:.0%} busy, "
            f"{describe_noise(self.noise_dbfs, self.spurs)}."
        )


def describe_noise(noise_dbfs: Sequence[float], spurs: Sequence[Spur]) -> str:
    named = [
        f"{spur.level_db:+.0f} dB at tone {spur.tone:+.1f}"
        + f" of antenna {spur.antenna}" * (len(noise_dbfs) > 1)
        for spur in sorted(spurs, key=lambda spur: -spur.level_db)[:_SPURS_NAMED]
    ]
    more = f" and {len(spurs) - len(named)} more" if len(spurs) > len(named) else ""
    lines = f"spurs ({', '.join(named)}{more})" if spurs else "no spurs"
    return f"{lines}, noise floor {' and '.join(f'{noise:.1f}' for noise in noise_dbfs)} dBFS"


def decibels(powers: Reals) -> tuple[float, ...]:
    return tuple(np.round(10 * np.log10(powers.astype(float)), 2).tolist())


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1e3:.3g} ms"
        if 1e-3 <= seconds < 1
        else f"{seconds:g} s"
        if seconds >= 1
        else f"{seconds * 1e6:.0f} us"
    )


def _level(level_db: float | None) -> str:
    return "not seen" if level_db is None else f"{level_db:.0f} dB"

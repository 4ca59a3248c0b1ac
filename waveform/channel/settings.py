"""The settings of a simulated channel. Each field becomes an option of `simulate` and `sweep`.

`--help` reads them, so this file does without NumPy.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from ..errors import SettingsError


def _option(default: Any, text: str, limits: tuple[float, float] | None = None) -> Any:
    return field(default=default, metadata={"help": text, "limits": limits})


@dataclass(frozen=True)
class ChannelModel:
    """The defaults are the paper's simulation. docs/simulating.md explains each field.

    >>> ChannelModel(rho=0.35, phase_noise=0.05).taps
    4
    """

    rho: float = _option(0.2, "Each CFO is + or - this many subcarrier spacings.", (0, 0.5))
    cfo: tuple[float, ...] | None = _option(None, "Each user's CFO, in place of --rho.")
    taps: int = _option(4, "Rayleigh taps, with an exponential profile.", (1, 16))
    fading: bool = _option(True, "Without fading, one tap of unit gain.")
    max_delay: int = _option(9, "Users after the first are up to this many samples late.", (0, 16))
    fractional_delay: bool = _option(False, "Add 0 to 1 sample of delay to each user.")
    phase_noise: float = _option(0.0, "Random walk of the phase, in radians a block.", (0, 1))
    clock_drift: bool = _option(False, "Sample clocks err by the same fraction as the carrier.")
    clock_drift_ppm: float = _option(0.0, "Sample clocks err by this much instead.", (0, 100))
    dc_offset: float = _option(0.0, "Power of a DC offset, as a multiple of one user's.", (0, 1e4))
    droop_db: float = _option(0.0, "Attenuation at the band's edges.", (0, 15))
    power_db: tuple[float, ...] | None = _option(None, "Each user's dB above the level; -inf is silent.")

    def __post_init__(self) -> None:
        for each in fields(self):
            value, limits = getattr(self, each.name), each.metadata["limits"]
            if limits and not limits[0] <= value <= limits[1]:
                raise SettingsError(
                    f"The channel's {each.name} must be from {limits[0]} to {limits[1]}, not {value}."
                )
        if self.cfo is not None and not all(abs(cfo) <= 0.5 for cfo in self.cfo):
            raise SettingsError(f"Each CFO must be within ±0.5 subcarrier spacings, not {self.cfo}.")
        if self.power_db is not None and not all(power <= 100 for power in self.power_db):
            raise SettingsError(f"Each user's power must be a number up to 100 dB, not {self.power_db}.")

    def check_users(self, users: int) -> None:
        for name, values in (("cfo", self.cfo), ("power_db", self.power_db)):
            if values is not None and len(values) != users:
                raise SettingsError(
                    f"The channel's {name} needs {users} values, one a user, not {len(values)}."
                )


def check_levels(levels: Iterable[float]) -> None:
    for level in levels:
        if not -100 <= level <= 200:
            raise SettingsError(f"Eb/N0 must be from -100 to 200 dB, not {level}.")

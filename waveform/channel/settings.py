"""The settings of a simulated channel. Each field becomes an option of `simulate` and `sweep`.

`--help` reads them, so this file does without NumPy.
"""

import os
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from numbers import Integral
from typing import Any

from ..errors import SettingsError
from .measured_file import MeasuredFile

MAX_ANTENNAS = 8
_MAX_CFO = 8
_DECIBELS = (-100, 100)
_BURST_KINDS = ("noise", "gfsk", "oqpsk")
FileSetting = str | os.PathLike[str] | MeasuredFile | None
_ALWAYS_STATED = 12  # the fields that format version 1 knows


def _option(default: Any, text: str, limits: tuple[float, float] | None = None) -> Any:
    return field(default=default, metadata={"help": text, "limits": limits, "panel": "Channel"})


def _foreign(default: Any, text: str, limits: tuple[float, float] | None = None, needs: str = "") -> Any:
    """`needs` names the field without which this one would do nothing."""
    panel = "Interference, in dB above one user"
    return field(default=default, metadata={"help": text, "limits": limits, "panel": panel, "needs": needs})


@dataclass(frozen=True)
class ChannelModel:
    """The defaults are the paper's simulation. docs/simulating.md explains each field.

    >>> ChannelModel(rho=0.35, phase_noise=0.05).taps
    4
    """

    rho: float = _option(0.2, "Each CFO is + or - this many subcarrier spacings.", (0, _MAX_CFO))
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
    antennas: int = _option(1, "Receive antennas, 1 to 8, on one oscillator.", (1, MAX_ANTENNAS))
    antenna_gain_db: tuple[float, ...] | None = _option(None, "Each antenna's signal in dB; -inf is dead.")
    antenna_noise_db: tuple[float, ...] | None = _option(
        None, "Each antenna's noise in dB above the level's."
    )
    iq_image_db: float | None = _option(None, "The receiver's IQ image, such as -26.", (-100, -6))
    measured_channels: FileSetting = _option(None, "Draw channels from measured responses.")  # noqa: RUF009
    phase_tracks: FileSetting = _option(None, "Draw oscillator phase from measured tracks.")  # noqa: RUF009
    air_rate: float = _option(4e6, "Samples a second, for the measured files and --clock-drift.", (1e3, 1e9))
    tone_db: float | None = _foreign(None, "A steady tone.", _DECIBELS)
    tone_at: tuple[float, ...] | None = _foreign(
        None, "Tones here, in spacings, not one at random.", (-32, 32), "tone_db"
    )
    leak_db: float | None = _foreign(None, "Each user's carrier leak.", _DECIBELS)
    leak_margin: int = _foreign(512, "Samples of leak on each side of the frame.", (0, 512), "leak_db")
    burst_db: float | None = _foreign(None, "Bursts of other traffic.", _DECIBELS)
    burst_duty: float = _foreign(0.1, "The share of the time that they take.", (0.001, 1), "burst_db")
    burst_us: tuple[float, ...] = _foreign(
        (50.0, 1000.0), "The shortest and longest, in µs.", (1, 1e5), "burst_db"
    )
    burst_kind: str = _foreign("noise", "noise, gfsk (as Bluetooth) or oqpsk (as ZigBee).", None, "burst_db")
    burst_width: float = _foreign(1.0, "The share of the band that noise bursts fill.", (0.01, 1), "burst_db")
    traffic: FileSetting = _foreign(None, "Cut the bursts from this recording.", None, "burst_db")  # noqa: RUF009
    traffic_rate: float | None = _foreign(
        None, "Its samples a second, if not the air's.", (1e3, 1e9), "traffic"
    )
    spare_preambles: bool = _foreign(False, "Leave out bursts that would hit a preamble.", None, "burst_db")
    interferer_db: float | None = _foreign(None, "Continuous wideband noise from one place.", _DECIBELS)

    def __post_init__(self) -> None:
        for each in fields(self):
            self._check_field(each)
        if self.burst_kind not in _BURST_KINDS:
            raise SettingsError(
                f"--burst-kind must be one of {', '.join(_BURST_KINDS)}, not {self.burst_kind!r}."
            )
        if len(self.burst_us) != 2 or self.burst_us[0] > self.burst_us[1]:
            raise SettingsError(
                f"--burst-us must be the shortest and the longest, such as 50,1000; got {self.burst_us}."
            )
        if sum([self.burst_kind != "noise", self.burst_width != 1, self.traffic is not None]) > 1:
            raise SettingsError(
                "--burst-kind, --burst-width and --traffic each shape the bursts. Give only one."
            )
        if self.cfo is not None and not all(abs(cfo) <= _MAX_CFO for cfo in self.cfo):
            raise SettingsError(f"Each CFO must be within ±{_MAX_CFO} subcarrier spacings, not {self.cfo}.")
        for name in ("power_db", "antenna_gain_db", "antenna_noise_db"):
            if (values := getattr(self, name)) is not None and not all(value <= 100 for value in values):
                raise SettingsError(
                    f"Each of the channel's {name} must be a number up to 100 dB, not {values}."
                )
        self._check_counts(("antenna_gain_db", "antenna_noise_db"), self.antennas, "an antenna")
        if self.measured_channels and (self.taps, self.fading) != (ChannelModel.taps, ChannelModel.fading):
            raise SettingsError("--measured-channels replaces --taps and --no-fading. Leave them out.")

    def _check_field(self, each: Field[Any]) -> None:
        name, value, limits = each.name, getattr(self, each.name), each.metadata["limits"]
        if value is None:
            return
        if limits and not all(
            limits[0] <= one <= limits[1] for one in (value if isinstance(value, Iterable) else [value])
        ):
            raise SettingsError(f"The channel's {name} must be from {limits[0]} to {limits[1]}, not {value}.")
        if name in ("antennas", "leak_margin") and not isinstance(value, Integral):
            raise SettingsError(f"The channel's {name} must be a whole number, not {value!r}.")
        if (needs := each.metadata.get("needs")) and getattr(self, needs) is None and value != each.default:
            raise SettingsError(f"--{name} does nothing without --{needs}. Give that too.".replace("_", "-"))
        if each.type == FileSetting and isinstance(value, str | os.PathLike):
            object.__setattr__(self, name, MeasuredFile.read(value))

    @property
    def files(self) -> dict[str, MeasuredFile]:
        """The measured files in use, by their fields' names."""
        return {name: value for name, value in vars(self).items() if isinstance(value, MeasuredFile)}

    def check_users(self, users: int) -> None:
        self._check_counts(("cfo", "power_db"), users, "a user")

    def _check_counts(self, names: Iterable[str], count: int, each: str) -> None:
        for name in names:
            if (values := getattr(self, name)) is not None and len(values) != count:
                raise SettingsError(
                    f"The channel's {name} needs {count} values, one {each}, not {len(values)}."
                )

    def identity(self) -> dict[str, Any]:
        """The fields as files record them. Later ones appear only when set, so that older sweeps resume."""
        stated = {
            each.name: getattr(self, each.name)
            for place, each in enumerate(fields(self))
            if place < _ALWAYS_STATED or getattr(self, each.name) != each.default
        }
        for name, file in self.files.items():
            stated |= {name: file.path.name, f"{name}_sha256": file.sha256}
        return stated


def check_levels(levels: Iterable[float]) -> None:
    for level in levels:
        if not -100 <= level <= 200:
            raise SettingsError(f"Eb/N0 must be from -100 to 200 dB, not {level}.")

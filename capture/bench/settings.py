"""What a bench file says: the radios, the air format, and what to record."""

import difflib
import functools
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ...datasets.storage.tables import MAX_FRAMES
from ...waveform.air_format import MAX_USERS, AirFormat
from ...waveform.beacon import BEACON_LENGTH
from .quantities import AnyCase, Count, Decibels, Hertz, Number, OneOrMany, Ppm, Rate, Seconds, any_case

MIN_LEVEL_DB = -50.0  # below it the converter's steps start to show
MIN_PAYLOAD_BLOCKS = 32  # to measure a level from
MAX_LEVELS = 1000
_SLOWEST_TUNE = 0.2  # seconds, on an XCVR2450; the driver stalls every thread meanwhile
_SHORTEST_REST = 0.06  # seconds from the end of a frame to the next trigger

_air_format = functools.lru_cache(maxsize=16)(AirFormat)  # it is asked for many times a frame

Frequency = Annotated[Hertz, Field(ge=1e6, le=1e11)]
Gain = Annotated[Decibels, Field(ge=-100, le=200)]
FaultKind = Literal[
    "overflow",
    "timeout",
    "late_command",
    "short_read",
    "sequence_gap",
    "bad_packet",
    "tx_underflow",
    "tx_late",
    "tx_sequence_error",
    "missed_beacon",
    "lo_unlocked",
    "reference_unlocked",
    "no_pps",
    "coerced_rate",
    "clipping",
    "vanish",
]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True, str_max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        spelled: dict[str, Any] = {}
        for key, value in table.items():
            name = any_case(str(key))
            if name in spelled:
                raise ValueError(f"`{name}` is given twice. Keep one")
            if name not in cls.model_fields:
                raise ValueError(f"`{key[:80]}` is not a key. {cls._nearest(name[:80])}")
            spelled[name] = value
        return spelled

    @classmethod
    def _nearest(cls, name: str) -> str:
        homes = [place for place, table in _PLACES.items() if name in table.model_fields]
        keys = list(cls.model_fields)
        if homes and name.removesuffix("s") not in keys:
            return f"It belongs {' or '.join(homes)}"
        close = difflib.get_close_matches(name, keys, 1) or [key for key in keys if name in key]
        return f"Did you mean `{close[0]}`?" if close else f"The keys here are {', '.join(keys)}"


class FormatSettings(_Table):
    users: Count | None = None
    info_bits: Count = 2400
    spread: Count | None = None
    seed: Count = 0


class RadioSettings(_Table):
    args: str = ""
    rx_gain: Gain | None = None
    tx_gain: Gain | None = None
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    subdev: str | None = None


class UserSettings(RadioSettings):
    remote: bool = False
    level: Annotated[Decibels, Field(ge=MIN_LEVEL_DB, le=0)] = -20.0
    advance: Annotated[Count, Field(ge=-200, le=200)] = 0


class FaultSettings(_Table):
    kind: Annotated[FaultKind, AnyCase]
    user: Annotated[Count, Field(ge=0)] | None = None
    frame: Annotated[Count, Field(ge=0)] | None = None
    frames: Annotated[Count, Field(ge=1)] = 1


class VirtualSettings(_Table):
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    channel: Annotated[Literal["flat", "multipath", "fading"], AnyCase] = "multipath"
    ppm: Annotated[tuple[Annotated[Ppm, Field(ge=-100, le=100)], ...], OneOrMany] | None = None
    path_loss: Annotated[tuple[Annotated[Decibels, Field(ge=0, le=300)], ...], OneOrMany] | None = None
    phase_noise: Annotated[Number, Field(ge=0, le=1)] = 0.0
    droop: Annotated[Decibels, Field(ge=0, le=15)] = 0.0
    fault: Annotated[tuple[FaultSettings, ...], OneOrMany, Field(max_length=1000)] = ()


class Bench(_Table):
    """A bench file's contents, in Hz, seconds and dB. docs/bench-files.md describes each key."""

    rate: Annotated[Rate, Field(ge=1e5, le=2e8)] = 4e6
    frequency: Frequency
    beacon_frequency: Frequency | None = None
    lo_offset: Annotated[Hertz, Field(ge=-1e8, le=1e8)] = 0.0
    trigger: Annotated[Literal["beacon", "pps"], AnyCase] = "beacon"
    ebn0: Annotated[
        tuple[Annotated[Decibels, Field(ge=-10, le=100)], ...], OneOrMany, Field(max_length=MAX_LEVELS)
    ] = ()
    frames: Annotated[Count, Field(ge=1)] = 100
    delay: Annotated[Seconds, Field(gt=0, le=30)] | None = None
    period: Annotated[Seconds, Field(gt=0, le=60)] | None = None
    wait: Annotated[Seconds, Field(ge=0, le=86400)] = 30.0
    format: FormatSettings = FormatSettings.model_construct()
    base: RadioSettings
    user: Annotated[tuple[UserSettings, ...], OneOrMany, Field(min_length=1, max_length=MAX_USERS)]
    virtual: VirtualSettings | None = None
    lead: Annotated[Seconds, Field(ge=0, le=0.1)] = 600e-6
    settle: Annotated[Seconds, Field(ge=0, le=1)] = 0.01

    @property
    def air_format(self) -> AirFormat:
        return _air_format(len(self.user), self.format.info_bits, self.format.spread, self.format.seed)

    @property
    def planned_frames(self) -> int:
        return self.frames * max(1, len(self.ebn0))

    @property
    def retunes(self) -> bool:
        """Whether radios move between two frequencies for every trigger."""
        return self.trigger == "beacon" and self.beacon_frequency not in (None, self.frequency)

    @property
    def frame_seconds(self) -> float:
        return self.air_format.frame_length / self.rate

    @property
    def delay_seconds(self) -> float:
        """From a trigger to the users' bursts."""
        spare = max(0.04, 0.03 + self._warm_up_seconds)
        return self.delay or _round_up(spare + BEACON_LENGTH / self.rate + self._busy_seconds)

    @property
    def period_seconds(self) -> float:
        """From one trigger to the next."""
        rest = max(0.1, 0.09 + self._warm_up_seconds)
        return self.period or _round_up(self.delay_seconds + self.frame_seconds + rest + self._busy_seconds)

    @property
    def _warm_up_seconds(self) -> float:
        """How long before a burst or a window its radio is set going."""
        return max(self.lead, self.settle)

    @property
    def _busy_seconds(self) -> float:
        """Time allowed for the computer to work on every user's frame, and to tune every radio once."""
        users = len(self.user)
        return users * self.air_format.frame_length / 4e6 + self.retunes * (users + 1) * _SLOWEST_TUNE

    def radio(self, user: int | None) -> RadioSettings:
        """A user's settings, or for None the base station's."""
        return self.base if user is None else self.user[user]

    @property
    def local_users(self) -> list[int]:
        return [index for index, user in enumerate(self.user) if not user.remote]

    @model_validator(mode="after")
    def _check_plan(self) -> Self:
        if self.format.users not in (None, len(self.user)):
            raise ValueError(
                f"[format] has {self.format.users} users, but there are {len(self.user)} [[user]] tables. "
                "Give each user one"
            )
        if self.air_format.payload_blocks < MIN_PAYLOAD_BLOCKS:
            raise ValueError(
                f"levels cannot be measured from frames so short. Make info_bits times spread at least "
                f"{16 * MIN_PAYLOAD_BLOCKS}"
            )
        if len(set(self.ebn0)) < len(self.ebn0):
            raise ValueError("`ebn0` lists a level twice. List it once, and raise `frames` for more")
        if self.planned_frames > MAX_FRAMES:
            raise ValueError(f"a capture holds up to {MAX_FRAMES:,} frames. Ask for fewer `frames` or levels")
        if self.trigger == "pps" and len(self.local_users) < len(self.user):
            raise ValueError("a remote user has no link but the air, so it needs the beacon trigger")
        return self

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        shortest_delay = _round_up(BEACON_LENGTH / self.rate + 0.005)
        if self.delay_seconds < shortest_delay:
            raise ValueError(f"`delay` must be at least {shortest_delay} s at this rate")
        shortest_delay = _round_up(BEACON_LENGTH / self.rate + self._warm_up_seconds)
        if self.delay_seconds < shortest_delay and self._warm_up_seconds > 0.01:
            raise ValueError(f"`delay` must be at least {shortest_delay} s, to hold `lead` and `settle`")
        shortest_period = _round_up(self.delay_seconds + self.frame_seconds + _SHORTEST_REST)
        if self.period_seconds < shortest_period:
            raise ValueError(f"`period` must be at least {shortest_period} s, to hold the delay and a frame")
        return self

    @model_validator(mode="after")
    def _check_virtual(self) -> Self:
        if self.virtual is None:
            return self
        users = len(self.user)
        if self.virtual.ppm is not None and len(self.virtual.ppm) != users + 1:
            raise ValueError(f"[virtual] ppm needs {users + 1} values: the base station's, then each user's")
        if self.virtual.path_loss is not None and len(self.virtual.path_loss) != users:
            raise ValueError(f"[virtual] path_loss needs {users} values, one a user")
        for fault in self.virtual.fault:
            if fault.user is not None:
                self.air_format.check_user(fault.user)
        return self


def radio_name(user: int | None) -> str:
    return "the base station" if user is None else f"user {user}"


def _round_up(seconds: float) -> float:
    return math.ceil(round(seconds * 100, 6)) / 100


_PLACES: dict[str, type[_Table]] = {
    "at the top, before the first [table]": Bench,
    "under [format]": FormatSettings,
    "under [base]": RadioSettings,
    "under [[user]]": UserSettings,
    "under [virtual]": VirtualSettings,
    "under [[virtual.fault]]": FaultSettings,
}

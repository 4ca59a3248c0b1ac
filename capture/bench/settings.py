"""What a bench file says: the radios, the air format, and what to record."""

import functools
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from ...datasets.storage.tables import MAX_FRAMES
from ...waveform.air_format import MAX_USERS, AirFormat
from ...waveform.beacon import BEACON_LENGTH
from ...waveform.channel.settings import MAX_ANTENNAS
from .quantities import AnyCase, Count, Decibels, Hertz, LevelRanges, OneOrMany, Rate, Seconds
from .tables import Table
from .virtual_settings import HabitSettings, ModelName, VirtualSettings

MIN_LEVEL_DB = -50.0  # below it the converter's steps start to show
MIN_PAYLOAD_BLOCKS = 32  # to measure a level from
MAX_LEVELS = 1000
NAMES_A_DEVICE = re.compile(r"(?:^|,)\s*(?:addr|mgmt_addr|serial|name|resource)\d*\s*=\s*[^\s,]")
_SLOWEST_TUNE = 0.2  # seconds, on an XCVR2450; the driver stalls every thread meanwhile
_SHORTEST_REST = 0.06  # seconds from the end of a frame to the next trigger

_cached_air_format = functools.lru_cache(maxsize=16)(AirFormat)  # it is asked for many times a frame

Frequency = Annotated[Hertz, Field(ge=1e6, le=1e11)]
Gain = Annotated[Decibels, Field(ge=-100, le=200)]
# One value for all receive channels, or a list with one for each. Messages leave the tags out.
_ONE_OR_EACH = Discriminator(lambda value: "<each>" if isinstance(value, list | tuple) else "<one>")
_Gains = Annotated[Annotated[Gain, Tag("<one>")] | Annotated[tuple[Gain, ...], Tag("<each>")], _ONE_OR_EACH]
_Ports = Annotated[Annotated[str, Tag("<one>")] | Annotated[tuple[str, ...], Tag("<each>")], _ONE_OR_EACH]


class FormatSettings(Table, place="under [format]"):
    users: Count | None = None
    info_bits: Count = 2400
    spread: Count | None = None
    seed: Count = 0
    modulation: str = "bpsk"

    @field_validator("modulation")
    @classmethod
    def _spell_modulation(cls, modulation: str) -> str:
        return AirFormat(1, 64, modulation=modulation).modulation


class RadioSettings(Table, place="under [base]"):
    args: str = ""
    rx_gain: _Gains | None = None
    tx_gain: Gain | None = None
    rx_antenna: _Ports | None = None
    tx_antenna: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    subdev: str | None = None
    channels: tuple[Annotated[Count, Field(ge=0, le=63)], ...] = (0,)
    model: Annotated[ModelName, AnyCase] | None = None
    habits: HabitSettings | None = None

    @field_validator("channels", mode="before")
    @classmethod
    def _check_listed(cls, channels: Any) -> Any:
        if not isinstance(channels, list | tuple) or not 1 <= len(channels) <= MAX_ANTENNAS:
            raise ValueError(f"write a list of 1 to {MAX_ANTENNAS} channel numbers, such as [0, 1]")
        return channels

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise ValueError(f"`channels` lists a channel twice. Write {list(range(len(self.channels)))}")
        for key, values in (("rx_gain", self.rx_gain), ("rx_antenna", self.rx_antenna)):
            if isinstance(values, tuple) and len(values) != len(self.channels):
                raise ValueError(
                    f"`{key}` has {len(values)} values, but `channels` is {list(self.channels)}. Give one "
                    "value for all channels, or one for each"
                )
        return self


class UserSettings(RadioSettings, place="under [[user]]"):
    remote: bool = False
    level: Annotated[Decibels, Field(ge=MIN_LEVEL_DB, le=0)] = -20.0
    advance: Annotated[Count, Field(ge=-200, le=200)] = 0

    @model_validator(mode="after")
    def _check_one_channel(self) -> Self:
        if len(self.channels) > 1:
            raise ValueError(
                f"only the base station has several `channels`. Give this user [{self.channels[0]}], and "
                "list the rest under [base]"
            )
        return self


class Bench(Table, place="at the top, before the first [table]"):
    """A bench file's contents, in Hz, seconds and dB. docs/bench-files.md describes each key.

    >>> Bench(frequency="2.462 GHz", ebn0="4:2:8", base={}, user=[{}, {}], virtual={}).planned_frames
    300
    """

    rate: Annotated[Rate, Field(ge=1e5, le=2e8)] = 4e6
    frequency: Frequency
    beacon_frequency: Frequency | None = None
    lo_offset: Annotated[Hertz, Field(ge=-1e8, le=1e8)] = 0.0
    trigger: Annotated[Literal["beacon", "pps"], AnyCase] = "beacon"
    ebn0: Annotated[
        tuple[Annotated[Decibels, Field(ge=-10, le=100)], ...], LevelRanges, Field(max_length=MAX_LEVELS)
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
    model: Annotated[ModelName, AnyCase] | None = None

    @property
    def air_format(self) -> AirFormat:
        given = self.format
        return _cached_air_format(len(self.user), given.info_bits, given.spread, given.seed, given.modulation)

    @property
    def antennas(self) -> int:
        """The base station's receive channels."""
        return len(self.base.channels)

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
        """A user's settings, or for None the base station's. A virtual radio needs no name of its own."""
        radio = self.base if user is None else self.user[user]
        if self.virtual is None:
            return radio
        filled: dict[str, Any] = {"model": radio.model or self.virtual.model or self.model}
        if not NAMES_A_DEVICE.search(radio.args):
            filled["args"] = f"{radio.args},name={'base' if user is None else f'user{user}'}".lstrip(",")
        if self.model and not radio.model and filled["model"] != self.model:
            # The file was written for another radio, whose ports this one may not have.
            filled |= dict.fromkeys(["rx_antenna", "tx_antenna", "subdev"])
        return radio.model_copy(update=filled)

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
                f"{16 * MIN_PAYLOAD_BLOCKS * self.air_format.chips_per_symbol}"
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
        for key in ("antenna_gain", "antenna_noise"):
            if (values := getattr(self.virtual, key)) is not None and len(values) != self.antennas:
                raise ValueError(f"[virtual] {key} needs {self.antennas} values, one for each of `channels`")
        for fault in self.virtual.fault:
            if fault.user is not None:
                self.air_format.check_user(fault.user)
            if fault.channel not in (None, *(channels := self.radio(fault.user).channels)):
                raise ValueError(
                    f"a fault is on channel {fault.channel}, but {radio_name(fault.user)} uses "
                    f"{list(channels)}. Name one of those"
                )
        return self


def radio_name(user: int | None) -> str:
    return "the base station" if user is None else f"user {user}"


def _round_up(seconds: float) -> float:
    return math.ceil(round(seconds * 100, 6)) / 100

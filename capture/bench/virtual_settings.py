"""What a bench file says of its virtual radios and their air. docs/bench-files.md describes each key."""

from typing import Annotated, Literal

from pydantic import Field

from .quantities import AnyCase, Count, Decibels, Number, OneOrMany, Ppm, Rate, Seconds, off_means
from .tables import Table

OFF_DB = -300.0

ModelName = Literal["n210", "b210", "x310", "ideal"]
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
    "start_lost",
    "dead_antenna",
]
_Strength = Annotated[Decibels, Field(ge=OFF_DB, le=0), off_means(OFF_DB)]
_Duration = Annotated[Seconds, Field(ge=0, le=10), off_means(0)]
_SampleCount = Annotated[Number, Field(ge=0, le=1000), off_means(0)]
_EachAntenna = Annotated[tuple[Annotated[Decibels, Field(ge=-100, le=40)], ...], OneOrMany]


class HabitSettings(Table, place="within a radio's `habits`"):
    """Each replaces the model's own value."""

    late_stamp: _SampleCount | None = None
    start_up: _Duration | None = None
    dc_settling: _Duration | None = None
    dc_transient: _Strength | None = None
    leak: _Strength | None = None
    rx_image: _Strength | None = None
    tx_image: _Strength | None = None
    spur: Annotated[Decibels, Field(ge=OFF_DB, le=60), off_means(OFF_DB)] | None = None
    rx_delay: _SampleCount | None = None
    tx_delay: _SampleCount | None = None
    gpsdo: bool | None = None
    wired_ports: Annotated[tuple[str, ...], OneOrMany] | None = None


class TrafficSettings(Table, place="under [virtual]"):
    """As the options of `simulate` with these names, but in dB above a receiver's noise."""

    tone_db: Decibels | None = None
    tone_at: Annotated[tuple[Number, ...], OneOrMany, Field(max_length=64)] | None = None
    burst_db: Decibels | None = None
    burst_duty: Number | None = None
    burst_us: Annotated[tuple[Number, ...], OneOrMany] | None = None
    burst_kind: Annotated[str, AnyCase] | None = None
    burst_width: Number | None = None
    traffic: str | None = None
    traffic_rate: Rate | None = None
    interferer_db: Decibels | None = None


class FaultSettings(Table, place="under [[virtual.fault]]"):
    kind: Annotated[FaultKind, AnyCase]
    user: Annotated[Count, Field(ge=0)] | None = None
    frame: Annotated[Count, Field(ge=0)] | None = None
    frames: Annotated[Count, Field(ge=1)] = 1
    channel: Annotated[Count, Field(ge=0)] | None = None
    lasts: Annotated[Seconds, Field(gt=0, le=10)] = 300e-6


class VirtualSettings(TrafficSettings, HabitSettings, place="under [virtual]"):
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    channel: Annotated[Literal["flat", "multipath", "fading"], AnyCase] = "multipath"
    ppm: Annotated[tuple[Annotated[Ppm, Field(ge=-100, le=100)], ...], OneOrMany] | None = None
    path_loss: Annotated[tuple[Annotated[Decibels, Field(ge=0, le=300)], ...], OneOrMany] | None = None
    phase_noise: Annotated[Number, Field(ge=0, le=1)] = 0.0
    droop: Annotated[Decibels, Field(ge=0, le=15)] = 0.0
    fault: Annotated[tuple[FaultSettings, ...], OneOrMany, Field(max_length=1000)] = ()
    model: Annotated[ModelName, AnyCase] | None = None
    antenna_gain: _EachAntenna | None = None
    antenna_noise: _EachAntenna | None = None

"""The radios that the virtual bench can stand in for.

What a `RadioModel` holds was read in the source of UHD 4.9, or simulated from it. `Habits` are the sizes that
nobody knows, so a bench file can set each of them.
"""

import math
from dataclasses import dataclass, field, replace

from ..bench.settings import Bench
from ..bench.virtual_settings import OFF_DB, HabitSettings


@dataclass(frozen=True)
class Habits:
    """In the units of the keys in docs/bench-files.md. The defaults are a radio that has none."""

    late_stamp: float | None = None  # None: the model's own
    start_up: float = 0.0
    dc_settling: float = 0.0
    dc_transient: float = -20.0
    leak: float = OFF_DB
    rx_image: float = OFF_DB
    tx_image: float = OFF_DB
    spur: float = OFF_DB
    rx_delay: float = 0.0
    tx_delay: float = 0.0
    gpsdo: bool = True
    wired_ports: tuple[str, ...] | None = None  # None: all


@dataclass(frozen=True)
class Side:
    """The receive or the transmit side of a daughterboard."""

    ports: tuple[str, ...]
    first_port: str
    top_gain: float
    gain_step: float
    bandwidth: float
    usual_gain: float  # what a bench file that gives none runs with
    fixed_gain: float = 0.0  # beside what can be set


@dataclass(frozen=True)
class RadioModel:
    name: str
    board: str
    sides: dict[str, Side]
    subdevs: tuple[str, ...]  # one for each channel
    bands: tuple[tuple[float, float], ...]
    clock: float | None  # None: it follows the rate, unless the args fix it
    clock_range: tuple[float, float]
    decimations: tuple[int, ...]
    clock_sources: tuple[str, ...] = ("internal", "external", "gpsdo")
    time_sources: tuple[str, ...] = ("internal", "external", "gpsdo")  # it starts on the first
    sensors: tuple[str, ...] = ("ref_locked",)
    half_bands: int = 0  # how many half-band filters follow the CIC, and the taps of one side of each
    half_band_taps: tuple[int, ...] = ()  # none: no filters at all
    late_stamps: tuple[float, float] = (1.2, 1.2)  # in samples, at an odd and at an even decimation
    first_late_stamp: float | None = None
    packet: int = 363  # samples
    host_buffer: int | None = 1 << 19  # samples; None: `num_recv_frames` packets, shared by the channels
    dc_offset: float = 0.004
    has_max2829: bool = False  # one slow and coarse LO for both directions, which take turns
    has_ad9361: bool = False  # one LO for the channels of a direction, and limits on pairing them
    is_rfnoc: bool = False
    habits: Habits = field(default_factory=Habits)


_HALF_BAND_31 = (82359, -24706, 11953, -6107, 2959, -1271, 445, -107)
_HALF_BAND_47 = (83009, -26536, 14632, -9187, 5990, -3900, 2478, -1505, 855, -440, 194, -62)
_UP_TO_512 = (*range(1, 129), *range(130, 257, 2), *range(260, 513, 4))
_REAL_HABITS = Habits(rx_image=-26, tx_image=-50, leak=-50, spur=6, gpsdo=False)

_N210 = RadioModel(
    name="N210",
    board="XCVR2450",
    sides={
        "rx": Side(("J1", "J2"), "J1", 92.5, 0.5, 19e6, usual_gain=40),
        "tx": Side(("J1", "J2"), "J2", 35, 0.5, 24e6, usual_gain=20),
    },
    subdevs=("A:0",),
    bands=((2.4e9, 2.5e9), (4.9e9, 6e9)),
    clock=100e6,
    clock_range=(100e6, 100e6),
    decimations=_UP_TO_512[3:],  # gigabit Ethernet carries 25 MS/s at most
    clock_sources=("internal", "external", "mimo", "gpsdo"),
    time_sources=("none", "external", "_external_", "mimo", "gpsdo"),
    sensors=("mimo_locked", "ref_locked"),
    half_bands=2,
    half_band_taps=_HALF_BAND_31,
    late_stamps=(1.2, 2.1),
    has_max2829=True,
    habits=replace(_REAL_HABITS, start_up=200e-6, dc_settling=10e-3, rx_delay=5.3, tx_delay=5.6),
)
_B210 = RadioModel(
    name="B210",
    board="FE",
    sides={
        "rx": Side(("TX/RX", "RX2"), "RX2", 76, 1, 56e6, usual_gain=40),
        "tx": Side(("TX/RX",), "TX/RX", 89.75, 0.25, 56e6, usual_gain=60),
    },
    subdevs=("A:A", "A:B"),
    bands=((50e6, 6e9),),
    clock=None,
    clock_range=(220e3, 61.44e6),
    decimations=_UP_TO_512,
    time_sources=("internal", "none", "external", "gpsdo"),
    half_bands=2,
    half_band_taps=_HALF_BAND_47,
    late_stamps=(7.1, 7.1),
    first_late_stamp=41.9,
    packet=2040,
    host_buffer=None,
    has_ad9361=True,
    habits=replace(_REAL_HABITS, start_up=300e-6, dc_settling=5e-3, rx_delay=24.3, tx_delay=28.5),
)
_X310 = RadioModel(
    name="X310",
    board="UBX",
    sides={
        "rx": Side(("TX/RX", "RX2", "CAL"), "RX2", 37.5, 0.5, 160e6, usual_gain=20, fixed_gain=20),
        "tx": Side(("TX/RX", "CAL"), "TX/RX", 31.5, 0.5, 160e6, usual_gain=20),
    },
    subdevs=("A:0", "B:0"),
    bands=((10e6, 6e9),),
    clock=200e6,
    clock_range=(184.32e6, 200e6),
    decimations=tuple(sorted({cic << halves for cic in range(1, 256) for halves in range(3)})),
    half_bands=3,
    half_band_taps=_HALF_BAND_47,
    late_stamps=(1.1, 1.1),  # its source should stamp on time, but nobody has tried that
    packet=364,
    is_rfnoc=True,
    habits=replace(_REAL_HABITS, start_up=100e-6, dc_settling=5e-3, rx_delay=12.2, tx_delay=14.4),
)
_ANY_PORT = ("TX/RX", "RX2", "J1", "J2")
_IDEAL = RadioModel(
    name="Ideal",
    board="Ideal",
    sides={
        "rx": Side(_ANY_PORT, "TX/RX", 100, 0.25, 400e6, usual_gain=40),
        "tx": Side(_ANY_PORT, "TX/RX", 100, 0.25, 400e6, usual_gain=20),
    },
    subdevs=("A:0", "B:0", "A:1", "B:1", "A:A", "A:B", "B:A", "B:B"),
    bands=((1e6, 1e11),),
    clock=None,
    clock_range=(1e3, 4e9),
    decimations=_UP_TO_512,
    dc_offset=0.0,
)
MODELS: dict[str | None, RadioModel] = {
    "n210": _N210,
    "b210": _B210,
    "x310": _X310,
    "ideal": _IDEAL,
    None: replace(_N210, half_band_taps=(), habits=Habits()),  # an N210's controls, and a clean signal
}


def model_of(bench: Bench, user: int | None) -> RadioModel:
    """A radio's model, with the habits that the bench file gives it."""
    radio = bench.radio(user)
    model = MODELS[radio.model]
    for table in filter(None, (bench.virtual, radio.habits)):
        given = table.model_dump(include=set(HabitSettings.model_fields), exclude_none=True)
        model = replace(model, habits=replace(model.habits, **given))
    return model


def automatic_clock(rate: float, highest: float) -> float:
    """UHD's choice for a B2xx: the rate times the largest power of two that fits, but never twice it."""
    factor = 1 << int(math.log2(highest / rate))
    return rate if factor == 2 else rate * factor

"""Putting the radios' faults into words."""

from ...datasets.captures.records import FrameFlag
from ..bench.settings import radio_name
from ..triggers.trigger import Faults

_STREAM_REMEDY = "Check the network link and its buffer sizes, close other programs, or lower the rate."
_TIMING_REMEDY = "The computer is too slow for this schedule: raise `delay` and `period`."
_REMEDIES = {
    FrameFlag.CLIPPED: "Lower its rx_gain, or move away from whatever else is sending.",
    FrameFlag.LO_UNLOCKED: "Try another frequency or lo_offset.",
    FrameFlag.REFERENCE_UNLOCKED: "Check the 10 MHz cable.",
    FrameFlag.NO_PPS: "Check the PPS cable.",
    FrameFlag.LATE_COMMAND: _TIMING_REMEDY,
    FrameFlag.TX_LATE: _TIMING_REMEDY,
    FrameFlag.START_LOST: "Its transmitter has become slower to start: raise `lead`.",
    FrameFlag.MISSED_BEACON: (
        "Check the antennas, the base station's tx_gain and the user's rx_gain, and that `idmalab user` is "
        "running for a remote user."
    ),
}


def flag_names(flags: FrameFlag) -> str:
    return ", ".join(str(flag.name).lower() for flag in flags)


def explain_faults(faults: Faults, remedy: str | None = None) -> str:
    """Which radio reported what, and the remedy for the likeliest cause."""
    causes = "; ".join(f"{radio_name(user)}: {flag_names(flags)}" for user, flags in faults.items() if flags)
    remedies = (text for flag, text in _REMEDIES.items() if any(flag in flags for flags in faults.values()))
    return f"({causes}). {remedy or next(remedies, _STREAM_REMEDY)}"

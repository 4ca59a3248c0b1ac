"""The columns of a result file. docs/files.md is the contract."""

import enum
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Ints
from ..captures.layout import packed_bits_column, state_columns
from ..captures.records import CaptureHeader
from ..storage.tables import Columns, Rows, blank_rows, column

CAPTURE_GROUP = "capture"
BAND_GROUP = "frames/band"  # what the front end found, if it ever ran
CHOSEN_GROUP = "capture/chosen"  # which frames the rows are, unless they are all
CHOSEN_COLUMNS = {"index": column("<i8")}
ON_FAILURE_COLUMNS = ("far_cfo", "delay")  # measured only for frames that some receiver lost
MAX_RECEIVERS = 256
UNSCORED = -1  # in `bit_errors`, and in `codeword`, `present` and `iterations` when the receiver did not say


class Status(enum.IntEnum):
    """What became of one frame in one receiver. The values are stored.

    >>> Status(1).name
    'NOT_FOUND'
    """

    DECODED = 0
    NOT_FOUND = 1
    FAILED = 2  # the receiver raised, or returned nonsense
    SKIPPED = 3  # the frame is damaged or not finite, so no receiver saw it


@dataclass(frozen=True)
class ReceiverInfo:
    """What made a set of results.

    version: idmalab's, and a hash of the code that the receiver ran.
    told_truth: it was given the true channel. antennas: those that it used, when not all.
    front_end: tones and bursts were sought, and removed or turned down, before it ran.

    >>> ReceiverInfo("full-csi", {"K": 10}, "idmalab 0.1.0", told_truth=True).told_truth
    True
    """

    name: str
    settings: dict[str, Any]
    version: str
    told_truth: bool = False
    antennas: tuple[int, ...] | None = None
    front_end: bool = False


@dataclass(frozen=True)
class Entry:
    """A receiver in a file, whose first `done` rows are stored under `old_name`."""

    info: ReceiverInfo
    old_name: str | None = None
    done: int = 0


def current_name(name: str) -> str:
    """`joint@2` is an earlier version of `joint`."""
    return re.sub(r"@\d+$", "", name)


def never_worked(status: Ints) -> bool:
    """Whether a receiver failed on every frame that it did not pass over."""
    return bool((status == Status.FAILED).any() and not (status == Status.DECODED).any())


def stored_receiver(
    name: str,
    settings: dict[str, Any],
    version: str,
    told_truth: bool | None = None,
    antennas: Iterable[int] | None = None,
    front_end: bool | None = None,
) -> ReceiverInfo:
    """From what a result file or a sweep holds. The first ones do not say who was told the truth."""
    if told_truth is None:
        by_name = re.split("[:@]", name)[0] in ("full-csi", "joint-true-channel")
        by_settings = "," not in version and settings.keys() == {"K", "Z", "early_stop", "noise_estimate"}
        told_truth = by_name or by_settings  # only full-csi had just these, whatever the user called it
    used = None if antennas is None else tuple(map(int, antennas))
    return ReceiverInfo(name, settings, version, bool(told_truth), used, bool(front_end))


def receiver_group(index: int) -> str:
    return f"receivers/{index}"


def frame_columns(air_format: AirFormat) -> Columns:
    """What is the same for every receiver."""
    return {
        "trigger": column("<i8"),
        "ebn0_db": column("<f8"),
        "measured_ebn0_db": column("<f8", air_format.users),
        "flags": column("<u4"),
        "has_bits": column("u1"),
        "transmitted": column("u1", air_format.users),
        "search_seconds": column("<f4"),
    }


def band_columns(air_format: AirFormat) -> Columns:
    """What the front end found, which is also the same for every receiver."""
    users = air_format.users
    return {
        "hit": column("i1"),
        "preambles_hit": column("i1", users),
        "interferer": column("i1"),
        "bursts": column("<i4"),
        "tones": column("<i4"),
        "burst_share": column("<f4"),
        "found": column("i1"),
        "search_cfo": column("<f4", users),
        **dict.fromkeys(ON_FAILURE_COLUMNS, column("<f4", users)),
    }


def blank_band(air_format: AirFormat, count: int) -> Rows:
    """The rows of frames that the front end has not examined."""
    rows = blank_rows(band_columns(air_format), count)
    for values in rows.values():
        if values.dtype.kind == "i":
            values.fill(UNSCORED)
    return rows


def receiver_table(header: CaptureHeader, info: ReceiverInfo) -> Columns:
    return receiver_columns(header.air_format, len(info.antennas or range(header.antennas)))


def receiver_columns(air_format: AirFormat, antennas: int = 1) -> Columns:
    """`antennas`: how many the receiver used."""
    users, estimate = air_format.users, state_columns(air_format, "<f4", "<c8", antennas)
    return {
        "status": column("u1"),
        "failure": column("S160"),
        "seconds": column("<f4"),
        "bits": packed_bits_column(air_format),
        "bit_errors": column("<i4", users),
        "codeword": column("i1", users),
        "present": column("i1", users),
        "iterations": column("<i4", users),
        "cfo_squared_error": column("<f8", users),
        "channel_squared_error": column("<f8", users),
        "phase_squared_error": column("<f8", users),
        **{f"estimate/{name}": dtype for name, dtype in estimate.items()},
    }

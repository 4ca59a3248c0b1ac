"""The rate, centre and time that a file's name, or its named values, state."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from ...captures.records import UNKNOWN
from ...exporting.sigmf_fields import parse_time
from .sources import Recording, Segment

_DAY, _CLOCK = r"(?P<day>\d{8})", r"(?P<clock>\d{6})"
_NAMES = (
    rf"_{_DAY}_{_CLOCK}_(?P<centre>\d+)_(?P<rate>\d+)_(?P<type>fc)\.",  # gqrx, in UTC
    rf"_{_DAY}_{_CLOCK}Z_(?P<centre>\d+)(?P<unit>k?)Hz",  # SDR#, HDSDR and SDRuno
    r"_\d{8}_\d{6}_(?P<centre>\d+)(?P<unit>k?)Hz",  # the same in local time, of unknown zone
    r"_(?P<rate>\d+)SPS_(?P<centre>\d+)Hz\.",  # SatDump
    r"[_.](?P<day>\d{4}-\d\d-\d\d)T(?P<clock>\d\d_\d\d_\d\d)_(?P<ms>\d{3})\.",  # SDRangel, in UTC
)
# Without case, spaces and underscores. Keysight and Tektronix write XDelta, Rohde & Schwarz Ch1_Clock_Hz.
_RATE = r"fs|(rx)?(samp|sample|sampling)(rate|freq|frequency)|rxrate|samplespersecond|ch1clock"
_CENTRE = r"fc|(center|centre|carrier)(freq|frequency)|inputcenter|rxfreq|ch1cfrequency"
_TIME = r"(start)?(time|timestamp|datetime)(utc)?(string)?|utc"
_YEAR_2000, _YEAR_2100 = 946_684_800, 4_102_444_800


class Stated(NamedTuple):
    rate: float = math.nan
    centre: float = math.nan
    utc_ns: int = UNKNOWN
    sample_type: str | None = None

    def fill(self, recording: Recording) -> Recording:
        """The recording, with these where it has none of its own."""
        first, *later = recording.segments or (Segment(0),)
        if first.utc_ns == UNKNOWN and self.utc_ns != UNKNOWN:
            recording = replace(recording, segments=(replace(first, utc_ns=self.utc_ns), *later))
        rate, centre = recording.sample_rate, recording.centre_frequency
        return replace(
            recording,
            sample_rate=hertz(self.rate) if math.isnan(rate) else rate,
            centre_frequency=hertz(self.centre) if math.isnan(centre) else centre,
        )


def hertz(value: float) -> float:
    """NaN for what writers leave in a field that they do not know."""
    return float(value) if 0 < value <= 1e12 else math.nan


def epoch_ns(count: float) -> int:
    """Seconds since 1970, or their thousandths, millionths or billionths, as nanoseconds. Else UNKNOWN."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if _YEAR_2000 <= count / per_second < _YEAR_2100:
            return int(Decimal(str(count)) * 10**9 / per_second)
    return UNKNOWN


def in_name(name: str) -> Stated:
    found = next((match for pattern in _NAMES if (match := re.search(pattern, name, re.IGNORECASE))), None)
    part = found.groupdict() if found else {}
    moment = f"{part.get('day', '').replace('-', '')}T{part.get('clock', '').replace('_', '')}"
    return Stated(
        float(part.get("rate", "nan")),
        float(part.get("centre", "nan")) * (1000 if part.get("unit") else 1),
        parse_time(f"{moment}.{part.get('ms', '0')}"),
        "cf32" if "type" in part else None,
    )


def in_values(values: Iterable[tuple[str, float | str]]) -> Stated:
    """The first of each kind counts."""
    named: dict[str, float | str] = {}
    for name, value in values:
        named.setdefault(re.sub(r"[\W_]|hz\W*$", "", name.lower()), value)

    def number(pattern: str) -> float:
        numbers = (value for name, value in named.items() if re.fullmatch(pattern, name))
        return next((hertz(value) for value in numbers if not isinstance(value, str)), math.nan)

    rate, centre = number(_RATE), number(_CENTRE)
    if math.isnan(centre) and "samplingfrequency" in named:  # Tektronix's text
        centre = number("frequency")
    times = (_utc_ns(name, value) for name, value in named.items() if re.fullmatch(_TIME, name))
    return Stated(
        float(f"{1 / number('xdelta'):.12g}") if math.isnan(rate) else rate,
        centre,
        next((time for time in times if time != UNKNOWN), UNKNOWN),
    )


def _utc_ns(name: str, value: float | str) -> int:
    if not isinstance(value, str):
        return epoch_ns(value)
    has_zone = "utc" in name or re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", value.strip())
    return parse_time(value.strip()) if has_zone else UNKNOWN

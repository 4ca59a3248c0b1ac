"""Values as people type them: `4e6`, `"4 MS/s"`, `"2.462 GHz"`, `"20 dB"`, `"PPS"`."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ...waveform.ranges import number_list

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(\S*)")
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}
_SECONDS = {"min": "60", "s": "1", "ms": "1e-3", "us": "1e-6", "\N{GREEK SMALL LETTER MU}s": "1e-6"}


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip().lower()


def _quantity(units: Mapping[str, str], example: str) -> BeforeValidator:
    def parse(value: Any) -> Any:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return value
        text = _normalised(str(value))
        match = _NUMBER_AND_UNIT.fullmatch(text) if isinstance(value, str) else None
        if match is None or (match[2] and match[2] not in units):
            commas = ", with a decimal point and no commas" if re.search(r"\d,\d", text) else ""
            raise ValueError(f"write it like {example}{commas}")
        return float(Decimal(match[1]) * Decimal(units.get(match[2], "1")))

    return BeforeValidator(parse)


def _prefixed(*units: str) -> dict[str, str]:
    return {prefix + unit: factor for prefix, factor in _PREFIXES.items() for unit in units}


def any_case(value: Any) -> Any:
    """A key or a choice in the one spelling that the code knows."""
    return re.sub(r"[-\s]", "_", _normalised(value)) if isinstance(value, str) else value


def off_means(number: float) -> BeforeValidator:
    return BeforeValidator(lambda value: number if value is False or any_case(value) == "off" else value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _with_ranges(value: Any) -> list[Any]:
    """A list in which `"4:2:8"` or `"4:2:8,15 dB"` stands for its numbers, as in the commands."""
    numbers: list[Any] = []
    for item in _listed(value):
        is_range = isinstance(item, str) and ":" in item
        numbers += number_list(_normalised(item).removesuffix("db"), "`ebn0`") if is_range else [item]
    return numbers


_FINITE = Field(allow_inf_nan=False)
Hertz = Annotated[float, _FINITE, _quantity(_prefixed("", "hz"), '"2.462 GHz" or 2.462e9')]
Rate = Annotated[float, _FINITE, _quantity(_prefixed("", "hz", "s/s", "sps", "sa/s"), '"4 MS/s" or 4e6')]
Seconds = Annotated[float, _FINITE, _quantity(_SECONDS, '"50 ms" or 0.05')]
Decibels = Annotated[float, _FINITE, _quantity({"db": "1"}, '20 or "20 dB"')]
Ppm = Annotated[float, _FINITE, _quantity({"ppm": "1"}, '2.5 or "2.5 ppm"')]
Number = Annotated[float, _FINITE, _quantity({}, "0.05")]
Count = Annotated[int, _quantity({}, "100")]
AnyCase = BeforeValidator(any_case)
OneOrMany = BeforeValidator(_listed)
LevelRanges = BeforeValidator(_with_ranges)

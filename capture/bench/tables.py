"""What all tables of a bench file have in common."""

import difflib
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from .quantities import any_case

_PLACES: dict[str, type["Table"]] = {}  # by where each stands in the file


class Table(BaseModel):
    """A table of a bench file. Its keys may be in any case, and a wrong one is answered with the nearest."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True, str_max_length=1000)

    def __init_subclass__(cls, place: str, **options: Any):
        super().__init_subclass__(**options)
        _PLACES[place] = cls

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
        if name == "antennas":
            return "List the receive channels under [base], as in channels = [0, 1]"
        homes = [place for place, table in sorted(_PLACES.items()) if name in table.model_fields]
        keys = list(cls.model_fields)
        if homes and name.removesuffix("s") not in keys:
            return f"It belongs {' or '.join(homes)}"
        close = difflib.get_close_matches(name, keys, 1) or [key for key in keys if name in key]
        return f"Did you mean `{close[0]}`?" if close else f"The keys here are {', '.join(keys)}"

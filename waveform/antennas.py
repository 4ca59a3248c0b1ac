"""The antenna axis. Public values lead with it when there are several antennas, and lack it for one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import SettingsError

# A number with one antenna, else an array. `Any` spares code for one antenna from narrowing the type.
RealPerAntenna = float | Any
ComplexPerAntenna = complex | Any


def check_antennas(chosen: Sequence[int], count: int) -> list[int]:
    chosen = list(chosen)
    if not chosen or len(set(chosen)) < len(chosen) or not all(0 <= each < count for each in chosen):
        there = "is only antenna 0" if count == 1 else f"are antennas 0 to {count - 1}"
        raise SettingsError(f"Cannot choose antennas {chosen}: there {there}, each to be named at most once.")
    return chosen


def pick_antennas(holder: object, chosen: Sequence[int], count: int, **dimensions: int) -> dict[str, Any]:
    """Attributes of `holder` for the chosen antennas. A keyword gives one's dimensions without the axis."""
    chosen, picked = check_antennas(chosen, count), {}
    for name, own in dimensions.items():
        values = np.asarray(getattr(holder, name))
        if values.ndim == own:
            values = np.broadcast_to(values, (count, *values.shape))
        values = values[chosen]
        picked[name] = values if len(chosen) > 1 else values[0] if own else values.item()
    return picked

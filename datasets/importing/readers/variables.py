"""Which of a file's named arrays is the recording."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError, SettingsError
from .arrays import PART_NAMES, StoredArray, array_recording, stacked
from .interface import Request
from .sources import Recording
from .stated import Stated, in_values

MOST_VARIABLES = 100_000
DEEPEST = 16  # structs, cells or groups within one another
LONGEST_TEXT = 256
_SHORTEST_SIGNAL = 240
_NESTING = r"[./@{(]"

Variables = Iterator[tuple[str, StoredArray | str]]
_Arrays = dict[str, StoredArray]


def number_variable(value: float) -> StoredArray:
    return StoredArray((), False, np.dtype(float), False, lambda first, last: np.array([value]), 1)


def chosen_recording(variables: dict[str, StoredArray | str], request: Request) -> Recording:
    if len(variables) > MOST_VARIABLES:
        raise DataError(
            f"{request.path} has over {MOST_VARIABLES:,} variables. Save the samples as one array."
        )
    arrays = {name: each for name, each in variables.items() if isinstance(each, StoredArray)}
    long = {name: each for name, each in arrays.items() if math.prod(each.shape) >= _SHORTEST_SIGNAL}
    signals = {**long, **_separate_parts(long)}
    wanted = request.variable and request.variable.lstrip("/").replace(", ", ",")
    name = _only_signal(signals, request) if wanted is None else wanted
    array = signals.get(name) or arrays.get(name) or _stacks(signals).get(name)
    if array is None and len(parts := name.split(",")) == 2 and set(parts) <= set(arrays):
        array = _complex(arrays[parts[0]], arrays[parts[1]])
    if array is None:
        raise _question(f"has no numeric variable {name}", _candidates(signals, request), request)
    others = [other for other in long if other not in name.split(",") and ":" not in name]
    unused = f"; {', '.join(others[:10])} {'is' if len(others) == 1 else 'are'} not used" if others else ""
    request.workspace.notes.append(f"The samples are the variable {name} of {request.path}{unused}.")
    recording = array_recording(array, f"{name} in {request.path}", request)
    return replace(_stated(variables, name).fill(recording), details={"variable": name})


def _only_signal(signals: _Arrays, request: Request) -> str:
    candidates = _candidates(signals, request)
    if len(candidates) != 1:
        raise _question("holds several signals", candidates, request)
    return next(iter(candidates))


def _question(problem: str, candidates: _Arrays, request: Request) -> DataError | SettingsError:
    if not candidates:
        return DataError(
            f"{request.path} has no numeric array long enough for a frame; objects and tables are not "
            "searched. Save the samples as a plain array."
        )
    names = [*_stacks(candidates), *candidates][:20]
    shown = (name if re.fullmatch(r"[\w./,]+", name) else f"'{name}'" for name in names)
    return SettingsError(f"{request.path} {problem}. Pass --variable with one of: {', '.join(shown)}.")


def _candidates(signals: _Arrays, request: Request) -> _Arrays:
    """Whatever has I and Q and room for a frame. If nothing has, the best that there is."""
    paired = {name: each for name, each in signals.items() if each.is_complex or _could_be_pairs(each)}
    enough = {
        name
        for name, each in paired.items()
        if math.prod(each.shape) >= request.frame_length * (1 if each.is_complex else 2)
    }
    # Between complex variables in plain sight the user chooses, since the frame's length may be misstated.
    plain = {
        name for name, each in paired.items() if each.is_complex and not re.search(f"{_NESTING}|,", name)
    }
    enough |= plain if len(plain) > 1 else set()
    return {name: each for name, each in paired.items() if name in enough} or paired or signals


def _could_be_pairs(array: StoredArray) -> bool:
    """A table of bits or signs is no recording."""
    if not array.has_pairs:
        return False
    middle = array.stored // 2
    values = array.read(max(middle - 2048, 0), min(middle + 2048, array.stored))
    return len(np.unique(values)) != 2


def _separate_parts(arrays: _Arrays) -> _Arrays:
    """Real arrays named such as I and Q, `rx_re` and `rx_im` or `dataI` and `dataQ`, as `I,Q`."""
    by_lower_name = {name.lower(): name for name in arrays}
    found = {}
    for lower, name in by_lower_name.items():
        for real, imaginary in [*PART_NAMES.items(), ("real", "imaginary")]:
            for match in re.finditer(real, lower):
                other = by_lower_name.get(lower[: match.start()] + imaginary + lower[match.end() :])
                if other and (array := _complex(arrays[name], arrays[other])):
                    found[f"{name},{other}"] = array
    return found


def _complex(real: StoredArray, imaginary: StoredArray) -> StoredArray | None:
    same_order = real.column_major == imaginary.column_major or len(real.axes) < 2
    if real.is_complex or imaginary.is_complex or real.axes != imaginary.axes or not same_order:
        return None

    def read(first: int, last: int) -> NDArray[Any]:
        return np.stack([real.read(first, last), imaginary.read(first, last)], axis=1)

    component, stored = (
        np.result_type(real.component, imaginary.component),
        min(real.stored, imaginary.stored),
    )
    return replace(real, component=component, is_complex=True, read=read, stored=stored)


def _stacks(signals: _Arrays) -> _Arrays:
    """All the elements of a cell or a struct array, as `c{:}` or `run(:).rx`."""
    groups = defaultdict(list)
    for name, array in signals.items():
        groups[re.sub(r"(?<=[{(])\d+(?=[})])", ":", name)].append(array)
    return {name: stack for name, each in groups.items() if len(each) > 1 and (stack := stacked(each))}


def _stated(variables: dict[str, StoredArray | str], chosen: str) -> Stated:
    """Values nearest to the samples come first. Those beside another signal describe that one."""

    def scope(name: str) -> str:
        return re.sub(r"[^./@]*$", "", name).rstrip("./@")

    own = re.sub(":", "1", chosen.split(",")[0])
    long = (
        name
        for name, each in variables.items()
        if not isinstance(each, str) and each.stored >= _SHORTEST_SIGNAL
    )
    foreign = {each for name in long for each in (name, scope(name))} - {own, scope(own), ""}
    values: list[tuple[str, float | str]] = []
    for name in sorted(variables, key=lambda name: (not own.startswith(scope(name)), -len(scope(name)))):
        value, leaf = variables[name], re.split(r"[./@]", name)[-1]
        if scope(name) in foreign:
            continue
        if isinstance(value, str):
            values.append((leaf, value))
        elif value.stored == math.prod(value.shape) == 1 and not value.is_complex:
            values.append((leaf, float(value.read(0, 1)[0])))
    return in_values(values)

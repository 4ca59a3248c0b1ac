"""Stored arrays of any shape and type, as recordings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError, SettingsError
from .interface import Request
from .sample_types import component_type, type_name
from .sources import Reader, Recording, Source, read_across

# What the two parts of a sample are called, in lower case.
PART_NAMES = {"i": "q", "r": "i", "re": "im", "real": "imag", "inphase": "quadrature"}


@dataclass(frozen=True)
class StoredArray:
    """`read(first, last)` gives elements in the order stored, shape (n, 2) if complex and (n,) if not.

    stored: how many elements the file really holds.
    """

    shape: tuple[int, ...]
    column_major: bool
    component: np.dtype[Any]
    is_complex: bool
    read: Reader
    stored: int

    @property
    def axes(self) -> list[int]:
        return [size for size in self.shape if size != 1]

    @property
    def has_pairs(self) -> bool:
        """Whether it is real, with a first or last axis that could be I and Q."""
        return not self.is_complex and len(self.axes) > 1 and 2 in (self.axes[0], self.axes[-1])


def _part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = ((names[i], names[q]) for i, q in PART_NAMES.items() if set(names) == {i, q})
    return next(pairs, None)


def component_of(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """The type of a real number, or of each part of a complex one or of a record of I and Q."""
    if fields := _part_fields(dtype):
        dtype = dtype[fields[0]] if dtype[fields[0]] == dtype[fields[1]] else dtype
    elif dtype.kind == "c":
        dtype = np.empty(0, dtype).real.dtype
    return dtype if dtype.kind in "iuf" else None


def to_pairs(values: NDArray[Any]) -> NDArray[Any]:
    """Complex numbers or records of I and Q gain a last axis for the two. Real numbers stay."""
    if fields := _part_fields(values.dtype):
        return np.stack([values[field] for field in fields], axis=-1)
    if values.dtype.kind == "c":
        return np.ascontiguousarray(values).view(values.real.dtype).reshape(*values.shape, 2)
    return values


def stacked(arrays: Sequence[StoredArray]) -> StoredArray | None:
    """Like arrays along a new first axis, or vectors of several lengths as one. None if they are unlike."""
    first, sizes = arrays[0], [each.stored for each in arrays]
    kinds = {(each.component, each.is_complex, len(each.axes)) for each in arrays}
    is_vector, is_even = len(first.axes) == 1, all(each.axes == first.axes for each in arrays)
    if len(kinds) > 1 or not (is_vector or (is_even and not any(each.column_major for each in arrays))):
        return None
    read = read_across(list(accumulate(sizes)), lambda piece, *span: arrays[piece].read(*span))
    shape = (len(arrays), *first.axes) if is_even else (sum(each.axes[0] for each in arrays),)
    return replace(first, shape=shape, column_major=False, read=read, stored=sum(sizes))


def array_recording(array: StoredArray, name: str, request: Request) -> Recording:
    """With --dtype, a real vector is taken as I, Q, I, Q."""
    if array.stored < (size := math.prod(array.shape)):
        request.workspace.warn(f"{name} was cut: it holds {array.stored:,} of its {size:,} values.")
    own = type_name(array.component)
    is_pairable = not array.is_complex and len(array.axes) == 1 and component_type(own) is not None
    if not (array.is_complex or array.has_pairs or (is_pairable and request.declared is not None)):
        raise DataError(
            f"{name} is real-valued ({array.component.name}, shape {array.shape}), and import needs I and Q. "
            "Save complex samples, or pairs of shape (n, 2)."
            + (f" If I and Q alternate in it, pass --dtype {own}." if is_pairable else "")
        )
    if request.declared is not None and request.declared != array.component:
        raise SettingsError(
            f"{name} holds {array.component.name} values, which contradicts --dtype "
            f"{type_name(request.declared)}. "
            + (f"Pass --dtype {own}." if is_pairable else "Leave --dtype out.")
        )
    if is_pairable:
        request.leave_out(size % 2 * array.component.itemsize, "after the last pair of I and Q")
        array = replace(array, shape=(size // 2, 2), column_major=False)
    if array.is_complex:
        source, shape = Source(array.stored, array.component, array.read), array.shape
    else:
        source, shape = _paired(array)
    if sum(size != 1 for size in shape) > 3:
        raise DataError(f"{name} has the shape {array.shape}. Save it as (windows, antennas, samples).")
    return Recording(source, shape=() if 0 in shape else shape, column_major=array.column_major)


def _paired(array: StoredArray) -> tuple[Source, tuple[int, ...]]:
    """A real array whose first or last axis is I and Q, and its shape without that axis."""
    axes = array.axes if len(array.axes) > 1 else array.shape
    is_last, half = axes[-1] == 2, math.prod(axes) // 2

    def adjacent(first: int, last: int) -> NDArray[Any]:
        return array.read(2 * first, 2 * last).reshape(-1, 2)

    def planes(first: int, last: int) -> NDArray[Any]:
        return np.stack([array.read(first, last), array.read(half + first, half + last)], axis=1)

    if is_last != array.column_major:
        source = Source(array.stored // 2, array.component, adjacent)
    else:
        source = Source(max(array.stored - half, 0), array.component, planes)
    return source, tuple(axes[:-1] if is_last else axes[1:])

"""The datasets and attributes of an HDF5 file, as h5py, MATLAB 7.3 and Octave write them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .arrays import StoredArray, component_of, to_pairs
from .interface import Request
from .sources import BLOCK
from .variables import DEEPEST, LONGEST_TEXT, MOST_VARIABLES, Variables, number_variable

_MOST_COMPRESSION = 2000  # deflate reaches 1032
_CACHE_BYTES = 1 << 26  # a chunk that does not fit would be inflated again for every slice


def open_hdf5(request: Request) -> h5py.File:
    with hdf5_errors(request.path):
        return request.workspace.enter_context(h5py.File(request.file, "r", rdcc_nbytes=_CACHE_BYTES))


@contextmanager
def hdf5_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, OSError, RuntimeError, TypeError, OverflowError) as error:
        raise DataError(f"{path} is damaged ({error!s:.200}). Copy it or save it again.") from None


def hdf5_variables(
    item: h5py.HLObject, name: str, is_matlab: bool, seen: set[Any], depth: int = 0
) -> Variables:
    """No link is followed, since it could lead out of the file. MATLAB's axes are HDF5's, reversed."""
    if item.id in seen or depth > DEEPEST:
        return
    seen.add(item.id)
    yield from _attributes(item, name)
    for member_name, member in _members(item, name, is_matlab):
        is_octave = member_name == name
        yield from hdf5_variables(member, member_name, is_matlab or is_octave, seen, depth + 1)
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
        return
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        if item.size <= LONGEST_TEXT:
            yield name, "".join(map(chr, item[()].ravel().tolist()))
    elif h5py.check_string_dtype(item.dtype) and item.size == 1:
        yield from _small(name, item[()])
    elif array := stored_dataset(item, is_matlab):
        yield name, array


def _members(item: h5py.HLObject, name: str, is_matlab: bool) -> Iterator[tuple[str, h5py.HLObject]]:
    if isinstance(item, h5py.Group):
        keys = [key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink)]
        if sorted(keys) == ["type", "value"]:  # how Octave wraps every variable
            yield name, item["value"]
            return
        separator = "" if not name else "." if is_matlab else "/"
        yield from ((f"{name}{separator}{key}", item[key]) for key in keys if not key.startswith("#"))
    elif isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        if not (is_matlab and item.size and item.size <= MOST_VARIABLES):
            return
        # A cell, or a field of a struct array.
        struct, _, field = name.rpartition(".")
        is_cell = "MATLAB_class" in item.attrs or not struct
        for index, reference in enumerate(np.ravel(item[()]), start=1):
            yield f"{name}{{{index}}}" if is_cell else f"{struct}({index}).{field}", item.file[reference]


def _attributes(item: h5py.HLObject, name: str) -> Variables:
    for key in item.attrs:
        if not key.startswith(("MATLAB_", "OCTAVE_")) and item.attrs.get_id(key).shape in ((), (1,), (1, 1)):
            try:
                yield from _small(f"{name}@{key}", item.attrs[key])
            except (OSError, TypeError):  # a type that NumPy lacks
                continue


def _small(name: str, stored: Any) -> Variables:
    value = np.ravel(stored).tolist()[0]
    if isinstance(value, bytes | str):
        yield name, value.decode(errors="replace") if isinstance(value, bytes) else value
    elif isinstance(value, int | float | np.floating):
        yield name, number_variable(float(value))


def stored_dataset(dataset: h5py.Dataset, is_matlab: bool = False) -> StoredArray | None:
    if (component := component_of(dataset.dtype)) is None:
        return None
    if dataset.nbytes > _MOST_COMPRESSION * (dataset.id.get_storage_size() + BLOCK):
        raise ValueError(f"{dataset.name} declares far more values than it holds")
    shape = dataset.shape[::-1] if is_matlab else dataset.shape
    read = partial(_read_flat, dataset)
    return StoredArray(shape, is_matlab, component, component != dataset.dtype, read, dataset.size)


def _read_flat(dataset: h5py.Dataset, first: int, last: int) -> NDArray[Any]:
    with hdf5_errors(f"The dataset {dataset.name}"):
        parts = _flat_parts(dataset, (), first, last) if dataset.shape else [np.ravel(dataset[()])]
        return to_pairs(np.concatenate([np.empty(0, dataset.dtype), *parts]))


def _flat_parts(
    dataset: h5py.Dataset, index: tuple[int, ...], first: int, last: int
) -> Iterator[NDArray[Any]]:
    """dataset[index].ravel()[first:last] in a few reads, none of which takes more than is asked for."""
    inner = math.prod(dataset.shape[len(index) + 1 :])
    while first < last:
        row, within = divmod(first, inner)
        if within == 0 and (rows := (last - first) // inner):
            yield dataset[(*index, slice(row, row + rows))].ravel()
            first += rows * inner
        else:
            count = min(inner - within, last - first)
            yield from _flat_parts(dataset, (*index, row), within, within + count)
            first += count

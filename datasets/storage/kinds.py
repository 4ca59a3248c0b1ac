"""Telling what an existing file is, even one that is damaged or was written by a newer idmalab."""

import os
import re
from contextlib import suppress
from pathlib import Path

CAPTURE, RESULTS, SWEEP = "capture", "results", "sweep"
UNRECOGNISABLE = "unrecognisable"  # HDF5 that is too damaged to say what it is
OTHER = "other"

SWEEP_MANIFEST = "sweep.json"
SWEEP_POINTS = "users*_ebn0*.npz"

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FORMAT_ATTRIBUTE = re.compile(rb"format\x00.{0,40}idmalab-(capture|results)", re.DOTALL)
_SWEEP_START = re.compile(
    rb'\s*\{\s*"format":\s*"idmalab-sweep"|PK\x03\x04.{26}point\.npy.{0,400}frames\.trigger\.npy', re.DOTALL
)
_SEARCHED_BYTES = 1 << 23  # at each end: the attributes lie at one, beside a provenance of up to 4 MiB
_ROOT_GROUP_BYTES = 4096


def kind_of(path: Path) -> str:
    """CAPTURE, RESULTS, SWEEP (any file of one), UNRECOGNISABLE or OTHER. The name plays almost no part."""
    with path.open("rb") as file:
        is_hdf5 = file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
        if is_hdf5 and (declared := _declared_kind(file)):
            return declared
        file.seek(0)
        head = file.read(_SEARCHED_BYTES)
        file.seek(max(0, file.seek(0, os.SEEK_END) - _SEARCHED_BYTES))
        if found := _FORMAT_ATTRIBUTE.search(head) or _FORMAT_ATTRIBUTE.search(file.read()):
            return found[1].decode()
    if is_hdf5:  # a truncated file has lost its attributes, but not its root group's links
        root = head[:_ROOT_GROUP_BYTES]
        return RESULTS if b"\x09receivers" in root else CAPTURE if b"\x06frames" in root else UNRECOGNISABLE
    return SWEEP if _SWEEP_START.match(head) or _is_named_by_a_sweep(path.resolve()) else OTHER


def _declared_kind(file: object) -> str | None:
    import h5py  # slow to import, and most outputs are not HDF5

    with suppress(OSError, KeyError, ValueError, TypeError, RuntimeError), h5py.File(file, "r") as root:
        name = root.attrs.get("format")
        name = name.decode() if isinstance(name, bytes) else str(name)
        if name in (f"idmalab-{CAPTURE}", f"idmalab-{RESULTS}"):
            return name.removeprefix("idmalab-")
        if "frames/crc32" not in root:
            return OTHER
        return RESULTS if "receivers" in root else CAPTURE
    return None


def _is_named_by_a_sweep(path: Path) -> bool:
    if path.name == SWEEP_MANIFEST:
        return any(path.parent.glob(SWEEP_POINTS))
    return path.match(SWEEP_POINTS) and path.with_name(SWEEP_MANIFEST).exists()

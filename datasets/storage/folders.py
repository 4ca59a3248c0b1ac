"""Finding idmalab's files in a folder."""

import os
from pathlib import Path

from ...waveform.errors import DataError
from .kinds import SWEEP, SWEEP_MANIFEST, kind_of

HDF5_SUFFIXES = (".h5", ".hdf5")


def hdf5_files(folder: Path, *, and_sweeps: bool = False) -> list[Path]:
    """The HDF5 files in a folder and below, by name. Hidden files and folders are passed over.

    A folder below that cannot be listed is returned too, so that opening it reports it among the bad files.
    """
    found = []

    def unlisted(error: OSError) -> None:
        if Path(error.filename) == folder:
            raise DataError(f"Cannot read the folder {folder}: {error.strerror}.")
        if Path(error.filename).name != "lost+found":
            found.append(Path(error.filename))

    for parent, folders, names in os.walk(folder, onerror=unlisted):
        folders[:] = [name for name in folders if not name.startswith(".")]
        if and_sweeps and SWEEP_MANIFEST in names and _is_a_sweeps(Path(parent, SWEEP_MANIFEST)):
            found.append(Path(parent))
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in HDF5_SUFFIXES]
    return sorted(found)


def _is_a_sweeps(manifest: Path) -> bool:
    """Other programs write a sweep.json too."""
    try:
        return manifest.is_file() and kind_of(manifest) == SWEEP
    except OSError:
        return True  # to be reported

"""A capture as another capture: trimmed to the frames that it holds, and compressed if wanted."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...waveform.errors import SettingsError
from ..captures.layout import FRAMES, capture_columns, header_attributes
from ..captures.reader import Capture, open_capture
from ..captures.selection import FrameChoice
from ..storage.additions import copy_additions
from ..storage.folders import HDF5_SUFFIXES
from ..storage.hdf5_writing import writing_hdf5
from ..storage.kinds import CAPTURE
from ..storage.outputs import PathLike, atomic_output
from ..storage.table_writer import file_attributes, set_attributes, to_json
from ..storage.tables import COUNT, COUNT_TYPE, row_blocks, with_checksum

_log = logging.getLogger(__name__)

_CHUNK_BYTES = 1 << 18


def export_capture(
    capture_path: PathLike,
    output_path: PathLike,
    *,
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
    compress: bool = False,
    force: bool = False,
) -> Path:
    """Copy a capture's frames, or those that `Capture.select` chooses, to a capture with no room to spare.

    Rows are copied as stored, so a whole copy has the same content hash and a damaged frame stays damaged.
    `compress` applies HDF5's shuffle and gzip filters, which lose nothing.
    """
    if Path(output_path).suffix.lower() not in HDF5_SUFFIXES:
        raise SettingsError(f"A capture is HDF5, so give {output_path} the extension .h5.")
    with open_capture(capture_path) as whole:
        capture = whole.select(frames, ebn0_db)
        attributes = {
            **file_attributes(CAPTURE, whole.format_version),
            **header_attributes(capture.header),
            "created_utc": whole.created_utc,
            "software": to_json(whole.software),
        }
        with atomic_output(output_path, force=force, inputs=[capture_path], kind=CAPTURE) as partial:
            with writing_hdf5(partial, "w") as (root, check_disk):
                set_attributes(root, attributes)
                damaged = _copy_frames(capture, _add_table(root, capture, compress), check_disk)
                names: list[str] = []
                root.visit(names.append)
            moves = {f"/{name}": (f"/{name}", ()) for name in names}
            added = copy_additions(whole.root, partial, {**moves, "/": ("/", attributes)})
    warn_of_damage(damaged)
    if added and capture is not whole:
        _log.warning("What you added is copied whole, not cut to the chosen frames: %s.", ", ".join(added))
    return Path(output_path)


def warn_of_damage(frames: int) -> None:
    if frames:
        _log.warning("%d damaged frames are exported as found; `idmalab verify` names them.", frames)


def _copy_frames(capture: Capture, datasets: dict[str, h5py.Dataset], check_disk: Callable[[], None]) -> int:
    """Returns the number of damaged ones."""
    copied = damaged = 0
    for block in row_blocks(capture_columns(capture.header), 0, len(capture)):
        for rows, intact in capture.stored_rows(*block):
            for name, dataset in datasets.items():
                dataset[copied : copied + len(intact)] = rows[name]
            copied, damaged = copied + len(intact), damaged + int((~intact).sum())
        check_disk()
    return damaged


def _add_table(root: h5py.File, capture: Capture, compress: bool) -> dict[str, h5py.Dataset]:
    count, group, datasets = len(capture), root.create_group(FRAMES), {}
    group[COUNT] = np.array(count, COUNT_TYPE)
    for name, dtype in with_checksum(capture_columns(capture.header)).items():
        filters: dict[str, Any] = {}
        if compress and count:  # higher levels gain next to nothing on noise
            rows = min(count, max(1, _CHUNK_BYTES // dtype.itemsize))
            filters = {"chunks": (rows, *dtype.shape), "shuffle": True, "compression": "gzip"}
            filters["compression_opts"] = 1
        datasets[name] = group.create_dataset(name, (count, *dtype.shape), dtype.base, **filters)
    return datasets

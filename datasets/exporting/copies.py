"""A capture as another capture: trimmed to the frames that it holds, and compressed if wanted."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...waveform.errors import SettingsError
from ..captures.layout import FRAMES, capture_columns
from ..captures.reader import Capture, open_capture
from ..captures.selection import FrameChoice
from ..storage.copying import copy_missing, new_hdf5_file
from ..storage.folders import HDF5_SUFFIXES
from ..storage.kinds import CAPTURE
from ..storage.outputs import PathLike, atomic_output
from ..storage.table_writer import set_attributes, to_json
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
        with (
            atomic_output(output_path, force=force, inputs=[capture_path], kind=CAPTURE) as partial,
            new_hdf5_file(partial) as (root, check_disk),
        ):
            damaged, datasets = 0, _add_table(root, capture, compress)
            for start, stop in row_blocks(capture_columns(capture.header), 0, len(capture)):
                for rows, intact in capture.stored_rows(start, stop):
                    for name, dataset in datasets.items():
                        dataset[start : start + len(intact)] = rows[name]
                    start, damaged = start + len(intact), damaged + int((~intact).sum())
                check_disk()
            if capture is not whole:
                set_attributes(root, {"provenance": to_json(capture.header.provenance)})
            with whole.reading():
                added = copy_missing(whole.root, root)
    warn_of_damage(damaged)
    if added and capture is not whole:
        _log.warning("What you added is copied whole, not cut to the chosen frames: %s.", ", ".join(added))
    return Path(output_path)


def warn_of_damage(frames: int) -> None:
    if frames:
        _log.warning("%d damaged frames are exported as found; `idmalab verify` names them.", frames)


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

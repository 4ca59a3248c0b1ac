"""A result file as groups of frames, one for each level."""

import shlex
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...datasets.results.reader import open_results
from ...datasets.storage.tables import Rows, row_count
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Reals
from ...waveform.errors import DataError
from ..running.groups import Group, LevelKind, Point, Source, take


def read_result_file(path: Path, bin_db: float) -> Source:
    with open_results(path) as results:
        if not len(results):
            raise DataError(f"{path} has no frame that all its receivers have done. Run `idmalab process`.")
        frames = results.frame_rows() | {"index": np.arange(len(results))}
        receivers = {name: results.receiver_rows(name) for name in results.receivers}
        header, air_format = results.header, results.air_format
        named = [word for name in receivers for word in ("-r", name)]
        provenance = {
            "results": str(path),
            "command": shlex.join(["idmalab", "process", results.capture_path, "-o", "again.h5", *named]),
            "made_utc": results.created_utc,
            "software": results.software,
            "capture": results.capture_path,
            "capture_hash": results.capture_hash,
            "source": header.source,
            "frames": f"{len(results)} of {results.capture_frames}",
            "air_format": asdict(air_format),
            "sample_rate": header.sample_rate,
            "centre_frequency": header.centre_frequency,
            "capture_provenance": header.provenance,
        }
        name = results.capture_path.replace("\\", "/").rpartition("/")[2]
        groups = [
            Group(
                point,
                air_format.info_bits,
                take(frames, members),
                {receiver: take(rows, members) for receiver, rows in receivers.items()},
            )
            for point, members in _levels(frames, air_format, bin_db, name).items()
        ]
        return Source(path, results.capture_hash, provenance, results.receivers, groups)


def _levels(frames: Rows, air_format: AirFormat, bin_db: float, name: str) -> dict[Point, list[int]]:
    measured = np.round(np.floor(mean_ebn0_db(frames["measured_ebn0_db"]) / bin_db + 0.5) * bin_db, 6)
    members: dict[tuple[float | None, LevelKind], list[int]] = {}
    for index in range(row_count(frames)):
        key: tuple[float | None, LevelKind] = (None, "none")
        if np.isfinite(frames["ebn0_db"][index]):
            key = (float(frames["ebn0_db"][index]), "set")
        elif np.isfinite(measured[index]):
            key = (float(measured[index]) + 0.0, "measured")
        members.setdefault(key, []).append(index)
    return {Point(*key, air_format.users, None, name): indices for key, indices in members.items()}


def mean_ebn0_db(per_user_db: Reals) -> Reals:
    """The level of the users' mean energy, (frames, users) to (frames,). An unmeasurable user adds 0."""
    with np.errstate(divide="ignore", over="ignore"):
        level: Reals = 10 * np.log10(np.nansum(10 ** (per_user_db / 10), axis=-1) / per_user_db.shape[-1])
    return level

"""A result file or a sweep as groups of frames, one for each level."""

import shlex
from pathlib import Path

import numpy as np

from ...datasets.captures.missing import missing_frames
from ...datasets.captures.selection import frames_text
from ...datasets.results.layout import current_name
from ...datasets.results.reader import Results, open_results
from ...datasets.results.sweep_folder import is_sweep
from ...datasets.storage.tables import Rows, row_count
from ...waveform.errors import DataError
from ..running.groups import Group, LevelKind, Point, Source, take
from ..running.sweep_folder import SweepFolder
from .rates import mean_ebn0_db


def read_sources(path: Path, bin_db: float) -> list[Source]:
    if path.is_dir() or is_sweep(path):
        return SweepFolder.open(path).as_sources()
    with open_results(path) as results:
        if not len(results):
            raise DataError(f"{path} has no frame that all its receivers have done. Run `idmalab process`.")
        return [_result_file(path, results, bin_db)]


def _result_file(path: Path, results: Results, bin_db: float) -> Source:
    frames = results.frame_rows() | {"index": results.frame_indices[: len(results)]}
    receivers = {name: results.receiver_rows(name) for name in results.receivers}
    header, air_format = results.header, results.air_format
    named = [word for name in receivers if current_name(name) == name for word in ("-r", name)]
    named += [] if results.whole_capture else ["--frames", frames_text(results.frame_indices)]
    provenance = {
        "results": str(path),
        "command": shlex.join(["idmalab", "process", results.capture_path, "-o", "again.h5", *named]),
        "made_utc": results.created_utc,
        "software": results.software,
        "capture": results.capture_path,
        "capture_hash": results.capture_hash,
        "source": header.source,
        "frames": f"{len(results)} of {results.capture_frames}",
        "air_format": air_format.identity(),
        "antennas": header.antennas,
        "sample_rate": header.sample_rate,
        "centre_frequency": header.centre_frequency,
        "capture_provenance": header.provenance,
    }
    name = results.capture_path.replace("\\", "/").rpartition("/")[2]
    groups = [
        Group(
            Point(*level, air_format.users, None, name, air_format.modulation, header.antennas),
            air_format,
            take(frames, members),
            {receiver: take(rows, members) for receiver, rows in receivers.items()},
            header.source,
            header.sample_rate,
        )
        for level, members in rows_by_level(frames, bin_db).items()
    ]
    unfinished = f"{path} is unfinished: its rates rest on {provenance['frames']} frames."
    return Source(
        path,
        results.capture_hash,
        provenance,
        results.receivers,
        groups,
        "" if results.complete else unfinished,
        missing_frames(header, frames["trigger"]),
    )


def rows_by_level(frames: Rows, bin_db: float) -> dict[tuple[float | None, LevelKind], list[int]]:
    measured = np.round(np.floor(mean_ebn0_db(frames["measured_ebn0_db"]) / bin_db + 0.5) * bin_db, 6)
    members: dict[tuple[float | None, LevelKind], list[int]] = {}
    for index in range(row_count(frames)):
        key: tuple[float | None, LevelKind] = (None, "none")
        if np.isfinite(frames["ebn0_db"][index]):
            key = (float(frames["ebn0_db"][index]), "set")
        elif np.isfinite(measured[index]):
            key = (float(measured[index]) + 0.0, "measured")
        members.setdefault(key, []).append(index)
    return members

"""What a file or a sweep holds, and whether it is intact."""

import logging
from collections import Counter
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ..waveform.arrays import Ints
from ..waveform.errors import DataError
from .captures.missing import missing_frames
from .captures.reader import Capture, open_capture
from .captures.records import UNKNOWN, FrameFlag
from .results.reader import Results
from .results.sweep_folder import StoredSweep, is_sweep
from .storage.folders import hdf5_files
from .storage.kinds import SWEEP
from .storage.outputs import PathLike
from .storage.table_reader import CAPTURE, RESULTS, file_kind
from .storage.table_writer import plain
from .storage.tables import row_count

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verification:
    """The frames that a file holds, and the indices of those that fail their checksums.

    damaged_files: for a sweep, what is wrong with each bad point, whose frames are not counted.

    >>> from idmalab.datasets import simulate_capture
    >>> from idmalab.waveform import AirFormat
    >>> verify_file(simulate_capture("checked.h5", AirFormat(2, 48), [10], frames=3))
    Verification(frames=3, damaged=[], damaged_files=[])
    """

    frames: int
    damaged: list[int]
    damaged_files: list[str] = field(default_factory=list)


def verify_file(path: PathLike) -> Verification:
    """Read all of a capture, result file or sweep against its checksums. If it will not open: DataError."""
    if is_sweep(path):
        return _verify_sweep(StoredSweep.open(path))
    with _open(path) as file:
        return Verification(len(file), file.damaged_frames())


def describe_file(path: PathLike) -> dict[str, Any]:
    """What a capture, result file or sweep holds, in types that JSON can hold. No samples are read."""
    if is_sweep(path):
        return dict(plain({"path": str(path), **_sweep_facts(StoredSweep.open(path))}))
    with _open(path) as file:
        header = file.header
        summary = {
            "path": str(path),
            "kind": file.kind,
            "format_version": file.format_version,
            "frames": len(file),
            **(_capture_facts(file) if isinstance(file, Capture) else _result_facts(file)),
            "air_format": asdict(header.air_format),
            **{name: value for name, value in vars(header).items() if name != "air_format"},
            "created_utc": file.created_utc,
            "software": file.software,
        }
        with file.reading():
            return dict(plain(summary))


def describe_folder(folder: PathLike) -> list[dict[str, Any]]:
    """`describe_file` of each file and sweep in a folder and below; for a bad one, `path` and `error`."""
    summaries = []
    for path in hdf5_files(Path(folder), and_sweeps=True):
        try:
            summaries.append(describe_file(path))
        except DataError as error:
            summaries.append({"path": str(path), "kind": None, "error": str(error)})
    return summaries


def printable(text: str) -> str:
    """Text from a file, with nothing in it that could steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def flag_counts(flags: Ints) -> Counter[str]:
    """How many frames carry each flag."""
    counts = Counter[str]()
    for value, count in sorted(Counter(flags[flags != 0].tolist()).items()):
        counts.update({str(flag.name): count for flag in FrameFlag if value & flag.value})
    return counts


def _open(path: PathLike) -> Capture | Results:
    return open_capture(path) if file_kind(path) == CAPTURE else Results(path, RESULTS)


def _capture_facts(capture: Capture) -> dict[str, Any]:
    times = capture.column("utc_ns")
    times = times[times != UNKNOWN]
    return {
        "planned_frames": capture.capacity,
        **_frame_facts({name: capture.column(name) for name in ("ebn0_db", "flags", "has_bits")}),
        "missing": missing_frames(capture.header, capture.column("trigger")),
        "first_frame_utc": _utc(int(times[0])) if len(times) else None,
        "last_frame_utc": _utc(int(times[-1])) if len(times) else None,
        "content_hash": capture.content_hash,
    }


def _result_facts(results: Results) -> dict[str, Any]:
    rows = results.frame_rows("ebn0_db", "flags", "has_bits", "trigger", "hit")
    return {
        "planned_frames": results.capture_frames,
        **_frame_facts(rows),
        "missing": missing_frames(results.header, rows["trigger"]),
        **_band_facts([rows["hit"]]),
        "receivers": [
            {**vars(info), "frames": results.frames_done[name]} for name, info in results.receivers.items()
        ],
        "abandoned": results.abandoned,
        "capture_path": results.capture_path,
        "capture_hash": results.capture_hash,
    }


def _sweep_facts(sweep: StoredSweep) -> dict[str, Any]:
    scores = sweep.all_scores()
    if notice := sweep.unfinished_notice(scores):
        _log.warning("%s", notice)
    points, levels, done = [], Counter[float](), Counter[str]()
    for each in scores:
        frames = row_count(each.frames)
        receivers = {name: row_count(rows) for name, rows in each.receivers.items()}
        points.append(
            {**each.point._asdict(), "simulator": each.simulator, "frames": frames, "receivers": receivers}
        )
        levels[each.point.ebn0_db] += frames
        done.update(receivers)
    return {
        "kind": SWEEP,
        "format_version": sweep.format_version,
        "frames": levels.total(),
        "levels": [{"ebn0_db": level, "frames": count} for level, count in sorted(levels.items())],
        **_band_facts([each.frames["hit"] for each in scores]),
        "points": points,
        "unfinished_points": [point._asdict() for point in sweep.unfinished_points(scores)],
        "receivers": [
            {**vars(info), "frames": done[info.name], "simulator": simulator}
            for info, simulator in zip(sweep.receivers, sweep.simulator_of, strict=True)
        ],
        "source": "simulation",
        "modulation": sweep.modulation,
        "antennas": sweep.antennas,
        "settings": sweep.settings,
        "simulators": sweep.simulators,
        "software": sweep.software,
    }


def _verify_sweep(sweep: StoredSweep) -> Verification:
    scores, problems = [], []
    for file in sweep.point_files():
        try:
            scores.append(sweep.read_file(file))
        except DataError as error:
            problems.append(str(error))
    if not problems and (notice := sweep.unfinished_notice(scores)):
        _log.warning("%s", notice)
    return Verification(sum(row_count(each.frames) for each in scores), [], problems)


def _band_facts(hits: list[Ints]) -> dict[str, int]:
    return {
        "examined_frames": sum(int(np.count_nonzero(hit >= 0)) for hit in hits),
        "hit_frames": sum(int(np.count_nonzero(hit > 0)) for hit in hits),
    }


def _frame_facts(rows: dict[str, Any]) -> dict[str, Any]:
    levels = zip(*np.unique(rows["ebn0_db"], return_counts=True), strict=True)
    return {
        "levels": [{"ebn0_db": level, "frames": count} for level, count in levels],
        "flagged_frames": np.count_nonzero(rows["flags"]),
        "flags": flag_counts(rows["flags"]),
        "frames_with_known_bits": np.count_nonzero(rows["has_bits"]),
    }


def _utc(nanoseconds: int) -> str:
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=nanoseconds // 1000)).isoformat()

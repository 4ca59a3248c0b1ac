"""Results for other tools: decoded bits as .npy, and a row per receiver, frame and user as CSV or JSON."""

import csv
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...waveform.errors import DataError, SettingsError
from ..captures.records import UNKNOWN, FrameFlag
from ..results.layout import UNSCORED, Status
from ..results.reader import Results
from ..storage.outputs import PathLike, atomic_output
from ..storage.table_reader import RESULTS
from ..storage.table_writer import plain, to_json
from ..storage.tables import Rows


def export_results(
    path: PathLike, output: PathLike, receivers: str | Sequence[str] = (), *, force: bool = False
) -> Path:
    """Write results in the form that the output's extension names.

    .npy: one receiver's bits, uint8 of shape (frames, users, info_bits), zeros for a frame not decoded.
    .csv and .json: a row per receiver, frame and user, of all receivers unless some are named.
    """
    writers = {".npy": _write_bits, ".csv": _write_csv, ".json": _write_json}
    if (suffix := Path(output).suffix.lower()) not in writers:
        raise SettingsError(
            f"Results export to .npy, .csv or .json, so give {output} one of these extensions."
        )
    with Results(path, RESULTS) as results:
        asked = [receivers] if isinstance(receivers, str) else receivers
        names = list(dict.fromkeys(map(results.find_receiver, asked)) or results.receivers)
        if suffix == ".npy" and len(names) > 1:
            raise SettingsError(f"A .npy holds one receiver's bits. Choose one with -r: {', '.join(names)}.")
        for name in names:
            if (done := results.frames_done[name]) < results.capture_frames:
                raise DataError(
                    f"{name} has done only {done} of {results.capture_frames} frames in {path}. Run `idmalab "
                    f"process` again with -r {name} to finish it."
                )
        with atomic_output(output, force=force, inputs=[path]) as partial:
            writers[suffix](results, names, partial)
    return Path(output)


def _write_bits(results: Results, names: list[str], path: Path) -> None:
    users, info_bits = results.air_format.users, results.air_format.info_bits
    header = {"descr": "|u1", "fortran_order": False, "shape": (results.capture_frames, users, info_bits)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, rows in results.blocks(names[0], results.capture_frames):
            file.write(np.unpackbits(rows["bits"], axis=-1, count=info_bits).data)


def _write_csv(results: Results, names: list[str], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for index, record in enumerate(_records(results, names)):
            if index == 0:
                writer.writerow(record)
            texts = {key: spreadsheet_text(record[key]) for key in ("receiver", "failure")}
            writer.writerow((record | texts).values())


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet might take for a formula, a number or a date."""
    return text if not text or text[0].isalpha() or text[0] == "_" else f"'{text}"


def _write_json(results: Results, names: list[str], path: Path) -> None:
    about = {
        "capture_path": results.capture_path,
        "capture_hash": results.capture_hash,
        "air_format": asdict(results.air_format),
        "frames": results.capture_frames,
        "receivers": [vars(results.receivers[name]) for name in names],
    }
    with path.open("w", encoding="ascii") as file:
        file.write(to_json(about).removesuffix("}") + ', "rows": [')
        for index, record in enumerate(_records(results, names)):
            file.write((",\n" if index else "\n") + json.dumps(record, allow_nan=False))
        file.write("\n]}\n")


def _records(results: Results, names: list[str]) -> Iterator[dict[str, Any]]:
    pieces = [rows for _, rows in results.blocks(None, results.capture_frames)]
    frames = {key: np.concatenate([rows[key] for rows in pieces]) for key in (pieces[0] if pieces else ())}
    for name in names:
        for start, rows in results.blocks(name, results.capture_frames):
            for index, user in np.ndindex(rows["bit_errors"].shape):
                yield {
                    "receiver": name,
                    "frame": start + index,
                    "user": user,
                    **_frame_fields(frames, start + index, user),
                    "info_bits": results.air_format.info_bits,
                    **_receiver_fields(rows, index, user),
                }


def _frame_fields(frames: Rows, index: int, user: int) -> dict[str, Any]:
    trigger, flags = int(frames["trigger"][index]), int(frames["flags"][index])
    return {
        "trigger": None if trigger == UNKNOWN else trigger,
        "ebn0_db": plain(frames["ebn0_db"][index]),
        "measured_ebn0_db": plain(frames["measured_ebn0_db"][index, user]),
        "flags": "|".join(str(flag.name) for flag in FrameFlag(flags)),
        "transmitted": int(frames["transmitted"][index, user]),
    }


def _receiver_fields(rows: Rows, index: int, user: int) -> dict[str, Any]:
    counts = {key: int(rows[key][index, user]) for key in ("bit_errors", "codeword", "present", "iterations")}
    squares = ("cfo_squared_error", "channel_squared_error", "phase_squared_error")
    return {
        "status": Status(int(rows["status"][index])).name.lower(),
        **{key: None if value == UNSCORED else value for key, value in counts.items()},
        "cfo": plain(rows["estimate/cfo"][index, user]),
        **{key: plain(rows[key][index, user]) for key in squares},
        "seconds": round(float(rows["seconds"][index]), 6),
        "failure": rows["failure"][index].decode(errors="replace"),
    }

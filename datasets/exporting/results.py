"""Results for other tools: decoded bits as .npy, and a row per receiver, frame and user as CSV or JSON."""

import csv
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...waveform.arrays import Ints
from ...waveform.errors import DataError, SettingsError
from ..captures.missing import missing_among
from ..captures.records import UNKNOWN, FrameFlag
from ..captures.selection import FrameChoice, choose_frames
from ..results.layout import UNSCORED, ReceiverInfo, Status
from ..results.reader import Results, match_receiver
from ..results.sweep_folder import StoredSweep, is_sweep
from ..storage.kinds import OTHER, RESULTS
from ..storage.outputs import PathLike, atomic_output
from ..storage.table_writer import plain, to_json
from ..storage.tables import Rows, row_count

_log = logging.getLogger(__name__)

Record = dict[str, Any]

_OTHER_WAYS = {
    ".mat": " For error rates in MATLAB, use `idmalab compare --mat`.",
    ".h5": " To rename or remove a result file's receivers, use `idmalab edit`.",
}


def export_results(
    path: PathLike,
    output: PathLike,
    receivers: str | Sequence[str] = (),
    *,
    force: bool = False,
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
) -> Path:
    """Write a result file or a sweep in the form that the output's extension names.

    .npy: one receiver's bits, uint8 of shape (frames, users, info_bits), zeros for a frame not decoded.
    .csv and .json: a row per receiver, frame and user, of all receivers unless some are named.
    `frames` and `ebn0_db` are those of `Capture.select`, with the capture's frame numbers.
    """
    output, asked = Path(output), [receivers] if isinstance(receivers, str) else receivers
    if (suffix := output.suffix.lower()) not in (".npy", ".csv", ".json"):
        raise SettingsError(
            f"Results export to .npy, .csv or .json, so give {output} one of these extensions."
            + _OTHER_WAYS.get(suffix, "")
        )
    if is_sweep(path):
        if suffix == ".npy":
            raise SettingsError(f"A sweep keeps scores and no bits. Export {path} to .csv or .json.")
        about, records = _sweep_table(StoredSweep.open(path), asked, frames, ebn0_db)
        with atomic_output(output, force=force, kind=OTHER) as partial:
            _write_table(about, records, partial)
        return output
    with Results(path, RESULTS) as results:
        names = list(dict.fromkeys(map(results.find_receiver, asked)) or results.receivers)
        if suffix == ".npy" and len(names) > 1:
            raise SettingsError(f"A .npy holds one receiver's bits. Choose one with -r: {', '.join(names)}.")
        for name in names:
            if (done := results.frames_done[name]) < results.capture_frames:
                raise DataError(
                    f"{name} has done only {done} of {results.capture_frames} frames in {path}. Run `idmalab "
                    f"process` again with -r {name} to finish it."
                )
        shared = _frame_rows(results) | results.band_rows(results.capture_frames)
        chosen = choose_frames(frames, ebn0_db, shared["ebn0_db"], str(path), results.frame_indices)
        with atomic_output(output, force=force, inputs=[path], kind=OTHER) as partial:
            if suffix == ".npy":
                _write_bits(results, names[0], chosen, partial)
            else:
                _write_table(*_result_table(results, names, shared, chosen), partial)
    return output


def _frame_rows(results: Results) -> Rows:
    """All of /frames, even while a receiver that is not asked for is unfinished."""
    pieces = (
        [results.frame_rows()]
        if results.complete
        else [rows for _, rows in results.blocks(None, results.capture_frames)]
    )
    return {key: np.concatenate([rows[key] for rows in pieces]) for key in pieces[0]}


def _chosen_blocks(results: Results, name: str, chosen: Ints) -> Iterator[tuple[int, Rows, Ints]]:
    """A receiver's rows in pieces: where each starts, and which of its rows are chosen."""
    for start, rows in results.blocks(name, results.capture_frames):
        first, last = np.searchsorted(chosen, [start, start + row_count(rows)])
        yield start, rows, chosen[first:last] - start


def _write_bits(results: Results, name: str, chosen: Ints, path: Path) -> None:
    users, info_bits = results.air_format.users, results.air_format.info_bits
    header = {"descr": "|u1", "fortran_order": False, "shape": (len(chosen), users, info_bits)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, rows, wanted in _chosen_blocks(results, name, chosen):
            file.write(np.unpackbits(rows["bits"][wanted], axis=-1, count=info_bits).tobytes())
    if results.receivers[name].told_truth:
        _log.warning("%s was told the true channel, which a .npy cannot record.", name)


def _result_table(
    results: Results, names: list[str], shared: Rows, chosen: Ints
) -> tuple[Record, Iterator[Record]]:
    header, numbers = results.header, results.frame_indices
    missing = missing_among(chosen, header, shared["trigger"])
    about = {
        "capture_path": results.capture_path,
        "capture_hash": results.capture_hash,
        "air_format": asdict(results.air_format),
        "frames": len(chosen),
        "missing": missing,
        "source": header.source,
        "antennas": header.antennas,
        "receivers": [vars(results.receivers[name]) for name in names],
    }
    if missing:
        _log.warning("%d frames that were sent are missing from the capture, and have no rows.", missing)
    context = {
        "source": header.source,
        "modulation": results.air_format.modulation,
        "missing_in_all": missing,
    }
    return about, (
        record | context
        for name in names
        for start, rows, wanted in _chosen_blocks(results, name, chosen)
        for row in wanted.tolist()
        for record in _user_records(
            results.receivers[name],
            header.antennas,
            results.air_format.info_bits,
            int(numbers[start + row]),
            _row(shared, start + row),
            _row(rows, row),
        )
    )


def _sweep_table(
    sweep: StoredSweep, asked: Sequence[str], frames: FrameChoice, ebn0_db: Sequence[float] | None
) -> tuple[Record, Iterator[Record]]:
    if not (scores := sweep.all_scores()):
        raise DataError(f"The sweep {sweep.path} has no frames yet. Run `idmalab sweep` to go on with it.")
    known = {info.name: info for info in sweep.receivers}
    names = list(dict.fromkeys(match_receiver(name, known, sweep.path) for name in asked) or known)
    numbers = np.concatenate([each.frames["trigger"] for each in scores])
    levels = np.concatenate([each.frames["ebn0_db"] for each in scores])
    chosen = choose_frames(frames, ebn0_db, levels, str(sweep.path), numbers)
    chosen_numbers, chosen_levels = np.unique(numbers[chosen]), set(levels[chosen].tolist())
    tables = [
        (name, each, rows)
        for name in names
        for each in scores
        if each.point.ebn0_db in chosen_levels
        and (rows := each.receivers.get(name))
        and row_count(rows) > chosen_numbers[0]
    ]
    if not tables:
        raise SettingsError(
            f"{', '.join(names)} has done none of those frames. See `idmalab info {sweep.path}`."
        )
    if notice := sweep.unfinished_notice(scores):
        _log.warning("%s", notice)
    about = {
        "sweep": str(sweep.path),
        "source": "simulation",
        "settings": sweep.settings,
        "simulators": sweep.simulators,
        "unfinished": bool(notice),
        "receivers": [vars(known[name]) for name in names],
    }
    return about, (
        record
        | {"source": "simulation", "modulation": sweep.modulation}
        | {"users": each.point.users, "rho": each.point.rho, "simulator": each.simulator}
        for name, each, rows in tables
        for row in chosen_numbers[chosen_numbers < row_count(rows)].tolist()
        for record in _user_records(
            known[name],
            sweep.antennas,
            sweep.settings["info_bits"],
            row,
            _row(each.frames, row),
            _row(rows, row),
        )
    )


def _write_table(about: Record, records: Iterable[Record], path: Path) -> None:
    if path.suffix.lower() == ".json":
        with path.open("w", encoding="ascii") as file:
            file.write(to_json(about).removesuffix("}") + ', "rows": [')
            for index, record in enumerate(records):
                file.write((",\n" if index else "\n") + json.dumps(record, allow_nan=False))
            file.write("\n]}\n")
        return
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for index, record in enumerate(records):
            if index == 0:
                writer.writerow(record)
            texts = {key: spreadsheet_text(record[key]) for key in ("receiver", "failure")}
            writer.writerow((record | texts).values())


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet might take for a formula, a number or a date."""
    return text if not text or text[0].isalpha() or text[0] == "_" else f"'{text}"


def _row(rows: Rows, index: int) -> Record:
    return {name: values[index] for name, values in rows.items()}


def _user_records(
    info: ReceiverInfo, antennas: int, info_bits: int, number: int, frame: Record, verdict: Record
) -> Iterator[Record]:
    """One frame in one receiver. A sweep has neither estimates nor failure messages."""
    trigger = int(frame["trigger"])
    squares = ("cfo_squared_error", "channel_squared_error", "phase_squared_error")
    for user in range(len(frame["transmitted"])):
        counts = {key: int(verdict[key][user]) for key in ("bit_errors", "codeword", "present", "iterations")}
        yield {
            "receiver": info.name,
            "frame": number,
            "user": user,
            "trigger": None if trigger == UNKNOWN else trigger,
            "ebn0_db": plain(frame["ebn0_db"]),
            "measured_ebn0_db": plain(frame["measured_ebn0_db"][user]),
            "flags": "|".join(str(flag.name) for flag in FrameFlag(int(frame["flags"]))),
            "transmitted": int(frame["transmitted"][user]),
            "info_bits": info_bits,
            "status": Status(int(verdict["status"])).name.lower(),
            **{key: None if value == UNSCORED else value for key, value in counts.items()},
            "cfo": plain(verdict["estimate/cfo"][user]) if "estimate/cfo" in verdict else None,
            **{key: plain(verdict[key][user]) for key in squares},
            "seconds": round(float(verdict["seconds"]), 6),
            "failure": verdict.get("failure", b"").decode(errors="replace"),
            "told_truth": int(info.told_truth),
            "antennas_used": len(info.antennas or range(antennas)),
            "front_end": int(info.front_end),
            **_band_fields(frame, user),
        }


def _band_fields(frame: Record, user: int) -> Record:
    counts = {key: int(frame[key]) for key in ("hit", "interferer", "bursts", "tones", "found")}
    counts["preamble_hit"] = int(frame["preambles_hit"][user])
    measures = {key: frame[key][user] for key in ("search_cfo", "far_cfo", "delay")}
    measures["burst_share"] = frame["burst_share"]
    return {
        **{key: None if value == UNSCORED else value for key, value in counts.items()},
        **{key: plain(round(float(value), 6)) for key, value in measures.items()},
    }

"""`info`, `verify` and `export`."""

import json
import sys
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from ..waveform.errors import DataError, SettingsError
from .options import Force, Json, number_list

app = typer.Typer()

FileOrFolder = Annotated[
    Path, typer.Argument(help="A capture, result file, sweep or folder.", readable=False)
]
FrameRange = Annotated[
    str | None,
    typer.Option(
        "--frames",
        metavar="FIRST:LAST,...",
        help="Only these frames, counted from 0: 0:99, 100: or 0:10:990.",
        show_default="all",
    ),
]
LevelRange = Annotated[
    str | None,
    typer.Option("--ebn0", metavar="DB,...", help="Only these levels; 4:2:8 is a range.", show_default="all"),
]

_MAX_SHOWN_LEVELS = 40


@app.command()
def info(path: FileOrFolder, as_json: Json = False) -> None:
    """Say what a file or a sweep holds, or list a folder's files."""
    from ..datasets.summary import describe_file, describe_folder

    summary = describe_folder(path) if path.is_dir() else describe_file(path)
    if isinstance(summary, list) and [Path(entry["path"]) for entry in summary] == [path]:  # a sweep
        summary = summary[0]
        if "error" in summary:
            raise DataError(summary["error"])
    if as_json:
        print(json.dumps(summary, indent=2))
    elif isinstance(summary, dict):
        _print_columns(list((_sweep_lines if summary["kind"] == "sweep" else _file_lines)(summary)))
    elif summary:
        _print_columns(
            [("file", "kind", "frames", "users", "Eb/N0 (dB)", "holds"), *map(_folder_line, summary)]
        )
    else:
        print(f"{path} holds no captures, result files (.h5) or sweeps.")


def _file_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield summary["kind"], f"{summary['path']} (format version {summary['format_version']})"
    yield "frames", _frames(summary["frames"], summary["planned_frames"])
    if summary["missing"]:
        yield "missing", f"{summary['missing']} more were sent, and are not in the capture"
    if isinstance(selection := summary["provenance"].get("selection"), dict):
        yield "chosen", f"frames {selection.get('frames')!s:.200} of {selection.get('capture')}"
    yield _levels_line(summary)
    flags = ", ".join(f"{name} {count}" for name, count in summary["flags"].items())
    yield "flagged", f"{summary['flagged_frames']}: {flags}" if flags else "none"
    yield from _band_lines(summary)
    yield "bits sent", f"known for {summary['frames_with_known_bits']} frames"
    yield "true channel", "stored" if summary["has_truth"] else "unknown"
    yield "air format", _pairs(summary["air_format"])
    yield "window", f"{summary['window_length']} {summary['sample_type']} samples"
    yield "antennas", str(summary["antennas"])
    for name, unit in (("sample_rate", "MS/s"), ("centre_frequency", "MHz")):
        if isinstance(summary[name], float):
            yield name.replace("_", " "), f"{summary[name] / 1e6:.10g} {unit}"
    yield "source", summary["source"]
    if summary.get("first_frame_utc"):
        yield "recorded", f"{summary['first_frame_utc']} to {summary['last_frame_utc']}"
    for receiver in summary.get("receivers", ()):
        yield _receiver_line(receiver, _frames(receiver["frames"], summary["planned_frames"]))
    for name, done in summary.get("abandoned", {}).items():
        yield "abandoned", f"{name} ({done} frames; an earlier version that never finished)"
    for name in ("content_hash", "capture_path", "capture_hash"):
        if name in summary:
            yield name.replace("_", " "), summary[name]
    yield "written", f"{summary['created_utc']} by {_pairs(summary['software'])}"
    yield (
        "provenance",
        f"{', '.join(summary['provenance'])} (shown by --json)" if summary["provenance"] else "none",
    )


def _sweep_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    settings, points = dict(summary["settings"]), summary["points"]
    channel, seed = settings.pop("channel"), settings.pop("seed")
    yield "sweep", f"{summary['path']} (format version {summary['format_version']})"
    yield "frames", f"{summary['frames']}, simulated from seed {seed}"
    yield "unfinished points", str(len(summary["unfinished_points"]) or "none known")
    yield _levels_line(summary)
    yield from _band_lines(summary)
    for name in ("users", "rho"):
        yield name, _values(points, name) or "none"
    yield "air format", _pairs(_set_only(settings | {"modulation": summary["modulation"]}))
    yield "channel", _pairs(_set_only(channel | {"antennas": summary["antennas"]}))
    for number, code in enumerate(summary["simulators"]):
        yield f"simulator {number}", f"code {code or 'not recorded'}"
        for receiver in summary["receivers"]:
            if receiver["simulator"] == number:
                yield _receiver_line(receiver, receiver["frames"])
    yield "written", f"by {_pairs(summary['software'])}"


def _levels_line(summary: dict[str, Any]) -> tuple[str, str]:
    return "Eb/N0 in dB (frames)", _listed(
        [f"{_level(each)} ({each['frames']})" for each in summary["levels"]]
    )


def _band_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if examined := summary.get("examined_frames"):
        yield "hit by other traffic", f"{summary['hit_frames']} of the {examined} frames examined"


def _receiver_line(receiver: dict[str, Any], frames: object) -> tuple[str, str]:
    details = (
        f"{frames} frames",
        "told the true channel" * receiver["told_truth"],
        "no front end" * (not receiver["front_end"]),
        receiver["antennas"] and f"only antenna {'+'.join(map(str, receiver['antennas']))}",
        _pairs(receiver["settings"]),
        receiver["version"],
    )
    return "receiver", f"{receiver['name']} ({'; '.join(filter(None, details))})"


def _folder_line(summary: dict[str, Any]) -> tuple[str, ...]:
    if "error" in summary:
        return summary["path"], "unreadable", "", "", "", summary["error"]
    if summary["kind"] == "sweep":
        frames = f"{summary['frames']}{', unfinished' * bool(summary['unfinished_points'])}"
        users = _values(summary["points"], "users")
    else:
        frames = _frames(summary["frames"], summary["planned_frames"])
        frames += f", {summary['missing']} missing" * bool(summary["missing"])
        users = str(summary["air_format"]["users"])
    return (
        summary["path"],
        summary["kind"],
        frames,
        users,
        _listed([_level(level) for level in summary["levels"]]),
        ", ".join(receiver["name"] for receiver in summary.get("receivers", ())) or summary["source"],
    )


def _values(points: list[dict[str, Any]], name: str) -> str:
    return _listed([f"{value:g}" for value in sorted({point[name] for point in points} - {None})])


def _set_only(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _frames(count: int, planned: int) -> str:
    return str(count) if count == planned else f"{count} of {planned}"


def _level(level: dict[str, Any]) -> str:
    return "none" if level["ebn0_db"] is None else f"{float(level['ebn0_db']):g}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MAX_SHOWN_LEVELS]) + (", ..." if len(items) > _MAX_SHOWN_LEVELS else "")


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in values.items())


def _print_columns(lines: list[tuple[str, ...]]) -> None:
    cells = [[_printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _printable(text: str) -> str:
    """Escapes also what this terminal cannot encode."""
    from ..datasets.summary import printable

    encoding = sys.stdout.encoding or "ascii"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


@app.command()
def verify(
    paths: Annotated[
        list[Path], typer.Argument(help="Captures, result files, sweeps or folders.", readable=False)
    ],
    as_json: Json = False,
) -> None:
    """Check every frame against its checksum, and name the damaged ones."""
    from ..datasets.storage.folders import hdf5_files

    files = [
        file for path in paths for file in (hdf5_files(path, and_sweeps=True) if path.is_dir() else [path])
    ]
    if not files:
        raise DataError(
            f"There are no captures, result files (.h5) or sweeps in {', '.join(map(str, paths))}."
        )
    single = len(paths) == 1 and files == paths
    reports = []
    for file in files:
        reports.append(report := _verify(file))
        if not as_json and not (single and "error" in report):
            print(_printable(_verdict(report)), flush=True)
    if as_json:
        print(json.dumps(reports[0] if single else reports, indent=2))
    if bad := [report for report in reports if not report["ok"]]:
        raise DataError(
            bad[0]["error"]
            if single and "error" in bad[0]
            else f"Damage in {len(bad)} of {len(files)} files. Restore them from a copy. Until then, "
            "`idmalab process` flags a capture's damaged frames and sets them apart."
        )


def _verify(path: Path) -> dict[str, Any]:
    from ..datasets.summary import verify_file

    try:
        found = verify_file(path)
    except DataError as error:
        return {"path": str(path), "ok": False, "error": str(error)}
    if found.damaged_files:
        return {"path": str(path), "ok": False, "error": " ".join(found.damaged_files), **vars(found)}
    return {"path": str(path), "ok": not found.damaged, "frames": found.frames, "damaged": found.damaged}


def _verdict(report: dict[str, Any]) -> str:
    if "error" in report:
        return str(report["error"])
    if report["ok"]:
        return f"{report['path']}: all {report['frames']} frames are intact."
    runs = [
        [frame for _, frame in run] for _, run in groupby(enumerate(report["damaged"]), lambda p: p[1] - p[0])
    ]
    named = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs)
    return f"{report['path']}: {len(report['damaged'])} of {report['frames']} frames damaged: frame {named}."


@app.command()
def export(
    path: Annotated[Path, typer.Argument(help="A capture, a result file or a sweep.", readable=False)],
    output: Annotated[
        Path | None,
        typer.Argument(
            help="For a capture: .h5, .sigmf-meta, .sigmf or .npy (samples). For results: .csv, .json or "
            ".npy (bits). For a sweep: .csv or .json.",
            show_default=False,
        ),
    ] = None,
    receivers: Annotated[
        list[str] | None,
        typer.Option("--receiver", "-r", metavar="NAME", help="Whose results.", show_default="all"),
    ] = None,
    force: Force = False,
    named_output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Another way to give the output.")
    ] = None,
    frames: FrameRange = None,
    ebn0: LevelRange = None,
    compress: Annotated[bool, typer.Option("--compress", help="Compress a .h5, without loss.")] = False,
) -> None:
    """Write samples or results for other tools, or copy a capture. The extension picks the form."""
    from ..datasets.exporting import copies, results, samples
    from ..datasets.results.sweep_folder import is_sweep
    from ..datasets.storage.folders import HDF5_SUFFIXES
    from ..datasets.storage.table_reader import RESULTS, file_kind

    if (output and named_output) or not (output := output or named_output):
        raise SettingsError(f"Name one output, as in `idmalab export {path} OUTPUT`.")
    suffix = output.suffix.lower()
    options: dict[str, Any] = {"force": force, "frames": frames}
    options["ebn0_db"] = None if ebn0 is None else number_list(ebn0, "--ebn0")
    has_scores = is_sweep(path) or file_kind(path) == RESULTS
    if compress and (has_scores or suffix not in HDF5_SUFFIXES):
        raise SettingsError("Only a capture's export to .h5 can be compressed. Leave out --compress.")
    if has_scores:
        results.export_results(path, output, receivers or (), **options)
    elif receivers or suffix in (".csv", ".json"):
        raise SettingsError(
            f"{path} is a capture, which holds samples and no results. Export it to .h5, .sigmf-meta or .npy "
            "without -r, or run `idmalab process` and export its result file."
        )
    elif suffix in HDF5_SUFFIXES:
        copies.export_capture(path, output, compress=compress, **options)
    else:
        (samples.export_samples if suffix == ".npy" else samples.export_sigmf)(path, output, **options)
    print(f"Wrote {output}.", file=sys.stderr)

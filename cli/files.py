"""`info`, `verify` and `export`."""

import json
import sys
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from ..waveform.errors import DataError, SettingsError
from .options import Force, Json, number_list
from .summaries import for_terminal, print_summary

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
    elif summary:
        print_summary(summary)
    else:
        print(f"{path} holds no captures, result files (.h5) or sweeps.")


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
            print(for_terminal(_verdict(report)), flush=True)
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

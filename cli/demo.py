"""`demo`, which joins the capture stage and the process stage."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..datasets.storage.kinds import CAPTURE, OTHER, RESULTS
from ..waveform.errors import DataError
from .options import Force, number_list

if TYPE_CHECKING:
    from ..datasets.storage.outputs import PathLike
    from ..process.analysis.comparison import Comparison

app = typer.Typer()

_LEVELS = (1, 1.3, 4, 6, 8, 12, 16)  # the bench does not fade, so the best receivers' curves are steep
_FILES = {
    "capture.h5": CAPTURE,
    "results.h5": RESULTS,
    "curves.png": OTHER,
    "frame.png": OTHER,
    "report.html": OTHER,
}


def run_demo(
    folder: "PathLike" = "idmalab-demo",
    *,
    frames: int = 40,
    force: bool = False,
    ebn0_db: Sequence[float] = _LEVELS,
) -> "Comparison":
    """Capture `frames` a level on the virtual bench, run every receiver, and save plots and a report."""
    from ..capture.recording.loop import record_capture
    from ..datasets.storage.outputs import check_output
    from ..process.analysis.comparison import compare_results
    from ..process.reporting.curves import plot_curves
    from ..process.reporting.frame_plot import plot_frame
    from ..process.reporting.report import write_report
    from ..process.running.runner import process_capture
    from .progress import frame_progress

    if Path(folder).exists() and not Path(folder).is_dir():
        raise DataError(f"{folder} is a file, and the demo writes a folder. Choose another output.")
    capture, results, curves, frame, report = (
        check_output(Path(folder, name), force=force, kind=kind) for name, kind in _FILES.items()
    )
    with frame_progress() as show:
        record_capture(
            "virtual",
            capture,
            frames=frames,
            ebn0_db=ebn0_db,
            force=force,
            on_saved=lambda progress: show(
                "Capturing on the virtual bench", progress.saved, progress.planned
            ),
        )
        process_capture(
            capture, results, force=force, progress=lambda done, total: show("Decoding", done, total)
        )
    comparison = compare_results(results)
    plot_curves(comparison.rows, curves, force=force)
    plot_frame(capture, frames * (len(ebn0_db) - 1), frame, force=force)
    write_report(comparison, report, force=force)
    return comparison


@app.command()
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path(
        "idmalab-demo"
    ),
    frames: Annotated[int, typer.Option(help="Frames at each level.")] = 40,
    force: Force = False,
    ebn0: Annotated[str, typer.Option(metavar="DB,...", help="Eb/N0 levels; 4:2:8 is a range.")] = ",".join(
        map(str, _LEVELS)
    ),
) -> None:
    """Capture on the virtual bench, run every receiver, print the table and save the plot."""
    from ..process.reporting.tables import overview_table
    from ..process.reporting.text_table import print_tables

    comparison = run_demo(output, frames=frames, force=force, ebn0_db=number_list(ebn0, "--ebn0"))
    print_tables([overview_table(comparison.rows)])
    print(
        f"\nNo radio was used. In {output}:\n  {', '.join(_FILES)}\n"
        f"For every table, run `idmalab compare {Path(output, 'results.h5')}`.",
        file=sys.stderr,
    )

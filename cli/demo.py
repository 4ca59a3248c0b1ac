"""`demo`, which joins the capture stage and the process stage."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..datasets.storage.kinds import CAPTURE, OTHER, RESULTS
from ..waveform.compiled.colleague import start_colleague
from ..waveform.errors import DataError
from .options import Force, number_list

if TYPE_CHECKING:
    from ..capture.bench.settings import Bench
    from ..datasets.storage.outputs import PathLike
    from ..process.analysis.comparison import Comparison

app = typer.Typer()

_LEVELS = (1, 1.5, 4, 6, 8, 12, 16)  # the bench does not fade, so the best receivers' curves are steep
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
    from ..datasets.storage.outputs import check_output
    from .progress import frame_progress

    if Path(folder).exists() and not Path(folder).is_dir():
        raise DataError(f"{folder} is a file, and the demo writes a folder. Choose another output.")
    capture, results, curves, frame, report = (
        check_output(Path(folder, name), force=force, kind=kind) for name, kind in _FILES.items()
    )
    with frame_progress() as show:
        with _meanwhile(_compile_kernels):
            from ..capture.recording.loop import record_capture
            from ..process.analysis.comparison import compare_results
            from ..process.reporting.curves import plot_curves
            from ..process.reporting.frame_plot import plot_frame
            from ..process.reporting.report import write_report
            from ..process.running.runner import process_capture
            from ..process.running.workers import Workers

            record_capture(
                _bench(),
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
    drawings: list[Callable[[], object]] = [
        partial(write_report, comparison, report, force=force),
        partial(plot_frame, capture, frames * (len(ebn0_db) - 1), frame, force=force),
        partial(plot_curves, comparison.rows, curves, force=force),
    ]
    with Workers() as workers:
        list(workers.map(_draw, [drawings[:1], drawings[1:]]))
    return comparison


def _bench() -> "Bench":
    """The preset `virtual`, made quick: frames of half the paper's length, and no beacon to search for."""
    from ..capture.bench.files import load_bench

    bench = load_bench("virtual", trigger="pps")
    table = bench.model_dump(exclude_unset=True)
    table["format"]["info_bits"] = 1200
    for user in table["user"]:
        user["tx_gain"] = 10  # enough for the highest level, so the carrier leak stays below the lowest
    return bench.model_validate(table)


def _draw(drawings: Sequence[Callable[[], object]]) -> None:
    for draw in drawings:
        draw()


@contextmanager
def _meanwhile(function: Callable[[], None]) -> Iterator[None]:
    with start_colleague(function) as process:
        try:
            yield
        except BaseException:
            process.kill()
            raise


def _compile_kernels() -> None:
    """Fill the kernels' cache while the capture takes one core."""
    from ..process.registry.lookup import choose_receivers
    from ..process.running.tasks import ready_receivers

    ready_receivers(choose_receivers(None, has_truth=True))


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

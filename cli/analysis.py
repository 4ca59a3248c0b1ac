"""`compare`, `report` and `inspect`."""

import enum
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..waveform.errors import SettingsError
from . import demo, sweeping
from .options import Force, Json

if TYPE_CHECKING:
    from ..process.analysis.rates import Metric

app = typer.Typer()
app.add_typer(demo.app)
app.add_typer(sweeping.app)

_PAPERS_RECEIVER = "sage-ecm"


class TableName(enum.StrEnum):
    RATES = "rates"
    DETAILS = "details"
    PAIRS = "pairs"
    GAINS = "gains"


Results = Annotated[list[Path], typer.Argument(help="Result files, or sweep folders.", readable=False)]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--at",
        metavar="RATE",
        help="Give gains at this error rate, such as fer=0.02 or ber=1e-5. Repeat it for several.",
        show_default="fer=0.1, fer=0.01",
    ),
]
BinDb = Annotated[float, typer.Option(help="Bin width for frames that are grouped by measured Eb/N0.")]
Unpaired = Annotated[
    bool, typer.Option("--unpaired", help="List results of different captures side by side, without pairing.")
]


def _targets(texts: list[str] | None) -> list[tuple["Metric", float]]:
    from ..process.analysis.pairing import DEFAULT_TARGETS

    targets: list[tuple[Metric, float]] = []
    for text in texts or ():
        metric, _, number = text.lower().replace(" ", "").partition("=")
        try:
            if metric not in ("ber", "fer") or not 0 < float(number) < 1:
                raise ValueError
        except ValueError:
            raise SettingsError(
                f"--at takes a rate between 0 and 1, as in fer=0.02 or ber=1e-5; got {text!r}."
            ) from None
        targets.append(("ber" if metric == "ber" else "fer", float(number)))
    return targets or list(DEFAULT_TARGETS)


@app.command()
def compare(
    results: Results,
    table: Annotated[
        TableName | None,
        typer.Option(
            case_sensitive=False, help="Only this table.", show_default="all; for JSON and CSV, rates"
        ),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The receiver that pairs and gains are taken against, or `all` for every pair.",
            show_default=f"{_PAPERS_RECEIVER}, or else the first",
        ),
    ] = None,
    at: Targets = None,
    plot: Annotated[
        list[Path] | None,
        typer.Option("--plot", "-o", metavar="FILE", help="Draw the curves: .png, .svg or .pdf."),
    ] = None,
    curves: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="What to draw: ber, fer, codeword_rate, cfo_mse, channel_mse, phase_mse.",
            show_default="ber,fer",
        ),
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the table as CSV.")] = None,
    bin_db: BinDb = 2.0,
    unpaired: Unpaired = False,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Print each receiver's error rates with 95% intervals, paired tests and gains, and draw the curves."""
    from ..datasets.storage.outputs import atomic_output, check_output
    from ..datasets.storage.table_writer import to_json
    from ..process.analysis.comparison import compare_results
    from ..process.reporting import tables

    targets = _targets(at)
    if csv:
        check_output(csv, force=force, inputs=results)
    comparison = compare_results(results, bin_db=bin_db, unpaired=unpaired)
    if baseline is None:
        baseline = (
            _PAPERS_RECEIVER if _PAPERS_RECEIVER in comparison.receivers else comparison.rows[0].receiver
        )
    against = None if baseline == "all" else baseline
    pairs = comparison.pairs(against)
    needs_gains = table is TableName.GAINS or (table is None and not as_json)
    gains = [row for rate in targets if needs_gains for row in comparison.gains(*rate, against)]
    contents: dict[TableName, tuple[Any, tables.Table]] = {
        TableName.RATES: (comparison.rows, tables.rates_table(comparison.rows)),
        TableName.DETAILS: (comparison.rows, tables.details_table(comparison.rows)),
        TableName.PAIRS: (pairs, tables.pairs_table(pairs)),
        TableName.GAINS: (gains, tables.gains_table(gains)),
    }
    records = [asdict(row) for row in contents[table or TableName.RATES][0]]
    for path in plot or ():
        from ..process.reporting.curves import plot_curves

        check_output(path, force=force, inputs=results)
        metrics = curves.lower().replace("-", "_").split(",") if curves else None
        plot_curves(comparison.rows, path, metrics=metrics, force=force)
        print(f"Wrote {path}.", file=sys.stderr)
    if csv:
        with atomic_output(csv, force=force, inputs=results) as partial:
            partial.write_text(tables.to_csv(records), encoding="utf-8")
    shown = [text for name, (rows, text) in contents.items() if rows and table in (None, name)]
    print(to_json(records, indent=2) if as_json else "\n\n".join(map(str, shown)))
    if at and not needs_gains:
        print("To see the gains that --at asks for, pass --table gains.", file=sys.stderr)
    elif not records or (at and not gains):
        print("Pairs need two receivers and known bits. Gains also need two levels.", file=sys.stderr)


@app.command()
def report(
    results: Results,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path("report.html"),
    baseline: Annotated[
        str, typer.Option(metavar="NAME", help="The receiver that pairs and gains are taken against.")
    ] = "all",
    at: Targets = None,
    bin_db: BinDb = 2.0,
    unpaired: Unpaired = False,
    force: Force = False,
) -> None:
    """Write one self-contained HTML page: curves, paired tests, gains, speed, flags and provenance."""
    from ..process.analysis.comparison import compare_results
    from ..process.reporting.report import write_report

    targets = _targets(at)
    comparison = compare_results(results, bin_db=bin_db, unpaired=unpaired)
    write_report(
        comparison, output, targets=targets, baseline=None if baseline == "all" else baseline, force=force
    )
    print(f"Wrote {output}.", file=sys.stderr)


@app.command()
def inspect(
    capture: Annotated[Path, typer.Argument(help="A capture.", readable=False)],
    frame: Annotated[
        int | None, typer.Option(metavar="I", help="Only this frame, counting from 0; and draw it.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The picture: .png, .svg or .pdf.",
            show_default="NAME-frameI.png; none with --json",
        ),
    ] = None,
    receiver: Annotated[
        str, typer.Option("--receiver", "-r", metavar="NAME", help="Whose estimates to draw.")
    ] = "joint",
    as_json: Json = False,
    force: Force = False,
) -> None:
    """List each frame's start, CFOs and levels, or draw one frame."""
    from ..datasets.storage.table_writer import to_json
    from ..process.analysis.inspection import inspect_capture
    from ..process.reporting.tables import frames_table

    if output and frame is None:
        raise SettingsError("A picture shows one frame. Choose it with --frame, counting from 0.")
    rows = inspect_capture(capture, frame)
    if frame is not None and (output or not as_json):
        from ..process.reporting.frame_plot import plot_frame

        output = output or Path(f"{capture.stem}-frame{frame}.png")
        plot_frame(capture, frame, output, receiver=receiver, force=force)
        print(f"Wrote {output}.", file=sys.stderr)
    if as_json:
        print(to_json([asdict(row) for row in rows], indent=2))
    else:
        print(frames_table(rows) if rows else f"{capture} holds no frames.")

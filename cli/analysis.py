"""`compare` and `report`."""

import enum
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..waveform.errors import SettingsError
from . import demo, inspecting, sweeping
from .comparison_options import (
    PLOT,
    BinDb,
    Chosen,
    Colours,
    Overlay,
    Pool,
    Removed,
    Renamed,
    Results,
    Targets,
    Unpaired,
    WithoutHit,
    grouped_option,
    open_comparison,
    read_colours,
    read_targets,
)
from .files import LevelRange
from .options import Force, Json

if TYPE_CHECKING:
    from ..process.analysis.comparison import Comparison
    from ..process.analysis.rates import Metric
    from ..process.reporting.text_table import Table

app = typer.Typer()
app.add_typer(demo.app)
app.add_typer(sweeping.app)
app.add_typer(inspecting.app)


class TableName(enum.StrEnum):
    RATES = "rates"
    DETAILS = "details"
    PAIRS = "pairs"
    GAINS = "gains"
    USERS = "users"
    TOTALS = "totals"
    OVERVIEW = "overview"
    UNHIT = "unhit"
    CAUSES = "causes"


@app.command()
def compare(
    context: typer.Context,
    results: Results,
    table: Annotated[
        TableName | None,
        typer.Option(
            case_sensitive=False,
            metavar="NAME",
            help=f"Only this table: {', '.join(TableName)}.",
            show_default="the first four; for JSON and files, rates",
        ),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The receiver that pairs and gains are taken against, or `all` for every pair.",
            show_default="sage-ecm, or else the first",
        ),
    ] = None,
    at: Targets = None,
    plot: Annotated[
        list[Path] | None,
        grouped_option(
            "--plot", "-o", panel=PLOT, metavar="FILE", help="Draw the curves: .png, .svg or .pdf."
        ),
    ] = None,
    curves: Annotated[
        str | None,
        grouped_option(
            panel=PLOT,
            metavar="NAME,...",
            help="What to draw: ber, fer, goodput, codeword_rate, cfo_mse, channel_mse, phase_mse.",
            show_default="ber,fer",
        ),
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the table as CSV.")] = None,
    bin_db: BinDb = 2.0,
    unpaired: Unpaired = False,
    as_json: Json = False,
    force: Force = False,
    mat: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the table as MATLAB's .mat.")] = None,
    pool: Pool = False,
    receivers: Chosen = None,
    remove: Removed = None,
    rename: Renamed = None,
    ebn0: LevelRange = None,
    size: Annotated[
        str | None,
        grouped_option(
            "--size",
            panel=PLOT,
            metavar="SIZE",
            help="column, page, screen, or inches such as 3.5 or 7x3; also 88mm or 18x6cm.",
            show_default="column for PDF, else screen",
        ),
    ] = None,
    title: Annotated[
        str | None, grouped_option(panel=PLOT, help="Above the plot; $...$ is mathematics.")
    ] = None,
    overlay: Overlay = None,
    colour: Colours = None,
    without_hit: WithoutHit = False,
) -> None:
    """Print each receiver's error rates with 95% intervals, paired tests and gains, and draw the curves."""
    from ..datasets.storage.kinds import OTHER
    from ..datasets.storage.outputs import check_output
    from ..datasets.storage.table_writer import to_json
    from ..process.reporting.findings import usual_baseline
    from ..process.reporting.table_files import save_table
    from ..process.reporting.tables import needs_totals, needs_unhit
    from ..process.reporting.text_table import print_tables

    targets = read_targets(at)
    outputs = [path for path in (csv, mat, *(plot or ())) if path]
    for path in outputs:
        check_output(path, force=force, inputs=results, kind=OTHER)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise SettingsError("Two outputs have the same name. Give each a file of its own.")
    if mat and mat.suffix.lower() != ".mat":
        raise SettingsError(f"MATLAB knows its files by the extension, so let {mat} end in .mat.")
    plots = [path for path in plot or () if path.suffix.lower() not in (".csv", ".mat")]
    if not plots and (curves or size or title or colour):
        print(
            "--curves, --size, --title and --colour shape a plot; ask for one with --plot.", file=sys.stderr
        )

    comparison = open_comparison(results, context.params)
    against = (
        None
        if baseline == "all"
        else comparison.find_receiver(baseline or usual_baseline(comparison.rows), "baseline")
    )
    names = [table or TableName.RATES]
    if not (table or as_json):
        names += [TableName.TOTALS] * needs_totals(comparison.rows)
        names += [TableName.UNHIT] * needs_unhit(comparison.rows)
        names += [TableName.DETAILS, TableName.PAIRS, TableName.GAINS]
    contents = {name: _rows(name, comparison, targets, against) for name in names}
    rows = contents[names[0]]
    for path in plots:
        from ..process.reporting.curves import plot_curves

        metrics = curves.lower().replace("-", "_").replace(" ", "").split(",") if curves else None
        looks: dict[str, Any] = {"size": size, "title": title, "overlay": overlay}
        plot_curves(
            comparison.rows,
            path,
            metrics=metrics,
            force=force,
            colours=read_colours(colour, comparison),
            **looks,
        )
    for path in outputs:
        if path not in plots:
            save_table(rows, path, force=force)
        print(f"Wrote {path}.", file=sys.stderr)

    if as_json:
        print(to_json([asdict(row) for row in rows], indent=2))
    else:
        print_tables(
            _text(name, own, comparison, asked_for=bool(table)) for name, own in contents.items() if own
        )
    if at and TableName.GAINS not in contents:
        print("To see the gains that --at asks for, pass --table gains.", file=sys.stderr)
    elif not rows and table is TableName.UNHIT:
        print("The front end has not examined these frames. Run a receiver with it on.", file=sys.stderr)
    elif not rows or (at and not contents[TableName.GAINS]):
        print("Pairs need two receivers and known bits. Gains also need two levels.", file=sys.stderr)


def _rows(
    name: TableName, comparison: "Comparison", targets: list[tuple["Metric", float]], against: str | None
) -> Sequence[Any]:
    if name is TableName.PAIRS:
        return comparison.pairs(against)
    if name is TableName.GAINS:
        return [row for rate in targets for row in comparison.gains(*rate, against)]
    own: dict[str, Callable[[], Sequence[Any]]] = {
        "users": comparison.users,
        "totals": comparison.totals,
        "unhit": comparison.unhit,
        "causes": comparison.causes,
    }
    return own[name]() if name in own else comparison.rows


def _text(name: TableName, rows: Sequence[Any], comparison: "Comparison", *, asked_for: bool) -> "Table":
    from ..process.reporting import tables

    makers: dict[str, Callable[[Sequence[Any]], Table]] = {
        "details": tables.details_table,
        "pairs": tables.pairs_table,
        "gains": partial(tables.gains_table, every_row=asked_for),
        "users": partial(tables.users_table, together=comparison.rows),
        "totals": tables.totals_table,
        "overview": tables.overview_table,
        "causes": tables.causes_table,
    }
    return makers.get(name, tables.rates_table)(rows)


@app.command()
def report(
    context: typer.Context,
    results: Results,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path("report.html"),
    baseline: Annotated[
        str, typer.Option(metavar="NAME", help="The receiver that pairs and gains are taken against.")
    ] = "all",
    at: Targets = None,
    bin_db: BinDb = 2.0,
    unpaired: Unpaired = False,
    force: Force = False,
    pool: Pool = False,
    receivers: Chosen = None,
    remove: Removed = None,
    rename: Renamed = None,
    ebn0: LevelRange = None,
    overlay: Overlay = None,
    colour: Colours = None,
    without_hit: WithoutHit = False,
) -> None:
    """Write one self-contained HTML page: findings, curves, paired tests, gains, users and provenance."""
    from ..process.reporting.report import write_report

    targets = read_targets(at)
    comparison = open_comparison(results, context.params)
    write_report(
        comparison,
        output,
        targets=targets,
        baseline=None if baseline == "all" else baseline,
        force=force,
        overlay=overlay,
        colours=read_colours(colour, comparison),
    )
    print(f"Wrote {output}.", file=sys.stderr)

"""Error rates and estimation errors against Eb/N0, or against the CFO."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...datasets.outputs import PathLike
from ...waveform.errors import DataError, SettingsError
from .figures import literal, receiver_styles, save_figure
from .rates import RateRow
from .tables import has_own_estimates

AXIS_LABELS = {
    "ber": "BER",
    "fer": "FER per user",
    "codeword_rate": "Codeword rate",
    "cfo_mse": "CFO MSE (subcarrier spacings²)",
    "channel_mse": "Channel MSE (normalised)",
    "phase_mse": "Phase MSE (rad²)",
}
_MAX_SERIES = 48
_BOUND_STYLE: dict[str, Any] = {"marker": r"$\downarrow$", "linestyle": "none", "markersize": 9}


def plot_curves(
    rows: Sequence[RateRow],
    output: PathLike | None = None,
    *,
    metrics: Sequence[str] | None = None,
    force: bool = False,
) -> Figure:
    """Draw a comparison's rows, and save the figure if `output` names a .png, .svg or .pdf.

    metrics: of ber, fer, codeword_rate, cfo_mse, channel_mse and phase_mse. By default the first two, or the
    third if the bits sent are unknown. Rows at one level and several values of rho are drawn against rho.
    """
    metrics = metrics or default_metrics(rows)
    if unknown := [metric for metric in metrics if metric not in AXIS_LABELS]:
        raise SettingsError(f"There is no curve of {unknown[0]!r}. Choose from {', '.join(AXIS_LABELS)}.")
    series = split_series(rows)
    if not series:
        raise DataError("No frame has a set or a measured Eb/N0, so there is no curve to draw.")
    if len(series) > _MAX_SERIES:
        raise SettingsError(f"{len(series)} sets of curves do not fit one figure. Use `idmalab report`.")

    columns = len(metrics) if len(metrics) > 1 else min(len(series), 3)
    lines = -(-len(series) * len(metrics) // columns)
    figure = Figure(figsize=(max(4.6 * columns, 6.4), 3.9 * lines + 0.6), layout="constrained")
    styles = receiver_styles(row.receiver for row in rows)
    panels = [(title, members, metric) for title, members in series.items() for metric in metrics]
    for place, (title, members, metric) in enumerate(panels, start=1):
        shared = figure.axes[0] if figure.axes and len(metrics) == 1 else None
        axes = figure.add_subplot(lines, columns, place, sharey=shared)
        axes.set_title(literal(title), fontsize="medium")
        _draw_panel(axes, members, metric, styles, against_rho=_against_rho(rows))
    _add_legend(figure, [row for members in series.values() for row in members], metrics, styles)
    if output is not None:
        save_figure(figure, output, force=force)
    return figure


def default_metrics(rows: Sequence[RateRow]) -> tuple[str, ...]:
    return ("ber", "fer") if any(row.scored_frames for row in rows) else ("codeword_rate",)


def split_series(rows: Sequence[RateRow]) -> dict[str, list[RateRow]]:
    """The rows that belong in one panel, by its title."""
    against_rho, several = _against_rho(rows), len({row.source for row in rows}) > 1
    series: dict[str, list[RateRow]] = {}
    for row in rows:
        if row.ebn0_db is not None:
            parts = [row.source] * several + [f"{row.users} user{'s' * (row.users > 1)}"]
            if row.rho is not None:
                parts.append(f"{row.ebn0_db:g} dB" if against_rho else f"ρ = {row.rho:g}")
            series.setdefault(", ".join(parts + ["no set level"] * (row.level != "set")), []).append(row)
    return series


def _against_rho(rows: Sequence[RateRow]) -> bool:
    sizes = {row.rho for row in rows}
    return len({row.ebn0_db for row in rows}) == 1 and len(sizes) > 1 and None not in sizes


def _is_drawn(row: RateRow, metric: str) -> bool:
    return getattr(row, metric) is not None and (not metric.endswith("_mse") or has_own_estimates(row))


def _draw_panel(
    axes: Axes, rows: list[RateRow], metric: str, styles: dict[str, dict[str, Any]], *, against_rho: bool
) -> None:
    along = "rho" if against_rho else "ebn0_db"
    positions = sorted({getattr(row, along) for row in rows})
    nudge = 0.012 * ((positions[-1] - positions[0]) or 1)
    for place, (name, style) in enumerate(styles.items()):
        own = [row for row in rows if row.receiver == name and _is_drawn(row, metric)]
        own.sort(key=lambda row: getattr(row, along))
        x, y = (np.array([getattr(row, key) for row in own], float) for key in (along, metric))
        axes.plot(x, y if metric == "codeword_rate" else np.where(y > 0, y, np.nan), **style, linewidth=1.3)
        if metric in ("ber", "fer") and own:
            low, high = (
                np.array([getattr(row, f"{metric}_{end}") for row in own]) for end in ("low", "high")
            )
            # A lower limit can lie decades down, and must not stretch the axis.
            low = np.maximum(low, y / 30)
            axes.vlines(x[y > 0], low[y > 0], high[y > 0], color=style["color"], linewidth=2.5, alpha=0.3)
            beside = x[y == 0] + nudge * (place - (len(styles) - 1) / 2)
            axes.plot(beside, high[y == 0], color=style["color"], markeredgewidth=0.3, **_BOUND_STYLE)
    if not any(_is_drawn(row, metric) for row in rows):
        axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
    elif metric == "codeword_rate":
        axes.set_ylim(-0.03, 1.03)
    elif any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines):
        axes.set_yscale("log")
    if len(positions) == 1:
        axes.set_xlim(positions[0] - 1, positions[0] + 1)
    if len(positions) <= 8:
        axes.set_xticks(positions)
    level = "Eb/N0 (dB)" if rows[0].level == "set" else "Measured Eb/N0 (dB)"
    axes.set(xlabel="CFO size ρ (subcarrier spacings)" if against_rho else level, ylabel=AXIS_LABELS[metric])
    axes.grid(alpha=0.3)


def _add_legend(
    figure: Figure, rows: list[RateRow], metrics: Sequence[str], styles: dict[str, dict[str, Any]]
) -> None:
    drawn = [(row, metric) for row in rows for metric in metrics if _is_drawn(row, metric)]
    names = {row.receiver for row, _ in drawn}
    entries = {literal(name): Line2D([], [], **style) for name, style in styles.items() if name in names}
    rates = [getattr(row, metric) for row, metric in drawn if metric in ("ber", "fer")]
    if any(rates):
        entries["95% interval"] = Line2D([], [], color="0.7", marker="|", markersize=11, mew=2.5, ls="none")
    if not all(rates):
        entries["no error: upper limit"] = Line2D([], [], color="0.3", markeredgewidth=0.3, **_BOUND_STYLE)
    if entries:
        fitting = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries)))))
        columns = -(-len(entries) // -(-len(entries) // fitting))
        figure.set_figheight(figure.get_figheight() + 0.22 * (-(-len(entries) // columns) - 1))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)

"""Error rates and estimation errors against Eb/N0, or against the CFO."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...datasets.storage.outputs import PathLike
from ...waveform.arrays import Reals
from ...waveform.errors import DataError, SettingsError
from ..analysis.rates import RateRow
from .figures import Styles, label_text, receiver_styles, save_figure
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
_RATES = ("ber", "fer")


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
    lines = math.ceil(len(series) * len(metrics) / columns)
    figure = Figure(figsize=(max(4.6 * columns, 6.4), 4.2 * lines + 0.6), layout="constrained")
    styles = receiver_styles(row.receiver for row in rows)
    panels = [(title, members, metric) for title, members in series.items() for metric in metrics]
    for place, (title, members, metric) in enumerate(panels, start=1):
        axes = figure.add_subplot(lines, columns, place)
        _fit_vertical_axis(axes, rows, metric)
        axes.set_title(label_text(title), fontsize="medium")
        _draw_panel(axes, members, metric, styles, against_rho=_against_rho(rows))
    _add_legend(figure, [row for members in series.values() for row in members], metrics, styles)
    if output is not None:
        save_figure(figure, output, force=force)
    return figure


def default_metrics(rows: Sequence[RateRow]) -> tuple[str, ...]:
    return _RATES if any(row.scored_frames for row in rows) else ("codeword_rate",)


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


def _draw_panel(axes: Axes, rows: list[RateRow], metric: str, styles: Styles, *, against_rho: bool) -> None:
    along = "rho" if against_rho else "ebn0_db"
    drawn = sorted((row for row in rows if _is_drawn(row, metric)), key=lambda row: getattr(row, along))
    flawless = [row for row in drawn if metric in _RATES and getattr(row, metric) == 0]
    for name, style in styles.items():
        own = [row for row in drawn if row.receiver == name]
        x, y = _values(own, along), _values(own, metric)
        axes.plot(x, y if metric == "codeword_rate" else np.where(y > 0, y, np.nan), **style, linewidth=1.3)
        if metric in _RATES:
            low, high = _values(own, f"{metric}_low"), _values(own, f"{metric}_high")
            axes.vlines(x[y > 0], low[y > 0], high[y > 0], color=style["color"], linewidth=2.5, alpha=0.25)
    if not drawn:
        axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
    axes.set_ylabel(AXIS_LABELS[metric])
    axes.grid(alpha=0.3)

    lowest = _draw_flawless(axes, flawless, along, styles) if flawless else axes
    level = "Eb/N0 (dB)" if rows[0].level == "set" else "Measured Eb/N0 (dB)"
    lowest.set_xlabel("CFO size ρ (subcarrier spacings)" if against_rho else level)
    positions = np.unique(_values(rows, along))
    margin = 0.05 * np.ptp(positions) or 1
    axes.set_xlim(positions[0] - margin, positions[-1] + margin)
    if (np.diff(positions) > 1.5 * margin).all():  # otherwise the labels would collide
        axes.set_xticks(positions)


def _draw_flawless(axes: Axes, rows: list[RateRow], along: str, styles: Styles) -> Axes:
    """A log axis has no zero, so levels without an error go in a strip below it."""
    names = [name for name in styles if any(row.receiver == name for row in rows)]
    height = min(0.045 * (len(names) + 1), 0.3)
    strip = axes.inset_axes((0, -0.02 - height, 1, height), sharex=axes, facecolor="0.96")
    for place, name in enumerate(names):
        x = _values([row for row in rows if row.receiver == name], along)
        strip.plot(x, np.full(len(x), -place), **styles[name])[0].set_linestyle("none")
    strip.set_ylim(-len(names), 1)
    strip.set_yticks([(1 - len(names)) / 2], ["no\nerror"])
    axes.tick_params(bottom=False, labelbottom=False)
    return strip


def _fit_vertical_axis(axes: Axes, rows: Sequence[RateRow], metric: str) -> None:
    """Fit the measured values. An interval's lower limit can lie decades down, and may run off the axis."""
    if metric == "codeword_rate":
        axes.set_ylim(-0.03, 1.03)
        return
    shown = [row for row in rows if _is_drawn(row, metric) and getattr(row, metric) > 0]
    low = _values(shown, metric).min() if shown else 1e-2
    high = _values(shown, f"{metric}_high" if metric in _RATES else metric).max() if shown else 1
    axes.set(yscale="log", ylim=(min(low / 3, high / 20), high * 1.5))


def _values(rows: Sequence[RateRow], name: str) -> Reals:
    return np.array([getattr(row, name) for row in rows], float)


def _add_legend(figure: Figure, rows: list[RateRow], metrics: Sequence[str], styles: Styles) -> None:
    drawn = [(row, metric) for row in rows for metric in metrics if _is_drawn(row, metric)]
    names = {row.receiver for row, _ in drawn}
    entries = [(label_text(name), Line2D([], [], **style)) for name, style in styles.items() if name in names]
    if any(getattr(row, metric) for row, metric in drawn if metric in _RATES):
        entries.append(("95% interval", Line2D([], [], color="0.7", marker="|", ms=11, mew=2.5, ls="none")))
    if entries:
        labels, handles = zip(*entries, strict=True)
        fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.07 * max(map(len, labels)))))
        lines = math.ceil(len(labels) / fitting)
        figure.set_figheight(figure.get_figheight() + 0.22 * (lines - 1))
        columns = math.ceil(len(labels) / lines)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)

"""Error rates, goodput and estimation errors against Eb/N0, or against the CFO."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D

from ...datasets.storage.outputs import PathLike
from ...waveform.errors import DataError, SettingsError
from ..analysis.naming import find_name
from ..analysis.rates import RateRow, UserRow
from .figures import Layout, SizeChoice, check_figure_path, label_text, lay_out, save_figure
from .panel import ARROW, RAISED_MARKER, RATES, Curve, draw_panel, fit_vertical_axis, is_drawn, is_flawless
from .styles import Style, format_style, numbered_style, receiver_styles
from .wording import (
    about_data,
    antennas_used,
    counted,
    made_up,
    raised_remark,
    setting,
    varying,
    with_remarks,
)

AXIS_LABELS = {
    "ber": "BER",
    "fer": "FER, all users",
    "goodput": "Goodput (bit/s/Hz)",
    "codeword_rate": "Codeword rate",
    "cfo_mse": r"CFO MSE (spacings$^2$)",
    "channel_mse": "Channel MSE (normalised)",
    "phase_mse": r"Phase MSE (rad$^2$)",
}
_MAX_PANELS = 48
_FORMAT = ("modulation", "antennas")

CurveKey = tuple[str, str]  # the receiver, and the setting where several share a panel


def plot_curves(
    rows: Sequence[RateRow],
    output: PathLike | None = None,
    *,
    metrics: Sequence[str] | None = None,
    force: bool = False,
    size: SizeChoice = None,
    title: str | None = None,
    overlay: bool | None = None,
    colours: Mapping[str, str] | None = None,
) -> Figure:
    """Draw a comparison's rows or users, and save the figure if `output` names a .png, .svg or .pdf.

    metrics: of ber, fer, goodput, codeword_rate, cfo_mse, channel_mse and phase_mse. By default the first
    two, or the codeword rate if the bits sent are unknown.
    size: "column", "page", "screen", a width or (width, height) in inches, or text such as "88x60mm". By
    default a PDF is one column wide. title: like receivers' names, it may hold mathematics between $ signs.
    overlay: draw different sources in one panel; by default if they differ in modulation or antennas.
    colours: by receiver, as Matplotlib names them.
    Rows at one level and several values of rho are drawn against rho.
    """
    metrics = [metrics] if isinstance(metrics, str) else metrics or default_metrics(rows)
    if unknown := [metric for metric in metrics if metric not in AXIS_LABELS]:
        raise SettingsError(f"There is no curve of {unknown[0]!r}. Choose from {', '.join(AXIS_LABELS)}.")
    if output is not None:
        check_figure_path(output, force=force)
    series = split_series(rows, overlay)
    if not series:
        raise DataError("No frame has a set or a measured Eb/N0, so there is no curve to draw.")
    if len(series) > _MAX_PANELS:
        raise SettingsError(f"{len(series)} sets of curves do not fit one figure. Use `idmalab report`.")

    panels = [(name, members, metric) for name, members in series.items() for metric in metrics]
    layout = lay_out(size, len(panels), len(metrics), output)
    placed = [row for members in series.values() for row in members]
    keys = _curve_keys(placed, list(series.values()))
    styles = _styles(keys, colours or {}, layout.font_size / 10)
    along = "rho" if _against_rho(placed) else "ebn0_db"
    with matplotlib.rc_context({"font.size": layout.font_size, "axes.linewidth": 0.07 * layout.font_size}):
        figure = Figure(figsize=(layout.width, layout.height), layout="constrained")
        if title:
            figure.suptitle(label_text(title, layout.fitting_characters(0.8 * layout.width)))
        for place, (name, members, metric) in enumerate(panels, start=1):
            axes = figure.add_subplot(layout.lines, layout.columns, place)
            axes.tick_params(which="both", labelsize=layout.font_size, direction="in")
            fit_vertical_axis(axes, placed, metric)
            own = {key: [row for row in members if keys[row] == key] for key in styles}
            inches = layout.panel_width - 0.07 * layout.font_size
            draw_panel(axes, [Curve(styles[key], own[key]) for key in own if own[key]], metric, along, inches)
            heading = about_data(name, members)
            axes.set_title(label_text(heading, layout.fitting_characters(inches)), fontsize="medium", y=1)
            one_user = metric == "fer" and isinstance(members[0], UserRow)
            axes.set(xlabel=_along_label(members, along), ylabel="FER" if one_user else AXIS_LABELS[metric])
        heading, entries = _curve_entries(keys, styles, metrics)
        _add_legend(figure, heading, entries + _symbol_entries(rows, metrics, layout.font_size / 10), layout)
    if output is not None:
        save_figure(figure, output, force=force)
    return figure


def default_metrics(rows: Sequence[RateRow]) -> tuple[str, ...]:
    return RATES if any(row.scored_frames for row in rows) else ("codeword_rate",)


def split_series(rows: Sequence[RateRow], overlay: bool | None = None) -> dict[str, list[RateRow]]:
    """The rows that belong in one panel, by its title."""
    rows = [row for row in rows if row.ebn0_db is not None]
    differing, against_rho = varying(rows), _against_rho(rows)
    apart = set(differing)
    if any(key in differing for key in _FORMAT) if overlay is None else overlay:
        sources = [[row for row in rows if row.source == name] for name in {row.source for row in rows}]
        apart = {key for own in sources for key in varying(own) if key not in _FORMAT}
    if against_rho:
        apart.discard("rho")
    panels: dict[tuple[object, ...], list[RateRow]] = {}
    for row in rows:
        key = (*(setting(row)[name] for name in sorted(apart)), row.level, getattr(row, "user", None))
        panels.setdefault(key, []).append(row)

    series: dict[str, list[RateRow]] = {}
    for members in panels.values():
        row, words = members[0], _plot_words(members[0])
        unsaid = {*varying(members), *({"source"} - apart)}
        if (row.modulation, row.antennas) == ("bpsk", 1):  # the paper's, which need no mention alone
            unsaid |= set(_FORMAT) - set(differing)
        parts = [text for key, text in words.items() if key not in unsaid]
        parts += [f"{row.ebn0_db:g} dB"] * against_rho + ["no set level"] * (row.level != "set")
        parts += [f"user {row.user}"] if isinstance(row, UserRow) else []
        series.setdefault(", ".join(filter(None, parts)), []).extend(members)
    return series


def _plot_words(row: RateRow) -> dict[str, str]:
    return setting(row) | {"rho": "" if row.rho is None else rf"$\rho = {row.rho:g}$"}


def _against_rho(rows: Sequence[RateRow]) -> bool:
    sizes = {row.rho for row in rows}
    return len({row.ebn0_db for row in rows}) == 1 and len(sizes) > 1 and None not in sizes


def _along_label(rows: Sequence[RateRow], along: str) -> str:
    if along == "rho":
        return r"CFO size $\rho$ (spacings)"
    level = "$E_b/N_0$" + " per antenna" * any(row.antennas > 1 for row in rows) + " (dB)"
    return level if rows[0].level == "set" else f"Measured {level}"


def _curve_keys(rows: Sequence[RateRow], panels: Sequence[list[RateRow]]) -> dict[RateRow, CurveKey]:
    """A setting is named by what differs within a panel, and by its source only if that is not enough."""
    differing = {key for members in panels for key in varying(members)} - (
        {"rho"} if _against_rho(rows) else set()
    )
    mixed = any(len({made_up([row.origin]) for row in members}) > 1 for members in panels)

    def name(row: RateRow, keys: set[str]) -> str:
        words = [text for key, text in _plot_words(row).items() if key in keys]
        return ", ".join(filter(None, [*words, made_up([row.origin]) * mixed]))

    brief = differing - {"source"}
    if len({name(row, brief) for row in rows}) == len({name(row, differing) for row in rows}):
        differing = brief
    return {row: (row.receiver, name(row, differing)) for row in rows}


def _styles(keys: dict[RateRow, CurveKey], colours: Mapping[str, str], scale: float) -> dict[CurveKey, Style]:
    stored = {row.receiver: row.stored_name for row in keys}
    by_stored_name = receiver_styles(stored.values())
    chosen = {find_name(name, stored): colour for name, colour in colours.items()}
    if wrong := [colour for colour in chosen.values() if not is_color_like(colour)]:
        raise SettingsError(f"{wrong[0]!r} is not a colour. Write it like teal or #1b9e77.")
    firsts = {key: row for row, key in keys.items()}
    settings = list(dict.fromkeys(name for _, name in firsts))
    formats = {(row.modulation, row.antennas) for row in firsts.values()}
    styles = {}
    for (receiver, name), row in firsts.items():
        style = by_stored_name[stored[receiver]]
        if len(settings) > 1 and len(stored) > 1:
            style = numbered_style(settings.index(name), style["color"])
        elif len(settings) > 1:
            by_format = len(formats) == len(settings)
            style = (
                format_style(row.modulation, row.antennas)
                if by_format
                else numbered_style(settings.index(name))
            )
        sizes = {
            "markersize": style["markersize"] * scale**2,
            "linewidth": 1.3 * scale,
            "markeredgewidth": scale,
        }
        styles[receiver, name] = style | sizes | {"color": chosen.get(receiver, style["color"])}
    return styles


def _curve_entries(
    keys: dict[RateRow, CurveKey], styles: dict[CurveKey, Style], metrics: Sequence[str]
) -> tuple[str, list[tuple[str, Line2D]]]:
    """The legend's heading and lines. A receiver that all of several curves share is named once, above."""
    receivers = {with_remarks(row.receiver, "told the truth" * row.told_truth) for row in keys}
    heading = receivers.pop() if len(receivers) == 1 and len(styles) > 1 else ""
    entries = []
    for (receiver, name), style in styles.items():
        own = [row for row, key in keys.items() if key == (receiver, name)]
        drawn = [row for row in own if any(is_drawn(row, metric) for metric in metrics)]
        raised = raised_remark(own)
        if raised and not any(row.raised == 0 for row in drawn):
            style = style | {"linestyle": "none", "marker": RAISED_MARKER if drawn else "none"}
        if drawn or raised:
            label = with_remarks(
                name if heading else ", ".join(filter(None, (receiver, name))),
                "told the truth" * (not heading and any(row.told_truth for row in own)),
                next(filter(None, (antennas_used(row.antennas_used) for row in own)), ""),
                raised + ", so not drawn" * (not drawn),
            )
            entries.append((label, Line2D([], [], **style)))
    return heading, entries


def _symbol_entries(
    rows: Sequence[RateRow], metrics: Sequence[str], scale: float
) -> list[tuple[str, Line2D]]:
    drawn = [
        (row, name) for row in rows for name in metrics if row.ebn0_db is not None and is_drawn(row, name)
    ]
    limited = [(row, metric) for row, metric in drawn if metric in (*RATES, "goodput")]

    def frames(field: str, of: Sequence[RateRow]) -> int:
        counts = {(row.receiver, row.ebn0_db, *setting(row).values()): getattr(row, field) for row in of}
        return max((sum(n for key, n in counts.items() if key[0] == row.receiver) for row in of), default=0)

    missing = frames("missing", rows)
    unplaced = frames("frames", [row for row in rows if row.ebn0_db is None])
    symbols: list[tuple[str, Any, float, object]] = [
        ("95% interval", "|", 11, any(not is_flawless(*each) for each in limited)),
        (
            "no error: 95% upper limit",
            ARROW.transformed(Affine2D().translate(0, 0.5)),
            11,
            any(is_flawless(*each) for each in limited),
        ),
        ("raised errors here", RAISED_MARKER, 9, any(row.raised for row, _ in drawn)),
        (f"with {counted(missing, 'missing frame')} lost", "o", 8, missing and limited),
        (f"{counted(missing, 'missing frame')} not counted", "none", 0, missing and not limited),
        (f"{counted(unplaced, 'frame')} of unknown level not drawn", "none", 0, unplaced),
    ]
    return [
        (
            label,
            Line2D([], [], color="0.35", marker=marker, ms=size * scale, mew=0.8 * scale, mfc="none", ls=""),
        )
        for label, marker, size, applies in symbols
        if applies
    ]


def _add_legend(figure: Figure, heading: str, entries: list[tuple[str, Line2D]], layout: Layout) -> None:
    """Below the panels, in as few lines as fit."""
    labels = [label_text(label, layout.fitting_characters(layout.width - 0.7)) for label, _ in entries]
    handles = [handle for _, handle in entries]
    for columns in sorted({math.ceil(len(labels) / n) for n in range(1, len(labels) + 1)}, reverse=True):
        legend = figure.legend(
            handles,
            labels,
            loc="outside lower center",
            title=label_text(heading, layout.fitting_characters(layout.width - 0.7)),
            ncols=columns,
            frameon=False,
            columnspacing=1,
            handletextpad=0.5,
        )
        extent = legend.get_window_extent()
        if extent.width <= 0.99 * figure.bbox.width or columns == 1:
            if not layout.fixed_height:
                figure.set_figheight(layout.height + extent.height / figure.dpi)
            return
        legend.remove()

"""One panel of curves, with their intervals and limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path

from ...waveform.arrays import Reals
from ..analysis.rates import RateRow
from .styles import Style
from .tables import has_own_estimates

RATES = ("ber", "fer")
RAISED_MARKER = "$!$"
# From its origin, a stem down to an arrowhead.
ARROW = Path([(0, 0), (0, -1), (-0.22, -0.68), (0, -1), (0.22, -0.68)], [1, 2, 1, 2, 2])

_DIGIT_POINTS = 5.6  # the width of a digit in a tick's label
_LINEAR = ("codeword_rate", "goodput")


@dataclass(frozen=True, eq=False)
class Curve:
    style: Style
    rows: list[RateRow]


def is_drawn(row: RateRow, metric: str) -> bool:
    known = getattr(row, metric) is not None and not row.only_raised
    return known and (not metric.endswith("_mse") or has_own_estimates(row))


def draw_panel(axes: Axes, curves: Sequence[Curve], metric: str, along: str, inches: float) -> None:
    """along: the rows' field on the horizontal axis. inches: about the panel's width."""
    positions = np.unique(_values([row for curve in curves for row in curve.rows], along))
    margin = 0.07 * np.ptp(positions) or 1
    axes.set_xlim(positions[0] - margin, positions[-1] + margin)
    per_point = float(np.ptp(positions) + 2 * margin) / (72 * inches)
    steps = np.diff(positions, prepend=-np.inf, append=np.inf)
    gaps = np.minimum(steps[:-1], steps[1:])  # to the nearest neighbour
    if gaps.min() > _DIGIT_POINTS * per_point * max(len(f"{x:g}") + 1 for x in positions):
        axes.set_xticks(positions, [f"{x:g}".replace("-", "−") for x in positions])

    points = [(curve, row) for curve in curves for row in curve.rows if is_drawn(row, metric)]
    for curve in curves:
        _draw_curve(axes, curve, metric, along)
    for position, gap in zip(positions, gaps, strict=True) if metric in (*RATES, "goodput") else ():
        here = [(curve, row) for curve, row in points if getattr(row, along) == position and not row.raised]
        _draw_intervals(axes, here, metric, position, per_point, gap)
    if not points:
        axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
    axes.grid(alpha=0.3, linewidth=0.5)


def _draw_curve(axes: Axes, curve: Curve, metric: str, along: str) -> None:
    rows = sorted((row for row in curve.rows if is_drawn(row, metric)), key=lambda row: getattr(row, along))
    x, y, raised = _values(rows, along), _values(rows, metric), _values(rows, "raised") > 0
    style = curve.style
    axes.plot(x, np.where(((y > 0) | (metric in _LINEAR)) & ~raised, y, np.nan), **style)
    size = style["markersize"] ** 2
    if raised.any():
        axes.scatter(x[raised], y[raised], 3 * size, style["color"], marker=RAISED_MARKER, zorder=4)
    for row in rows if metric in (*RATES, "goodput") else ():
        if row.missing:
            at, lost = getattr(row, along), getattr(row, f"{metric}_with_missing")
            axes.scatter(at, lost, 2 * size, marker="o", facecolors="none", edgecolors=style["color"])


def _draw_intervals(
    axes: Axes, points: list[tuple[Curve, RateRow]], metric: str, x: float, per_point: float, gap: float
) -> None:
    """Bars that overlap stand side by side, and limits beside them. The points stay at their true level."""
    size = min((curve.style["markersize"] for curve, _ in points), default=0)
    step = min(0.45 * size * per_point, 0.4 * gap / max(len(points), 1))
    bars = [
        (curve, getattr(row, f"{metric}_low"), getattr(row, f"{metric}_high"))
        for curve, row in points
        if not is_flawless(row, metric) and getattr(row, f"{metric}_high") is not None
    ]
    offsets = step * _side_by_side([(low, high) for _, low, high in bars])
    for (curve, low, high), at in zip(bars, x + offsets, strict=True):
        axes.vlines(at, low, high, gid="interval", **_thin(curve))
        axes.scatter([at, at], [low, high], (0.45 * size) ** 2, marker="_", **_thin(curve))

    limits = [(curve, getattr(row, f"{metric}_high")) for curve, row in points if is_flawless(row, metric)]
    places = _side_by_side([(high / 2, high) for _, high in limits])
    if any(low < limit and limit / 2 < high for _, low, high in bars for _, limit in limits):
        places = np.floor(places)
        places += places >= 0  # the middle belongs to the bars
    for (curve, high), place in zip(limits, places, strict=True):
        at, marker = x + 2 * step * place + np.sign(place) * offsets.max(initial=0), curve.style["marker"]
        hollow: dict[str, Any] = {} if marker in "x+" else {"facecolors": "white"}
        axes.scatter(at, high, (4 * size) ** 2, marker=ARROW, facecolors="none", gid="limit", **_thin(curve))
        axes.scatter(at, high, (0.75 * size) ** 2, marker=marker, **_thin(curve), **hollow)


def _side_by_side(spans: Sequence[tuple[float, float]]) -> Reals:
    """For each span a place, centred on 0, that no span which overlaps it has."""
    places, cluster = np.zeros(len(spans)), list[int]()
    order = sorted(range(len(spans)), key=spans.__getitem__)
    for number, following in zip(order, [*order[1:], None], strict=False):
        taken = {places[other] for other in cluster if spans[other][1] >= spans[number][0]}
        places[number] = min(set(range(len(taken) + 1)) - taken)
        cluster.append(number)
        if following is None or spans[following][0] > max(spans[other][1] for other in cluster):
            places[cluster] -= places[cluster].max() / 2
            cluster = []
    return places


def _thin(curve: Curve) -> dict[str, Any]:
    return {"color": curve.style["color"], "linewidths": 0.55 * curve.style["linewidth"]}


def is_flawless(row: RateRow, metric: str) -> bool:
    return metric in RATES and getattr(row, metric) == 0


def fit_vertical_axis(axes: Axes, rows: Sequence[RateRow], metric: str) -> None:
    """Fit the measured values and the upper limits. A lower limit can lie decades down, and may run off."""
    shown = [row for row in rows if is_drawn(row, metric)]
    if metric in _LINEAR:
        top = _values(shown, "goodput_high").max(initial=0) if metric == "goodput" else 1
        axes.set_ylim(-0.03 * (top or 1), 1.05 * (top or 1))
        return
    values = highs = _values(shown, metric)
    if metric in RATES:
        highs = np.maximum(
            _values(shown, f"{metric}_high"), np.nan_to_num(_values(shown, f"{metric}_with_missing"))
        )
        values = np.where(values > 0, values, highs)
    low, high = (values[values > 0].min(), highs.max()) if values.any() else (1e-2, 1)
    axes.set(yscale="log", ylim=(min(low / max(3, (high / low) ** 0.16), high / 20), high * 1.5))


def _values(rows: Sequence[RateRow], name: str) -> Reals:
    return np.array([getattr(row, name) for row in rows], float)

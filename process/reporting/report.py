"""`report`: a comparison as one HTML page that needs no other file."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ...datasets.storage.outputs import PathLike, atomic_output
from ...datasets.storage.table_writer import plain, software_version, to_json
from ...datasets.summary import printable
from ..analysis.comparison import Comparison
from ..analysis.pairing import DEFAULT_TARGETS
from ..analysis.rates import Metric, RateRow
from .curves import AXIS_LABELS, default_metrics, plot_curves, split_series
from .figures import render
from .tables import Table, details_table, gains_table, has_own_estimates, pairs_table, rates_table

_LISTED_FRAMES = 40


def write_report(
    comparison: Comparison,
    output: PathLike,
    *,
    targets: Sequence[tuple[Metric, float]] = DEFAULT_TARGETS,
    baseline: str | None = None,
    force: bool = False,
) -> Path:
    """Write the page. targets: the error rates at which to give gains. baseline: by default, all pairs."""
    rows = comparison.rows
    gains = [row for metric, target in targets for row in comparison.gains(metric, target, baseline)]
    estimated = [row for row in rows if has_own_estimates(row)]
    sections = {
        "Error rates": _figures(rows) + _table(rates_table(rows)),
        "Gains": _table(gains_table(gains), "Gains need two receivers with known bits at two levels."),
        "Paired frames": _table(
            pairs_table(comparison.pairs(baseline)), "Pairs need two receivers and known bits."
        ),
        "Estimation": _figures(estimated, ("cfo_mse", "channel_mse", "phase_mse"))
        + _table(details_table(rows)),
        "Speed": _table(_speed(rows)),
        "Flagged frames": _table(_spoiled(comparison), "No frame was spoiled.") + _table(_raised(comparison)),
        "Provenance": _table(_receivers(comparison)) + "".join(map(_facts, comparison.provenance)),
    }
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=_text(", ".join(dict.fromkeys(row.source for row in rows))),
        links="".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items()),
        sections="\n".join(
            f'<h2 id="{anchors[title]}">{title}</h2>\n{body}' for title, body in sections.items()
        ),
        version=_text(software_version()),
    )
    with atomic_output(output, force=force, inputs=comparison.paths) as partial:
        partial.write_text(page, encoding="utf-8")
    return Path(output)


def _text(text: str) -> str:
    return escape(printable(text))


def _figures(rows: Sequence[RateRow], metrics: Sequence[str] = ()) -> str:
    images = []
    for title, members in split_series(rows).items():
        picture = base64.b64encode(render(plot_curves(members, metrics=metrics), "svg")).decode()
        description = _text(
            f"{', '.join(AXIS_LABELS[metric] for metric in metrics or default_metrics(members))}: {title}"
        )
        caption = f"<figcaption>{_text(title)}</figcaption>" * (len({row.source for row in rows}) > 1)
        images.append(
            f'<figure>{caption}<img alt="{description}" src="data:image/svg+xml;base64,{picture}"></figure>'
        )
    return "\n".join(images)


def _table(table: Table, otherwise: str = "") -> str:
    if not table.rows:
        return f"<p>{otherwise}</p>" if otherwise else ""

    def line(cells: list[str], tag: str) -> str:
        opening = [f'<{tag} class="text">' if table.is_text(i) else f"<{tag}>" for i in range(len(cells))]
        return "".join(f"{start}{_text(cell)}</{tag}>" for start, cell in zip(opening, cells, strict=True))

    body = "\n".join(f"<tr>{line(row, 'td')}</tr>" for row in table.rows)
    notes = "".join(f'<p class="note">{_text(note)}</p>' for note in table.notes)
    return (
        f'<div class="scroll"><table><caption>{_text(table.title)}</caption>\n'
        f"<thead><tr>{line(table.header, 'th')}</tr></thead>\n<tbody>{body}</tbody></table></div>{notes}"
    )


def _speed(rows: Sequence[RateRow]) -> Table:
    lines = []
    for name in dict.fromkeys(row.receiver for row in rows):
        if timed := [
            (row.frames, row.decode_ms or 0, row.search_ms or 0)
            for row in rows
            if row.receiver == name and row.frames
        ]:
            total = sum(frames for frames, _, _ in timed)
            decode = [ms for _, ms, _ in timed]
            times = (
                sum(frames * ms for frames, ms, _ in timed) / total,
                min(decode),
                max(decode),
                sum(frames * ms for frames, _, ms in timed) / total,
            )
            lines.append([name, str(total), *(f"{ms:.1f}" for ms in times)])
    header = ["receiver", "frames", "mean", "at its quickest level", "at its slowest", "frame search"]
    note = "Elapsed time on one core of the computer that ran them. All receivers share one frame search."
    return Table("Milliseconds a frame", header, lines, [note])


def _spoiled(comparison: Comparison) -> Table:
    lines = [
        [
            source,
            flag,
            str(len(frames)),
            ", ".join(map(str, frames[:_LISTED_FRAMES])) + ", …" * (len(frames) > _LISTED_FRAMES),
        ]
        for (source, flag), frames in comparison.spoiled.items()
    ]
    return Table(
        "Spoiled, and set apart for every receiver", ["source", "flag", "frames", "which"], lines, []
    )


def _raised(comparison: Comparison) -> Table:
    lines = [
        [name, str(count), message]
        for name, messages in comparison.raised.items()
        for message, count in messages.most_common(5)
    ]
    return Table("The commonest errors that receivers raised", ["receiver", "frames", "message"], lines, [])


def _receivers(comparison: Comparison) -> Table:
    lines = [
        [name, ", ".join(f"{key}={value}" for key, value in info.settings.items()), info.version]
        for name, info in comparison.receivers.items()
    ]
    return Table("Receivers", ["receiver", "settings", "version"], lines, [])


def _facts(provenance: Mapping[str, Any]) -> str:
    return _table(
        Table("Origin", ["item", "value"], [list(fact) for fact in _flatten(plain(provenance))], [])
    )


def _flatten(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in facts.items():
        if isinstance(value, Mapping) and not prefix:
            yield from _flatten(value, f"{key}: ") if len(to_json(value)) > 100 else [(key, to_json(value))]
        elif value is not None:
            yield prefix + key, value if isinstance(value, str) else to_json(value)

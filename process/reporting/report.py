"""`report`: a comparison as one HTML page that needs no other file."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ...datasets.storage.kinds import OTHER
from ...datasets.storage.outputs import PathLike, atomic_output, check_output
from ...datasets.storage.table_writer import plain, software_version, to_json
from ...datasets.summary import printable
from ..analysis.comparison import Comparison
from ..analysis.pairing import DEFAULT_TARGETS
from ..analysis.rates import Metric, RateRow
from . import tables
from .curves import default_metrics, plot_curves, split_series
from .figures import render
from .findings import findings
from .text_table import Table
from .wording import antennas_used, counted, made_up

_LISTED_FRAMES = 40
_OPEN_ROWS = 12  # a longer table starts folded
_OPEN_FINDINGS = 7
_HIT_LEFT_OUT = "The frames that other traffic hit are left out of every figure, alike for all receivers."
_NOT_FROM_RADIOS = {
    "simulation": "simulated, from a channel model",
    "virtual": "from the virtual bench, a software model of the radios",
}


def write_report(
    comparison: Comparison,
    output: PathLike,
    *,
    targets: Sequence[tuple[Metric, float]] = DEFAULT_TARGETS,
    baseline: str | None = None,
    force: bool = False,
    overlay: bool | None = None,
    colours: Mapping[str, str] | None = None,
) -> Path:
    """Write the page. targets: the error rates at which to give gains. baseline: by default, all pairs.

    overlay, colours: as for `plot_curves`.
    """
    check_output(output, force=force, inputs=comparison.paths, kind=OTHER)
    rows = comparison.rows
    gains = [row for metric, target in targets for row in comparison.gains(metric, target, baseline)]
    totals = comparison.totals() if tables.needs_totals(rows) else []

    unhit = comparison.unhit() if tables.needs_unhit(rows) else []

    def figures(shown: Sequence[RateRow], *metrics: str) -> str:
        return _figures(shown, metrics or default_metrics(shown), overlay, colours or {})

    sections = {
        "Findings": _findings(findings(comparison, targets, baseline)) + _cautions(comparison.warnings),
        "Error rates": figures(rows)
        + _table(tables.overview_table(rows))
        + _table(tables.rates_table(rows))
        + _table(tables.totals_table(totals)),
        "Why frames failed": _table(
            tables.causes_table(comparison.causes(by_level=False)), "No frame failed."
        )
        + _table(
            replace(tables.causes_table(comparison.causes()), title="The same, at each level", notes=[])
        ),
        **({"Without the frames hit": figures(unhit) + _table(tables.rates_table(unhit))} if unhit else {}),
        "Gains": _table(
            tables.gains_table(gains, every_row=False),
            "Gains need two receivers with known bits at two levels.",
        ),
        "Paired frames": _table(
            tables.pairs_table(comparison.pairs(baseline)), "Pairs need two receivers and known bits."
        ),
        "Users and goodput": figures([row for row in rows if row.goodput is not None], "goodput")
        + _table(tables.users_table(comparison.users(), rows)),
        "Estimation": figures(
            [*filter(tables.has_own_estimates, rows)], "cfo_mse", "channel_mse", "phase_mse"
        )
        + _table(tables.details_table(rows)),
        "Speed": _table(_speed(rows), "No receiver has decoded a frame."),
        "Flagged frames": _table(_spoiled(comparison), "No frame was spoiled.") + _table(_raised(comparison)),
        "Provenance": _table(_receivers(comparison)) + "".join(map(_facts, comparison.provenance)),
    }
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=_text(", ".join(dict.fromkeys(row.source for row in rows))),
        notice=_notice(rows) + _cautions([_HIT_LEFT_OUT] * rows[0].without_hit),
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


def _notice(rows: Sequence[RateRow]) -> str:
    origins = {origin for row in rows for origin in row.origin.split("+")}
    if not (kinds := [words for origin, words in _NOT_FROM_RADIOS.items() if origin in origins]):
        return ""
    if origins <= _NOT_FROM_RADIOS.keys():
        return f'<p class="notice"><strong>No radio was used.</strong> The data is {", or ".join(kinds)}.</p>'
    which = _text(", ".join(dict.fromkeys(row.source for row in rows if made_up([row.origin]))))
    return f'<p class="notice"><strong>Some of the data is {", or ".join(kinds)}:</strong> {which}.</p>'


def _findings(found: Mapping[str, list[str]]) -> str:
    """With several settings, only each one's first sentence is in view."""
    lines = [
        (place, f"<li>{f'<strong>{_text(title)}:</strong> ' if title else ''}{_text(sentence)}</li>")
        for title, sentences in found.items()
        for place, sentence in enumerate(sentences)
    ]
    first = [line for place, line in lines if place == 0 or len(lines) <= _OPEN_FINDINGS][:_OPEN_FINDINGS]
    rest = [line for _, line in lines if line not in first]
    folded = f"<details><summary>{len(rest)} more</summary><ul>{''.join(rest)}</ul></details>"
    return f"<ul>{''.join(first)}</ul>{folded if rest else ''}"


def _cautions(warnings: Sequence[str]) -> str:
    return "".join(f'<p class="notice"><strong>Warning:</strong> {_text(text)}</p>' for text in warnings)


def _figures(
    rows: Sequence[RateRow], metrics: Sequence[str], overlay: bool | None, colours: Mapping[str, str]
) -> str:
    """One for each set of curves; but goodput's single panels share a figure while they are few."""
    sets = list(split_series(rows, overlay).values())
    images = []
    for members in [list(rows)] if len(metrics) == 1 and 0 < len(sets) <= 6 else sets:
        sources = dict.fromkeys(row.source for row in members)
        unplaced = [
            row for row in rows if row.ebn0_db is None and row.source in sources and row not in members
        ]
        own_colours = {row.receiver: colours[row.receiver] for row in members if row.receiver in colours}
        figure = plot_curves([*members, *unplaced], metrics=metrics, overlay=overlay, colours=own_colours)
        picture = base64.b64encode(render(figure, "svg")).decode()
        description = _text(f"{', '.join(metrics)}: {', '.join(sources)}")
        caption = f"<figcaption>{_text(', '.join(sources))}</figcaption>" * (
            len({r.source for r in rows}) > 1
        )
        images.append(
            f'<figure>{caption}<img alt="{description}" src="data:image/svg+xml;base64,{picture}"></figure>'
        )
    return "\n".join(images)


def _table(table: Table, otherwise: str = "") -> str:
    notes = "".join(f'<p class="note">{_text(note)}</p>' for note in table.notes)
    if not table.rows:
        said = next((note for note in table.notes if note.startswith("Left out")), otherwise)
        return f"<p>{_text(said)}</p>" if said else ""
    classes = [' class="text"' * table.is_text(column) for column in range(len(table.header))]

    def line(cells: list[str], tag: str) -> str:
        return "".join(
            f"<{tag}{kind}>{_text(cell)}</{tag}>" for kind, cell in zip(classes, cells, strict=True)
        )

    body = "\n".join(f"<tr>{line(row, 'td')}</tr>" for row in table.rows)
    return (
        f"<details{' open' * (len(table.rows) <= _OPEN_ROWS)}><summary>{_text(table.title)} "
        f'<span class="note">{counted(len(table.rows), "row")}</span></summary><div class="scroll"><table>\n'
        f"<thead><tr>{line(table.header, 'th')}</tr></thead>\n<tbody>{body}</tbody></table></div>"
        f"{notes}</details>"
    )


def _speed(rows: Sequence[RateRow]) -> Table:
    lines = []
    for name in dict.fromkeys(row.receiver for row in rows):
        if timed := [
            (row.frames, row.decode_ms or 0, row.search_ms or 0)
            for row in rows
            if row.receiver == name and row.frames and not row.only_raised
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
    lines = []
    for name, info in comparison.receivers.items():
        own = [row for row in comparison.rows if row.receiver == name]
        remarks = [
            "told the true channel" * info.told_truth,
            "without the front end" * (not info.front_end),
            *(antennas_used(row.antennas_used) for row in own),
            *(f"stored as {row.stored_name}" for row in own if row.stored_name != name),
        ]
        settings = ", ".join(f"{key}={value}" for key, value in info.settings.items())
        lines.append([name, "; ".join(filter(None, dict.fromkeys(remarks))), settings, info.version])
    return Table("Receivers", ["receiver", "remarks", "settings", "version"], lines)


def _facts(provenance: Mapping[str, Any]) -> str:
    facts = [list(fact) for fact in _flatten(plain(provenance))]
    return _table(Table(f"Origin of {facts[0][1]}", ["item", "value"], facts))


def _flatten(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in facts.items():
        if isinstance(value, Mapping) and not prefix:
            yield from _flatten(value, f"{key}: ") if len(to_json(value)) > 100 else [(key, to_json(value))]
        elif value is not None:
            yield prefix + key, value if isinstance(value, str) else to_json(value)

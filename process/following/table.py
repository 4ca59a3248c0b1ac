"""Running error rates as a table: levels down and receivers across."""

from collections.abc import Sequence
from dataclasses import replace

from ..analysis.rates import RateRow
from ..reporting.cells import count_cell, level_cell, receiver_cell
from ..reporting.text_table import Table, number


def by_level(rows: Sequence[RateRow]) -> dict[str, list[RateRow]]:
    levels: dict[str, list[RateRow]] = {}
    for row in rows:
        levels.setdefault(level_cell(row), []).append(row)
    return levels


def running_table(title: str, levels: dict[str, list[RateRow]]) -> Table:
    """Two lines a level. Where the bits sent are unknown, one with the codeword rate."""
    lines, names = [], []
    for level, rows in levels.items():
        first, not_found = rows[0], max(row.not_found for row in rows)
        counts = [level, str(first.frames), count_cell(first.spoiled), count_cell(not_found)]
        if first.frames and not first.scored_frames:
            lines.append([*counts, "codewords", *(_rate(row, row.codeword_rate, ".3f") for row in rows)])
        else:
            lines.append([*counts, "FER", *(_rate(row, row.fer, ".3f") for row in rows)])
            lines.append([*[""] * len(counts), "BER", *(_rate(row, row.ber, ".1e") for row in rows)])
        names = [receiver_cell(replace(row, raised=0)) for row in rows]
    return Table(title, ["Eb/N0", "frames", "spoiled", "unfound", "", *names], lines, keys=("Eb/N0", ""))


def _rate(row: RateRow, rate: float | None, style: str) -> str:
    if row.only_raised:
        return "raised"
    text = "0" if rate == 0 else number(rate, ".1e" if rate and rate < 1e-3 else style)
    return text + "!" * bool(row.raised)

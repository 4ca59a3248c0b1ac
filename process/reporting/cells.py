"""What a comparison's tables share: a cell's text, the marks on a name, and the columns that place a row."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

from ...datasets.results.layout import current_name
from ..analysis.causes import CauseRow
from ..analysis.pairing import GainRow, PairRow
from ..analysis.rates import RateRow
from .text_table import Table, number
from .wording import AnyRow, about_data, made_up, setting, varying

Row = TypeVar("Row", bound=AnyRow)
Columns = Mapping[str, Callable[[Row], str]]
_MARKS = {
    "*": "* was told the true channel: a reference, not a receiver that could be built.",
    "!": "! raised an error on frames here, which count as lost. Where it only raised, it has no rate.",
    "[": "[0] used only the antennas in the brackets.",
    "@": "NAME@n: other code, settings or results that were stored under NAME.",
}
_ATTACHED = (
    *("FER", "FER 95%", "BER", "BER 95%", "FER with missing", "BER with missing", "kbit/s"),
    *("wrong", "wrongly", "channel MSE", "phase MSE", "gain 95%"),
)


def assemble(
    title: str,
    rows: Sequence[Row],
    columns: Columns[Row],
    notes: Mapping[str, bool],
    named: Sequence[Row] = (),
) -> Table:
    """Without the empty columns. What all rows share goes in the title, and the rest in the first columns."""
    differing = varying(rows)
    cells = {key: [setting(row)[key] for row in rows] for key in differing}
    origins = [made_up([row.origin]) for row in rows]
    if len(set(origins)) > 1:
        cells["data"] = origins
    headings = dict.fromkeys(cells, "")
    cells |= {name: values for name, cell in columns.items() if any(values := [cell(row) for row in rows])}
    if rows:
        shared = ", ".join(words for key, words in setting(rows[0]).items() if words and key not in differing)
        title = about_data(title + f": {shared}" * bool(shared), rows)
    marks = {mark for row in named or rows for role in _roles(row) for mark in _marks(row, role)}
    said = [note for note, applies in notes.items() if applies] + [_MARKS[m] for m in _MARKS if m in marks]
    keys = ("Eb/N0", "receiver", "user")
    return Table(title, list(cells), _transposed(cells.values()), said, headings, keys, _ATTACHED)


def _transposed(columns: Collection[list[str]]) -> list[list[str]]:
    return [list(row) for row in zip(*columns, strict=True)]


def _roles(row: AnyRow) -> tuple[str, ...]:
    return ("receiver",) if isinstance(row, RateRow | CauseRow) else ("receiver", "baseline")


def _marks(row: AnyRow, role: str) -> dict[str, str]:
    """By key of `_MARKS`, what follows the name."""
    name, prefix = getattr(row, role), "" if isinstance(row, RateRow | CauseRow) else f"{role}_"
    used = getattr(row, f"{prefix}antennas_used")
    applying = {
        "@": ("", current_name(name) != name),
        "[": (f" [{'+'.join(map(str, used or ()))}]", used is not None),
        "*": (" *", getattr(row, f"{prefix}told_truth")),
        "!": (" !", getattr(row, f"{prefix}raised")),
    }
    return {key: text for key, (text, applies) in applying.items() if applies}


def receiver_cell(row: AnyRow) -> str:
    return row.receiver + "".join(_marks(row, "receiver").values())


def baseline_cell(row: PairRow | GainRow) -> str:
    return row.baseline + "".join(_marks(row, "baseline").values())


def level_cell(row: RateRow | PairRow | CauseRow) -> str:
    if row.level == "all":
        return ""
    return "?" if row.ebn0_db is None else f"{level_mark(row)}{row.ebn0_db:g}"


def level_mark(row: AnyRow) -> str:
    return "~" * (row.level == "measured")


def count_cell(value: int | None) -> str:
    return str(value or "")


def share_cell(errors: int | None, chances: int) -> str:
    return "" if errors is None else f"{errors}/{chances}"


def rate_cell(value: float | None) -> str:
    return "0" if value == 0 else number(value, ".2e")


def interval_cell(low: float | None, high: float | None) -> str:
    return "" if high is None else f"{low:.1e} to {high:.1e}" if low else f"< {high:.1e}"

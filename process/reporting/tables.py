"""A comparison's tables as people read them, in a terminal or a report, and as CSV."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ...datasets.exporting.results import spreadsheet_text
from ...datasets.summary import printable
from ..analysis.inspection import FrameRow
from ..analysis.pairing import GainRow, PairRow
from ..analysis.rates import RateRow

Row = TypeVar("Row", RateRow, PairRow, GainRow, FrameRow)

_ROUNDING = 1e-10  # a smaller channel error is that of a receiver which was told the channel


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    def is_text(self, column: int) -> bool:
        return any(row[column][:2].isalpha() for row in self.rows)

    def __str__(self) -> str:
        cells = [self.header, *([printable(cell) for cell in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        aligners = [str.ljust if self.is_text(column) else str.rjust for column in range(len(widths))]
        lines = [
            "  ".join(align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True))
            for row in cells
        ]
        return "\n".join([self.title, *map(str.rstrip, lines), *self.notes])


def has_own_estimates(row: RateRow) -> bool:
    return row.channel_mse is not None and row.channel_mse > _ROUNDING


def rates_table(rows: Sequence[RateRow]) -> Table:
    unknown = any(row.scored_frames < row.frames for row in rows)
    columns: dict[str, Callable[[RateRow], str]] = {
        "Eb/N0": _level,
        "receiver": lambda row: row.receiver,
        "frames": lambda row: str(row.frames),
        "bits known": lambda row: str(row.scored_frames) if unknown else "",
        "BER": lambda row: _rate(row.ber),
        "BER 95%": lambda row: _interval(row.ber_low, row.ber_high),
        "FER": lambda row: _rate(row.fer),
        "FER 95%": lambda row: _interval(row.fer_low, row.fer_high),
        "codeword rate": lambda row: _number(row.codeword_rate, ".3f") if unknown else "",
        "not found": lambda row: _count(row.not_found),
        "raised": lambda row: _count(row.raised),
        "spoiled": lambda row: _count(row.spoiled),
    }
    notes = {
        "FER counts each user's part of a frame. Intervals take whole frames as the independent unit.": any(
            row.scored_frames for row in rows
        ),
        "Where the bits sent are unknown there is no BER or FER; see the codeword rate.": unknown,
        "~ marks frames that had no set level, grouped by their measured Eb/N0.": any(
            row.level == "measured" for row in rows
        ),
        "? marks frames with no set level and none that could be measured. The other rows lack them.": any(
            row.level == "none" for row in rows
        ),
        "A frame that was not found, or on which the receiver raised, counts as failed.": any(
            row.not_found or row.raised for row in rows
        ),
        "Spoiled frames are left out of all other figures, alike for every receiver.": any(
            row.spoiled for row in rows
        ),
    }
    return _table("Error rates", rows, columns, [note for note, applies in notes.items() if applies])


def details_table(rows: Sequence[RateRow]) -> Table:
    def mse(name: str) -> Callable[[RateRow], str]:
        return lambda row: _number(getattr(row, name), ".1e") if has_own_estimates(row) else ""

    def lacks_estimates(row: RateRow) -> bool:
        return has_own_estimates(row) and row.estimates < row.frames * row.users - row.silent

    columns: dict[str, Callable[[RateRow], str]] = {
        "Eb/N0": _level,
        "receiver": lambda row: row.receiver,
        "codewords": lambda row: _number(row.codewords, "d"),
        "wrong": lambda row: _number(row.wrong_codewords, "d"),
        "silent": lambda row: _count(row.silent),
        "absent": lambda row: _count(row.reported_absent),
        "wrongly": lambda row: _number(row.wrongly_absent, "d") if row.reported_absent else "",
        "CFO MSE": mse("cfo_mse"),
        "channel MSE": mse("channel_mse"),
        "phase MSE": mse("phase_mse"),
        "estimates": lambda row: str(row.estimates) if lacks_estimates(row) else "",
        "spoiled FER": lambda row: _rate(row.spoiled_fer),
        "ms/frame": lambda row: _number(row.decode_ms, ".1f"),
    }
    notes = {
        "codewords: user-frames flagged as decoded. wrong: those of them with bit errors.": True,
        "silent: user-frames not sent. absent: reported as not sent; wrongly: though they were.": any(
            row.silent or row.reported_absent for row in rows
        ),
        "estimates: the user-frames behind the MSEs, where that is not all.": any(map(lacks_estimates, rows)),
    }
    return _table("Decoding and estimation", rows, columns, [note for note, shown in notes.items() if shown])


def pairs_table(rows: Sequence[PairRow]) -> Table:
    columns: dict[str, Callable[[PairRow], str]] = {
        "receiver": lambda row: row.receiver,
        "baseline": lambda row: row.baseline,
        "Eb/N0": _level,
        "frames": lambda row: str(row.frames),
        "both fail": lambda row: str(row.both_fail),
        "only receiver": lambda row: str(row.only_receiver_fails),
        "only baseline": lambda row: str(row.only_baseline_fails),
        "p": lambda row: f"{row.p_value:.2g}" if row.p_value > 1e-9 else "< 1e-09",
    }
    note = "p: two-sided sign-flip test over frames, for each row on its own."
    return _table("Failed user-frames, on the same frames", rows, columns, [note])


def gains_table(rows: Sequence[GainRow]) -> Table:
    def span(low: float | None, high: float | None, style: str = "z.1f") -> str:
        first, last = _number(low, style), _number(high, style)
        if first and last:
            return first if low == high else f"{first} to {last}"
        return f"> {first}" if first else f"< {last}" if last else "?"

    columns: dict[str, Callable[[GainRow], str]] = {
        "at": lambda row: f"{row.metric.upper()} {row.target:g}",
        "receiver": lambda row: row.receiver,
        "needs": lambda row: _mark(row) + span(row.receiver_from_db, row.receiver_to_db),
        "baseline": lambda row: row.baseline,
        "baseline needs": lambda row: _mark(row) + span(row.baseline_from_db, row.baseline_to_db),
        "gain": lambda row: _number(row.gain_db, "+z.1f") or "?",
        "gain 95%": lambda row: span(row.gain_low_db, row.gain_high_db, "+z.1f"),
    }
    note = "?: too few levels or frames to tell. A gain needs levels with errors on both sides of the rate."
    unknown = any(None in (row.gain_db, row.gain_low_db, row.gain_high_db) for row in rows)
    return _table("Gain in dB, never extrapolated", rows, columns, [note] * unknown)


def frames_table(rows: Sequence[FrameRow]) -> Table:
    def each(values: Sequence[float | None] | None, style: str) -> str:
        return " ".join(_number(value, style) or "?" for value in values or ())

    columns: dict[str, Callable[[FrameRow], str]] = {
        "frame": lambda row: str(row.frame),
        "trigger": lambda row: _number(row.trigger, "d"),
        "start": lambda row: _number(row.start, "d") or "not found",
        "CFO": lambda row: each(row.cfo, "+.3f"),
        "Eb/N0 set": lambda row: _number(row.ebn0_db, "g"),
        "measured": lambda row: each(row.measured_ebn0_db, "5.1f"),
        "flags": lambda row: ", ".join(row.flags),
    }
    note = "CFO, in subcarrier spacings, and measured Eb/N0, in dB, are per user and from the preambles."
    return _table("Frames", rows, columns, [note])


def to_csv(records: Sequence[Mapping[str, Any]], digits: int = 17) -> str:
    """Records with the same keys. An unknown value is left empty, and text stays text in a spreadsheet."""

    def field(value: Any) -> Any:
        if isinstance(value, float):
            return float(f"{value:.{digits}g}")
        return spreadsheet_text(value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(record.keys() for record in records[:1])
    writer.writerows(map(field, record.values()) for record in records)
    return text.getvalue()


def _table(
    title: str, rows: Sequence[Row], columns: dict[str, Callable[[Row], str]], notes: list[str]
) -> Table:
    """Without the columns that are empty, and with those of the point that vary."""
    places = {name: [str(getattr(row, name, "")) for row in rows] for name in ("source", "users", "rho")}
    cells = {name: values for name, values in places.items() if len(set(values)) > 1}
    cells |= {name: values for name, cell in columns.items() if any(values := [cell(row) for row in rows])}
    return Table(title, list(cells), [list(row) for row in zip(*cells.values(), strict=True)], notes)


def _level(row: RateRow | PairRow) -> str:
    return "?" if row.ebn0_db is None else f"{_mark(row)}{row.ebn0_db:g}"


def _mark(row: RateRow | PairRow | GainRow) -> str:
    return "~" * (row.level == "measured")


def _number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _count(value: int | None) -> str:
    return str(value or "")


def _rate(value: float | None) -> str:
    return "0" if value == 0 else _number(value, ".2e")


def _interval(low: float | None, high: float | None) -> str:
    return "" if high is None else f"{low:.1e} to {high:.1e}" if low else f"< {high:.1e}"

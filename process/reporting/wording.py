"""The words for a row's data and receiver, the same in every table, plot and page."""

from collections.abc import Iterable, Sequence

from ..analysis.causes import CauseRow
from ..analysis.pairing import GainRow, PairRow
from ..analysis.rates import RateRow

AnyRow = RateRow | PairRow | GainRow | CauseRow

MODULATIONS = {"bpsk": "BPSK", "qpsk": "QPSK", "16qam": "16-QAM"}
CAUSE_WORDS = {
    "fade": "fade",
    "traffic": "traffic",
    "lost_preamble": "lost preamble",
    "cfo": "CFO",
    "delay": "delay",
    "not_found": "not found",
    "raised": "raised",
    "unexplained": "unexplained",
}
_MADE_UP = {"simulation": "simulated", "virtual": "virtual bench"}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def made_up(origins: Iterable[str]) -> str:
    """That the data does not come from radios, in a few words; empty if it does, or may."""
    every = {part for origin in origins for part in origin.split("+")}
    words = " and ".join(word for origin, word in _MADE_UP.items() if origin in every)
    if words and every - _MADE_UP.keys():
        return f"partly {words}"
    return words + ", no radio" * ("virtual" in every)


def about_data(name: str, rows: Sequence[AnyRow]) -> str:
    """A title, with what its reader must know of the frames."""
    left_out = "without the frames that were hit" * any(row.without_hit for row in rows)
    return with_remarks(name, made_up(row.origin for row in rows), left_out)


def setting(row: AnyRow) -> dict[str, str]:
    """All that places a row but its level and receiver, each in words."""
    return {
        "source": row.source,
        "users": counted(row.users, "user"),
        "modulation": MODULATIONS[row.modulation],
        "antennas": counted(row.antennas, "antenna"),
        "rho": "" if row.rho is None else f"rho {row.rho:g}",
    }


def varying(rows: Sequence[AnyRow]) -> list[str]:
    """The keys of `setting` in which the rows differ."""
    settings = [setting(row) for row in rows]
    return [key for key in settings[0] if len({each[key] for each in settings}) > 1] if rows else []


def antennas_used(used: Sequence[int] | None) -> str:
    return "" if used is None else f"antenna{'s' * (len(used) > 1)} {'+'.join(map(str, used))} only"


def with_remarks(name: str, *remarks: str) -> str:
    said = "; ".join(filter(None, remarks))
    return f"{name} ({said})" if said else name


def raised_remark(rows: Sequence[RateRow]) -> str:
    raised, frames = sum(row.raised for row in rows), sum(row.frames for row in rows)
    if raised and all(row.only_raised or not row.frames for row in rows):
        return "only raised errors"
    return f"raised on {raised} of {frames} frames" if raised else ""

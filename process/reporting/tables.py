"""A comparison's tables as people read them, in a terminal or a report."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..analysis.causes import CauseRow
from ..analysis.pairing import GainRow, PairRow
from ..analysis.rates import RateRow, UserRow
from .cells import (
    Columns,
    assemble,
    baseline_cell,
    count_cell,
    interval_cell,
    level_cell,
    level_mark,
    rate_cell,
    receiver_cell,
    share_cell,
)
from .text_table import Table, number
from .wording import CAUSE_WORDS, setting

_ROUNDING = 1e-10  # a smaller channel error is that of a receiver which was told the channel
_WIDE_BER = (
    "The BER's upper limit is wide because errors come a frame at a time: it allows for a lost frame more, "
    "with half its bits wrong. It narrows with frames, not with bits."
)


def has_own_estimates(row: RateRow) -> bool:
    return row.channel_mse is not None and row.channel_mse > _ROUNDING


def rates_table(rows: Sequence[RateRow]) -> Table:
    unknown, missing = any(row.scored_frames < row.frames for row in rows), any(row.missing for row in rows)
    columns: Columns[RateRow] = {
        "Eb/N0": level_cell,
        "receiver": receiver_cell,
        "frames": lambda row: str(row.frames),
        "bits known": lambda row: str(row.scored_frames) if unknown else "",
        **_fer_columns(),
        **_ber_columns(),
        "codeword rate": _measured(lambda row: number(row.codeword_rate, ".3f") if unknown else ""),
        "not found": lambda row: count_cell(row.not_found),
        "raised": lambda row: count_cell(row.raised),
        "spoiled": lambda row: count_cell(row.spoiled),
        "hit": lambda row: count_cell(row.hit),
        **_missing_columns(),
    }
    scored = any(row.scored_frames for row in rows)
    notes = {
        "FER is over all users together: failed counts user-frames, each one user's part of a frame.": scored,
        _WIDE_BER: scored,
        "Where the bits sent are unknown there is no BER or FER; see the codeword rate.": unknown,
        "~ marks frames that had no set level, grouped by their measured Eb/N0.": any(
            row.level == "measured" for row in rows
        ),
        "? marks frames with no set level and none that could be measured. The other rows lack them.": any(
            row.level == "none" for row in rows
        ),
        "A frame that was not found counts as failed.": any(row.not_found for row in rows),
        "Spoiled frames are left out of all other figures, alike for every receiver.": any(
            row.spoiled for row in rows
        ),
        "hit: frames on which other traffic lay, the same for every receiver. They are "
        f"{'left out' if any(row.without_hit for row in rows) else 'included'}.": any(
            row.hit for row in rows
        ),
        "missing: sent, but not in the capture. Having no level, they count in the lowest row.": missing,
    }
    return assemble("Error rates", rows, columns, notes)


def totals_table(rows: Sequence[RateRow]) -> Table:
    columns: Columns[RateRow] = {
        "receiver": receiver_cell,
        "frames": lambda row: str(row.frames),
        **_fer_columns(),
        **_missing_columns(),
        **_ber_columns(),
    }
    notes = {"With missing: the frames that were sent but are not in the capture count as lost.": True}
    return assemble("Over all levels", rows, columns, notes if any(row.missing for row in rows) else {})


def needs_totals(rows: Sequence[RateRow]) -> bool:
    """Whether the rows by level look better than the capture is."""
    return any(row.missing or (row.level == "none" and row.scored_frames) for row in rows)


def needs_unhit(rows: Sequence[RateRow]) -> bool:
    return any(row.hit and not row.without_hit for row in rows)


def overview_table(rows: Sequence[RateRow]) -> Table:
    """Levels down and receivers across."""
    places: dict[tuple[str, ...], dict[str, RateRow]] = {}
    for row in rows:
        places.setdefault((*setting(row).values(), level_cell(row)), {})[row.receiver] = row
    firsts = {next(iter(own.values())): own for own in places.values()}
    even = all(len({row.user_frames for row in own.values()}) == 1 for own in places.values())

    def cell(row: RateRow | None) -> str:
        if row is None or row.only_raised:
            return "raised" if row else ""
        if row.fer is None:
            return number(row.codeword_rate, ".2f") + " cw" * (row.codeword_rate is not None)
        rate = f"{row.fer:#.2g}" if row.fer else f"<{row.fer_high:#.2g}"
        return f"{rate} ({row.frame_errors}{'' if even else f'/{row.user_frames}'}){'!' * bool(row.raised)}"

    def column(name: str) -> Callable[[RateRow], str]:
        return lambda first: cell(firsts[first].get(name))

    names = {row.receiver: receiver_cell(row) for row in sorted(rows, key=lambda row: bool(row.raised))}
    columns: Columns[RateRow] = {
        "Eb/N0": level_cell,
        "sent": lambda row: count_cell(row.user_frames) if even else "",
        **{names[row.receiver]: column(row.receiver) for row in rows},
        "missing": lambda row: count_cell(row.missing),
    }
    notes = {
        "FER of all users together, with the user-frames that failed of those sent.": True,
        "<: no error was seen, so this is the 95% upper limit.": any(row.fer == 0 for row in rows),
        "cw: the bits sent are unknown, so this is the codeword rate.": any(
            row.fer is None and row.codeword_rate is not None for row in rows
        ),
    }
    table = assemble("FER", list(firsts), columns, notes, named=rows)
    return replace(table, keys=("Eb/N0", "sent"))


def users_table(rows: Sequence[UserRow], together: Sequence[RateRow] = ()) -> Table:
    """`together`: the rows for all users, each to follow those of its users."""
    sums = {(row.receiver, level_cell(row), *setting(row).values()): row for row in together if row.users > 1}
    lines: list[RateRow] = []
    for row in rows:
        key = (row.receiver, level_cell(row), *setting(row).values())
        lines += [row, sums[key]] if row.user == row.users - 1 and key in sums else [row]
    columns: Columns[RateRow] = {
        "Eb/N0": level_cell,
        "receiver": receiver_cell,
        "user": lambda row: str(getattr(row, "user", "all")),
        **_fer_columns(),
        "goodput": _measured(lambda row: number(row.goodput, ".4f")),
        "kbit/s": _measured(lambda row: number(row.goodput_bps and row.goodput_bps / 1e3, ".1f")),
        **_ber_columns(),
        "measured": lambda row: number(getattr(row, "measured_ebn0_db", None), ".1f"),
        "codeword rate": _measured(lambda row: number(row.codeword_rate, ".3f") if row.fer is None else ""),
        **_missing_columns(),
        "goodput with missing": _if_missing(lambda row: number(row.goodput_with_missing, ".4f")),
    }
    notes = {
        "goodput: info bits in flawless user-frames, in bit/s/Hz of the frames' air time, with preambles, "
        "pilots and prefixes. The pauses between frames do not count.": any(r.fer is not None for r in rows),
        "measured: the user's mean Eb/N0, from its preambles.": True,
    }
    return assemble("Each user", lines, columns, notes)


def details_table(rows: Sequence[RateRow]) -> Table:
    def mse(name: str) -> Callable[[RateRow], str]:
        return lambda row: number(getattr(row, name), ".1e") if has_own_estimates(row) else ""

    def lacks_estimates(row: RateRow) -> bool:
        return has_own_estimates(row) and row.estimates < row.frames * row.users - row.silent

    columns: Columns[RateRow] = {
        "Eb/N0": level_cell,
        "receiver": receiver_cell,
        "codewords": lambda row: number(row.codewords, "d"),
        "wrong": lambda row: number(row.wrong_codewords, "d"),
        "silent": lambda row: count_cell(row.silent),
        "absent": lambda row: count_cell(row.reported_absent),
        "wrongly": lambda row: number(row.wrongly_absent, "d") if row.reported_absent else "",
        "missing": lambda row: count_cell(row.missing),
        "ms/frame": _measured(lambda row: number(row.decode_ms, ".1f")),
        "spoiled FER": _measured(lambda row: rate_cell(row.spoiled_fer)),
        "CFO MSE": mse("cfo_mse"),
        "channel MSE": mse("channel_mse"),
        "phase MSE": mse("phase_mse"),
        "estimates": lambda row: str(row.estimates) if lacks_estimates(row) else "",
    }
    notes = {
        "codewords: user-frames flagged as decoded. wrong: those of them with bit errors.": True,
        "silent: user-frames not sent. absent: reported as not sent; wrongly: though they were.": any(
            row.silent or row.reported_absent for row in rows
        ),
        "estimates: the user-frames behind the MSEs, where that is not all.": any(map(lacks_estimates, rows)),
    }
    return assemble("Decoding and estimation", rows, columns, notes)


def causes_table(rows: Sequence[CauseRow]) -> Table:
    """Without the rows in which nothing failed."""

    def count(cause: str) -> Callable[[CauseRow], str]:
        return lambda row: count_cell(getattr(row, cause))

    shown = [row for row in rows if row.failed]
    columns: Columns[CauseRow] = {
        "Eb/N0": level_cell,
        "receiver": receiver_cell,
        "failed": count("failed"),
        **{words: count(cause) for cause, words in CAUSE_WORDS.items()},
        "missing": count("missing"),
    }
    meanings = {
        "fade": "fade: the user's measured level was below or near the least that the code needs.",
        "traffic": "traffic: a burst or an interferer lay on the frame. It might have failed anyway: see the "
        "rate without the frames that were hit.",
        "lost_preamble": "lost preamble: a burst lay on a user's preamble.",
        "cfo": "CFO: a user's was out of range.",
        "delay": "delay: a user arrived outside the cyclic prefix.",
        "not_found": "not found: the search missed the frame, and saw no reason.",
        "unexplained": "unexplained: none of these was seen; often the receiver's own limit.",
    }
    notes = {
        "Each failed user-frame counts once, under the likeliest cause. That is a sign, not a proof.": True,
        **{text: any(getattr(row, cause) for row in shown) for cause, text in meanings.items()},
        "The front end has not examined all frames, and in those only a fade can be told.": any(
            row.unexamined for row in shown
        ),
    }
    return assemble("Why user-frames failed", shown, columns, notes)


def pairs_table(rows: Sequence[PairRow]) -> Table:
    columns: Columns[PairRow] = {
        "receiver": receiver_cell,
        "baseline": baseline_cell,
        "Eb/N0": level_cell,
        "frames": lambda row: str(row.frames),
        "both fail": lambda row: str(row.both_fail),
        "only receiver": lambda row: str(row.only_receiver_fails),
        "only baseline": lambda row: str(row.only_baseline_fails),
        "p": lambda row: f"{row.p_value:.2g}" if row.p_value > 1e-9 else "< 1e-09",
        "missing": lambda row: count_cell(row.missing),
    }
    notes = {"p: two-sided sign-flip test over frames, for each row on its own.": True}
    table = assemble("Failed user-frames, on the same frames", rows, columns, notes)
    return replace(table, headings=table.headings | {"receiver": "", "baseline": "against "})


def gains_table(rows: Sequence[GainRow], *, every_row: bool = True) -> Table:
    """Without `every_row`, those are left out that give neither a gain nor a limit for it."""

    def span(low: float | None, high: float | None, mark: str = "", style: str = "z.1f") -> str:
        first, last = (number(end, style) and mark + number(end, style) for end in (low, high))
        if first and last:
            return first if low == high else f"{first} to {last}"
        return f"> {first}" if first else f"< {last}" if last else "?"

    columns: Columns[GainRow] = {
        "at": lambda row: f"{row.metric.upper()} {row.target:g}",
        "receiver": receiver_cell,
        "needs": lambda row: span(row.receiver_from_db, row.receiver_to_db, level_mark(row)),
        "baseline": baseline_cell,
        "baseline needs": lambda row: span(row.baseline_from_db, row.baseline_to_db, level_mark(row)),
        "gain": lambda row: number(row.gain_db, "+z.1f") or "?",
        "gain 95%": lambda row: span(row.gain_low_db, row.gain_high_db, style="+z.1f"),
        "missing": lambda row: count_cell(row.missing),
    }
    shown = [row for row in rows if every_row or {row.gain_db, row.gain_low_db, row.gain_high_db} != {None}]
    notes = {
        "?: too few levels or frames to tell. A gain needs levels with errors on both sides of the rate, and "
        "a level without errors meets a rate only if its upper limit does.": any(
            None in (row.gain_db, row.gain_low_db, row.gain_high_db) for row in shown
        ),
        f"Left out: {len(rows) - len(shown)} of {len(rows)} gains, for which levels or frames are too few "
        "to give even a limit.": len(shown) < len(rows),
        "Missing frames count as lost in the limits, but not in the gain.": any(r.missing for r in shown),
    }
    table = assemble("Gain in dB, never extrapolated", shown, columns, notes)
    return replace(table, headings=table.headings | {"at": "at ", "baseline": "against "})


def _fer_columns() -> Columns[RateRow]:
    return {
        "failed": _measured(lambda row: share_cell(row.frame_errors, row.user_frames)),
        "FER": lambda row: "raised" if row.only_raised else rate_cell(row.fer),
        "FER 95%": _measured(lambda row: interval_cell(row.fer_low, row.fer_high)),
    }


def _ber_columns() -> Columns[RateRow]:
    return {
        "bit errors": _measured(lambda row: share_cell(row.bit_errors, row.bits)),
        "BER": lambda row: "raised" if row.only_raised else rate_cell(row.ber),
        "BER 95%": _measured(lambda row: interval_cell(row.ber_low, row.ber_high)),
    }


def _missing_columns() -> Columns[RateRow]:
    return {
        "missing": lambda row: count_cell(row.missing),
        "FER with missing": _if_missing(lambda row: rate_cell(row.fer_with_missing)),
        "BER with missing": _if_missing(lambda row: rate_cell(row.ber_with_missing)),
    }


def _measured(cell: Callable[[RateRow], str]) -> Callable[[RateRow], str]:
    return lambda row: "" if row.only_raised else cell(row)


def _if_missing(cell: Callable[[RateRow], str]) -> Callable[[RateRow], str]:
    return _measured(lambda row: cell(row) if row.missing else "")

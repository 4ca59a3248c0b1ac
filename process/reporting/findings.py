"""A comparison in a few sentences, none of which says more than a 95% limit bears."""

from collections.abc import Iterator, Sequence
from typing import Any

from ...datasets.results.layout import current_name
from ..analysis.causes import CauseRow
from ..analysis.comparison import Comparison
from ..analysis.pairing import DEFAULT_TARGETS, GainRow, PairRow
from ..analysis.rates import Metric, RateRow
from .wording import CAUSE_WORDS, AnyRow, antennas_used, setting, varying, with_remarks

PAPERS_RECEIVER = "sage-ecm"
_SIGNIFICANCE = 0.05


def usual_baseline(rows: Sequence[RateRow]) -> str:
    """The paper's receiver, or else the first; if possible, one that is current and never raised."""
    raised = {row.receiver for row in rows if row.raised}

    def unfitness(row: RateRow) -> tuple[bool, ...]:
        name = row.stored_name
        return row.receiver in raised, name != PAPERS_RECEIVER, current_name(name) != name

    return min(rows, key=unfitness).receiver


def findings(
    comparison: Comparison,
    targets: Sequence[tuple[Metric, float]] = DEFAULT_TARGETS,
    baseline: str | None = None,
) -> dict[str, list[str]]:
    """For each setting, named by what tells it from the others: how its best blind receiver does.

    That receiver is set against the baseline, the next best, and the best that was told the truth. A
    receiver that raised, or whose bits are unknown, is not ranked.
    """
    differing, totals = varying(comparison.rows), comparison.totals()
    causes, unhit, found = comparison.causes(by_level=False), comparison.unhit(), {}
    for key in dict.fromkeys(map(_key, comparison.rows)):
        rows = [row for row in comparison.rows if _key(row) == key]
        title = ", ".join(filter(None, (setting(rows[0])[name] for name in differing)))
        raised = {row.receiver for row in rows if row.raised}
        sound = [row for row in rows if row.receiver not in raised]
        ranked = _ranked([row for row in sound if row.fer is not None])
        if not ranked:
            found[title] = [_without_rates(sound)]
            continue
        best = next((row for row in ranked if not row.told_truth), ranked[0])
        others = [row for row in ranked if row is not best]
        usual = comparison.find_receiver(baseline) if baseline else usual_baseline(rows)
        opponents = [
            *[row for row in others if row.receiver == usual],
            *[row for row in others if not row.told_truth][:1],
            *[row for row in others if row.told_truth][:1],
        ]
        (total,), (cause,), spared = (_own(each, best) for each in (totals, causes, unhit))
        found[title] = [
            *(_versus(comparison, best, other, targets) for other in dict.fromkeys(opponents)),
            *_own_rate(_own(rows, best), total),
            *_blame(cause, total, spared),
        ]
    return found


def _key(row: AnyRow) -> tuple[str, ...]:
    return tuple(setting(row).values())


def _own(rows: Sequence[AnyRow], like: RateRow) -> list[Any]:
    """Those of the same receiver and setting."""
    return [row for row in rows if row.receiver == like.receiver and _key(row) == _key(like)]


def _name(row: RateRow) -> str:
    return with_remarks(row.receiver, "told the truth" * row.told_truth, antennas_used(row.antennas_used))


def _ranked(rows: Sequence[RateRow]) -> list[RateRow]:
    """A row of each receiver, first that which beats the most others over the levels that both have."""
    fers: dict[str, dict[float | None, float]] = {}
    for row in rows:
        fers.setdefault(row.receiver, {})[row.ebn0_db] = row.fer or 0

    def wins(name: str) -> int:
        own = fers[name]
        return sum(sum(other[at] - own[at] for at in own if at in other) > 0 for other in fers.values())

    return sorted({row.receiver: row for row in rows}.values(), key=lambda row: -wins(row.receiver))


def _versus(
    comparison: Comparison, ours: RateRow, theirs: RateRow, targets: Sequence[tuple[Metric, float]]
) -> str:
    gains = [row for at in targets for row in _own(comparison.gains(*at, theirs.receiver), ours)]
    pairs = _own(comparison.pairs(theirs.receiver), ours)
    we, they = _name(ours), _name(theirs)
    said = next(_shown_gains(gains, we, they), None) or _shown_by_pairs(pairs, we, they)
    return said or next(_bounded_gains(gains, we, they), f"These frames do not tell {we} from {they}.")


def _shown_gains(rows: Sequence[GainRow], we: str, they: str) -> Iterator[str]:
    for row in rows:
        at, low, high = f"{row.metric.upper()} {row.target:g}", row.gain_low_db, row.gain_high_db
        for sign, word, near, far in ((1, "less", low, high), (-1, "more", high, low)):
            if near is None or sign * near < 0.05:  # which would be printed as 0.0
                continue
            if far is None or row.gain_db is None:
                yield f"For {at}, {we} needs at least {abs(near):.1f} dB {word} Eb/N0 than {they} (95%)."
            else:
                yield (
                    f"For {at}, {we} needs {abs(row.gain_db):.1f} dB {word} Eb/N0 than {they} "
                    f"(95%: {abs(near):.1f} to {abs(far):.1f} dB)."
                )


def _bounded_gains(rows: Sequence[GainRow], we: str, they: str) -> Iterator[str]:
    for row in rows:
        if row.gain_low_db is not None and row.gain_high_db is not None:
            yield (
                f"These frames do not tell {we} from {they}: at {row.metric.upper()} {row.target:g}, its "
                f"gain lies between {row.gain_low_db:+z.1f} and {row.gain_high_db:+z.1f} dB (95%)."
            )


def _shown_by_pairs(rows: Sequence[PairRow], we: str, they: str) -> str | None:
    """The clearest level is picked from several, so its p is multiplied by their number (Bonferroni)."""
    row = min(rows, key=lambda row: row.p_value, default=None)
    if row is None or (p_value := row.p_value * len(rows)) >= _SIGNIFICANCE:
        return None
    ours, theirs = row.both_fail + row.only_receiver_fails, row.both_fail + row.only_baseline_fails
    return (
        f"{_where(row)}, {we} fails {'fewer' if ours < theirs else 'more'} user-frames than {they}: "
        f"{ours} against {theirs} ({f'p = {p_value:.1g}' if p_value > 1e-9 else 'p < 1e-09'})."
    )


def _own_rate(rows: Sequence[RateRow], total: RateRow) -> Iterator[str]:
    known = [row for row in rows if row.fer is not None]
    row = max(known, key=lambda row: (row.ebn0_db is not None, row.ebn0_db or 0))
    if any(each.level != "set" for each in rows):  # the best bin of measured levels would flatter
        row = total
    rate = f"{row.fer:.2g} (95%: {row.fer_low:.2g} to {row.fer_high:.2g})"
    yield (
        f"{_where(row)}, {_name(row)} fails {row.frame_errors} of {row.user_frames} user-frames: its FER is "
        f"{rate if row.fer else f'below {row.fer_high:.2g} (95% limit)'}."
    )
    if total.missing:
        yield (
            f"With the {total.missing} missing frames counted as lost, its FER over all levels is "
            f"{total.fer_with_missing:.2g}, not {total.fer:.2g}."
        )


def _blame(causes: CauseRow, total: RateRow, unhit: Sequence[RateRow]) -> Iterator[str]:
    if total.hit and not total.without_hit:
        failed, sent = sum(row.frame_errors or 0 for row in unhit), sum(row.user_frames for row in unhit)
        yield (
            f"Other traffic hit {total.hit} of {total.frames} frames. Over all levels, {_name(total)} fails "
            f"{total.frame_errors} of {total.user_frames} user-frames with them, and {failed} of {sent} "
            "without them."
        )
    if causes.failed:
        counts = sorted(((getattr(causes, key), words) for key, words in CAUSE_WORDS.items()), reverse=True)
        listed = ", ".join(f"{words} {count}" for count, words in counts if count)
        yield f"The likeliest causes of the {causes.failed} user-frames that {_name(total)} failed: {listed}."


def _where(row: RateRow | PairRow) -> str:
    if row.ebn0_db is None:
        return "Over all levels" if row.level == "all" else "On the frames of unknown level"
    return f"At {'a measured ' * (row.level == 'measured')}{row.ebn0_db:g} dB"


def _without_rates(rows: Sequence[RateRow]) -> str:
    if not rows:
        return "Every receiver raised errors, so none is ranked."
    if not any(row.frames for row in rows):
        return "Every frame is spoiled, so there is no error rate."
    return "The bits sent are unknown, so there is no error rate. The codeword rate stands in for it."

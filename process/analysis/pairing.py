"""Two receivers on the same frames: who fails where the other succeeds, and the gain in dB."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...datasets.results.layout import UNSCORED, Status, never_worked
from ...datasets.storage.tables import row_count
from ...waveform.arrays import Ints, Reals
from ..running.groups import Group, LevelKind
from .rates import LOST_FRAME_RATE, Metric, error_tally, rate_with_limits, with_lost
from .statistics import TAIL, borne_bracket, crossing, paired_p_value

DEFAULT_TARGETS: tuple[tuple[Metric, float], ...] = (("fer", 0.1), ("fer", 0.01))

_WEIGHTINGS = 2000
_FRAMES_AT_A_TIME = 1000


@dataclass(frozen=True, kw_only=True)
class PairRow:
    """Counts of user-frames, and the chance of so uneven a split between equally good receivers.

    >>> from idmalab.process import compare_results, run_sweep
    >>> sweep = run_sweep("paired", [-9], receivers=["one-shot", "full-csi"], frames=4, info_bits=64, jobs=1)
    >>> [(row.receiver, row.both_fail, row.p_value) for row in compare_results(sweep).pairs("one-shot")]
    [('full-csi', 12, 1.0)]
    """

    receiver: str
    baseline: str
    ebn0_db: float | None
    level: LevelKind
    users: int
    rho: float | None
    source: str
    frames: int
    both_fail: int
    only_receiver_fails: int
    only_baseline_fails: int
    p_value: float
    modulation: str = "bpsk"
    antennas: int = 1
    origin: str = ""
    missing: int = 0
    receiver_raised: int = 0
    baseline_raised: int = 0
    receiver_told_truth: bool = False
    baseline_told_truth: bool = False
    receiver_antennas_used: tuple[int, ...] | None = None
    baseline_antennas_used: tuple[int, ...] | None = None
    without_hit: bool = False


@dataclass(frozen=True, kw_only=True)
class GainRow:
    """How much less Eb/N0 `receiver` needs than `baseline` to bring `metric` down to `target`.

    A level, and so the gain, is None unless measured points with errors lie on both sides of the target.
    It then lies `from` a level whose lower limit is above the target `to` one whose upper limit meets it;
    either is None if there is no such level.
    gain_low_db, gain_high_db: a 95% interval; None where levels or frames are too few for a limit.

    >>> from idmalab.process import compare_results, run_sweep
    >>> sweep = run_sweep("g", [-9, 40], receivers=["one-shot", "full-csi"], frames=8, info_bits=64, jobs=1)
    >>> (row,) = compare_results(sweep).gains("fer", 0.5, baseline="one-shot")
    >>> row.receiver_from_db, row.receiver_to_db, row.gain_db  # only bracketed, so no gain is given
    (-9.0, 40.0, None)
    """

    receiver: str
    baseline: str
    metric: Metric
    target: float
    level: LevelKind
    users: int
    rho: float | None
    source: str
    receiver_ebn0_db: float | None
    receiver_from_db: float | None
    receiver_to_db: float | None
    baseline_ebn0_db: float | None
    baseline_from_db: float | None
    baseline_to_db: float | None
    gain_db: float | None
    gain_low_db: float | None
    gain_high_db: float | None
    modulation: str = "bpsk"
    antennas: int = 1
    origin: str = ""
    missing: int = 0
    receiver_raised: int = 0
    baseline_raised: int = 0
    receiver_told_truth: bool = False
    baseline_told_truth: bool = False
    receiver_antennas_used: tuple[int, ...] | None = None
    baseline_antennas_used: tuple[int, ...] | None = None
    without_hit: bool = False


def clean_errors(group: Group, receiver: str) -> Ints:
    """Bit errors, (frames, users). Spoiled frames are unscored, and all are if the receiver only raised."""
    errors, only_raised = (
        group.receivers[receiver]["bit_errors"],
        never_worked(_clean_status(group, receiver)),
    )
    return np.where(group.counted[: len(errors), None] & (not only_raised), errors, UNSCORED)


def _clean_status(group: Group, receiver: str) -> Ints:
    status: Ints = group.receivers[receiver]["status"]
    return status[group.counted[: len(status)]]


def _circumstances(groups: Sequence[Group], receiver: str, baseline: str) -> dict[str, Any]:
    """The fields that pairs and gains share."""
    facts = {name: value for name, value in vars(groups[0].point).items() if name != "ebn0_db"}
    origins = sorted({origin for group in groups for origin in group.origin.split("+")})
    missing = max(sum(group.missing.get(name, 0) for group in groups) for name in (receiver, baseline))
    facts |= {"origin": "+".join(origins), "missing": missing, "without_hit": groups[0].without_hit}
    for role, name in {"receiver": receiver, "baseline": baseline}.items():
        own = [group for group in groups if name in group.receivers]
        facts |= {
            role: name,
            f"{role}_raised": sum(int((_clean_status(group, name) == Status.FAILED).sum()) for group in own),
            f"{role}_told_truth": own[0].info(name).told_truth,
            f"{role}_antennas_used": own[0].info(name).antennas,
        }
    return facts


def paired_counts(group: Group, receiver: str, baseline: str) -> PairRow | None:
    """None if the two have no scored frame in common."""
    common = min(row_count(group.receivers[name]) for name in (receiver, baseline))
    ours, theirs = (clean_errors(group, name)[:common] for name in (receiver, baseline))
    scored = (ours != UNSCORED) & (theirs != UNSCORED)
    if not scored.any():
        return None
    we_fail, they_fail = scored & (ours > 0), scored & (theirs > 0)
    return PairRow(
        **_circumstances([group], receiver, baseline),
        ebn0_db=group.point.ebn0_db,
        frames=int(scored.any(axis=1).sum()),
        both_fail=int((we_fail & they_fail).sum()),
        only_receiver_fails=int((we_fail & ~they_fail).sum()),
        only_baseline_fails=int((they_fail & ~we_fail).sum()),
        p_value=paired_p_value(we_fail.sum(axis=1) - they_fail.sum(axis=1)),
    )


class ResampledCurves:
    """Each receiver's error rate over groups that differ only in their rising level, and its uncertainty.

    As in `rate_interval`, frames get random weights, and an imagined one is flawless for the lower curve and
    lost for the upper. All receivers and levels share the weight of their n-th frames. That keeps the
    pairing, and the link between a sweep's levels, which reuse their channels. Missing frames are lost in
    the upper curve and the upper limit, and left out of the rest.
    """

    def __init__(self, groups: Sequence[Group], metric: Metric) -> None:
        self._groups, self._metric = groups, metric
        tallies = {
            (name, group): tally
            for group in groups
            for name in group.receivers
            if (tally := error_tally(clean_errors(group, name), metric, group.info_bits)).any()
        }
        self._levels: dict[str, list[float | None]] = {}
        self._rates: dict[str, list[Reals]] = {}  # measured, its two limits, the lower curves, the upper ones
        weighted = _weighted_rates([*tallies.values()], metric)
        for ((name, group), tally), (lower, upper) in zip(tallies.items(), weighted, strict=True):
            rates = np.array([*rate_with_limits(tally, metric), *lower, *upper])
            if missing := group.missing.get(name):
                upper_ones = np.r_[2, 3 + _WEIGHTINGS : len(rates)]
                counted = int(np.count_nonzero(tally[:, 1]))
                rates[upper_ones] = [with_lost(rate, counted, missing, metric) for rate in rates[upper_ones]]
            self._levels.setdefault(name, []).append(group.point.ebn0_db)
            self._rates.setdefault(name, []).append(rates)

    def gain(self, receiver: str, baseline: str, target: float) -> GainRow | None:
        """None if one of the two has no curve."""
        if any(len(self._rates.get(name, ())) < 2 for name in (receiver, baseline)):
            return None
        (our_from, our_to), our_low, our_high = self._crossing_limits(receiver, target)
        (their_from, their_to), their_low, their_high = self._crossing_limits(baseline, target)
        ours, theirs = our_to if our_from == our_to else None, their_to if their_from == their_to else None
        outside = int(TAIL * _WEIGHTINGS)
        low = float(np.sort(their_low - our_high)[outside])
        high = float(np.sort(their_high - our_low)[-1 - outside])
        return GainRow(
            **_circumstances(self._groups, receiver, baseline),
            metric=self._metric,
            target=target,
            receiver_ebn0_db=ours,
            receiver_from_db=_finite(our_from),
            receiver_to_db=_finite(our_to),
            baseline_ebn0_db=theirs,
            baseline_from_db=_finite(their_from),
            baseline_to_db=_finite(their_to),
            gain_db=None if ours is None or theirs is None else theirs - ours,
            gain_low_db=_finite(low),
            gain_high_db=_finite(high),
        )

    def _crossing_limits(self, receiver: str, target: float) -> tuple[tuple[float, float], Reals, Reals]:
        """The limits of the crossing: for the measured curve, and under each weighting."""
        levels, rates = np.array(self._levels[receiver], float), np.stack(self._rates[receiver], axis=1)
        low, high = crossing(levels, rates[3:], target)
        return (
            borne_bracket(levels, rates[0], rates[1], rates[2], target),
            low[:_WEIGHTINGS],
            high[_WEIGHTINGS:],
        )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _weighted_rates(tallies: list[Reals], metric: Metric) -> list[list[Reals]]:
    """For each tally: the lower rate under every weighting, and the upper one."""
    rng = np.random.default_rng(0)
    imagined = rng.exponential(size=_WEIGHTINGS)
    sums = np.zeros((len(tallies), 2, _WEIGHTINGS))
    longest = max(map(len, tallies), default=0)
    for start in range(0, longest, _FRAMES_AT_A_TIME):
        weights = rng.exponential(size=(min(_FRAMES_AT_A_TIME, longest - start), _WEIGHTINGS))
        for total, tally in zip(sums, tallies, strict=True):
            piece = tally[start : start + _FRAMES_AT_A_TIME]
            total += piece.T @ weights[: len(piece)]
    rates = []
    for (errors, chances), tally in zip(sums, tallies, strict=True):
        extra = imagined * tally[:, 1].max()
        rates.append([(errors + rate * extra) / (chances + extra) for rate in (0, LOST_FRAME_RATE[metric])])
    return rates

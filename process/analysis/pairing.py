"""Two receivers on the same frames: who fails where the other succeeds, and the gain in dB."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...datasets.results.layout import UNSCORED
from ...datasets.storage.tables import row_count
from ...waveform.arrays import Ints, Reals
from ..running.groups import Group, LevelKind
from .rates import LOST_FRAME_RATE, Metric, error_tally
from .statistics import TAIL, crossing, paired_p_value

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


@dataclass(frozen=True, kw_only=True)
class GainRow:
    """How much less Eb/N0 `receiver` needs than `baseline` to bring `metric` down to `target`.

    A level, and so the gain, is None unless measured points with errors lie on both sides of the target.
    The measured curve still crosses somewhere `from` one level `to` another, which is None beyond its ends.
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


def clean_errors(group: Group, receiver: str) -> Ints:
    """Bit errors, (frames, users), with spoiled frames marked as unscored."""
    errors = group.receivers[receiver]["bit_errors"]
    return np.where(group.frames["flags"][: len(errors), None] == 0, errors, UNSCORED)


def paired_counts(group: Group, receiver: str, baseline: str) -> PairRow | None:
    """None if the two have no scored frame in common."""
    common = min(row_count(group.receivers[name]) for name in (receiver, baseline))
    ours, theirs = (clean_errors(group, name)[:common] for name in (receiver, baseline))
    scored = (ours != UNSCORED) & (theirs != UNSCORED)
    if not scored.any():
        return None
    we_fail, they_fail = scored & (ours > 0), scored & (theirs > 0)
    return PairRow(
        receiver=receiver,
        baseline=baseline,
        **{k: v for k, v in vars(group.point).items() if k not in ("modulation", "antennas")},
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
    pairing, and the link between a sweep's levels, which reuse their channels.
    """

    def __init__(self, groups: Sequence[Group], metric: Metric) -> None:
        self._point, self._metric = groups[0].point, metric
        tallies = {
            (name, group.point.ebn0_db): tally
            for group in groups
            for name in group.receivers
            if (tally := error_tally(clean_errors(group, name), metric, group.info_bits)).any()
        }
        self._rates: dict[str, dict[float | None, Reals]] = {}
        for (name, level), rates in zip(tallies, _weighted_rates([*tallies.values()], metric), strict=True):
            self._rates.setdefault(name, {})[level] = rates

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
            receiver=receiver,
            baseline=baseline,
            metric=self._metric,
            target=target,
            **{
                name: value
                for name, value in vars(self._point).items()
                if name not in ("ebn0_db", "modulation", "antennas")
            },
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
        curve = self._rates[receiver]
        low, high = crossing(np.array(list(curve), float), np.stack(list(curve.values()), axis=1), target)
        return (float(low[0]), float(high[0])), low[1 : 1 + _WEIGHTINGS], high[1 + _WEIGHTINGS :]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _weighted_rates(tallies: list[Reals], metric: Metric) -> list[Reals]:
    """For each tally: the rate as measured, the lower one under every weighting, and then the upper ones."""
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
        lower, upper = ((errors + rate * extra) / (chances + extra) for rate in (0, LOST_FRAME_RATE[metric]))
        rates.append(np.concatenate([[tally[:, 0].sum() / tally[:, 1].sum()], lower, upper]))
    return rates

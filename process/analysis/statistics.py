"""Intervals and tests that take the frame, with all its users, as the independent unit."""

import math

import numpy as np
import scipy  # its special loads on first use

from ...waveform.arrays import Ints, Reals

TAIL = 0.025  # on each side of a 95% interval
_EXACT_TEST_FRAMES = 3000  # beyond this many the exact sum is slow, and the normal law is as good


def rate_interval(shares: Reals, worst: float = 1.0) -> tuple[float, float]:
    """A 95% interval for the mean of per-frame error shares, shape (frames,), each from 0 to `worst`.

    Gaffke's bound: add one imagined frame, flawless for the lower limit and at `worst` for the upper, and
    take a quantile of the mean under uniform Dirichlet weights. The imagined frame covers the rare burst
    that the sample happened to miss. For shares of 0 or 1 this is exactly the Clopper-Pearson interval.
    """
    worst = float(max(worst, shares.max()))
    scaled = shares.astype(np.float64) / worst
    low = _weighted_mean_quantile(np.append(scaled, 0), TAIL)
    high = _weighted_mean_quantile(np.append(scaled, 1), 1 - TAIL)
    return worst * low, worst * high


def _weighted_mean_quantile(values: Reals, probability: float) -> float:
    """From the beta law that has the Dirichlet-weighted mean's own mean and variance."""
    mean, variance = float(values.mean()), float(values.var()) / (len(values) + 1)
    if variance == 0:
        return mean
    size = mean * (1 - mean) / variance - 1
    return float(scipy.special.betaincinv(mean * size, (1 - mean) * size, probability))


def paired_p_value(differences: Ints) -> float:
    """Two-sided sign-flip test on each frame's difference in failed users, shape (frames,).

    If two receivers are equally good, each frame's difference is as likely to have either sign. With one
    user a frame this is McNemar's exact test.
    """
    sizes = np.abs(differences[differences != 0]).astype(np.int64)
    total, observed = int(sizes.sum()), abs(int(differences.sum()))
    if observed == 0:
        return 1.0
    if len(sizes) > _EXACT_TEST_FRAMES:
        return math.erfc((observed - 1) / math.sqrt(2 * float((sizes**2).sum())))
    chances = np.zeros(total + 1)  # of each sum of the sizes that come out positive
    chances[0] = 1
    for size in sizes:
        chances[size:] += chances[:-size].copy()
        chances /= 2
    return min(1.0, 2 * float(chances[(total + observed) // 2 :].sum()))


def crossing(levels: Reals, rates: Reals, target: float) -> tuple[Reals, Reals]:
    """The least and the greatest level at which curves can fall to `target` and stay there.

    levels: (points,), rising. rates: (..., points). Between two points with errors, the log of the rate is
    interpolated and both limits are equal. If the later point has no error, the limits are the two levels.
    A curve that starts below the target or ends above it has an infinite limit: nothing is extrapolated.
    """
    # Without the tolerance, rounding would decide whether a rate of exactly the target has reached it.
    reached = np.isclose(rates, target, rtol=1e-9, atol=0)
    above = (rates > target) & ~reached
    first_below = np.where(above.any(axis=-1), len(levels) - above[..., ::-1].argmax(axis=-1), 0)
    edges = np.concatenate([[-np.inf], levels, [np.inf]])
    low, high = edges[first_below], edges[first_below + 1]

    padded = np.pad(rates, [(0, 0)] * (rates.ndim - 1) + [(1, 1)])
    before, after = (
        np.take_along_axis(padded, (first_below + step)[..., None], axis=-1)[..., 0] for step in (0, 1)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        level = low + (high - low) * np.log(before / target) / np.log(before / after)
    on_a_point = np.isclose(after, target, rtol=1e-9, atol=0)
    level = np.where(on_a_point, high, level)
    known = on_a_point | ((before > 0) & (after > 0))
    return np.where(known, level, low), np.where(known, level, high)


def borne_bracket(levels: Reals, rates: Reals, low: Reals, high: Reals, target: float) -> tuple[float, float]:
    """`crossing` for one curve. Where it can only bracket the level, each end must hold at its 95% limit.

    So a level with no error meets the target only if its upper limit `high` does, and a level misses the
    target only if its lower limit `low` does.
    """
    first, last = map(float, crossing(levels, rates, target))
    if first == last:
        return first, last
    misses, meets = levels[(levels <= first) & (low > target)], levels[(levels >= last) & (high <= target)]
    return float(misses.max(initial=-np.inf)), float(meets.min(initial=np.inf))

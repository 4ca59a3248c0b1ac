import itertools

import numpy as np
import pytest
import scipy.stats

from idmalab.process.analysis.statistics import crossing, paired_p_value, rate_interval

TRIALS = 1000


@pytest.mark.parametrize(("failed", "frames"), [(0, 1), (1, 1), (0, 300), (1, 300), (17, 40), (40, 40)])
def test_single_user_frames_give_the_clopper_pearson_interval(failed, frames):
    expected = scipy.stats.binomtest(failed, frames).proportion_ci(method="exact")
    assert rate_interval(np.arange(frames) < failed) == pytest.approx(tuple(expected), abs=1e-12)


def coverage(draw, truth, worst=1.0):
    rng = np.random.default_rng(0)
    intervals = np.array([rate_interval(draw(rng), worst) for _ in range(TRIALS)])
    return np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))


@pytest.mark.parametrize(
    ("frames", "rate"), [(10, 0.02), (10, 0.5), (100, 0.001), (100, 0.02), (100, 0.5), (3000, 0.001)]
)
@pytest.mark.parametrize("together", [0, 0.3, 1])
def test_fer_interval_covers_however_the_users_fail_together(frames, rate, together):
    def draw(rng):
        apart, as_one = rng.binomial(3, rate, frames) / 3, rng.random(frames) < rate
        return np.where(rng.random(frames) < together, as_one, apart)

    assert coverage(draw, rate) >= 0.935  # 95% less two standard errors of this simulation


@pytest.mark.parametrize("frames", [10, 100, 3000])
@pytest.mark.parametrize(("slips", "collapses"), [(0.3, 0), (0.05, 0.001), (0, 0.01), (0.5, 0.3)])
def test_ber_interval_covers_bursts(frames, slips, collapses):
    def draw(rng):
        slip = (rng.random(frames) < slips) * rng.geometric(0.2, frames) / 2400
        return np.where(rng.random(frames) < collapses, rng.uniform(0.1, 0.5, frames), slip)

    assert coverage(draw, collapses * 0.3 + (1 - collapses) * slips * 5 / 2400, worst=0.5) >= 0.935


def test_the_interval_is_no_wider_than_it_must_be_when_errors_are_many():
    assert coverage(lambda rng: rng.binomial(3, 0.2, 1000) / 3, 0.2) <= 0.975


def test_paired_test_of_single_users_is_mcnemars():
    differences = np.array([1] * 12 + [-1] * 3 + [0] * 50)
    assert paired_p_value(differences) == pytest.approx(scipy.stats.binomtest(3, 15).pvalue)


@pytest.mark.parametrize("differences", [[3, 3, -1, 2, 0, 1, 1, -2, 3], [-3], [2, -2], [0, 0], [-1] * 9])
def test_paired_test_equals_the_enumeration_of_all_signs(differences):
    sums = np.array(list(itertools.product([-1, 1], repeat=len(differences)))) @ differences
    assert paired_p_value(np.array(differences)) == pytest.approx(np.mean(abs(sums) >= abs(sum(differences))))


def test_paired_test_of_many_frames_stays_close_to_exact():
    differences = np.array([1] * 2080 + [-1] * 1920)
    assert paired_p_value(differences) == pytest.approx(scipy.stats.binomtest(1920, 4000).pvalue, rel=0.01)


def test_equal_receivers_whose_users_fail_together_are_rarely_told_apart():
    failures = 3 * (np.random.default_rng(0).random((TRIALS, 2, 100)) < 0.2)
    assert np.mean([paired_p_value(first - second) < 0.05 for first, second in failures]) <= 0.05


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([1, 0.1, 0.001], (5, 5)),
        ([0.1, 0.01, 0], (4, 4)),
        ([0.01, 0.001, 0], (0, 0)),
        ([0.001, 0.1, 0.001], (5, 5)),  # an early dip does not count
        ([1, 0.1, 0], (4, 6)),
        ([1, 0.1, 0.05], (6, np.inf)),
        ([0.001, 0, 0], (-np.inf, 0)),
    ],
)
def test_crossing_is_interpolated_or_bounded_but_never_extrapolated(rates, expected):
    assert crossing(np.array([0.0, 4, 6]), np.array(rates), 0.01) == pytest.approx(expected)

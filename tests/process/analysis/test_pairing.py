import numpy as np
import pytest

from idmalab.process.analysis.pairing import ResampledCurves, paired_counts
from idmalab.process.running.groups import Group, Point
from idmalab.waveform.air_format import AirFormat


def group(level, flags=0, **errors):
    rows = {
        name: {"bit_errors": np.asarray(values, np.int32), "status": np.zeros(len(values))}
        for name, values in errors.items()
    }
    frames, users = max(np.shape(values) for values in errors.values())
    return Group(
        Point(level, "set", users, None, "made up"),
        AirFormat(users, 100, 4),
        {"flags": np.full(frames, flags)},
        rows,
    )


def failing(count, frames=1000):
    return 10 * (np.arange(frames) < count)[:, None]


def test_pairs_count_user_frames_on_the_clean_frames_that_both_have_done():
    ours = [[5, 0], [0, 0], [1, 1], [9, 9], [3, -1], [7, 7]]
    theirs = [[2, 4], [0, 8], [0, 0], [0, 0], [0, -1]]
    row = paired_counts(group(8, flags=[0, 0, 0, 1, 0, 0], a=ours, b=theirs), "a", "b")
    assert (row.frames, row.both_fail, row.only_receiver_fails, row.only_baseline_fails) == (4, 1, 3, 2)


def test_unknown_bits_give_neither_a_pair_nor_a_gain():
    groups = [group(level, a=[[-1]], b=[[-1]]) for level in (0, 4)]
    assert paired_counts(groups[0], "a", "b") is None
    assert ResampledCurves(groups, "fer").gain("a", "b", 0.1) is None


@pytest.mark.parametrize(("metric", "target"), [("fer", 0.1), ("ber", 0.01)])
def test_gain_is_the_distance_between_the_curves(metric, target):
    counts = {0: (400, 1000), 4: (25, 800), 8: (0, 200), 12: (0, 50)}
    groups = [group(level, a=failing(a), b=failing(b)) for level, (a, b) in counts.items()]
    row = ResampledCurves(groups, metric).gain("a", "b", target)
    assert (row.receiver_ebn0_db, row.baseline_ebn0_db, row.gain_db) == pytest.approx((2, 10, 8))
    assert 7 < row.gain_low_db < 8 < row.gain_high_db < 9.5


def test_a_baseline_that_never_reaches_the_rate_gives_only_a_lower_limit():
    groups = [group(0, a=failing(400), b=failing(900)), group(4, a=failing(25), b=failing(500))]
    row = ResampledCurves(groups, "fer").gain("a", "b", 0.1)
    assert (row.baseline_ebn0_db, row.gain_db, row.gain_high_db) == (None, None, None)
    assert (row.baseline_from_db, row.baseline_to_db) == (4, None)
    assert 1.5 < row.gain_low_db < 2


def test_a_few_flawless_frames_prove_no_gain_at_a_low_rate():
    groups = [group(level, a=failing(0, 30), b=failing(15, 30)) for level in (0, 4)]
    assert ResampledCurves(groups, "fer").gain("a", "b", 0.01).gain_low_db is None


@pytest.mark.parametrize(
    ("counts", "frames", "metric", "target", "bracket"),
    [
        ((0, 0, 0), 10, "ber", 1e-9, (None, None)),
        ((5, 0, 0), 10, "ber", 1e-9, (0, None)),
        ((5, 0, 0), 10, "fer", 0.1, (0, None)),  # ten flawless frames bear only 0.31
        ((20, 0, 0), 40, "fer", 0.1, (0, 4)),
        ((2, 0, 0), 40, "fer", 0.1, (None, 4)),  # 2 of 40 lies below the target, but its limit does not
        ((20, 20, 5), 40, "fer", 0.1, (4, None)),  # and 5 of 40 may have met it
    ],
)
def test_a_bracket_ends_only_at_levels_whose_limits_bear_it(counts, frames, metric, target, bracket):
    groups = [group(4 * place, a=failing(n, frames), b=failing(n, frames)) for place, n in enumerate(counts)]
    row = ResampledCurves(groups, metric).gain("a", "b", target)
    assert (row.receiver_from_db, row.receiver_to_db) == (row.baseline_from_db, row.baseline_to_db) == bracket
    assert row.gain_db is None


@pytest.mark.parametrize("same_channels", [False, True])
def test_the_gains_interval_covers(same_channels):
    rng, rows = np.random.default_rng(0), []
    for _ in range(100):
        fades = np.broadcast_to(rng.random((1 if same_channels else 4, 150, 1)), (4, 150, 1))
        # Each rate falls tenfold in 6 dB, and b needs 3 dB more than a.
        groups = [
            group(level, a=fade < 10 ** (-level / 6), b=fade < 10 ** ((3 - level) / 6))
            for level, fade in zip((1, 4, 7, 10), fades, strict=True)
        ]
        rows.append(ResampledCurves(groups, "fer").gain("a", "b", 0.2))
    assert np.mean([row.gain_low_db <= 3 <= row.gain_high_db for row in rows]) >= 0.93
    assert np.median([row.gain_high_db - row.gain_low_db for row in rows]) < 3

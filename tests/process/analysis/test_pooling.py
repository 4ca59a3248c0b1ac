import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from made_up_scores import RAISED, failing, source

from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.process.analysis.comparison import Comparison, compare_results
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError


def day(number, levels, **settings):
    return source(levels, path=f"day{number}/r.h5", capture=f"/lab/day{number}/c.h5", **settings)


def test_pooled_days_add_up_and_frames_pair_within_each():
    days = [
        day(1, {4: {"a": failing(10, 50), "b": failing(20, 50)}}),
        day(2, {4: {"a": failing(30, 30)}}),
        day(3, {4: {"a": failing(7, 40), "b": failing(2, 40)}}),
    ]
    comparison = Comparison(days, pool=True)
    assert [(row.frames, row.frame_errors) for row in comparison.rows] == [(120, 94), (90, 44)]
    (pair,) = comparison.pairs("b")
    assert (pair.frames, pair.both_fail, pair.only_receiver_fails, pair.only_baseline_fails) == (
        90,
        24,
        10,
        20,
    )
    assert comparison.warnings[0].startswith("b has not run on day2/c.h5.")
    assert Comparison(days[::-1], pool=True).rows == comparison.rows


def test_a_day_that_only_one_receiver_saw_does_not_move_the_gain():
    good = day(1, {0: {"a": failing(50), "b": failing(50)}, 4: {"a": failing(2), "b": failing(2)}})
    bad = day(2, {0: {"a": failing(100)}, 4: {"a": failing(10)}})
    (row,) = Comparison([good, bad], pool=True).gains("fer", 0.1)
    assert row.gain_db == 0


def test_days_with_other_code_are_not_pooled_into_one_curve():
    days = [day(1, {4: {"a": failing(1)}}), day(2, {4: {"a": failing(9)}}, infos={"a": {"version": "2"}})]
    assert [(row.receiver, row.frames) for row in Comparison(days, pool=True).rows] == [
        ("a", 100),
        ("a@1", 100),
    ]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"air_format": AirFormat(2, 256)}, "info bits 128 and 256"),
        ({"air_format": AirFormat(2, 128, 1)}, "spread 2 and 1"),
        ({"air_format": AirFormat(2, 128, seed=1)}, "format seed 0 and 1"),
        ({"air_format": AirFormat(1, 128, 2)}, "users 2 and 1"),
        ({"air_format": AirFormat(2, 128, modulation="qpsk")}, "modulation bpsk and qpsk"),
        ({"antennas": 2}, "antennas 1 and 2"),
        ({"origin": "hardware"}, "only one of them comes from radios"),
    ],
)
def test_unlike_captures_are_not_pooled(other, message):
    days = [day(1, {4: {"a": failing(1)}}), day(2, {8: {"a": failing(1, users=1)}}, **other)]
    with pytest.raises(DataError, match=message):
        Comparison(days, pool=True)


def test_no_frame_is_pooled_twice():
    whole = day(1, {4: {"a": failing(5)}})
    assert Comparison([whole, whole], pool=True).rows[0].frames == 100
    trimmed = replace(day(1, {4: {"a": failing(5, 60)}}), identity="a trimmed copy", path=Path("part.h5"))
    with pytest.raises(DataError, match="count twice"):
        Comparison([whole, trimmed], pool=True)


def test_the_command_pools_other_seeds_and_refuses_the_same_one(command, small_results, tmp_path):
    def results(seed):
        capture = simulate_capture(tmp_path / f"{seed}" / "small.h5", AirFormat(2, 160), [6], 3, seed=seed)
        return process_capture(capture, capture.with_name("r.h5"), "sage-ecm", jobs=1)

    options = ("--pool", "-r", "sage-ecm", "--ebn0", "6:6:12", "--json")
    rows = json.loads(command("compare", small_results, results(1), *options))
    assert [(row["ebn0_db"], row["frames"]) for row in rows] == [(6, 15), (12, 12)]
    with pytest.raises(DataError, match="a seed of its own"):
        compare_results([small_results, results(0)], pool=True)


def test_ranges_of_one_capture_pair_on_the_frames_that_they_share():
    whole = source({4: {"a": failing(60)}}, path="whole.h5")
    late = source({4: {"b": failing(15, 30)}}, path="late.h5", first=50)
    later = source({4: {"b": failing(0, 30)}}, path="later.h5", first=70)
    comparison = Comparison([whole, late, later])
    assert [(row.frames, row.frame_errors) for row in comparison.rows] == [(100, 120), (50, 30)]
    (pair,) = comparison.pairs("a")
    assert (pair.frames, pair.both_fail, pair.only_receiver_fails, pair.only_baseline_fails) == (
        50,
        20,
        10,
        0,
    )


def test_a_frame_that_two_files_put_at_different_levels_is_refused():
    with pytest.raises(DataError, match="disagree on frame 0"):
        Comparison([source({4: {"a": failing(1)}}), source({6: {"a": failing(1)}}, path="other.h5")])


def test_each_missing_frame_counts_once_for_each_receiver():
    levels = {2: {"a": failing(30), "b": failing(40)}, 6: {"a": failing(3), "b": failing(4)}}
    days = [day(1, levels, missing=20), replace(day(1, levels, missing=20)), day(2, levels, missing=5)]
    comparison = Comparison(days, pool=True)
    assert [row.missing for row in comparison.rows] == [25, 25, 0, 0]
    weakest, total = comparison.rows[0], comparison.totals()[0]
    assert (weakest.fer, weakest.fer_with_missing) == pytest.approx((0.3, 85 / 225))
    assert weakest.ber_with_missing == pytest.approx((60 * 10 + 25 * 64) / (225 * 128))
    assert weakest.goodput_with_missing == pytest.approx(weakest.goodput * 200 / 225)
    assert (total.fer, total.fer_with_missing) == pytest.approx((66 / 400, 91 / 425))
    assert comparison.pairs()[0].missing == comparison.gains("fer", 0.1)[0].missing == 25
    assert comparison.users()[0].fer_with_missing == pytest.approx(85 / 225)


def test_a_level_whose_missing_frames_could_fail_it_meets_no_target():
    levels = {level: {"a": failing(0), "b": failing(0)} for level in (2, 6)}
    needs = [Comparison([source(levels, missing=n)]).gains("fer", 0.1)[0].receiver_to_db for n in (0, 30)]
    assert needs == [2, 6]


def test_a_receiver_that_only_raised_is_in_no_pair_and_no_gain():
    broken, shaky = np.full((100, 2), RAISED), failing(20)
    shaky[:3] = RAISED
    comparison = Comparison(
        [source({n: {"a": failing(9), "broken": broken, "shaky": shaky} for n in (0, 4)})]
    )
    assert {(row.receiver, row.receiver_raised) for row in comparison.pairs("a")} == {("shaky", 3)}
    assert [(row.receiver, row.receiver_raised) for row in comparison.gains("fer", 0.1, "a")] == [
        ("shaky", 6)
    ]
    assert "broken raised an error on 200 of 200 frames" in comparison.warnings[0]

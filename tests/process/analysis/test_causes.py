from itertools import permutations

import numpy as np
import pytest
from made_up_scores import RAISED, failing, source

from idmalab.datasets.results.layout import Status, blank_band
from idmalab.process.analysis.causes import CAUSES
from idmalab.process.analysis.comparison import Comparison
from idmalab.process.reporting.curves import plot_curves
from idmalab.process.reporting.findings import findings
from idmalab.process.reporting.tables import rates_table
from idmalab.waveform.errors import DataError


def examined(errors, found, **settings):
    """A source at 10 dB. found: by column, what the front end found in the first frames."""
    made = source({10: errors}, **settings)
    (group,) = made.groups
    group.frames.update(blank_band(group.air_format, len(group.indices)))
    group.frames["hit"][:] = group.frames["preambles_hit"][:] = 0
    for column, values in found.items():
        group.frames[column][: len(values)] = values
    return made


BUSY = examined({"a": failing(25), "b": failing(40)}, {"hit": [1] * 20})


def test_rates_include_the_frames_that_were_hit_unless_asked_and_say_which():
    comparison = Comparison([BUSY])
    assert [(row.hit, row.fer, row.fer_without_hit) for row in comparison.rows] == [
        (20, 0.25, 5 / 80),
        (20, 0.4, 0.25),
    ]
    without = Comparison([BUSY], without_hit=True)
    assert without.rows == comparison.unhit()
    assert [(row.frames, row.spoiled, row.fer) for row in without.rows] == [(80, 0, 5 / 80), (80, 0, 0.25)]
    assert [(row.frames, row.both_fail, row.without_hit) for row in without.pairs()] == [(80, 10, True)]
    assert without.users()[0].fer == 5 / 80
    for rows, said in ((comparison.rows, False), (without.rows, True)):
        titles = rates_table(rows).title, plot_curves(rows, metrics=["fer"]).axes[0].get_title()
        assert ["without the frames that were hit" in " ".join(title.split()) for title in titles] == [
            said
        ] * 2
    assert "a fails 50 of 200 user-frames with them, and 10 of 160 without" in " ".join(
        *findings(comparison).values()
    )


def test_what_one_file_found_holds_for_the_receivers_of_another():
    earlier = source({10: {"old": failing(30)}}, path="old.h5")
    assert Comparison([earlier]).rows[0].hit is None
    with pytest.raises(DataError, match="front end on"):
        Comparison([earlier], without_hit=True)
    for files in permutations([earlier, BUSY]):
        rows = Comparison(files, without_hit=True).rows
        assert {row.receiver: (row.frames, row.frame_errors) for row in rows} == {
            "old": (80, 20),
            "a": (80, 10),
            "b": (80, 40),
        }


def test_a_receiver_with_and_without_the_front_end_is_two():
    files = [
        source({4: {"a": failing(1)}}, path=f"{on}.h5", infos={"a": {"front_end": on}})
        for on in (True, False)
    ]
    assert {row.front_end for row in Comparison(files).rows} == {True, False}


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ({}, {"unexplained": 2}),
        ({"measured_ebn0_db": [[2, 12]]}, {"fade": 1, "unexplained": 1}),
        ({"measured_ebn0_db": [[np.nan, 12]]}, {"fade": 1, "unexplained": 1}),
        ({"hit": [1]}, {"traffic": 2}),
        ({"hit": [1], "measured_ebn0_db": [[-2, 2]]}, {"fade": 1, "traffic": 1}),
        ({"hit": [1], "preambles_hit": [[1, 0]], "measured_ebn0_db": [[-9, 12]]}, {"lost_preamble": 2}),
        ({"far_cfo": [[np.nan, 2.4]], "measured_ebn0_db": [[10, -9]]}, {"cfo": 2}),
        ({"delay": [[4, 35]]}, {"delay": 2}),
        ({"delay": [[4, 35]], "far_cfo": [[np.nan, 5]]}, {"delay": 2}),
        ({"delay": [[13, 21]], "far_cfo": [[np.nan, 2.4]]}, {"cfo": 2}),
        ({"delay": [[0, 16]]}, {"unexplained": 2}),
    ],
)
def test_each_failure_gets_its_likeliest_cause(found, expected):
    comparison = Comparison([examined({"a": failing(1)}, found)])
    (row,) = comparison.causes()
    assert {cause: getattr(row, cause) for cause in CAUSES if getattr(row, cause)} == expected
    assert row.failed == comparison.rows[0].frame_errors
    assert any("CFO, typically 2.4" in text for text in comparison.warnings) == ("cfo" in expected)


def test_a_receivers_own_faults_are_not_blamed_on_the_band():
    errors = failing(3)
    errors[0] = RAISED
    made = examined(
        {"a": errors}, {"hit": [1, 1], "preambles_hit": [[1, 1]] * 2}, infos={"a": {"told_truth": True}}
    )
    made.groups[0].receivers["a"]["status"][2] = Status.NOT_FOUND
    (row,) = Comparison([made]).causes()
    assert (row.raised, row.traffic, row.not_found, row.lost_preamble) == (2, 2, 2, 0)


def test_two_antennas_make_a_weak_level_enough():
    weak = {"measured_ebn0_db": [[2, 2]]}
    assert [Comparison([examined({"a": failing(1)}, weak, antennas=n)]).causes()[0].fade for n in (1, 2)] == [
        2,
        0,
    ]

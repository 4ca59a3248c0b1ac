from dataclasses import replace
from itertools import permutations

import pytest
from made_up_scores import failing, source

from idmalab.process.analysis.comparison import Comparison
from idmalab.waveform.errors import SettingsError


def failures(comparison):
    return {row.receiver: row.frame_errors // 2 for row in comparison.rows}


@pytest.mark.parametrize(
    ("count", "info", "reason"),
    [
        (5, {"version": "2"}, "other code"),
        (5, {"settings": {"K": 1}}, "other settings"),
        (7, {}, "other results on the same frames"),
    ],
)
def test_namesakes_stay_apart_in_any_order_and_the_newest_keeps_the_name(count, info, reason):
    old = source({4: {"joint": failing(5)}}, path="z.h5", made="2025")
    new = source({4: {"joint": failing(count)}}, path="a.h5", made="2026", infos={"joint": info})
    for files in permutations([old, new]):
        comparison = Comparison(files)
        assert failures(comparison) == {"joint": count, "joint@1": 5}
        assert comparison.warnings[0].endswith(f"joint is from a.h5; joint@1 is from z.h5 ({reason}).")
        assert Comparison(files, receivers=["joint"]).warnings == comparison.warnings


def test_files_of_one_age_are_named_alike_in_every_order():
    files = [source({4: {"joint": failing(count)}}, path=f"{count}.h5") for count in (1, 2, 3)]
    found = [Comparison(order).rows for order in permutations(files)]
    assert len(found[0]) == 3
    assert all(rows == found[0] for rows in found)


def test_a_longer_run_that_agrees_is_the_same_receiver():
    short, long = (source({4: {"joint": failing(5, frames)}}, path=f"{frames}.h5") for frames in (20, 100))
    for files in permutations([short, long]):
        comparison = Comparison(files)
        assert [(row.receiver, row.frames) for row in comparison.rows] == [("joint", 100)]
        assert not comparison.warnings


def test_an_old_file_joins_the_version_that_a_newer_file_has_retired():
    old = source({4: {"joint": failing(5)}}, path="old.h5", made="2027")
    both = source({4: {"joint@1": failing(5), "joint": failing(2)}}, infos={"joint": {"version": "2"}})
    assert failures(Comparison([old, both])) == {"joint": 2, "joint@1": 5}


def test_captures_of_one_name_are_told_apart_by_as_many_folders_as_it_takes():
    places = ["/lab/may/day1/c.h5", "/lab/june/day1/c.h5", "/lab/june/day2/c.h5", "/lab/other.h5"]
    files = [source({4: {"joint": failing(1)}}, capture=place) for place in places]
    names = [row.source for row in Comparison(files).rows]
    assert names == ["day2/c.h5", "june/day1/c.h5", "may/day1/c.h5", "other.h5"]
    overwritten = Comparison([files[3], replace(files[3], identity="0123456789")])
    assert {row.source for row in overwritten.rows} == {"other.h5 01234567", f"other.h5 {files[3].identity}"}


THREE = source({4: {"sage-ecm": failing(1), "sage-ecm:K=1": failing(2), "mine:a=1": failing(3)}})


def test_receivers_are_chosen_removed_and_renamed():
    assert list(failures(Comparison([THREE], receivers=["mine", "SAGE_ECM"]))) == ["mine:a=1", "sage-ecm"]
    assert failures(Comparison([THREE], remove=["sage-ecm", "mine"])) == {"sage-ecm:K=1": 2}
    renamed = Comparison(
        [THREE], rename=["sage-ecm:K=1=$K=1$", "mine:a=1=Ours"], receivers=["Ours", "sage-ecm:K=1"]
    )
    assert failures(renamed) == {"Ours": 3, "$K=1$": 2}
    assert renamed.rows[0].stored_name == "mine:a=1"
    assert [row.baseline for row in renamed.pairs("mine:a=1")] == ["Ours"]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"receivers": ["joint"]}, "Choose from sage-ecm, "),
        ({"receivers": ["mine"], "remove": ["mine"]}, "No receiver is left"),
        ({"rename": {"mine": "sage-ecm"}}, "would both be called"),
        ({"rename": ["mine"]}, "OLD=NEW"),
        ({"rename": ["sage-ecm="]}, "cannot be empty"),
        ({"ebn0_db": [5]}, "The levels are: 4"),
    ],
)
def test_a_wrong_choice_names_its_remedy(choice, message):
    with pytest.raises(SettingsError, match=message):
        Comparison([THREE], **choice)

"""A program written against any release keeps working."""

import json
from pathlib import Path

import pytest
from public_surface import REQUIRED, describe

SNAPSHOTS = sorted(Path(__file__).with_name("released").glob("*.json"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def broken_calls(then, now):
    """Why a call that fitted the parameters `then` may fail, or mean something else, with those `now`."""
    current = {name: (index, kind, default) for index, (name, kind, default) in enumerate(now)}
    for index, (name, kind, default) in enumerate(then):
        if name not in current:
            yield f"{name} is gone"
            continue
        new_index, new_kind, new_default = current.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in BY_POSITION and new_index != index):
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in current.items():
        if default == REQUIRED and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def breaks(then, now):
    for name, promised in then.items():
        if name not in now:
            yield f"{name} is gone"
        elif isinstance(promised, list):
            yield from (f"{name}: {fault}" for fault in broken_calls(promised, now[name]))
        elif now[name] != promised:
            yield f"{name} is {now[name]}, not {promised}"


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(snapshot):
    assert list(breaks(json.loads(snapshot.read_text(encoding="utf-8")), describe())) == []


def test_the_first_release_has_its_snapshot():
    assert SNAPSHOTS[0].stem == "0.1.0"


A, B = ["a", "POSITIONAL_OR_KEYWORD", REQUIRED], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "0"]], None),
        ([A], "b is gone"),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "0"], B], "b has moved"),
        ([A, ["b", "KEYWORD_ONLY", "1"]], "b has moved"),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], "b defaults to 2, not 1"),
        ([A, B, ["c", "KEYWORD_ONLY", REQUIRED]], "c is new and required"),
    ],
)
def test_each_way_to_break_a_call_is_noticed(now, fault):
    assert list(broken_calls([A, B], now)) == ([fault] if fault else [])

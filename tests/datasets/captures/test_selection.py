from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idmalab.datasets.captures.missing import missing_frames
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import CaptureHeader, Frame
from idmalab.datasets.captures.selection import choose_frames, frames_text
from idmalab.datasets.captures.writer import write_capture
from idmalab.datasets.summary import describe_file
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import SettingsError

IMPORTED = CaptureHeader(AirFormat(1, 16), 4, "complex64", "import")


@pytest.mark.parametrize(
    ("frames", "levels", "expected"),
    [
        ("1:3", None, [1, 2, 3]),
        ("4:", None, [4, 5]),
        (":1, 5", None, [0, 1, 5]),
        ("0:2:99", None, [0, 2, 4]),
        (slice(-2, None), None, [4, 5]),
        ([4, 1, 4], None, [1, 4]),
        (None, [20, 30], [3, 4, 5]),
        ("2:4", [10], [2]),
    ],
)
def test_a_selection_is_a_capture_of_those_frames(capture_path, tmp_path, frames, levels, expected):
    with open_capture(capture_path) as whole:
        assert whole.content_hash
        part = whole.select(frames, levels)
        assert part.indices.tolist() == [frame.trigger for frame in part] == expected
        assert part.column("trigger", 1).tolist() == expected[1:]
        assert part.select(slice(-1, None)).indices.tolist() == [part[-1].trigger]
        write_capture(tmp_path / "x.h5", whole.header, [whole[index] for index in expected], len(expected))
        assert part.content_hash == describe_file(tmp_path / "x.h5")["content_hash"] != whole.content_hash


@pytest.mark.parametrize(
    ("frames", "levels", "cause"),
    [
        ("3", None, "0:2 for the first 3 frames, or 3:3"),
        ("6:9", None, "no frame 6.*frames 0:5"),
        ([-1], None, "no frame -1"),
        ([], None, "No frame"),
        ([1.5], None, "whole numbers"),
        *((text, None, "FIRST:LAST") for text in ("", "3:1", "0:0:4", "1-3", "0:1:2:3", "-2:")),
        (None, [12], "Choose from 10, 20"),
        ("0:2", [20], "Choose from 10"),
    ],
)
def test_a_choice_of_nothing_is_refused(capture_path, frames, levels, cause):
    with open_capture(capture_path) as capture, pytest.raises(SettingsError, match=cause):
        capture.select(frames, levels)


@given(st.sets(st.integers(0, 30), min_size=1))
def test_the_recorded_text_chooses_the_same_frames(numbers):
    text = frames_text(np.array(sorted(numbers)))
    assert choose_frames(text, None, np.zeros(31), "c").tolist() == sorted(numbers)


@pytest.mark.parametrize(("stated", "parts"), [(None, [2, 3]), (5, [2, 3]), (7, [7, 7]), (0, [0, 0])])
def test_missing_frames_are_shared_out_and_never_lost(tmp_path, command, stated, parts):
    header = replace(IMPORTED, provenance={} if stated is None else {"missing_frames": stated})
    frames = [Frame(np.zeros(4, np.complex64), trigger=number) for number in (0, 1, 4, -1, 6, 10)]
    write_capture(tmp_path / "c.h5", header, frames, 6)
    missing = describe_file(tmp_path / "c.h5")["missing"]
    assert missing == (5 if stated is None else stated)
    assert (f"{missing} more were sent" in command("info", tmp_path / "c.h5")) == bool(missing)
    for chosen, expected in zip(("0:2:2,1", "3:"), parts, strict=True):
        command("export", tmp_path / "c.h5", tmp_path / "x.h5", "--frames", chosen, "--force")
        assert describe_file(tmp_path / "x.h5")["missing"] == expected


def test_only_an_imports_gaps_are_missing_frames():
    assert missing_frames(replace(IMPORTED, source="hardware"), np.array([0, 9])) == 0
    warned = replace(IMPORTED, provenance={"warnings": ["The sequence of payloads skips 1,204. If those"]})
    assert missing_frames(warned, np.array([-1, -1])) == 1204

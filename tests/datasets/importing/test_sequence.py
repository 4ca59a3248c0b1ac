"""Frames that are too weak to find, or that the recorder lost."""

import json

import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.datasets.captures.records import FrameFlag
from idmalab.waveform.sequences import trigger_payloads

LOST = -40


def test_weak_frames_are_stored_where_their_neighbours_put_them(imported, saved, tiny):
    samples, starts = build_stream(tiny, range(3, 11), [LOST, 18, 18, LOST, LOST, 18, 18, LOST])
    result = imported(saved("a.cf32", samples), tiny)
    assert (result.triggers, result.missing) == ([4, 5, 6, 7, 8, 9], 0)
    assert [frame.source_index + 256 for frame in result.frames] == pytest.approx(starts[1:-1], abs=8)
    assert np.array_equal(result.frames[2].bits, trigger_payloads(tiny, 6))
    assert "room for 2 more" in result.warnings  # nothing shows that the outer two were sent


def test_a_frame_with_no_room_to_move_needs_no_period(imported, saved, tiny):
    samples, _ = build_stream(tiny, range(3), [18, LOST, 18], gap=100)
    assert imported(saved("a.cf32", samples), tiny).triggers == [0, 1, 2]


def test_without_regular_spacing_they_are_missing(imported, saved, tiny):
    levels, rng = [18, 18, LOST, 18, LOST, LOST, 18], np.random.default_rng(1)
    samples, starts = build_stream(tiny, range(7), levels, gap=6000)
    cuts = [np.arange(start - 5500, start - 5500 + rng.integers(5000)) for start in starts]
    result = imported(saved("a.cf32", np.delete(samples, np.concatenate(cuts))), tiny)
    assert (result.triggers, result.missing) == ([0, 1, 3, 6], 3)
    assert "missing" in result.warnings


@pytest.mark.parametrize(
    ("triggers", "missing"),
    [([0, 1, 4, 6], 3), ([0, 2, 4, 6], 0), ([0, 1, 900, 901], 0), ([0, 2, 1, 3], 0), ([4, 5, 0, 1], 0)],
)
def test_no_window_is_invented_where_there_is_no_room(imported, saved, tiny, triggers, missing):
    result = imported(saved("a.cf32", build_stream(tiny, triggers)[0]), tiny)
    assert (result.triggers, result.missing) == (triggers, missing)


def test_a_pause_between_consecutive_triggers_is_no_frame(imported, saved, tiny):
    samples, starts = build_stream(tiny, [0, 1, 9, 2, 3], [18, 18, LOST, 18, 18])
    result = imported(saved("a.cf32", samples), tiny)
    assert (result.triggers, result.missing, result.warnings) == ([0, 1, 2, 3], 0, "")
    rows = np.stack([samples[start - 200 :][: tiny.frame_length + 400] for start in starts])
    assert imported(saved("a.npy", rows), tiny).frames[2].bits is None


@pytest.mark.parametrize(("filler", "stored", "missing"), [(0, 4, 1), (np.nan, 5, 0)])
def test_a_blanked_frame_is_not_the_receivers_error(imported, saved, tiny, filler, stored, missing):
    samples, starts = build_stream(tiny, range(5))
    samples[starts[2] - 100 : starts[3] - 300] = filler
    result = imported(saved("a.cf32", samples), tiny)
    assert (result.sound, len(result.frames), result.missing) == ([0, 1, 3, 4], stored, missing)
    assert ("NaN" in result.warnings) == np.isnan(filler)


def test_nan_beside_a_frame_does_it_no_harm(imported, saved, tiny):
    samples, starts = build_stream(tiny, range(2))
    plain = imported(saved("a.cf32", samples), tiny)
    samples[: starts[0] - 60] = np.nan
    result = imported(saved("a.cf32", samples), tiny)
    assert (result.sound, result.starts) == ([0, 1], plain.starts)
    assert result.frames[0].measured_ebn0_db == pytest.approx(plain.frames[0].measured_ebn0_db, abs=0.5)
    assert "640 samples are NaN" in result.warnings


@pytest.mark.parametrize(
    "lost", [300, 1900]
)  # the second takes the frame's end, so that the next overlaps it
@pytest.mark.parametrize("is_recorded", [False, True])
def test_an_overflow_flags_its_frame_alone(imported, saved, tiny, tmp_path, lost, is_recorded):
    samples, starts = build_stream(tiny, range(4))
    split = starts[1] + 1400
    saved("a.sigmf-data", np.delete(samples, np.s_[split : split + lost]))
    captures = [
        {
            "core:sample_start": first,
            **({"core:datetime": f"2024-01-01T12:00:00.{250 * count:09}Z"} if is_recorded else {}),
        }
        for first, count in ((0, 0), (split, split + lost))
    ]
    info = {"core:datatype": "cf32_le", "core:sample_rate": 4e6}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": info, "captures": captures}))
    result = imported(tmp_path / "a.sigmf-meta", tiny)
    assert result.sound == [0, 2, 3]
    assert [frame.flags for frame in result.frames if frame.flags] == [FrameFlag.SEQUENCE_GAP] * (
        1 - result.missing
    )


def test_the_same_samples_give_the_same_fer_as_windows_and_as_a_stream(command, saved, tmp_path):
    air_format = ["--users", 1, "--info-bits", 480]
    command("simulate", "-o", tmp_path / "sim.h5", *air_format, "--ebn0", "20,0,20", "--frames", 6)
    command("export", tmp_path / "sim.h5", tmp_path / "windows.npy")
    rows = {}
    for path in (tmp_path / "windows.npy", saved("stream.cf32", np.load(tmp_path / "windows.npy"))):
        command("import", path, "-o", capture := path.with_suffix(".h5"), *air_format)
        command(
            "process", capture, "-r", "one-shot", "-j", 1, "-o", results := tmp_path / f"{path.stem}-r.h5"
        )
        table = json.loads(command("compare", results, "--json"))
        rows[path.stem] = [sum(row[key] for row in table) for key in ("frames", "frame_errors")]
    assert rows["windows"] == rows["stream"]
    assert rows["stream"][0] == 18
    assert rows["stream"][1] >= 3

"""Windows, antennas and pieces of one stream."""

import numpy as np
import pytest
import scipy.io
import scipy.signal
from stream_builder import build_stream

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.exporting.samples import export_sigmf
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.errors import DataError


@pytest.fixture(scope="module")
def cube(heard):
    return heard()


@pytest.fixture(scope="module")
def streams(cube):
    return np.hstack(list(cube))


def assert_cut_from(result, streams):
    assert result.sound == [0, 1, 2, 3]
    for frame in result.frames:
        assert np.array_equal(frame.raw, streams[..., frame.source_index :][..., : frame.raw.shape[-1]])


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (lambda x: x, {}),
        (np.asfortranarray, {"antennas": 2}),
        (lambda x: x.view(np.float32).reshape(*x.shape, 2), {}),
        (lambda x: x.transpose(1, 0, 2).copy(), {}),
        (lambda x: np.asfortranarray(x.T), {}),
        (lambda x: x.reshape(8, -1), {"antennas": 2}),
    ],
)
def test_windows_of_several_antennas(imported, saved, tiny, cube, form, options):
    result = imported(saved("a.npy", form(cube)), tiny, **options)
    assert np.array_equal([frame.raw for frame in result.frames], cube)
    assert (result.triggers, result.header.antennas) == ([0, 1, 2, 3], 2)


def test_one_window_of_several_antennas(imported, saved, tiny, cube):
    assert np.array_equal(imported(saved("a.npy", cube[:1]), tiny).frames[0].raw, cube[0])
    path = saved("a.npy", cube[0])
    assert "pass --antennas 2" in imported(path, tiny).warnings
    assert np.array_equal(imported(path, tiny, antennas=2).frames[0].raw, cube[0])


@pytest.mark.parametrize("name", ["rows.npy", "columns.mat", "end-to-end.cf32"])
def test_streams_of_two_antennas_are_told_by_what_they_hear(imported, saved, tiny, streams, tmp_path, name):
    scipy.io.savemat(tmp_path / name, {"rx": streams.T}) if name.endswith("mat") else saved(name, streams)
    result = imported(tmp_path / name, tiny)
    assert_cut_from(result, streams)
    assert "2 antennas" in result.warnings
    if name == "rows.npy":
        assert_cut_from(imported(tmp_path / name, tiny, channel=1), streams[1])
        as_one = imported(tmp_path / name, tiny, antennas=1)
        assert (as_one.triggers, "4 triggers are repeated" in as_one.warnings) == ([0, 1, 2, 3] * 2, True)


def test_antennas_are_told_without_knowing_the_payload(imported, saved, streams):
    assert imported(saved("a.npy", streams), AirFormat(2, 240, seed=5)).header.antennas == 2


def test_interleaved_antennas_are_named(imported, saved, tiny, streams):
    path = saved("a.cf32", streams.T.copy())
    with pytest.raises(DataError, match="pass --antennas 2"):
        imported(path, tiny)
    result = imported(path, tiny, antennas=2)
    assert_cut_from(result, streams)
    assert "taken as interleaved" in result.notes


@pytest.mark.parametrize("dead", [0, np.nan, "loud noise"])
def test_a_dead_antenna_does_no_harm(imported, saved, tiny, streams, dead):
    broken = streams.copy()
    broken[0] = np.random.default_rng(0).normal(0, 30, streams.shape[1]) if dead == "loud noise" else dead
    result, alone = (
        imported(saved("a.cf32", broken), tiny, antennas=2),
        imported(saved("b.cf32", streams[1]), tiny),
    )
    assert (result.sound, result.header.antennas) == ([0, 1, 2, 3], 2)
    for ours, theirs in zip(result.frames, alone.frames, strict=True):
        assert ours.measured_ebn0_db == pytest.approx(theirs.measured_ebn0_db, abs=0.3)


def test_channels_that_share_no_timing_are_not_combined(imported, saved, tiny, streams):
    result = imported(saved("a.npy", np.stack([streams[0], np.roll(streams[1], 70)])), tiny)
    assert_cut_from(result, streams[0])
    assert "only channel 0" in result.warnings


def test_antennas_are_resampled_and_swapped_together(imported, saved, tiny, streams):

    path = saved("a.npy", scipy.signal.resample(streams, 2 * streams.shape[1], axis=1).conj())
    result = imported(path, tiny, rate=8e6, air_rate=4e6, conjugate=True)
    assert (result.triggers, result.header.antennas) == ([0, 1, 2, 3], 2)


@pytest.mark.parametrize(("pieces", "as_columns"), [(2, False), (4, False), (101, True)])
def test_buffers_are_pieces_of_one_stream(imported, saved, tiny, streams, pieces, as_columns):
    samples = np.pad(streams[0], (1616 * (pieces == 4), 0))
    samples = np.pad(samples, (0, -len(samples) % pieces))
    matrix = samples.reshape(pieces, -1)
    result = imported(saved("a.npy", matrix.T.copy() if as_columns else matrix), tiny)
    assert_cut_from(result, samples)
    assert "pieces of one stream" in result.warnings


def test_a_frame_across_rows_that_do_not_run_on_is_flagged(imported, saved, tiny):
    samples, starts = build_stream(tiny, range(5))
    split = starts[2] + 1400
    path = saved("a.npy", np.stack([samples[:split], np.pad(samples[split + 333 :], (0, split))[:split]]))
    result = imported(path, tiny)
    assert [frame.flags for frame in result.frames] == [0, 0, FrameFlag.SEQUENCE_GAP, 0, 0]
    assert len(imported(path, tiny, layout="windows").frames) == 2


def test_wide_windows_with_parts_of_their_neighbours_stay_windows(imported, saved, tiny):
    samples, starts = build_stream(tiny, range(6), gap=300)
    rows = np.stack([samples[start - 1700 :][: tiny.frame_length + 3400] for start in starts[1:-1]])
    result = imported(saved("a.npy", rows), tiny)
    assert np.array_equal([frame.raw for frame in result.frames], rows)
    assert (result.triggers, result.warnings) == ([1, 2, 3, 4], "")


def test_one_payload_over_and_over_is_not_taken_for_antennas(imported, saved, tiny, cube):
    result = imported(saved("a.cf32", np.tile(cube[0, 0], 4)), tiny)
    assert (result.triggers, result.header.antennas) == ([0] * 4, 1)


@pytest.mark.parametrize(("modulation", "antennas"), [("16qam", 1), ("bpsk", 3)])
def test_an_export_of_version_2_restores(imported, tmp_path, modulation, antennas):
    air_format = AirFormat(2, 256, modulation=modulation)
    path = simulate_capture(tmp_path / "sim.h5", air_format, [25], 2, model=ChannelModel(antennas=antennas))
    export_sigmf(path, tmp_path / "a.sigmf")
    with open_capture(path) as original:
        assert imported(tmp_path / "a.sigmf", None).content_hash == original.content_hash
        if antennas > 1:
            one = imported(tmp_path / "a.sigmf", None, channel=2)
            assert np.array_equal(one.frames[1].raw, original[1].raw[2])

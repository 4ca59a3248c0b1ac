import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel, complex_noise
from idmalab.waveform.search.detection import weigh_starts
from idmalab.waveform.search.preambles import preamble_waveform
from idmalab.waveform.search.stream import find_frames, holds_pilots, is_whole, window_around
from idmalab.waveform.search.window import locate_frame

SMALL = AirFormat(3, 480)


def assert_found(samples, air_format, starts):
    """By the search, and again in the windows that would be stored."""
    found = list(find_frames(samples, air_format))
    assert found == pytest.approx(starts, abs=20)
    for rough, start in zip(found, starts, strict=True):
        window = window_around(rough, samples, air_format)
        sync = locate_frame(samples[window.start : window.stop], air_format)
        assert -16 <= window.start + sync.block_start - start <= 12


@pytest.mark.parametrize("gap", [0, 300, 50_000])
@pytest.mark.parametrize(
    ("air_format", "ebn0_db", "model"),
    [
        (AirFormat(3), 2, ChannelModel(fading=False, dc_offset=1)),
        (AirFormat(2, 4096, 1), 2, ChannelModel(fading=False)),
        (SMALL, 20, ChannelModel(power_db=(-np.inf, 0, 0))),
        (AirFormat(6, 96), 12, ChannelModel()),
        (AirFormat(1, 16), 25, ChannelModel()),
    ],
)
def test_every_frame_is_found_once(air_format, ebn0_db, model, gap):
    samples, starts = build_stream(air_format, range(6), ebn0_db, gap, model)
    assert_found(samples, air_format, starts)


def test_frames_of_very_different_power_follow_one_another():
    samples, starts = build_stream(SMALL, range(6), [40, 12, 40, 40, 12, 12], gap=400)
    assert_found(samples, SMALL, starts)


@pytest.mark.parametrize("segment", [1, 16_000, 16_700, 24_500])
def test_no_frame_is_lost_or_doubled_between_segments(monkeypatch, segment):
    monkeypatch.setattr("idmalab.waveform.search.stream._SEGMENT", segment)
    for gap in (0, 500):
        samples, starts = build_stream(SMALL, range(14), gap=gap)
        assert list(find_frames(samples, SMALL)) == pytest.approx(starts, abs=20)


def test_only_short_slices_are_read():
    class Endless:
        longest = 0

        def __len__(self):
            return 1_300_000

        def __getitem__(self, span):
            count = len(range(*span.indices(len(self))))
            self.longest = max(self.longest, count)
            return complex_noise(count, np.random.default_rng(span.start))

    stream = Endless()
    assert not list(find_frames(stream, AirFormat(3)))
    assert stream.longest < 40_000


@pytest.mark.parametrize("cut", [100, 170, 330, 3000, 6500])
def test_a_cut_frame_never_passes_for_a_whole_one(cut):
    samples, starts = build_stream(SMALL, range(4), gap=9000)
    first = starts[0] + cut
    part = samples[first : starts[-1] + SMALL.frame_length - cut]
    whole = [start + first for start in find_frames(part, SMALL) if is_whole(start, part, SMALL)]
    assert whole == pytest.approx(starts[1:-1], abs=20)


def test_beacons_bursts_and_bad_values_are_no_frames():
    samples, starts = build_stream(SMALL, range(3), gap=12_000)
    rng = np.random.default_rng(1)
    for start in starts:
        samples[start - 2000 :][:160] += 40 * preamble_waveform(3)
        samples[start - 11_000 :][:8000] += 3 * complex_noise(8000, rng)
    samples[-3000:-2990] = np.nan
    samples[-2000] = 1e30
    assert_found(samples, SMALL, starts)


def test_a_range_of_starts_may_be_shorter_than_the_edges_filter():
    samples, starts = build_stream(SMALL, [0], 0)
    placement = weigh_starts(samples[None], None, SMALL, starts[0] - 16, starts[0] + 16)
    assert placement.best.start == pytest.approx(starts[0], abs=8)


def test_pilots_show_a_frame_too_weak_to_place():
    air_format = AirFormat(3)
    samples, starts = build_stream(air_format, [0], -4, gap=40_000)
    assert holds_pilots(samples, 3, starts[0], len(samples))
    assert not holds_pilots(samples, 3, 0, starts[0])

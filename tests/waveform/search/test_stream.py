import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from stream_builder import build_stream

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel, complex_noise
from idmalab.waveform.search import stream
from idmalab.waveform.search.detection import weigh_starts
from idmalab.waveform.search.echoes import ECHO_SAMPLES
from idmalab.waveform.search.preambles import cfo_grid, preamble_waveform
from idmalab.waveform.search.scan import scan
from idmalab.waveform.search.scan_kernels import CELL, Pieces
from idmalab.waveform.search.stream import find_frames, holds_pilots, is_whole, search_stream, window_around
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

    endless = Endless()
    assert not list(find_frames(endless, AirFormat(3)))
    assert endless.longest < 40_000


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


@pytest.mark.parametrize(("antennas", "cfo_span"), [(1, 1), (2, 3)])
def test_the_scans_kernel_equals_its_formula(antennas, cfo_span):
    rng, cells = np.random.default_rng(0), 190
    pieces = Pieces(antennas, 2, cells * CELL + ECHO_SAMPLES + 1)
    samples = pieces.samples
    samples[:] = complex_noise(samples.size, rng).reshape(samples.shape)
    samples[0, 1, 1000:1160] += 100 * preamble_waveform(3)
    models = rng.uniform(0.2, 1, (3, antennas + (antennas > 1), 2))
    energies, log_odds = pieces.evidence(3, cfo_span, models)

    def sums(values, width):
        return sliding_window_view(values, width, axis=-1).sum(axis=-1)

    bank = preamble_waveform(3) * np.exp(2j * np.pi * np.outer(cfo_grid(cfo_span), np.arange(160)) / 64)
    matched = np.moveaxis(sliding_window_view(samples, 160, axis=-1) @ bank.conj().T, -1, 0)
    powers = np.abs(samples.astype(complex)) ** 2
    ratios = sums(np.abs(matched) ** 2, 4) / (
        sums(powers, ECHO_SAMPLES) / ECHO_SAMPLES + models[2, :antennas, :, None]
    )
    ratios = np.concatenate([ratios, ratios.sum(axis=1, keepdims=True)], axis=1)[:, : len(log_odds)]
    by_position = (ratios.max(axis=0) * models[0, ..., None] - models[1, ..., None])[..., : cells * CELL]
    expected = np.log(np.exp(by_position).reshape(len(log_odds), -1, CELL).mean(axis=-1))
    assert log_odds == pytest.approx(expected, abs=1e-3)
    assert energies == pytest.approx(powers[..., : cells * CELL].reshape(antennas, -1, CELL).sum(-1), 1e-5)


def test_a_clear_frame_comes_measured_as_in_its_window_and_a_disturbed_one_does_not():
    samples, starts = build_stream(SMALL, range(3), gap=2000, model=ChannelModel())
    samples[starts[0] - 900 : starts[0] - 300] *= 0.9  # beyond the window, and must not lower its noise
    samples[starts[2] + 3000 :][:500] *= 10
    *clear, hit = search_stream(samples, SMALL)
    assert len(clear) == 2 and hit.sync is None
    for find in clear:
        window = window_around(find.start, samples, SMALL)
        own = locate_frame(samples[window.start : window.stop], SMALL)
        assert (find.sync.start, find.sync.block_start) == (own.start, own.block_start)
        assert find.sync.ebn0_db(SMALL) == pytest.approx(own.ebn0_db(SMALL), abs=0.02)


def test_a_frame_that_the_scan_barely_sees_is_found_and_noise_is_not_searched(monkeypatch):
    air_format, searched = AirFormat(3), []
    samples, (start,) = build_stream(air_format, [0], 2, gap=90_000)
    monkeypatch.setattr(stream, "scan", lambda *given: np.minimum(scan(*given), 5 + scan(*given) / 1e3))
    monkeypatch.setattr(stream, "weigh_starts", lambda *given: searched.append(1) or weigh_starts(*given))
    assert list(find_frames(samples, air_format)) == [pytest.approx(start, abs=20)]
    assert len(searched) <= 12  # of about 40 peaks

from dataclasses import replace

import numpy as np
import pytest

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.interference import draw_bursts
from idmalab.waveform.channel.model import ChannelModel, check_model, simulate_window
from idmalab.waveform.errors import IdmalabError
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(2, 480)
USER_POWER = 50 / 64


def added(seed=0, common=None, **foreign):
    """What the settings add to a frame that is otherwise the same, and its truth."""
    (clean, _), (window, truth) = (
        simulate_window(
            FORMAT,
            trigger_payloads(FORMAT, 0),
            10,
            ChannelModel(**(common or {}), **each),
            np.random.default_rng(seed),
        )
        for each in ({}, foreign)
    )
    return window - clean, truth


def spectrum(samples, size=64):
    return np.fft.fftshift(
        (np.abs(np.fft.fft(samples[: len(samples) // size * size].reshape(-1, size))) ** 2).mean(axis=0)
    )


def test_tones_have_their_power_and_frequencies():
    tones, _ = added(tone_db=20, tone_at=(-9, 13))
    powers = spectrum(tones) / 64**2 / USER_POWER
    assert powers[[32 - 9, 32 + 13]] == pytest.approx(100, rel=1e-3)
    assert powers.sum() == pytest.approx(200, rel=1e-3)


def test_leak_lies_at_its_users_cfo_for_as_long_as_it_sends():
    leak, truth = added(
        common={"fading": False, "cfo": (0.3, 0), "power_db": (0, -np.inf)}, leak_db=10, leak_margin=40
    )
    (on,) = (np.abs(leak) > 0.1).nonzero()
    assert (on[0], len(on)) == (truth.start - 40, FORMAT.frame_length + 80)
    assert np.abs(leak[on]) ** 2 == pytest.approx(10 * USER_POWER, rel=1e-3)
    assert np.angle(leak[on[1:]] / leak[on[:-1]]) * 64 / (2 * np.pi) == pytest.approx(0.3, abs=1e-3)


def test_bursts_have_their_duty_and_lengths_from_the_first_sample_on():
    model, rng = ChannelModel(burst_db=0, burst_duty=0.3, burst_us=(10, 20)), np.random.default_rng(0)
    bursts = draw_bursts(model, 100_000, rng)
    assert sum(len(burst) for _, burst in bursts) == pytest.approx(30_000, rel=0.1)
    assert {len(burst) for _, burst in bursts[1:-1]} == set(range(40, 81))
    assert np.mean([bool(draw_bursts(model, 1, rng)) for _ in range(400)]) == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize(
    ("shape", "tones"),
    [({}, 58), ({"burst_width": 0.25}, 15), ({"burst_kind": "gfsk"}, 9), ({"burst_kind": "oqpsk"}, 25)],
)
def test_each_kind_of_burst_has_unit_power_in_its_own_width(shape, tones):
    ((_, burst),) = draw_bursts(
        ChannelModel(burst_db=0, burst_duty=1, **shape), 20_000, np.random.default_rng(0)
    )
    powers = np.sort(spectrum(burst))[::-1]
    assert np.mean(np.abs(burst) ** 2) == pytest.approx(1, abs=0.05)
    assert np.searchsorted(powers.cumsum(), 0.9 * powers.sum()) + 1 == pytest.approx(tones, abs=2)


def test_bursts_can_spare_the_preambles():
    busy = {"burst_db": 20, "burst_duty": 0.5, "burst_us": (20, 100)}
    for spare in (False, True):
        frames = [added(seed, spare_preambles=spare, **busy) for seed in range(5)]
        assert any(np.abs(bursts[truth.start :][:320]).max() > 0.1 for bursts, truth in frames) != spare
        assert all(np.abs(bursts).max() > 10 for bursts, _ in frames)


def test_an_interferer_reaches_each_live_antenna_through_its_own_taps():
    foreign, _ = added(common={"antennas": 3, "antenna_gain_db": (0, 0, -np.inf)}, interferer_db=20)
    assert np.mean(np.abs(foreign) ** 2, axis=1) / USER_POWER == pytest.approx([100, 100, 0], rel=0.05)
    one, other = np.fft.fft(foreign[:2])
    ratios = np.abs(one / other)
    assert np.median(np.abs(np.diff(np.log(ratios)))) < 0.05
    assert np.log(ratios).std() > 0.3


@pytest.mark.parametrize(("suffix", "rate"), [(".npy", None), (".sc16", None), (".cf32", 8e6)])
def test_a_recording_gives_the_bursts_at_the_airs_rate_whatever_its_scale_and_idle_time(
    tmp_path, suffix, rate
):
    index, path = np.arange(16_000), tmp_path / f"traffic{suffix}"
    samples = (3000 * np.exp(2j * np.pi * 5 / 64 * index) * (index % 8000 < 2000)).astype(np.complex64)
    if suffix == ".npy":
        np.save(path, samples)
    else:
        samples.view(np.float32).astype("<i2" if suffix == ".sc16" else "<f4").tofile(path)
    model = ChannelModel(burst_db=0, burst_duty=1, traffic=path, traffic_rate=rate)
    ((_, burst),) = draw_bursts(model, 16_000, np.random.default_rng(0))
    assert spectrum(burst).argmax() - 32 == (10 if rate else 5)
    assert np.percentile(np.abs(burst), 90) == pytest.approx(1, abs=0.05)
    pieces = draw_bursts(replace(model, burst_duty=0.5), 16_000, np.random.default_rng(0))
    assert np.mean(np.abs(np.concatenate([piece for _, piece in pieces])) > 0.5) > 0.9
    assert model.identity()["traffic"] == path.name


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"burst_duty": 0.3}, "--burst-duty does nothing without --burst-db"),
        ({"tone_db": 0, "tone_at": (40,)}, "from -32 to 32"),
        ({"burst_db": 0, "burst_kind": "lora"}, "noise, gfsk, oqpsk"),
        ({"burst_db": 0, "burst_us": (100,)}, "shortest and the longest"),
        ({"burst_db": 0, "burst_kind": "gfsk", "burst_width": 0.5}, "only one"),
        ({"burst_db": 0, "traffic": __file__}, "Give a .npy"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(IdmalabError, match=message):
        check_model(ChannelModel(**settings), FORMAT)

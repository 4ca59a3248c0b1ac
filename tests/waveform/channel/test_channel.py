from dataclasses import replace

import numpy as np
import pytest

from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.delay import delay_signal
from idmalab.waveform.channel.model import ChannelModel, draw_taps, droop_filter, simulate_window
from idmalab.waveform.channel_state import cut_blocks
from idmalab.waveform.errors import SettingsError
from idmalab.waveform.modulator import encode, resource_grid
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(3)
BITS = trigger_payloads(FORMAT, 0)


def unexplained_power(model, ebn0_db, back_off):
    window, truth = simulate_window(FORMAT, BITS, ebn0_db, model, np.random.default_rng(1))
    truth = truth.retimed(truth.start - back_off)
    rest = cut_blocks(window, truth.start, FORMAT.blocks) - truth.dc_offset
    for user in range(FORMAT.users):
        rest = rest - truth.user_blocks(user, resource_grid(FORMAT, user, encode(FORMAT, user, BITS[user])))
    return np.mean(np.abs(rest) ** 2)


@pytest.mark.parametrize("back_off", [0, 3])
def test_the_truth_explains_the_papers_channel_exactly(back_off):
    assert unexplained_power(ChannelModel(), 200, back_off) < 1e-10


def test_the_truth_explains_an_impaired_channel():
    model = ChannelModel(
        max_delay=4, fractional_delay=True, phase_noise=0.05, clock_drift_ppm=20, dc_offset=1, droop_db=6
    )
    assert unexplained_power(model, 200, 4) < 3e-3


def test_the_truth_explains_qam_on_unequal_antennas():
    air_format = AirFormat(3, 2560, modulation="16qam")
    model = ChannelModel(
        antennas=3, antenna_gain_db=(0, 20, -np.inf), antenna_noise_db=(0, -10, 6), dc_offset=1
    )
    bits = trigger_payloads(air_format, 0)
    window, truth = simulate_window(air_format, bits, 10, model, np.random.default_rng(1))
    rest = cut_blocks(window, truth.start, air_format.blocks) - truth.dc_offset[:, None, None]
    for user in range(3):
        rest -= truth.user_blocks(user, resource_grid(air_format, user, encode(air_format, user, bits[user])))
    assert truth.noise_variance == pytest.approx(0.225 * np.array([1, 0.1, 10**0.6]))
    assert np.mean(np.abs(rest) ** 2, axis=(1, 2)) == pytest.approx(truth.noise_variance, rel=0.04)
    assert np.abs(truth.response[1]).mean() > 3 * np.abs(truth.response[0]).mean()
    assert not truth.response[2].any()


def test_further_antennas_fade_independently_and_leave_the_first_as_it_was():
    air_format, draws = AirFormat(1, 16), []
    rough = ChannelModel(fractional_delay=True, phase_noise=0.05, clock_drift_ppm=10, dc_offset=1, droop_db=3)
    for seed in range(200):
        (one, _), (three, truth) = (
            simulate_window(
                air_format, BITS[:1, :16], 10, replace(rough, antennas=count), np.random.default_rng(seed)
            )
            for count in (1, 3)
        )
        np.testing.assert_allclose(three[0], one, atol=1e-5)
        draws.append([*truth.response[:, 0, 5], *(three[:, 0] - truth.dc_offset)])
    assert np.abs(np.corrcoef(np.transpose(draws)) - np.eye(6)).max() < 0.25


def test_the_iq_image_is_the_conjugate_at_the_stated_size():
    clean, imaged = (
        simulate_window(
            FORMAT, BITS, 10, ChannelModel(antennas=2, iq_image_db=size), np.random.default_rng(0)
        )[0]
        for size in (None, -26)
    )
    ratio = (imaged - clean) / clean.conj()
    np.testing.assert_allclose(ratio, np.broadcast_to(ratio[:, :1], ratio.shape), rtol=1e-3)
    assert 20 * np.log10(np.abs(ratio[:, 0])) == pytest.approx(-26, abs=0.01)


def test_later_settings_are_recorded_only_when_set():
    assert list(ChannelModel().identity())[-1] == "power_db"
    assert ChannelModel(antennas=2).identity()["antennas"] == 2


@pytest.mark.parametrize("chosen", [[], [2], [-1], [0, 0]])
def test_antennas_that_are_not_there_cannot_be_chosen(chosen):
    _, truth = simulate_window(FORMAT, BITS, 10, ChannelModel(antennas=2), np.random.default_rng(0))
    with pytest.raises(SettingsError, match="antennas 0 to 1"):
        truth.select(chosen)


def test_noise_follows_the_definition_of_ebn0():
    assert unexplained_power(ChannelModel(), 10, 0) == pytest.approx(0.9, rel=0.02)


def test_taps_have_an_exponential_profile_of_unit_energy():
    rng = np.random.default_rng(0)
    powers = np.mean([np.abs(draw_taps(ChannelModel(), rng)) ** 2 for _ in range(5000)], axis=0)
    profile = np.exp(-np.arange(4) / 4)
    np.testing.assert_allclose(powers, profile / profile.sum(), rtol=0.05)


def test_droop_is_as_stated_at_unchanged_power():
    power = np.abs(np.fft.fft(droop_filter(6), 64)) ** 2
    assert 10 * np.log10(power[0] / power[26]) == pytest.approx(6)
    assert power[DATA_TONES].mean() == pytest.approx(1)


def test_drift_tied_to_the_cfo_is_the_carriers_relative_error():
    _, truth = simulate_window(FORMAT, BITS, 10, ChannelModel(clock_drift=True), np.random.default_rng(0))
    np.testing.assert_allclose(truth.clock_drift, truth.cfo * 62.5e3 / 2.462e9)


def test_a_delayed_drifting_tone_equals_its_formula():
    index = np.arange(40_000)
    delayed = delay_signal(np.exp(0.8j * np.pi * index), 100.3, len(index), 3e-5)
    np.testing.assert_allclose(
        delayed[200:], np.exp(0.8j * np.pi * (index - 100.3) * (1 + 3e-5))[200:], atol=0.012
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"rho": 8.6},
        {"rho": np.nan},
        {"taps": 0},
        {"cfo": (8.7,)},
        {"antennas": 9},
        {"antennas": 1.5},
        {"iq_image_db": 26},
        {"antenna_gain_db": (np.nan,)},
    ],
)
def test_impossible_channels_are_refused(settings):
    with pytest.raises(SettingsError, match="must be"):
        ChannelModel(**settings)

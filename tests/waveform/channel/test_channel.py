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


@pytest.mark.parametrize("settings", [{"rho": 0.6}, {"rho": np.nan}, {"taps": 0}, {"cfo": (0.7,)}])
def test_impossible_channels_are_refused(settings):
    with pytest.raises(SettingsError, match="must be"):
        ChannelModel(**settings)

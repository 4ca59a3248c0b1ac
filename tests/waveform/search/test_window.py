import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.model import ChannelModel, complex_noise, simulate_window, tone
from idmalab.waveform.errors import SettingsError
from idmalab.waveform.modulator import modulate
from idmalab.waveform.search.window import locate_frame
from idmalab.waveform.sequences import trigger_payloads

PAPER = AirFormat(3)
SMALL = AirFormat(3, 480)
SILENT = -np.inf


def windows(air_format, ebn0_db, count, **channel):
    bits = trigger_payloads(air_format, 0)
    for seed in range(count):
        yield simulate_window(air_format, bits, ebn0_db, ChannelModel(**channel), np.random.default_rng(seed))


def energies(truth):
    return np.mean(np.abs(truth.response[:, DATA_TONES]) ** 2, axis=1)


def is_placed(sync, truth):
    return sync is not None and -16 <= sync.block_start - truth.start <= 12


@pytest.mark.parametrize(
    ("air_format", "ebn0_db", "channel"),
    [
        *((AirFormat(users), 2, {}) for users in (1, 2, 3, 4, 6)),
        (AirFormat(2, 4096, 1), 2, {"fading": False}),
        (PAPER, 2, {"cfo": (0.5, -0.5, 0.0)}),
        (PAPER, 2, {"cfo": (0.25, -0.25, 0.25)}),
        (PAPER, 4, {"power_db": (SILENT, 0, 0)}),
        (PAPER, 4, {"power_db": (0, 0, SILENT)}),
        (PAPER, 8, {"power_db": (SILENT, 0, SILENT)}),
        (PAPER, 24, {"power_db": (-20, 0, 0)}),
        (
            PAPER,
            3,
            {
                "fractional_delay": True,
                "phase_noise": 0.05,
                "clock_drift_ppm": 10,
                "dc_offset": 4,
                "droop_db": 6,
            },
        ),
    ],
)
def test_a_frame_with_a_decodable_user_is_placed(air_format, ebn0_db, channel):
    decodable = [
        is_placed(locate_frame(samples, air_format), truth)
        for samples, truth in windows(air_format, ebn0_db, 40, **channel)
        if ebn0_db + 10 * np.log10(energies(truth).max()) >= 1.99
    ]
    assert len(decodable) >= 15
    assert all(decodable)


@pytest.mark.parametrize("power_db", [(0, 0, 0), (-20, 0, 0), (0, 0, -20)])
def test_the_prefix_holds_every_echo(power_db):
    for samples, truth in windows(SMALL, 35, 40, power_db=power_db):
        sync = locate_frame(samples, SMALL)
        taps = np.abs(np.fft.ifft(truth.retimed(sync.block_start).response)) ** 2
        assert (taps[:, 17:].sum(axis=1) < 1e-9 * taps.sum(axis=1)).all()
        assert abs(sync.start - truth.start) <= 3
        assert sync.cfo == pytest.approx(truth.cfo, abs=0.06)


@pytest.mark.parametrize(("ebn0_db", "cfo_error"), [(2, 0.09), (12, 0.02), (25, 0.006)])
def test_the_estimates_are_unbiased(ebn0_db, cfo_error):
    found = [
        (locate_frame(samples, PAPER), truth) for samples, truth in windows(PAPER, ebn0_db, 60, dc_offset=1)
    ]
    noise = np.mean([sync.noise_variance / truth.noise_variance for sync, truth in found])
    energy = sum(sync.channel_energy for sync, _ in found) / sum(energies(truth) for _, truth in found)
    errors = np.concatenate([(sync.cfo - truth.cfo)[energies(truth) > 0.5] for sync, truth in found])
    assert noise == pytest.approx(1, abs=0.02)
    assert energy == pytest.approx(1, abs=0.1)
    assert np.sqrt(np.mean(errors**2)) < cfo_error
    assert max(abs(sync.dc_offset - truth.dc_offset) for sync, truth in found) < 0.05


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 3e4, 1e9])
@pytest.mark.parametrize("ebn0_db", [2, 20])
def test_scale_and_dc_change_nothing(scale, ebn0_db):
    ((samples, _),) = windows(PAPER, ebn0_db, 1)
    plain, scaled = locate_frame(samples, PAPER), locate_frame((samples + 5 - 3j) * scale, PAPER)
    assert (scaled.start, scaled.block_start) == (plain.start, plain.block_start)
    assert scaled.cfo == pytest.approx(plain.cfo, abs=1e-4)
    assert scaled.noise_variance / scale**2 == pytest.approx(plain.noise_variance, rel=1e-3)
    assert scaled.channel_energy / scale**2 == pytest.approx(plain.channel_energy, rel=1e-3)


@given(
    users=st.integers(1, 6),
    info_bits=st.sampled_from([16, 48, 480]),
    before=st.sampled_from([0, 1, 100, 5000]),
    after=st.sampled_from([0, 1, 100, 5000]),
    cfo=st.floats(-0.5, 0.5),
)
def test_a_clean_frame_is_found_anywhere(users, info_bits, before, after, cfo):
    air_format = AirFormat(users, info_bits)
    frame = sum(modulate(air_format, user, bits) for user, bits in enumerate(trigger_payloads(air_format, 1)))
    sync = locate_frame(np.pad(frame * tone(cfo / 64, len(frame)), (before, after)), air_format)
    assert sync.start == before
    assert 1 <= sync.start - sync.block_start <= 15
    assert sync.cfo == pytest.approx(cfo, abs=2e-3)
    assert sync.channel_energy == pytest.approx(1, abs=0.1)
    assert 0 < sync.noise_variance < 1e-2


def test_a_weak_frame_is_found_in_a_long_window_or_an_exact_one():
    rng = np.random.default_rng(0)
    for samples, truth in windows(PAPER, 4, 8):
        idle = complex_noise(200_000, rng) * truth.noise_variance**0.5
        sync = locate_frame(np.concatenate([idle[:130_000], samples, idle[130_000:]]), PAPER)
        assert -16 <= sync.block_start - 130_000 - truth.start <= 12
        assert -16 <= locate_frame(samples[truth.start :][: PAPER.frame_length], PAPER).block_start <= 12


def test_a_frame_may_lack_its_last_samples():
    for samples, truth in windows(SMALL, 12, 10):
        assert is_placed(locate_frame(samples[: truth.start + SMALL.frame_length - 120], SMALL), truth)


def test_padding_and_other_transmissions_do_not_pass_for_noise():
    for samples, truth in windows(SMALL, 20, 10):
        samples[: truth.start - 40] *= 30
        sync = locate_frame(np.pad(samples, (0, 600)), SMALL)
        assert is_placed(sync, truth)
        assert sync.noise_variance == pytest.approx(truth.noise_variance, rel=0.3)


@pytest.mark.parametrize("air_format", [AirFormat(1, 16), SMALL, PAPER, AirFormat(6, 480)])
def test_noise_holds_no_frame(air_format):
    rng = np.random.default_rng(0)
    for extra in [512] * 40 + [0, 30_000]:
        assert locate_frame(complex_noise(air_format.frame_length + extra, rng) + 2, air_format) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [0, 100, SMALL.frame_length, SMALL.frame_length + 512, 30_000])
def test_windows_without_a_signal_give_none(length):
    noise = complex_noise(length, np.random.default_rng(0))
    impulse = np.where(np.arange(length) == length // 2, 1e3, 0)
    spur = noise + 3 * tone(7.1 / 64, length)
    for samples in (noise * 0, noise * 0 + 0.3 - 7j, noise * np.nan, noise + np.inf, impulse, spur):
        assert locate_frame(samples, SMALL) is None


def test_a_matrix_is_refused():
    with pytest.raises(SettingsError, match="1-D"):
        locate_frame(np.zeros((9000, 2), complex), SMALL)


def test_another_implementation_s_windows(outside_data):
    expected = json.loads((outside_data / "reference/expected.json").read_text())["lab-two-users.npy"]
    for row, frame in zip(np.load(outside_data / "reference/lab-two-users.npy"), expected, strict=True):
        sync = locate_frame(row, AirFormat(2, 4096, 1))
        assert abs(sync.start - frame["start"]) <= 1
        assert sync.cfo == pytest.approx(frame["cfo"], abs=0.03)

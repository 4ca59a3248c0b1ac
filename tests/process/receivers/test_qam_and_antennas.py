from dataclasses import replace

import numpy as np
import pytest
from trials import failures, frames, run, without

from idmalab.process import FullCsi, Joint, Observation, OneShot, SageEcm, SageMinSum
from idmalab.process.receivers.joint.receiver import JointTrueChannel
from idmalab.waveform import (
    DATA_TONES,
    AirFormat,
    ChannelModel,
    cut_blocks,
    encode,
    resource_grid,
    trigger_payloads,
)
from idmalab.waveform.channel.model import complex_noise
from idmalab.waveform.modulator import ofdm_modulate

ALL = [FullCsi(), OneShot(), SageMinSum(), SageEcm(), Joint(), JointTrueChannel()]
QPSK = AirFormat(2, 480, modulation="qpsk")


@pytest.mark.parametrize("receiver", ALL, ids=lambda receiver: type(receiver).__name__)
@pytest.mark.parametrize(("modulation", "antennas"), [("bpsk", 8), ("qpsk", 1), ("16qam", 1), ("16qam", 3)])
def test_every_receiver_decodes_and_estimates_in_the_truths_shapes(receiver, modulation, antennas):
    air_format = AirFormat(2, 256, spread=4, modulation=modulation)
    for frame, observation in frames(
        2, 30, air_format, ChannelModel(rho=0.05, fading=False, antennas=antennas)
    ):
        decoded = run(receiver, frame, observation)
        np.testing.assert_array_equal(decoded.bits, frame.bits)
        for name in ("response", "noise_variance", "dc_offset"):
            assert np.shape(getattr(decoded.estimate, name)) == np.shape(getattr(frame.truth, name))
        np.testing.assert_allclose(
            abs(decoded.estimate.response[..., DATA_TONES]).mean(axis=-1), 1, atol=0.07
        )


@pytest.mark.parametrize("receiver", ALL, ids=lambda receiver: type(receiver).__name__)
@pytest.mark.parametrize("dead", ["zeros", "loud noise"])
def test_a_dead_antenna_changes_nothing(receiver, dead):
    for frame, observation in frames(2, 14, QPSK, ChannelModel(antennas=2, antenna_gain_db=(-np.inf, 0))):
        samples = observation.samples * np.float32([[0 if dead == "zeros" else 100], [1]])
        both = run(receiver, frame, Observation(samples, QPSK))
        alone = run(replace(receiver, antennas=1), frame, observation)
        np.testing.assert_array_equal(both.codeword, alone.codeword)
        np.testing.assert_array_equal(both.bits[alone.codeword], alone.bits[alone.codeword])
        assert not both.estimate.response[0].any()


@pytest.mark.parametrize(("receiver", "level"), [(Joint(), 3), (SageEcm(K=3), 7), (FullCsi(), 3)], ids=repr)
def test_antennas_are_weighed_by_their_noise_whatever_their_gain(receiver, level):
    model = ChannelModel(antennas=3, antenna_gain_db=(0, -40, 20), antenna_noise_db=(0, -40, 30))
    choices = [replace(receiver, antennas=chosen) for chosen in ("0", "0+1", "all")]
    one, two, three = failures(choices, 15, level, QPSK, model).sum(axis=(1, 2))
    assert max(two, three - 1) < one / 2


@pytest.mark.parametrize("receiver", [FullCsi(), JointTrueChannel(), Joint()], ids=repr)
def test_lmmse_separates_six_16qam_users_on_four_antennas(receiver):
    air_format = AirFormat(6, 1280, spread=1, modulation="16qam")
    assert not failures([receiver], 3, 3, air_format, ChannelModel(antennas=4)).any()


def test_blind_16qam_stays_near_the_true_channel_and_gains_by_propagation():
    air_format = AirFormat(2, 2560, spread=1, modulation="16qam")
    blind, extrinsic = failures([Joint(), without("propagation")], 30, 11, air_format).sum(axis=(1, 2))
    assert blind <= failures([JointTrueChannel()], 30, 10, air_format).sum()
    assert blind < extrinsic / 2


def test_the_iq_image_of_a_strong_user_is_removed_from_a_weak_one():
    air_format = AirFormat(2, 1280, spread=1, modulation="16qam")
    model = ChannelModel(power_db=(0, -28), fading=False, iq_image_db=-26)
    removed, left = failures([Joint(), without("image_removal")], 4, 38, air_format, model)
    assert not removed.any()
    assert left[:, 1].all()


def test_a_strong_user_does_without_pilots_that_another_sends_on():
    air_format = AirFormat(1, 1280, modulation="16qam")
    bits = trigger_payloads(air_format, 0)
    grid = resource_grid(air_format, 0, encode(air_format, 0, bits[0]))
    # A frequency of their own, which draws the phase track away from the data's.
    grid[2:, air_format.pilot_tones[0]] = np.outer(
        np.exp(0.15j * np.arange(air_format.payload_blocks)), [3, -2]
    )
    window = np.pad(ofdm_modulate(grid), 200)
    window += 0.05 * complex_noise(len(window), np.random.default_rng(0))
    np.testing.assert_array_equal(Joint().decode(Observation(window, air_format, front_end=False)).bits, bits)


def test_a_separate_implementations_two_antennas_decode(outside_data):
    air_format = AirFormat(3, 2560, spread=1, modulation="16qam")
    windows, bits = (np.load(outside_data / f"reference/qam-two-antennas{end}.npy") for end in ("", "-bits"))
    np.testing.assert_array_equal(
        [Joint().decode(Observation(each, air_format)).bits for each in windows], bits
    )


def test_the_channel_estimates_separate_two_real_radios(outside_data):
    """Uncoded QPSK with shared pilots. Zero forcing from the bare preambles leaves -20.9 and -15.1 dB."""
    with np.load(outside_data / "measured/multiuser_renew_2x8.npz") as file:
        samples, air_format = file["rx_mimo_data_08_02"], AirFormat(2, 1472, spread=1, modulation="qpsk")
    estimate = Joint().decode(Observation(samples, air_format)).estimate
    blocks = cut_blocks(samples - estimate.dc_offset[:, None], estimate.start, air_format.blocks)[:, 4:]
    forcing = np.linalg.pinv(estimate.response.transpose(2, 0, 1))
    symbols = np.einsum("kua,amk->umk", forcing, np.fft.fft(blocks, norm="ortho"))
    phases = np.angle(symbols[..., [7, 21, -21, -7]] @ [1, 1, -1, 1])
    symbols = symbols[..., DATA_TONES] * np.exp(-1j * phases)[..., None]
    errors = symbols - (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5
    evm_db = 10 * np.log10(np.mean(abs(errors) ** 2, axis=(1, 2)))
    assert (evm_db < [-20.9, -15.1]).all()

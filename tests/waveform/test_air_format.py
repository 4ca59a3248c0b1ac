import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel_state import cut_blocks
from idmalab.waveform.constellations import map_chips
from idmalab.waveform.errors import SettingsError
from idmalab.waveform.modulator import encode, modulate, training_symbol
from idmalab.waveform.sequences import chip_interleaver, code_interleaver, user_payload

formats = st.builds(
    AirFormat,
    st.integers(1, 6),
    st.integers(1, 8).map(lambda n: 16 * n),
    st.integers(1, 7),
    st.integers(0, 999),
)


def test_check_values_of_the_specification():
    air_format = AirFormat(3)
    assert list(code_interleaver(air_format, 0)[:3]) == [1244, 3435, 4596]
    assert list(chip_interleaver(air_format, 0)[:3]) == [2916, 17724, 9894]
    assert "".join(map(str, user_payload(air_format, 0, 0)[:16])) == "0000110010111001"
    assert air_format.pilot_tones.tolist() == [[-27, 7], [-21, 21], [-7, 27]]


@pytest.mark.parametrize("users", range(1, 7))
def test_waveforms_equal_a_separate_implementation(outside_data, users):
    expected = np.load(outside_data / "reference" / "waveforms.npz")[f"users{users}"]
    air_format = AirFormat(users, 48, seed=5)
    frames = [modulate(air_format, user, user_payload(air_format, user, 7)) for user in range(users)]
    np.testing.assert_allclose(frames, expected, atol=2e-6)


@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_qam_waveforms_equal_a_separate_implementation(outside_data, modulation, users):
    expected = np.load(outside_data / "reference" / "qam-waveforms.npz")[f"{modulation}-users{users}"]
    air_format = AirFormat(users, 64, seed=5, modulation=modulation)
    frames = [modulate(air_format, user, user_payload(air_format, user, 7)) for user in range(users)]
    np.testing.assert_allclose(frames, expected, atol=2e-6)


def test_chips_map_to_the_gray_constellations():
    chips = np.array([1, -1, 1, -1, -1, -1, -1, 1])
    np.testing.assert_allclose(map_chips(chips, 2) * 2**0.5, [1 - 1j, 1 - 1j, -1 - 1j, -1 + 1j])
    np.testing.assert_allclose(map_chips(chips, 4) * 10**0.5, [1 - 3j, -3 - 1j])


@pytest.mark.parametrize(
    ("modulation", "blocks", "noise"), [("bpsk", 320, 6), ("QPSK", 160, 3), ("16-QAM", 80, 1.5)]
)
def test_more_chips_a_symbol_shorten_the_frame_and_lower_the_noise(modulation, blocks, noise):
    air_format = AirFormat(2, 2560, modulation=modulation)
    assert (air_format.payload_blocks, air_format.noise_variance(0)) == (blocks, noise)
    assert air_format.ebn0_db(10 / noise) == pytest.approx(10)


def test_only_qam_adds_to_a_formats_identity():
    assert AirFormat(2).identity() == {"users": 2, "info_bits": 2400, "spread": 2, "seed": 0}
    assert AirFormat(2, modulation="qpsk").identity()["modulation"] == "qpsk"


@given(st.integers(1, 3000), st.integers(1, 12), st.sampled_from([("bpsk", 1), ("qpsk", 2), ("16qam", 4)]))
def test_a_refusal_names_the_nearest_sizes_that_work(info_bits, spread, kind):
    working = [bits for bits in range(1, 3100) if bits * spread % (16 * kind[1]) == 0]
    assume(info_bits not in working)
    nearest = [bits for bits in working if bits < info_bits][-1:] + [
        bits for bits in working if bits > info_bits
    ][:1]
    with pytest.raises(SettingsError, match=f"Try {' or '.join(map(str, nearest))} info bits"):
        AirFormat(1, info_bits, spread, modulation=kind[0])


@given(formats, st.integers(0, 10**6))
def test_any_frame_carries_its_chips_after_a_long_preamble(air_format, trigger):
    user = trigger % air_format.users
    bits = user_payload(air_format, user, trigger)
    frame = modulate(air_format, user, bits)
    assert frame.shape == (air_format.frame_length,)
    payload = np.fft.fft(cut_blocks(frame, 0, air_format.blocks))[air_format.preamble_blocks :] / 8
    np.testing.assert_allclose(payload[:, DATA_TONES].ravel(), encode(air_format, user, bits), atol=1e-5)
    symbol = 8 * np.fft.ifft(training_symbol(air_format))
    preamble = np.zeros((air_format.users, 160), complex)
    preamble[user] = np.concatenate([symbol[32:], symbol, symbol])
    np.testing.assert_allclose(frame[: preamble.size], preamble.ravel(), atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": 0}, "1 to 6 users"),
        ({"users": 7}, "1 to 6 users"),
        ({"info_bits": 100}, "multiple of 16"),
        ({"info_bits": 0}, "at least 1"),
        ({"spread": -1}, "at least 1"),
        ({"info_bits": 16 * 10**9}, "limit"),
        ({"users": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"modulation": "8psk"}, "bpsk, qpsk or 16qam"),
        ({"users": 1, "info_bits": 10**7, "modulation": "qpsk"}, "at most 1600000 info bits"),
    ],
)
def test_impossible_formats_are_refused_by_cause(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        AirFormat(**settings)

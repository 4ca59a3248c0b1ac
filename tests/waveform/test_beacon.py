from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idmalab.waveform.beacon import BEACON_LENGTH, Beacon, Orders, beacon_samples, find_beacon
from idmalab.waveform.channel.model import ChannelModel, complex_noise, draw_taps, tone

BEACON = Beacon(2**31 + 5, 0xBEEF, (-3.25, None, 0.0, -50.0, None, None))


def on_air(samples, start=300, snr_db=20, cfo=0.0, seed=0):
    length = len(samples) + start + 300
    window = complex_noise(length, np.random.default_rng(seed)) * 10 ** (-snr_db / 20) + 0.5
    window[start : start + len(samples)] += samples * tone(cfo / 64, len(samples))
    return window.astype(np.complex64)


@given(
    trigger=st.integers(0, 2**32 - 1),
    steps=st.lists(st.none() | st.integers(0, 5000), min_size=6, max_size=6),
    start=st.integers(32, 3000),
    cfo=st.floats(-0.6, 0.6),
)
def test_any_beacon_comes_back_with_its_time_and_cfo(trigger, steps, start, cfo):
    beacon = Beacon(trigger, 7, tuple(None if step is None else -step / 100 for step in steps))
    heard = find_beacon(on_air(beacon_samples(beacon), start, cfo=cfo))
    assert (heard.beacon, heard.start) == (beacon, start)
    assert 64 * heard.cfo == pytest.approx(cfo, abs=0.005)  # 0.13 ppm


def test_it_is_heard_through_echoes_at_an_snr_of_0_db():
    for seed in range(40):
        taps = draw_taps(ChannelModel(), np.random.default_rng(seed))
        echoed = np.convolve(beacon_samples(BEACON), taps / np.linalg.norm(taps))
        heard = find_beacon(on_air(echoed, snr_db=0, cfo=0.4, seed=seed))
        assert heard.beacon == BEACON and -1 <= heard.start - 300 <= 4


def test_it_is_heard_beside_a_far_stronger_burst():
    burst = 100 * complex_noise(30_000, np.random.default_rng(1))
    assert find_beacon(np.r_[burst, on_air(beacon_samples(BEACON))]).start == 30_300


@pytest.mark.parametrize("symbol", [40, 100, 200])
def test_one_wrong_bit_fails_the_checksum(symbol):
    samples = beacon_samples(BEACON)
    samples[32 * symbol :] *= -1
    assert find_beacon(on_air(samples)) is None


def test_a_beacon_at_the_edge_is_never_given_a_wrong_time():
    window = on_air(beacon_samples(BEACON), snr_db=40)
    for cut in range(260, 340):
        for part, start in ((window[cut:], 300 - cut), (window[:-cut], 300)):
            heard = find_beacon(part)
            assert heard is None or heard.start == start


def test_orders_follow_an_unchanged_beacon_and_are_never_guessed():
    orders = Orders(lead=0.00301, stretch=0.15, payloads=77, advances=(-300, 41))
    samples = beacon_samples(replace(BEACON, orders=orders))
    np.testing.assert_array_equal(samples[:BEACON_LENGTH], beacon_samples(BEACON))
    heard = find_beacon(on_air(samples, snr_db=0, cfo=0.3), users=2).beacon.orders
    assert heard == replace(orders, lead=pytest.approx(0.00301), stretch=pytest.approx(0.15))

    samples[BEACON_LENGTH + 640 :] *= -1
    garbled = find_beacon(on_air(samples), users=2)
    samples[BEACON_LENGTH:] = 0
    plain = find_beacon(on_air(samples), users=2)
    assert (garbled.beacon, garbled.orders_lost, plain.beacon, plain.orders_lost) == (
        BEACON,
        True,
        BEACON,
        False,
    )


def test_it_is_heard_on_a_far_stronger_dc_offset_that_is_still_falling():
    window = on_air(beacon_samples(BEACON))
    assert find_beacon(window + 30 * np.exp(-np.arange(len(window)) / 8000)).start == 300


def under_a_burst(beacon, first_bit, bits):
    samples = beacon_samples(beacon)
    samples[32 * first_bit + 48 :][: 32 * bits] += 30 * complex_noise(32 * bits, np.random.default_rng(2))
    return on_air(samples)


@pytest.mark.parametrize(("first_bit", "bits"), [(0, 100), (40, 120), (180, 100), (230, 60)])
def test_under_a_burst_it_is_heard_only_as_what_it_is(first_bit, bits):
    sent = replace(BEACON, trigger=8, orders=Orders(0.0006, 0.0, 0, (0, 41)))
    others = [replace(sent, trigger=7), replace(sent, levels=(-3.5, *sent.levels[1:]))]
    window = under_a_burst(sent, first_bit, bits)
    heard = find_beacon(window, 2, [*others, sent])
    assert (heard.beacon, heard.start, heard.orders_lost) == (sent, 300, False)
    heard = find_beacon(window, 2, others)
    assert heard is None or heard.orders_lost


def test_a_guess_is_not_taken_when_the_burst_hides_both_a_field_and_its_checksum():
    assert find_beacon(under_a_burst(BEACON, 130, 70), expected=[BEACON]) is None


def test_noise_and_silence_hold_no_beacon():
    assert find_beacon(complex_noise(200_000, np.random.default_rng(0))) is None
    assert find_beacon(np.zeros(2 * BEACON_LENGTH, np.complex64)) is None
    assert find_beacon(np.ones(10, np.complex64)) is None

import sys
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.interference import foreign_signals
from idmalab.waveform.channel.model import ChannelModel, complex_noise, simulate_window, tone
from idmalab.waveform.modulator import modulate, ofdm_modulate
from idmalab.waveform.search.front_end import clean_window
from idmalab.waveform.search.glance import may_hold_burst, may_hold_tone
from idmalab.waveform.search.preambles import preamble_waveform
from idmalab.waveform.search.rehearsal import rehearse_search
from idmalab.waveform.search.stream import find_frames
from idmalab.waveform.search.window import find_cfos, locate_frame
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(3, 960)
LENGTH = FORMAT.frame_length + 512
BUSY = {"burst_db": 25, "burst_duty": 0.25, "burst_us": (50, 400), "spare_preambles": True}


def frame(seed=0, ebn0_db=10, air_format=FORMAT, **channel):
    bits = trigger_payloads(air_format, seed)
    return simulate_window(air_format, bits, ebn0_db, ChannelModel(**channel), np.random.default_rng(seed))


def is_placed(sync, truth):
    return sync is not None and -16 <= sync.block_start - truth.start <= 12


def wifi_packet(length, rng):
    """Short and long training symbols, then random data under pilots of random sign."""
    short = np.zeros(64, complex)
    short[np.r_[-24:0:4, 4:25:4]] = rng.choice([-1, 1], 12) * (1 + 1j) * (13 / 6) ** 0.5
    grid = np.zeros((length // 80 - 4, 64), complex)
    grid[:, np.r_[-26:0, 1:27]] = rng.choice([-1, 1], (len(grid), 52))
    long = preamble_waveform(1) * (160 * 52 / 64) ** 0.5
    return np.concatenate([np.tile(np.fft.ifft(short, norm="ortho"), 3)[:160], long, ofdm_modulate(grid)])


@pytest.mark.parametrize(
    ("air_format", "ebn0_db", "channel"),
    [
        (FORMAT, 5, {}),
        (AirFormat(1, 960), 60, {"dc_offset": 4, "phase_noise": 0.05, "droop_db": 10, "iq_image_db": -26}),
        (AirFormat(6, 960), 60, {"rho": 1.4}),
        (AirFormat(6, 2560, 1, modulation="16qam"), 20, {"antennas": 2}),
        (AirFormat(2, 64), 30, {}),
    ],
)
def test_a_clean_window_is_left_as_it_is(air_format, ebn0_db, channel):
    for seed in range(8):
        samples, _ = frame(seed, ebn0_db, air_format, **channel)
        cleaned = clean_window(samples, air_format)
        assert cleaned.samples is samples is cleaned.with_bursts
        assert not (cleaned.hit or cleaned.tones or cleaned.bursts or cleaned.preambles_hit.any())
    assert np.isnan(cleaned.far_cfo).all()


@pytest.mark.parametrize("antenna", [0, 1])
def test_the_quick_look_passes_clean_samples_and_no_faint_tone_or_burst(antenna):
    clean, _ = frame(ebn0_db=5, antennas=2, fading=False)
    assert not (may_hold_tone(clean[antenna]) or may_hold_burst(clean[antenna]))
    with_tone, with_burst, size = clean.copy(), clean.copy(), clean[antenna].std()
    with_tone[antenna] += 0.13 * size * tone(13.7 / 64, LENGTH)
    with_burst[antenna, 5000:6000] += size * complex_noise(1000, np.random.default_rng(0))
    assert len(clean_window(with_tone, FORMAT).tones) == len(clean_window(with_burst, FORMAT).bursts) == 1


def test_the_rehearsal_calls_every_kernel():
    modules = [each for name, each in sys.modules.items() if name.startswith("idmalab.waveform.search.")]
    wanted = {
        (module, name)
        for module in modules
        for name, value in vars(module).items()
        if getattr(value, "targetoptions", {}).get("nogil") and "scan" not in value.__module__
    }
    with ExitStack() as stack:
        spies = {each: stack.enter_context(mock.patch.object(*each, wraps=getattr(*each))) for each in wanted}
        rehearse_search()
    assert len(spies) > 10
    assert {name for (_, name), spy in spies.items() if spy.called} == {name for _, name in spies}


def test_the_lines_of_a_payload_of_zeros_are_no_tones():
    air_format = AirFormat(1, 2400)
    samples = np.pad(modulate(air_format, 0, np.zeros(2400, np.uint8)), 200)
    samples += 0.1 * complex_noise(len(samples), np.random.default_rng(0))
    assert clean_window(samples, air_format).samples is samples


@pytest.mark.parametrize(
    ("foreign", "common", "kinds", "left_db"),
    [
        ({"tone_db": 25, "tone_at": (17.77,)}, {"dc_offset": 3}, {"tone"}, -20),
        ({"tone_db": 40, "tone_at": (7.1, -15.5)}, {"antennas": 2}, {"tone"}, -15),
        ({"leak_db": 10}, {}, {"leak"}, -20),
        ({"leak_db": 10, "leak_margin": 0}, {"cfo": (0.3, -0.2, 1.2)}, {"leak"}, -12),
        ({"leak_db": 10, "leak_margin": 30}, {"phase_noise": 0.05}, {"leak"}, -8),
    ],
)
def test_lines_are_taken_out_and_the_frame_is_spared(foreign, common, kinds, left_db):
    for seed in range(3):
        (clean, truth), (samples, _) = frame(seed, **common), frame(seed, **common, **foreign)
        given = samples.copy()
        cleaned = clean_window(samples, FORMAT)
        assert (
            10 * np.log10(np.mean(np.abs(cleaned.samples - clean) ** 2) / np.mean(truth.noise_variance))
            < left_db
        )
        assert {each.kind for each in cleaned.tones} == kinds
        assert is_placed(cleaned.sync, truth)
        assert cleaned.sync.dc_offset == pytest.approx(truth.dc_offset, abs=0.1)
        assert not cleaned.hit
        np.testing.assert_array_equal(samples, given)


def test_a_tone_is_measured_and_the_pilot_beside_it_stays():
    (clean, _), (samples, _) = (
        frame(cfo=(0.2,) * 3, fading=False),
        frame(cfo=(0.2,) * 3, fading=False, tone_db=25, tone_at=(7.1,)),
    )
    cleaned, pilot = clean_window(samples, FORMAT), tone((7.2 + 0.2) / 64, LENGTH)
    (found,) = cleaned.tones
    assert (found.frequency, found.power) == pytest.approx((7.1, 50 / 64 * 10**2.5), rel=0.003)
    assert np.vdot(pilot, cleaned.samples) == pytest.approx(np.vdot(pilot, clean), rel=0.05)
    assert abs(np.vdot(pilot, clean)) / LENGTH > 0.08


def test_dc_that_decays_is_taken_out():
    clean, truth = frame()
    cleaned = clean_window(clean + (20 - 9j) * np.exp(-np.arange(LENGTH) / 3000), FORMAT)
    assert [each.kind for each in cleaned.tones] == ["drift"]
    assert np.var(cleaned.samples - clean) < 0.03 * truth.noise_variance
    assert is_placed(cleaned.sync, truth)


def test_bursts_are_measured_and_turned_down_only_where_they_are():
    (clean, _), rng = frame(fading=False), np.random.default_rng(0)
    samples = clean.copy()
    samples[3000:3700] += 10 * complex_noise(700, rng)
    samples[8000:10_000] += 20 * np.exp(
        1j * np.cumsum(2 * np.pi * (16 + 2 * rng.choice([-1, 1], 125).repeat(16)) / 64)
    )
    cleaned = clean_window(samples, FORMAT)
    wide, narrow = cleaned.bursts
    assert (wide.first, wide.last, narrow.first, narrow.last) == pytest.approx(
        (3000, 3700, 8000, 10_000), abs=6
    )
    assert (wide.power, narrow.power) == pytest.approx((100, 400), rel=0.12)
    assert wide.excess == pytest.approx(wide.power / np.var(clean[1000:-1000]), rel=0.1)
    assert (wide.low, wide.high, narrow.low, narrow.high) == pytest.approx((-30, 30, 13, 19), abs=2.5)

    np.testing.assert_allclose(cleaned.with_bursts, samples, atol=1e-4)
    np.testing.assert_allclose(cleaned.samples[3710:7990], clean[3710:7990], atol=1e-4)
    assert np.var(cleaned.samples[3000:3700]) < np.var(clean) / 3
    kept, sent = (np.fft.fft(each[8100:9900] * np.hanning(1800)) for each in (cleaned.samples, clean))
    assert np.var((kept - sent)[-700:]) < 0.1 * np.var(sent[-700:])
    assert np.abs(kept[400:500]).mean() < np.abs(sent).mean()


@pytest.mark.parametrize(
    ("first", "hit", "preambles"),
    [
        (-150, False, [0, 0, 0]),
        (190, True, [0, 1, 0]),
        (5000, True, [0, 0, 0]),
        (FORMAT.frame_length + 20, False, [0, 0, 0]),
    ],
)
def test_only_a_burst_on_the_frame_hits_it(first, hit, preambles):
    samples, truth = frame(fading=False)
    samples[truth.start + first :][:100] += 30 * complex_noise(100, np.random.default_rng(0))
    cleaned = clean_window(samples, FORMAT)
    assert (len(cleaned.bursts), cleaned.hit, cleaned.preambles_hit.tolist()) == (1, hit, preambles)
    assert is_placed(cleaned.sync, truth)
    assert cleaned.sync.noise_variance == pytest.approx(truth.noise_variance, rel=0.2)


def test_a_burst_over_two_thirds_of_the_payload_is_still_one():
    air_format = AirFormat(2, 640)
    samples, truth = frame(air_format=air_format, fading=False)
    samples[1200:5400] += 14 * complex_noise(4200, np.random.default_rng(0))
    cleaned = clean_window(samples, air_format)
    assert cleaned.hit and is_placed(cleaned.sync, truth)


def test_a_burst_on_a_dead_antenna_hits_nothing():
    samples, _ = frame(antennas=2, antenna_gain_db=(0, -np.inf))
    samples[1, 5000:6000] *= 20
    cleaned = clean_window(samples, FORMAT)
    assert (len(cleaned.bursts), cleaned.hit) == (1, False)
    np.testing.assert_allclose(cleaned.samples[0], samples[0], atol=1e-5)


@pytest.mark.parametrize(
    "scene",
    [
        BUSY,
        BUSY | {"burst_kind": "gfsk"},
        BUSY | {"burst_kind": "oqpsk", "antennas": 2},
        {"tone_db": 25, "tone_at": (-11.3,)},
        {"leak_db": 10, "leak_margin": 64},
        {"cfo": (1.45, -0.7, 0.1)},
        {"antennas": 2, "interferer_db": 20},
    ],
)
def test_frames_are_found_in_windows_and_streams_of_a_busy_band(scene):
    frames = [frame(seed, 8, **scene) for seed in range(4)]
    for samples, truth in frames:
        cleaned = clean_window(samples, FORMAT)
        assert is_placed(cleaned.sync, truth)
        assert np.median(np.abs(cleaned.sync.cfo - truth.cfo)) < 0.06
        assert cleaned.interferer == ("interferer_db" in scene)
    stream = np.concatenate([samples for samples, _ in frames], axis=-1)
    starts = [index * LENGTH + truth.start for index, (_, truth) in enumerate(frames)]
    assert list(find_frames(stream, FORMAT)) == pytest.approx(starts, abs=20)


@pytest.mark.parametrize("kind", ["gfsk", "oqpsk"])
def test_a_frame_is_found_beside_a_narrow_interferer_that_never_pauses(kind):
    for seed in range(3):
        samples, truth = frame(seed, 14, fading=False, burst_db=20, burst_duty=1, burst_kind=kind)
        cleaned = clean_window(samples, FORMAT)
        assert is_placed(cleaned.sync, truth)
        assert cleaned.interferer and cleaned.hit


def test_a_stream_is_scanned_again_beneath_an_interferer():
    frames = [frame(seed, 5, AirFormat(3), antennas=2) for seed in range(3)]
    starts = [index * samples.shape[1] + truth.start for index, (samples, truth) in enumerate(frames)]
    stream = np.concatenate([samples for samples, _ in frames], axis=1)
    model = ChannelModel(antennas=2, interferer_db=20)
    stream += foreign_signals(model, stream.shape[1], range(0), np.random.default_rng(0))
    assert list(find_frames(stream, AirFormat(3))) == pytest.approx(starts, abs=20)


def test_a_sidelobe_at_a_near_cfo_does_not_hide_a_wide_one():
    air_format = AirFormat(1, 960)
    for seed in range(16):
        samples, truth = frame(seed, 4, air_format, rho=1.5, fading=False)
        assert locate_frame(samples, air_format).cfo == pytest.approx(truth.cfo, abs=0.1)


def test_the_front_end_can_be_turned_off():
    samples, _ = frame(tone_db=25)
    assert locate_frame(samples, FORMAT, front_end=False) is None
    assert not list(find_frames(samples, FORMAT, front_end=False))


@pytest.mark.parametrize("air_format", [AirFormat(1, 480), AirFormat(2, 480)])
@pytest.mark.parametrize("packet", [800, 12_000])
def test_wifi_is_no_frame_however_long_its_packet(air_format, packet):
    rng = np.random.default_rng(0)
    samples = complex_noise(13_000, rng)
    samples[400 : 400 + packet] += 10 * wifi_packet(packet, rng)
    assert locate_frame(samples[: air_format.frame_length + 900], air_format) is None
    assert not list(find_frames(samples, air_format))


@pytest.mark.parametrize("air_format", [AirFormat(1, 480), AirFormat(2, 480), AirFormat(3, 160)])
@pytest.mark.parametrize("weak_db", [0, -12])
def test_packets_that_follow_closely_are_no_frames(air_format, weak_db):
    rng, parts = np.random.default_rng(0), []
    for packet, length in enumerate([1360, 560, 2000, 560, 4160, 560] * 2):
        parts += [wifi_packet(length, rng) * 10 ** (weak_db / 20 * (packet % 3 == 2)), np.zeros(50 * packet)]
    samples = np.concatenate(parts)
    samples += 0.02 * complex_noise(len(samples), rng)
    assert not list(find_frames(samples, air_format))
    length = air_format.frame_length + 512
    for first in range(0, len(samples) - length, 500):
        assert locate_frame(samples[first : first + length], air_format) is None, first


@pytest.mark.parametrize("channel", [{}, {"phase_noise": 0.3}, {"power_db": (-np.inf, 0, -np.inf)}])
@pytest.mark.parametrize("bits", [96, 960])
def test_a_strong_frame_is_not_taken_for_wifi(channel, bits):
    air_format = AirFormat(3 if "power_db" in channel else 1, bits, 3)
    for seed in range(10):
        samples, truth = frame(seed, 25, air_format, **channel)
        sync = locate_frame(samples, air_format)
        assert sync and (sync.block_start - truth.start + 16) % 160 <= 28, seed


def test_a_wifi_preamble_just_before_the_frame_does_not_displace_it():
    air_format, rng = AirFormat(1, 2400), np.random.default_rng(0)
    samples, truth = frame(0, 8, air_format, fading=False)
    samples = np.concatenate([complex_noise(900, rng) * truth.noise_variance**0.5, samples])
    samples[300:940] += 10 * wifi_packet(640, rng)
    assert abs(locate_frame(samples, air_format).start - 900 - truth.start) <= 2


def test_a_cfo_beyond_the_search_is_named():
    samples, _ = frame(ebn0_db=15, cfo=(0.2, -4.3, 7.9), fading=False)
    assert clean_window(samples, FORMAT).far_cfo == pytest.approx([np.nan, -4.3, 7.9], abs=0.03, nan_ok=True)
    long = np.concatenate([complex_noise(9000, np.random.default_rng(0)) * 0.5, samples])
    assert find_cfos(long, FORMAT) == pytest.approx([0.2, -4.3, 7.9], abs=0.03)


def test_a_user_far_outside_the_prefix_shows_in_the_delays():
    bits, samples = trigger_payloads(FORMAT, 0), 0.3 * complex_noise(LENGTH, np.random.default_rng(0))
    for user, start, gain in ((0, 200, 1), (1, 240, 0.7)):
        samples[start:][: FORMAT.frame_length] += gain * modulate(FORMAT, user, bits[user])
    cleaned = clean_window(samples, FORMAT)
    assert cleaned.delays + cleaned.sync.block_start == pytest.approx([200, 240, np.nan], nan_ok=True)


def with_user_at(delay, user, gains=(1, 1, 1)):
    bits, samples = trigger_payloads(FORMAT, 0), 0.3 * complex_noise(LENGTH, np.random.default_rng(0))
    for each, gain in enumerate(gains):
        start = 200 + delay * (each == user)
        samples[start:][: FORMAT.frame_length] += gain * modulate(FORMAT, each, bits[each])
    return samples


@pytest.mark.parametrize("user", range(3))
@pytest.mark.parametrize("shift", [-64, 64])
def test_a_preamble_s_repeat_is_told_from_a_user_one_period_off(user, shift):
    def delay(samples):
        cleaned = clean_window(samples, FORMAT)
        return cleaned.delays[user] + cleaned.sync.block_start - 200

    assert delay(with_user_at(shift, user)) == shift
    # A louder signal beside the slot happens to continue the preamble, and gives its repeat more energy.
    samples, slot = with_user_at(0, user, np.where(np.arange(3) == user, 0.5, 1)), 200 + 160 * user
    period = modulate(FORMAT, user, np.zeros(960, np.uint8))[160 * user :][:160]
    if shift > 0:
        samples[slot + 160 : slot + 224] += 0.8 * period[-64:]
    else:
        samples[slot - 64 : slot] += 0.8 * period[:64] + 1.2 * complex_noise(64, np.random.default_rng(1))
    assert delay(samples) == 0


def test_another_implementation_s_busy_band(outside_data):
    found = [clean_window(each, AirFormat(2)) for each in np.load(outside_data / "reference/busy-band.npy")]
    assert [each.hit for each in found] == [True, False, False, False, False, False]
    assert [[line.kind for line in each.tones] for each in found] == [
        [],
        [],
        ["tone"],
        ["leak", "leak"],
        [],
        [],
    ]
    sizes = np.abs([each.sync.cfo for each in found])
    assert sizes == pytest.approx(np.outer([0.2, 0.2, 0.2, 0.2, 1.3, 0.2], [1, 1]), abs=0.05)


@pytest.mark.parametrize(
    "name", ["conducted_dot11a_6mbps", "conducted_dot11a_24mbps", "radiated_dot11n_19.5mbps"]
)
def test_real_wifi_holds_no_frame(outside_data, name):
    pairs = np.fromfile(outside_data / f"wifi/{name}.dat", "<i2").astype(np.float32)
    for air_format in (AirFormat(1, 480), AirFormat(2, 480), AirFormat(3, 160), FORMAT):
        assert not list(find_frames(pairs.view(np.complex64), air_format))


@pytest.mark.parametrize("air_format", [AirFormat(3, 480), AirFormat(6, 160)])
def test_wifi_whose_short_training_was_taken_for_a_burst_holds_no_frame(outside_data, air_format):
    pairs = np.fromfile(outside_data / "wifi/radiated_dot11n_19.5mbps.dat", "<i2").astype(np.float32)
    assert not list(find_frames(pairs.view(np.complex64), air_format))


@pytest.mark.parametrize("name", ["conducted_dot11a_6mbps", "conducted_dot11a_24mbps"])
def test_weak_wifi_with_echoes_is_known_by_its_short_training(outside_data, name):
    rng = np.random.default_rng(0)
    recorded = np.fromfile(outside_data / f"wifi/{name}.dat", "<i2").astype(np.float32).view(np.complex64)
    for air_format in (AirFormat(1, 480), AirFormat(3, 160), AirFormat(4, 96)):
        samples = np.convolve(recorded / recorded.std(), [0.8, 0.5j, -0.3])
        assert not list(find_frames(samples + 0.55 * complex_noise(len(samples), rng), air_format))


@pytest.mark.parametrize("ebn0_db", [7, 25])
def test_a_frame_whose_pilots_have_both_faded_is_not_taken_for_wifi(ebn0_db):
    air_format = AirFormat(1)
    taps = np.poly(np.exp(2j * np.pi * air_format.pilot_tones[0] / 64))
    sent = np.convolve(
        modulate(air_format, 0, trigger_payloads(air_format, 0)[0]), taps / np.linalg.norm(taps)
    )
    for seed in range(60):
        noise = complex_noise(len(sent) + 400, np.random.default_rng(seed))
        window = np.pad(sent, 200) * np.exp(2j * np.pi * 0.23 / 64 * np.arange(len(noise)))
        assert locate_frame(window + noise * air_format.noise_variance(ebn0_db) ** 0.5, air_format), seed

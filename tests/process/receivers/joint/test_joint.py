"""Quick versions of the checks in scripts/joint_study.py."""

import math
from dataclasses import replace

import numpy as np
import pytest
from trials import (
    PAPER_FORMAT,
    REAL_OSCILLATORS,
    failures,
    frames,
    mean_squared_errors,
    symbol_means,
    without,
)

from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.process import Joint, Observation, SageEcm
from idmalab.process.receivers.decoding import SumProduct
from idmalab.process.receivers.joint.ingredients import Ingredients
from idmalab.process.receivers.joint.receiver import JointTrueChannel
from idmalab.process.receivers.joint.tracking import Tracker
from idmalab.process.receivers.mixture import Mixture
from idmalab.waveform import (
    DATA_TONES,
    AirFormat,
    ChannelModel,
    chip_interleaver,
    encode,
    modulate,
    trigger_payloads,
)
from idmalab.waveform.channel.model import complex_noise, tone


@pytest.mark.parametrize("users", [2, 3, 4])
def test_within_a_third_of_a_decibel_of_the_true_channel(users):
    ours = failures([Joint()], 200 // users, 5.3, AirFormat(users))
    ideal = failures([JointTrueChannel()], 200 // users, 5, AirFormat(users))
    assert 5 < ours.sum() <= ideal.sum()


def test_three_decibels_ahead_of_sage_ecm():
    assert failures([Joint()], 40, 5).sum() < failures([SageEcm()], 40, 8).sum()


@pytest.mark.parametrize("users", [2, 3, 4, 6])
@pytest.mark.parametrize("rho", [0, 0.2, 0.4, 0.5])
def test_no_floor(users, rho):
    assert not failures([Joint()], 10, 20, AirFormat(users), ChannelModel(rho=rho)).any()


def test_real_oscillators_cost_under_a_decibel():
    real = failures([Joint()], 70, 6, model=ChannelModel(**REAL_OSCILLATORS))
    assert real.sum() <= failures([Joint()], 70, 5).sum()


def test_the_experiments_format_decodes_at_3_db():
    flat = ChannelModel(fading=False, cfo=(0.06, 0.11))
    assert failures([Joint()], 100, 3, AirFormat(2, 4096, spread=1), flat).mean() < 0.01


@pytest.mark.parametrize("weak", [0, 2])
def test_a_user_20_db_down_decodes_as_it_would_alone(weak):
    def powers(others):
        return ChannelModel(power_db=tuple(-20.0 if user == weak else others for user in range(3)))

    among = failures([Joint()], 80, 25, model=powers(0.0))[0]
    alone = failures([JointTrueChannel()], 80, 24, model=powers(-math.inf))[0, :, weak]
    assert 0 < among.sum() <= alone.sum()


@pytest.mark.parametrize("silent", [0, 2])
@pytest.mark.parametrize(("ebn0_db", "impairments"), [(12, {}), (40, REAL_OSCILLATORS)])
def test_a_silent_user_is_reported_absent(silent, ebn0_db, impairments):
    sending = np.arange(3) != silent
    model = ChannelModel(power_db=tuple(np.where(sending, 0, -np.inf)), **impairments)
    for frame, observation in frames(8, ebn0_db, model=model):
        decoded = Joint().decode(observation)
        np.testing.assert_array_equal(decoded.present, sending)
        np.testing.assert_array_equal(decoded.codeword, sending)
        np.testing.assert_array_equal(decoded.bits[sending], frame.bits[sending])


def test_a_user_whose_pilots_both_fade_is_acquired_from_its_data():
    air_format = AirFormat(1)
    taps = np.poly(np.exp(2j * np.pi * air_format.pilot_tones[0] / 64))
    taps /= np.sqrt(np.mean(abs(np.fft.fft(taps, 64)[DATA_TONES]) ** 2))
    for trigger in range(6):
        bits = trigger_payloads(air_format, trigger)
        window = np.pad(np.convolve(modulate(air_format, 0, bits[0]), taps), 200)
        window *= tone(0.23 / 64, len(window))
        window += (
            complex_noise(len(window), np.random.default_rng(trigger)) * air_format.noise_variance(7) ** 0.5
        )
        np.testing.assert_array_equal(Joint().decode(Observation(window, air_format)).bits, bits)


def test_clear_pilots_overrule_a_misleading_preamble():
    air_format, flat = AirFormat(2, 4096, spread=1), ChannelModel(fading=False, cfo=(0.06, 0.11))
    for frame, _ in frames(4, 4, air_format, flat):
        window, first = frame.raw.copy(), frame.truth.start
        window[first : first + 160] *= tone(-0.13 / 64, 160) * np.exp(2j * np.pi * 0.13 * 80 / 64)
        np.testing.assert_array_equal(Joint().decode(Observation(window, air_format)).bits, frame.bits)


@pytest.mark.parametrize("error", [-9, 9])
def test_misplaced_fft_windows_are_moved(error):
    model = ChannelModel(power_db=(0.0, 0.0, -24.0), fading=False, max_delay=4)
    for frame, observation in frames(4, 28, model=model):
        misled = Observation(observation.samples, PAPER_FORMAT)
        vars(misled)["sync"] = replace(observation.sync, block_start=frame.truth.start - 6 + error)
        np.testing.assert_array_equal(Joint().decode(misled).bits, frame.bits)


@pytest.mark.parametrize("info_bits", [2400, 24000])
def test_cfo_drift_and_noise_are_estimated(info_bits):
    for frame, observation in frames(2, 12, AirFormat(3, info_bits), ChannelModel(**REAL_OSCILLATORS)):
        decoded = Joint().decode(observation)
        np.testing.assert_array_equal(decoded.bits, frame.bits)
        np.testing.assert_allclose(decoded.estimate.cfo, frame.truth.cfo, atol=1.5e-3)
        np.testing.assert_allclose(decoded.estimate.clock_drift, frame.truth.clock_drift, atol=1e-6)
        assert decoded.estimate.noise_variance == pytest.approx(frame.truth.noise_variance, rel=0.1)


def test_every_estimate_is_closer_than_sage_ecms():
    ours, theirs = (mean_squared_errors(receiver, 10, 20) for receiver in (Joint(), SageEcm()))
    assert (ours < theirs / 2).all()


def test_the_codeword_flag_tells_right_from_wrong():
    pairs = [(Joint().decode(observation), frame) for frame, observation in frames(40, 4)]
    right = np.array([(decoded.bits == frame.bits).all(axis=1) for decoded, frame in pairs])
    flagged = np.array([decoded.codeword for decoded, _ in pairs])
    assert 0.5 < right.mean() < 0.95
    assert (flagged != right).sum() <= 2


def test_symbols_follow_a_codeword_that_changes():
    ((_, observation),) = frames(1, 20)
    user = Mixture.from_sync(observation, observation.sync, SumProduct).users[0]
    tracker = Tracker(user, Ingredients())
    for trigger in (0, 0, 1):
        chips = encode(PAPER_FORMAT, 0, trigger_payloads(PAPER_FORMAT, trigger)[0])
        user.decoder.reset()
        user.decoder.set_channel(np.bincount(chip_interleaver(PAPER_FORMAT, 0) // PAPER_FORMAT.spread, chips))
        user.decoder.iterate(20, early_stop=True)
        user.decoded = user.decoder.codeword
        tracker.take_beliefs()
        assert user.decoded
        np.testing.assert_array_equal(symbol_means(user)[6:, DATA_TONES].ravel(), chips)


def test_a_strong_user_that_creeps_along_is_not_given_up():
    air_format = AirFormat(2, 2560, 1, modulation="16qam")
    model = ChannelModel(taps=12, max_delay=16, power_db=(0, -15))
    decoded = 0
    for index in (86, 102, 103, 128):  # each needs 17 to 38 rounds
        frame = simulate_frame(air_format, model, 28, 2026, index)
        decoded += np.array_equal(Joint().decode(Observation(frame.raw, air_format)).bits, frame.bits)
    assert decoded >= 2  # another processor's rounding may tip some


def test_giving_up_saves_half_the_work_in_strong_noise_and_no_frame():
    ours, patient = (
        [receiver.decode(observation) for _, observation in frames(8, 0)]
        for receiver in (Joint(), without("giving_up"))
    )
    np.testing.assert_array_equal(*([each.codeword for each in run] for run in (ours, patient)))
    assert 0 < np.mean([each.codeword for each in ours]) < 0.5
    assert np.sum([each.iterations for each in ours]) < 0.6 * np.sum([each.iterations for each in patient])


def test_in_strong_noise_the_channels_level_settles_without_swinging():
    def swing(kind):
        _, observation = next(frames(1, -1, model=ChannelModel(fading=False)))
        levels = [
            np.linalg.norm(replace(kind, rounds=n, early_stop=False).decode(observation).estimate.response)
            for n in (5, 6)
        ]
        return abs(math.log(levels[0] / levels[1]))

    assert swing(Joint()) < 0.01 < swing(without("level_damping"))

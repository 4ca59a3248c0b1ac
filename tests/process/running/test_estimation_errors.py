from dataclasses import replace

import numpy as np
import pytest

from idmalab.process.running.estimation_errors import estimation_errors
from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.model import ChannelModel, simulate_window
from idmalab.waveform.channel_state import ChannelState
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(users=3, info_bits=160)


def true_state(**channel):
    bits = trigger_payloads(FORMAT, 0)
    return simulate_window(FORMAT, bits, 10, ChannelModel(**channel), np.random.default_rng(1))[1]


def test_another_description_of_the_same_signal_has_no_error():
    truth = true_state(phase_noise=0.05, fractional_delay=True)
    earlier = truth.retimed(truth.start - 3)
    rotation = np.array([[0.4], [-2.9], [3.1]])
    phase = earlier.phase - rotation + 2 * np.pi * np.arange(FORMAT.blocks)
    phase[0, 2:6] = phase[1, :2] = phase[1, 4:6] = phase[2, :4] = np.nan  # others' preamble slots
    estimate = replace(earlier, response=earlier.response * np.exp(1j * rotation), phase=phase)
    np.testing.assert_allclose(estimation_errors(estimate, truth, FORMAT), 0, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-4, 1, 3e4])
def test_known_errors_come_out_at_any_scale(scale):
    truth = true_state(fading=False)
    truth = replace(truth, response=truth.response * scale)
    estimate = replace(
        truth,
        cfo=truth.cfo + np.array([0.01, 0, -0.02]),
        response=truth.response * np.array([[1.1], [0.8], [1]]),
        phase=truth.phase + np.array([[0], [0.3], [-3]]),
    )
    expected = [[1e-4, 0, 4e-4], [0.01, 0.04, 0], [0, 0.09, 9]]
    np.testing.assert_allclose(estimation_errors(estimate, truth, FORMAT), expected, atol=1e-9)


def test_unmodelled_clock_drift_matches_the_block_by_block_error():
    truth = true_state(clock_drift_ppm=100)
    estimate = replace(truth, clock_drift=np.zeros(3))
    mean_energy = np.mean(np.abs(truth.response[:, DATA_TONES]) ** 2)
    for user, error in enumerate(estimation_errors(estimate, truth, FORMAT)[1]):
        true, estimated = (state.block_responses(user)[6:, DATA_TONES] for state in (truth, estimate))
        aligned = estimated * np.exp(-1j * np.angle(np.vdot(true, estimated)))
        assert error == pytest.approx(np.mean(np.abs(aligned - true) ** 2) / mean_energy, rel=2e-3)
        assert error > 1e-3


def test_a_silent_user_has_no_error_to_measure():
    truth = true_state(power_db=(0, -np.inf, 0))
    assert (np.isnan(estimation_errors(truth, truth, FORMAT)) == [False, True, False]).all()


def test_many_frames_at_once_equal_one_at_a_time():
    truths = [true_state(), true_state(clock_drift_ppm=50, power_db=(0, 6, -np.inf))]
    estimates = [true_state(rho=0.21).retimed(truths[0].start - 2), true_state(droop_db=3)]
    stacked = [
        ChannelState(**{name: np.array([vars(state)[name] for state in states]) for name in vars(states[0])})
        for states in (estimates, truths)
    ]
    singly = [estimation_errors(*pair, FORMAT) for pair in zip(estimates, truths, strict=True)]
    np.testing.assert_allclose(estimation_errors(*stacked, FORMAT), np.swapaxes(singly, 0, 1), atol=1e-12)

"""Quick versions of the busy band in scripts/joint_study.py."""

import numpy as np
import pytest
from trials import failures, frames, without

from idmalab.process import Joint, Observation
from idmalab.process.kernels.pilot_lines import choose_cells
from idmalab.process.receivers.joint.receiver import JointTrueChannel
from idmalab.waveform import DATA_TONES, AirFormat, ChannelModel

SMALL = AirFormat(2, 1200)
BURSTS = {"burst_db": 30, "burst_duty": 0.2, "spare_preambles": True, "fading": False}


@pytest.mark.parametrize("kind", ["noise", "gfsk"])
def test_a_hit_block_gets_the_weight_that_it_deserves(kind):
    receivers = [Joint(), JointTrueChannel(), without("block_noise")]
    ours, informed, deaf = failures(receivers, 4, 4.5, SMALL, ChannelModel(burst_kind=kind, **BURSTS))
    assert not ours.any()
    assert not informed.any()
    assert deaf.sum() >= 4


def test_bursts_are_noticed_without_the_front_end():
    for frame, observation in frames(3, 6, SMALL, ChannelModel(**BURSTS)):
        unaided = Observation(observation.samples, SMALL, front_end=False)
        vars(unaided)["sync"] = observation.sync
        np.testing.assert_array_equal(Joint().decode(unaided).bits, frame.bits)


def test_two_antennas_null_bursts_that_would_cost_too_many_blocks():
    ((frame, observation),) = frames(1, 6, SMALL, ChannelModel(antennas=2, fading=False))
    response = frame.truth.response[:, :, 1]
    bursts = 5 * np.random.default_rng(0).normal(size=2 * observation.samples.shape[1]).view(complex)
    blocks = (np.arange(len(bursts)) - frame.truth.start) // 80
    bursts *= (blocks > 8) & (blocks % 24 < 17) & (blocks < SMALL.blocks)
    away = np.array([1, -(response[1] / response[0]).mean()])
    hit = Observation(observation.samples + np.outer(away / abs(away), bursts), SMALL, front_end=False)
    vars(hit)["sync"] = observation.sync
    np.testing.assert_array_equal(Joint().decode(hit).bits, frame.bits)


def test_a_flat_channel_is_found_without_its_preamble():
    air_format, failed = AirFormat(2, 1280, spread=1, modulation="qpsk"), []
    for frame, observation in frames(5, 7, air_format, ChannelModel(fading=False, fractional_delay=True)):
        window, first = observation.samples.copy(), frame.truth.start + 140
        window[first : first + 240] += 40 * np.random.default_rng(frame.trigger).normal(size=480).view(
            complex
        )
        hit = Observation(window, air_format)
        failed.append(
            [(each.decode(hit).bits != frame.bits).any() for each in (Joint(), without("single_path"))]
        )
    ours, plain = np.sum(failed, axis=0)
    assert ours <= 1
    assert plain >= 3


def test_a_continuous_interferer_is_nulled_and_the_estimate_is_the_antennas_own():
    for frame, observation in frames(3, 12, SMALL, ChannelModel(antennas=2, interferer_db=20)):
        decoded = Joint().decode(observation)
        np.testing.assert_array_equal(decoded.bits, frame.bits)
        ours = decoded.estimate.response[..., DATA_TONES]
        true = frame.truth.retimed(decoded.estimate.start).response[..., DATA_TONES]
        overlap = abs(np.sum(ours * true.conj(), axis=(0, 2)))
        assert (overlap > 0.7 * np.linalg.norm(ours, axis=(0, 2)) * np.linalg.norm(true, axis=(0, 2))).all()
        assert decoded.estimate.noise_variance.sum() > 20 * frame.truth.noise_variance.sum()


def test_one_antenna_notches_a_narrow_interferer_that_never_pauses():
    model = ChannelModel(burst_db=25, burst_duty=1, burst_width=0.1, fading=False)
    assert not failures([Joint()], 3, 8, SMALL, model).any()


@pytest.mark.parametrize("cfo", [(1.5, -1.5), (0.1, -1.3), (0.85, 0.65)])
def test_wide_cfos_decode(cfo):
    for frame, observation in frames(2, 8, SMALL, ChannelModel(cfo=cfo, fading=False)):
        decoded = Joint().decode(observation)
        np.testing.assert_array_equal(decoded.bits, frame.bits)
        np.testing.assert_allclose(decoded.estimate.cfo, cfo, atol=2e-3)


@pytest.mark.parametrize("plausible", [[0.05], [-0.15, -0.1], [0.15, 0.2, 0.25], [-0.35, 0.45]])
def test_every_cfo_near_a_plausible_hypothesis_lies_in_a_cell(plausible):
    near = np.add.outer(plausible, [-0.0249, 0.0249]).ravel()
    hypotheses, cells = np.arange(-12, 13) / 20, np.empty(13)
    scores = np.isclose(hypotheses[:, None], plausible).any(axis=1) * np.float32(20)
    count = choose_cells(hypotheses, scores, 12.0, cells)
    assert count <= 2
    assert abs(near[:, None] - cells[:count]).min(axis=1).max() < 0.05


def test_a_separate_implementations_busy_windows_decode(outside_data):
    windows, bits = (np.load(outside_data / f"reference/busy-band{end}.npy") for end in ("", "-bits"))
    np.testing.assert_array_equal(
        [Joint().decode(Observation(each, AirFormat(2))).bits for each in windows], bits
    )

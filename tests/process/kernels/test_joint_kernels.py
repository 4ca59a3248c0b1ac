import numpy as np
import pytest
from plain_numpy import smoothed_phase_beliefs

from idmalab.process.kernels import noise as noise_kernels
from idmalab.process.kernels import phase_smoother, pilot_lines, sparse_channel, weighted_least_squares
from idmalab.process.kernels.tiles import complex_from_tiles, to_tiles, zeros
from idmalab.waveform.air_format import DATA_TONES
from idmalab.waveform.channel.model import complex_noise
from idmalab.waveform.compiled.lanes import LANES

BLOCKS, TILES, BINS = 37, 3, (np.arange(64, dtype=np.uint32), 64)
IS_DATA = np.isin(np.arange(64), DATA_TONES % 64)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def antenna_tiles(values):
    return np.array([to_tiles(antenna) for antenna in values])


@pytest.mark.parametrize(("antennas", "real"), [(1, True), (3, False)])
def test_weighted_passes_equal_their_formulas(rng, antennas, real):
    spectrum = complex_noise(antennas * BLOCKS * 64, rng).reshape(antennas, -1, 64)
    response = complex_noise(antennas * 64, rng).reshape(antennas, 64)
    means = complex_noise(BLOCKS * 64, rng).reshape(-1, 64) / 2
    means, interference = means.real if real else means, rng.uniform(0, 0.5, spectrum.shape)
    noise, payload = rng.uniform(0.1, 1, response.shape).astype(np.float32), (np.arange(BLOCKS) >= 4) * 1.0
    phasors = np.exp(2j * np.pi * rng.random(BLOCKS))
    variances = payload[:, None] * IS_DATA * rng.random(means.shape) / 2
    doubt = abs(response[:, None]) ** 2 * variances
    weights = 1 / (noise[:, None] + interference + doubt)
    t_means, t_variances, t_payload, t_phasors = map(to_tiles, (means, variances, payload, phasors))
    t_spectrum, t_interference = antenna_tiles(spectrum), antenna_tiles(interference)
    model = t_spectrum, t_means, t_variances, response

    weighted_means, evidence = zeros(antennas, *t_means.shape[:-1]), zeros(TILES, 2)
    weighted_least_squares.phase_evidence(*model, noise, t_interference, *BINS, weighted_means, evidence)
    expected = 2 * np.sum(weights * (means * response[:, None]).conj() * spectrum, axis=(0, 2))
    np.testing.assert_allclose(complex_from_tiles(evidence, BLOCKS), expected, atol=1e-4)

    sums, totals = np.empty((2, antennas, 64), complex), np.empty((3, antennas, 64))
    weighted_least_squares.tone_evidence(t_spectrum, t_means, weighted_means, t_phasors, *BINS, sums, totals)
    powers = (np.arange(BLOCKS) - 24.0) ** np.arange(3)[:, None]
    expected = powers[:2] @ (weights * means.conj() * spectrum / phasors[:, None])
    np.testing.assert_allclose(sums.swapaxes(0, 1), expected, rtol=1e-4, atol=1e-3)
    expected = powers @ (weights * abs(means) ** 2)
    np.testing.assert_allclose(totals.swapaxes(0, 1), expected, rtol=1e-4, atol=1e-3)

    misfit = np.empty((antennas, 2, 64))
    noise_kernels.tone_misfit(*model, t_phasors, t_payload, t_interference, misfit)
    errors = abs(spectrum - phasors[:, None] * response[:, None] * means) ** 2
    np.testing.assert_allclose(misfit[:, 0], errors[:, 4:].sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(misfit[:, 1], (interference + doubt)[:, 4:].sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize(
    ("true", "tracked"),
    [
        (np.ones(64), 30.0),
        (np.full(64, 4.0), 0.1),
        (np.linspace(0.8, 3, 64), 0.1),
        (1 + 40 * np.eye(64)[5], 3.0),
    ],
    ids=["drowned", "above the measured", "coloured", "a spur"],
)
def test_noise_is_learnt_as_far_as_the_tracked_variances_let_it_show(rng, true, tracked):
    errors = rng.gamma(400, true + tracked)
    noise = np.ones((1, 64), np.float32)
    for _ in range(3):
        noise_kernels.shrink_noise(np.array([[errors, np.full(64, 400 * tracked)]]), 400, np.ones(1), noise)
    np.testing.assert_allclose(noise[0, IS_DATA], true[IS_DATA], rtol=0.5 if true.max() > 40 else 0.25)


def smooth(evidence, advance, variances):
    phasors = zeros(-(-len(evidence) // LANES), 2)
    slope = phase_smoother.smooth_phases(
        to_tiles(evidence), len(evidence), advance, variances, zeros(len(evidence), 2), phasors
    )
    return complex_from_tiles(phasors, len(evidence)), slope


@pytest.mark.parametrize("step_variance", [1e-4, 2.5e-3, 5e-2])
@pytest.mark.parametrize("strength", [20, 2e4])
def test_the_smoother_learns_the_phase_noise_and_equals_plain_messages(rng, step_variance, strength):
    phases = 0.7 * np.arange(2000) + np.cumsum(rng.normal(0, step_variance**0.5, 2000))
    evidence = strength * np.exp(1j * phases) + (2 * strength) ** 0.5 * complex_noise(2000, rng)
    phasors, _ = smooth(evidence, 0.7, phase_smoother.STEP_VARIANCES)
    expected = smoothed_phase_beliefs(evidence, 0.7, step_variance)
    np.testing.assert_allclose(np.angle(phasors * expected.conj()), 0, atol=1e-4)


def test_the_smoother_measures_a_remaining_slope(rng):
    evidence = 50 * np.exp(0.704j * np.arange(450)) + 10 * complex_noise(450, rng)
    assert smooth(evidence, 0.7, phase_smoother.STEP_VARIANCES)[1] == pytest.approx(0.004, rel=0.2)


def test_the_channel_estimate_is_the_lmmse_one(rng):
    weights = rng.uniform(1, 30, 64) * IS_DATA
    sums, tap_powers, ripple = complex_noise(64, rng) * weights, rng.uniform(0.01, 1, 24), 0.02
    basis = np.exp(-2j * np.pi * np.outer(np.arange(64), sparse_channel.DELAYS) / 64)
    prior = (basis * tap_powers) @ basis.conj().T + ripple * np.eye(64)
    response = np.empty(64, np.complex64)
    sparse_channel.estimate_response(
        sums[None], weights[None], tap_powers, np.array([ripple]), 0, 0.0, response[None]
    )
    np.testing.assert_allclose(
        response, prior @ np.linalg.solve(weights[:, None] * prior + np.eye(64), sums), atol=2e-3
    )


def test_single_precision_fits_a_channel_at_the_highest_snr(rng):
    weights = 1e5 * np.where(np.isin(np.arange(64), (7, 57)), 450, 2 * IS_DATA)  # pilots, and a preamble
    truth = np.fft.fft(complex_noise(16, rng) / 4, 64)
    tap_powers, response = np.full(24, 0.1), np.empty((1, 64), np.complex64)
    sparse_channel.estimate_response(
        (weights * truth)[None], weights[None], tap_powers, np.zeros(1), 3, 0.0, response
    )
    assert np.mean(abs(response - truth)[0, IS_DATA] ** 2) < 1e-5


@pytest.mark.parametrize(("order", "step", "blocks"), [(1, 2, 450), (1, 1, 1024), (2, 2, 300), (4, 2, 21)])
def test_lines_equal_periodograms(rng, order, step, blocks):
    grid, weights = complex_noise(2 * blocks * 5, rng).reshape(2, blocks, 5), rng.random(blocks)
    tones, firsts, snrs = np.array([[0, 3], [4, 1]]), np.array([-41, 100]), np.ones((2, 133), np.float32)
    cells = (firsts + 66) * step / (pilot_lines.GRID * 1.25)
    pilot_lines.line_snrs(antenna_tiles(grid), tones, to_tiles(weights), order, step, cells, snrs)
    powers = abs(np.fft.fft((grid * weights[:, None]) ** order, pilot_lines.GRID, axis=1)) ** 2
    powers = (powers / powers.mean(axis=1, keepdims=True)).sum(axis=0)
    for row in range(2):
        expected = powers[(firsts[row] + np.arange(133)) * step * order][:, tones[row]].sum(axis=1)
        np.testing.assert_allclose(snrs[row], expected, rtol=1e-3)


@pytest.mark.parametrize(
    "taps", [[[0, 0, 1, 0, 0, 0, 0, 0.5j]], [[0, 0, 1, 0, 0, 0, 0, 0], [0] * 7 + [0.5j]]]
)
def test_tap_learning_finds_the_taps_that_any_antenna_uses(rng, taps):
    truth = np.fft.fft(taps, 64)
    weights = np.tile(20.0 * IS_DATA, (len(taps), 1))
    sums = weights * truth + weights**0.5 * complex_noise(truth.size, rng).reshape(-1, 64)
    tap_powers, response = np.full(24, 0.1), np.empty(truth.shape, np.complex64)
    sparse_channel.estimate_response(sums, weights, tap_powers, np.zeros(len(taps)), 6, 0.0, response)
    assert list(sparse_channel.DELAYS[tap_powers > 0.02]) == [2, 7]
    np.testing.assert_allclose(response, truth, atol=0.2)

import numpy as np
import pytest
from plain_numpy import DFT, gamma, smoothed_phase_beliefs

from idmalab.process.kernels import chips, phase_smoother, sparse_channel, weighted_least_squares
from idmalab.process.kernels.tiles import complex_from_tiles, real_from_tiles, to_tiles, zeros
from idmalab.waveform.air_format import DATA_TONES
from idmalab.waveform.channel.model import complex_noise

BLOCKS, TILES = 21, 3
IS_DATA = np.isin(np.arange(64), DATA_TONES % 64)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_weighted_passes_equal_their_formulas(rng):
    spectrum, response = complex_noise(BLOCKS * 64, rng).reshape(-1, 64), complex_noise(64, rng)
    means, interference = rng.uniform(-1, 1, (BLOCKS, 64)), rng.uniform(0, 0.5, (BLOCKS, 64))
    noise, payload = rng.uniform(0.1, 1, 64).astype(np.float32), (np.arange(BLOCKS) >= 4) * 1.0
    phasors = np.exp(2j * np.pi * rng.random(BLOCKS))
    doubt = payload[:, None] * IS_DATA * abs(response) ** 2 * (1 - means**2)
    weights = 1 / (noise + interference + doubt)
    t_spectrum, t_means, t_interference, t_payload, t_phasors = map(
        to_tiles, (spectrum, means, interference, payload, phasors)
    )

    weighted_means, evidence = zeros(TILES, 64), zeros(TILES, 2)
    weighted_least_squares.phase_evidence(
        t_spectrum, t_means, response, t_payload, noise, t_interference, weighted_means, evidence
    )
    expected = 2 * np.sum(weights * means * response.conj() * spectrum, axis=1)
    np.testing.assert_allclose(complex_from_tiles(evidence, BLOCKS), expected, atol=1e-4)

    sums, totals = np.empty((2, 64), complex), np.empty((3, 64))
    weighted_least_squares.tone_evidence(t_spectrum, t_means, weighted_means, t_phasors, sums, totals)
    powers = (np.arange(BLOCKS) - 12.0) ** np.arange(3)[:, None]
    np.testing.assert_allclose(sums, powers[:2] @ (weights * means * spectrum / phasors[:, None]), atol=1e-3)
    np.testing.assert_allclose(totals, powers @ (weights * means**2), rtol=1e-4, atol=1e-3)

    half_llrs = zeros(TILES, 64)
    chips.weigh_chips(t_spectrum, response, t_phasors, noise, t_interference, half_llrs)
    expected = IS_DATA * 2 * (spectrum * (response * phasors[:, None]).conj()).real / (noise + interference)
    np.testing.assert_allclose(real_from_tiles(half_llrs, BLOCKS), expected, atol=1e-4)

    weighted_least_squares.learn_noise(
        t_spectrum, t_means, response, t_phasors, t_payload, t_interference, 1e-3, noise
    )
    excess = (abs(spectrum - phasors[:, None] * response * means) ** 2 - interference - doubt)[4:].mean(
        axis=0
    )
    pooled = excess[IS_DATA].mean()
    np.testing.assert_allclose(
        noise, np.maximum(pooled + 17 / 117 * (excess - pooled), pooled / 2), rtol=1e-4
    )


@pytest.mark.parametrize("difference", [0.0, 0.4, -0.4, 1.0])
def test_interference_spreads_as_the_exact_ici_matrix_does(rng, difference):
    response, means = complex_noise(64, rng), rng.uniform(-1, 1, (BLOCKS, 64))
    interference = zeros(TILES, 64)
    weighted_least_squares.add_interference(
        to_tiles(means), response, to_tiles(np.ones(BLOCKS)), difference, interference
    )
    leakage = abs(DFT @ np.diag(gamma(difference)) @ DFT.conj()) ** 2
    exact = (IS_DATA * abs(response) ** 2 * (1 - means**2)) @ leakage.T
    np.testing.assert_allclose(real_from_tiles(interference, BLOCKS), exact, atol=0.08)


def smooth(evidence, advance, variances):
    phasors = zeros(-(-len(evidence) // 8), 2)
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
    sparse_channel.estimate_response(sums, weights, tap_powers, ripple, 0, response)
    np.testing.assert_allclose(
        response, prior @ np.linalg.solve(weights[:, None] * prior + np.eye(64), sums), atol=2e-3
    )


def test_tap_learning_finds_the_taps_in_use(rng):
    weights, truth = 20.0 * IS_DATA, np.fft.fft([0, 0, 1, 0, 0, 0, 0, 0.5j], 64)
    sums = weights * truth + weights**0.5 * complex_noise(64, rng)
    tap_powers = np.full(24, 0.1)
    sparse_channel.estimate_response(sums, weights, tap_powers, 0.0, 6, np.empty(64, np.complex64))
    assert list(sparse_channel.DELAYS[tap_powers > 0.02]) == [2, 7]

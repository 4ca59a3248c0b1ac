"""Combining and demapping against matrices and exhaustive sums."""

import itertools

import numpy as np
import pytest
from plain_numpy import DFT, gamma
from scipy.special import logsumexp, softmax

from idmalab.process.kernels import chips, combining
from idmalab.process.kernels.chips import DATA_BINS, IS_DATA, Symbols
from idmalab.process.kernels.tiles import complex_from_tiles, real_from_tiles, to_tiles, zeros
from idmalab.waveform.channel.model import complex_noise
from idmalab.waveform.compiled.lanes import LANES
from idmalab.waveform.constellations import map_chips

BLOCKS, TILES = 21, 2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def noise(rng, *shape):
    return complex_noise(int(np.prod(shape)), rng).reshape(shape)


@pytest.mark.parametrize("difference", [0.0, 0.4, -0.4, 1.0, -2.6])
def test_an_interferers_covariance_is_that_of_the_exact_ici_matrix(rng, difference):
    response = np.fft.fft(noise(rng, 3, 4) / 2, 64).astype(np.complex64)
    variances = rng.random((BLOCKS, 64)) * IS_DATA
    powers, directions = zeros(TILES, 64), np.zeros((64, 3, 3), np.complex64)
    combining.spread_variances(to_tiles(variances), response, difference, False, powers)
    combining.find_directions(response, difference, directions)
    leakage = abs(DFT @ np.diag(gamma(difference)) @ DFT.conj()) ** 2
    exact = np.tril(np.einsum("kj,mj,aj,bj->mkab", leakage, variances, response, response.conj()))
    ours = real_from_tiles(powers, BLOCKS)[..., None, None] * directions
    assert np.linalg.norm(ours - exact) < (0.07 if difference % 1 else 1e-5) * np.linalg.norm(exact)


@pytest.mark.parametrize(("antennas", "sources"), [(1, 0), (3, 0), (2, 1), (4, 5), (8, 2)])
def test_the_combiners_solve_the_covariance(rng, antennas, sources):
    spectrum, response = noise(rng, antennas, BLOCKS, 64), noise(rng, antennas, 64)
    phasors, floor = np.exp(1j * rng.random(BLOCKS)), rng.uniform(0.01, 1, (antennas, 64)).astype(np.float32)
    powers, signatures = rng.random((sources, BLOCKS, 64)), noise(rng, sources, 64, antennas)
    directions = signatures[..., None] * signatures[..., None, :].conj()
    covariance = np.einsum("smk,skab->mkab", powers, directions) + floor.T[..., None] * np.eye(antennas)
    filters = np.linalg.solve(covariance, response.T[None, ..., None])[..., 0].conj()

    interference, matched, gains = zeros(antennas, TILES, 64), zeros(TILES, 64, 2), zeros(TILES, 64)
    grids = np.array([to_tiles(each) for each in spectrum]), response, to_tiles(phasors), floor, interference
    if sources:
        t_powers = np.array([to_tiles(each) for each in powers])
        combining.sum_diagonals(t_powers, directions, interference)
        combining.lmmse(
            *grids,
            np.float32(0.5),
            matched,
            gains,
            t_powers[1:],
            directions[1:],
            t_powers[0],
            np.stack([directions[0]] * TILES),
        )
    else:
        combining.maximum_ratio(*grids, np.float32(0.5), matched, gains)
    expected = np.einsum("mka,amk->mk", filters, spectrum) / phasors[:, None] * IS_DATA
    np.testing.assert_allclose(complex_from_tiles(matched, BLOCKS), expected, rtol=1e-3, atol=1e-3)
    expected = np.einsum("mka,ak->mk", filters, response).real / 4 * IS_DATA
    np.testing.assert_allclose(real_from_tiles(gains, BLOCKS), expected, rtol=1e-3)


@pytest.mark.parametrize("snr", [0.3, 10, 3000])
def test_16qam_evidence_and_symbols_equal_sums_over_the_constellation(rng, snr):
    labels = np.array(list(itertools.product((1.0, -1.0), repeat=4)))
    points, unit = map_chips(labels, 4)[:, 0], np.float32(0.1**0.5)
    received = rng.choice(points, (LANES, 64)) + noise(rng, LANES, 64) / snr**0.5
    likelihoods, priors = -snr * abs(received[..., None] - points) ** 2, rng.normal(0, 1.5, (LANES, 64, 4))
    beliefs = likelihoods + priors @ labels.T
    halves = [logsumexp(beliefs[..., s > 0], -1) - logsumexp(beliefs[..., s < 0], -1) for s in labels.T]
    posterior = np.stack(halves, axis=-1) / 2

    matched, gains = to_tiles(2 * unit * snr * received), to_tiles(np.full((LANES, 64), 0.1 * snr))
    evidence = zeros(1, 64, 4)
    chips.demap_16qam(matched, gains, to_tiles(priors), evidence)
    expected = (posterior - priors)[:, DATA_BINS]
    np.testing.assert_allclose(real_from_tiles(evidence, LANES)[:, DATA_BINS], expected, atol=2e-3, rtol=1e-5)

    places = (
        np.arange(evidence.size, dtype=np.uint32).reshape(evidence.shape)[:, DATA_BINS].swapaxes(1, 2).copy()
    )
    inputs = (evidence + to_tiles(priors)).reshape(-1, LANES), places, evidence, to_tiles(np.ones(LANES))
    scores = {
        Symbols.POSTERIOR: beliefs,
        Symbols.EXTRINSIC: priors @ labels.T,
        Symbols.HARD: 50 * np.sign(posterior) @ labels.T,
    }
    for kind, score in scores.items():
        before = zeros(1, 64)
        means, variances, kept = zeros(1, 64, 2), zeros(1, 64), zeros(1, 64, 4)
        chips.respread_16qam(*inputs, int(kind), unit, means, variances, before, matched, gains, False, kept)
        shares = softmax(score, axis=-1) * IS_DATA[:, None]
        np.testing.assert_allclose(complex_from_tiles(means, LANES), shares @ points, atol=2e-3)
        expected = shares @ abs(points) ** 2 - abs(shares @ points) ** 2
        np.testing.assert_allclose(real_from_tiles(variances, LANES), expected, atol=2e-3)
        np.testing.assert_allclose(
            real_from_tiles(kept, LANES)[:, DATA_BINS], priors[:, DATA_BINS], atol=2e-3
        )


@pytest.mark.parametrize("per_symbol", [2, 4])
def test_propagated_symbols_know_more_than_the_prior_and_nothing_of_the_noise(rng, per_symbol):
    tiles, snr, unit = 50, 4.0 ** (per_symbol // 2), np.float32(0.5 if per_symbol == 2 else 0.1) ** 0.5
    sent = rng.choice([-1.0, 1.0], (LANES * tiles, 64, per_symbol))
    symbols, errors = map_chips(sent, per_symbol)[..., 0], noise(rng, LANES * tiles, 64) / snr**0.5
    matched, gains = to_tiles(2 * unit * snr * (symbols + errors)), zeros(tiles, 64) + snr * unit**2
    priors = to_tiles(rng.normal(0.3 * sent, 0.3**0.5))
    evidence = matched if per_symbol == 2 else zeros(tiles, 64, 4)
    if per_symbol == 4:
        chips.demap_16qam(matched, gains, priors, evidence)
    places = (
        np.arange(evidence.size, dtype=np.uint32).reshape(evidence.shape)[:, DATA_BINS].swapaxes(1, 2).copy()
    )
    means, (variances, before) = zeros(tiles, 64, 2), zeros(2, tiles, 64)
    inputs = (evidence + priors).reshape(-1, LANES), places, evidence, zeros(tiles) + 1
    common = *inputs, int(Symbols.PROPAGATED), np.float32(unit), means, variances, before
    chips.respread(*common, zeros(len(inputs[0]))) if per_symbol == 2 else chips.respread_16qam(
        *common, matched, gains, False, priors
    )
    peak = np.float32(unit * (per_symbol - 1))
    chips.take_out_sample(matched, gains, before, np.float32(unit), peak, means, variances)

    left = (symbols - complex_from_tiles(means, LANES * tiles))[:, DATA_BINS]
    assert np.mean(abs(left) ** 2) < 0.75 * before[:, DATA_BINS].mean()
    assert np.mean(abs(left) ** 2) == pytest.approx(variances[:, DATA_BINS].mean(), rel=0.25)
    assert abs(np.mean(left * errors[:, DATA_BINS].conj())) * snr < 0.15  # posterior means reach about 0.5

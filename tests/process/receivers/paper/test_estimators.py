"""Each M-step against a numerical optimiser of the paper's objective; the soft IDFT against matrices."""

import numpy as np
import pytest
from plain_numpy import DFT, drift_turns, gamma, user_signal
from scipy.optimize import minimize, minimize_scalar
from trials import by_antenna, frames, rebuilt, symbol_means

from idmalab.process.kernels.chips import Symbols
from idmalab.process.kernels.tiles import complex_from_tiles, real_from_tiles
from idmalab.process.receivers.decoding import SumProduct
from idmalab.process.receivers.mixture import Mixture
from idmalab.process.receivers.paper import estimators
from idmalab.waveform import DATA_TONES, AirFormat, ChannelModel, resource_grid
from idmalab.waveform.compiled.lanes import LANES

# There are two tiles, and the last is not full.
BPSK, QAM = AirFormat(5, 48, spread=3), AirFormat(5, 64, spread=9, modulation="16qam")
BLOCKS, FIRST = BPSK.blocks, BPSK.preamble_blocks


class Cycle:
    """A user in the middle of an ECM iteration, with soft symbols, and the same state as plain arrays."""

    def __init__(self, air_format, antennas, index):
        powers = tuple(0.0 if user == index else -12.0 for user in range(5))
        model = ChannelModel(power_db=powers, antennas=antennas, antenna_noise_db=(0, 6)[:antennas])
        ((_, observation),) = frames(1, 10, air_format, model)
        self.mixture = Mixture.from_sync(observation, observation.sync, SumProduct)
        self.user = user = self.mixture.users[index]
        estimators.estimate_from_preamble(user, observation.sync.cfo[index])
        estimators.update_noise(user, "paper")
        user.decode(1, early_stop=False)
        user.update_symbols(Symbols.POSTERIOR)
        self.received = by_antenna(self.mixture.residual, BLOCKS).astype(complex)
        self.means = symbol_means(user)[FIRST:, DATA_TONES]
        self.variances = real_from_tiles(user.variances, BLOCKS)[FIRST:, DATA_TONES]
        self.grid = resource_grid(air_format, index, np.zeros(air_format.chips))
        self.grid[FIRST:, DATA_TONES] = self.means
        self.active = np.flatnonzero(np.abs(self.grid).any(axis=1))
        self.weights = 1 / user.noise[:, 0].astype(float)

    @property
    def phases(self):
        return np.angle(complex_from_tiles(self.user.phasors, BLOCKS)).astype(float)

    def misfit(self, cfo=None, phases=None, response=None):
        """-Q, with the symbols' variance, which the paper drops though it depends on H."""
        response = (self.user.response if response is None else response).reshape(-1, 1, 64)
        cfo, phases = self.user.cfo if cfo is None else cfo, self.phases if phases is None else phases
        errors = np.abs(self.received - user_signal(cfo, phases, response, self.grid)) ** 2
        doubts = self.variances * np.abs(response[..., DATA_TONES]) ** 2
        return self.weights @ (errors.sum(axis=(1, 2)) + doubts.sum(axis=(1, 2), dtype=float))


@pytest.fixture(params=[(BPSK, 1, 0), (BPSK, 1, 4), (QAM, 2, 4)], ids=["first", "last", "16qam-2"])
def cycle(request):
    cycle = Cycle(*request.param)
    assert 0.05 < cycle.variances.mean() < 0.9
    return cycle


@pytest.mark.parametrize(("width", "shares"), [(3, [1, 1, 1]), (4, [0.5, 1, 1, 1, 0.5])])
def test_pilots_are_averaged_along_the_cfos_advance(cycle, width, shares):
    user, lags = cycle.user, np.arange(len(shares)) - len(shares) // 2
    estimators.estimate_from_preamble(user, user.cfo, width)
    tones = BPSK.pilot_tones[user.index]
    sums = (cycle.received * gamma(-user.cfo)) @ DFT
    sums = np.einsum("amk,ak,a->m", sums[..., tones], user.response[:, tones].conj(), cycle.weights)
    block = FIRST + 3
    expected = np.sum(shares * sums[block + lags] * np.exp(-2.5j * np.pi * user.cfo * lags))
    assert np.exp(1j * cycle.phases[block]) == pytest.approx(expected / abs(expected), abs=1e-4)


def test_cfo_steps_reach_the_optimum(cycle):
    best = minimize_scalar(lambda cfo: cycle.misfit(cfo=cfo), bounds=(-0.5, 0.5), options={"xatol": 1e-7}).x
    cycle.user.cfo = best + 0.05
    estimators.update_cfo(cycle.user)
    assert cycle.user.cfo == pytest.approx(best, abs=2e-3)
    estimators.update_cfo(cycle.user)
    assert cycle.user.cfo == pytest.approx(best, abs=1e-5)


def test_cfo_step_is_bounded_and_never_heads_for_a_minimum(cycle):
    cycle.user.cfo += 0.25
    assert estimators.update_cfo(cycle.user) == pytest.approx(-0.1)
    cycle.user.cfo -= 0.15
    cycle.user.phasors *= -1
    assert estimators.update_cfo(cycle.user) == 0


def test_phase_step_is_the_optimum(cycle):
    best = minimize(lambda phases: cycle.misfit(phases=phases), cycle.phases).x
    estimators.update_phases_and_channel(cycle.user)
    np.testing.assert_allclose(
        np.exp(1j * cycle.phases[cycle.active]), np.exp(1j * best[cycle.active]), atol=1e-3
    )


def test_channel_step_is_the_optimum(cycle):
    estimators.update_phases_and_channel(cycle.user)
    tones = [3, -3, BPSK.pilot_tones[cycle.user.index, 0]]

    def misfit(parts):
        response = cycle.user.response.astype(complex)
        response[:, tones] = parts.view(complex).reshape(-1, 3)
        return cycle.misfit(response=response)

    best = minimize(misfit, np.zeros(6 * cycle.mixture.antennas), tol=1e-2).x.view(complex)
    np.testing.assert_allclose(cycle.user.response[:, tones].ravel(), best, atol=1e-3)


@pytest.mark.parametrize("drift", [0.0, 1e-4])
def test_soft_idft_and_its_inverse_equal_the_matrix_forms(cycle, drift):
    user, turns = cycle.user, drift_turns(drift, BLOCKS, LANES // 2 * cycle.mixture.tiles)
    user.drift = drift
    user.cancel()
    expected = user_signal(user.cfo, cycle.phases, user.response[:, None] * turns, cycle.grid)
    np.testing.assert_allclose(by_antenna(rebuilt(user), BLOCKS), expected, atol=1e-5)
    np.testing.assert_allclose(
        by_antenna(cycle.mixture.residual, BLOCKS), cycle.received - expected, atol=1e-5
    )

    user.demodulate()
    spectrum = (cycle.received * gamma(-user.cfo)) @ DFT / turns
    spectrum[:, 2 * user.index] *= 1j ** np.arange(64)
    used = np.abs(np.arange(64) - 32) > 0
    np.testing.assert_allclose(
        by_antenna(user.turn.spectrum, BLOCKS)[..., used], spectrum[..., used], atol=1e-5
    )


def test_noise_estimates_follow_their_formulas(cycle):
    user = cycle.user
    cycle.mixture.noise_variance[:] = 0
    spectrum = ((cycle.received * gamma(-user.cfo)) @ DFT)[:, FIRST:, DATA_TONES]
    gains = user.response[:, None, DATA_TONES] * np.exp(1j * cycle.phases[FIRST:, None])
    estimators.update_noise(user, "paper")
    expected = np.maximum(np.mean(abs(spectrum) ** 2 - abs(gains) ** 2, axis=(1, 2)), 0)
    np.testing.assert_allclose(user.noise[:, 0], expected, rtol=1e-4)
    estimators.update_noise(user, "residual")
    expected = abs(spectrum - gains * cycle.means) ** 2 + abs(gains) ** 2 * cycle.variances
    np.testing.assert_allclose(user.noise[:, 0], expected.mean(axis=(1, 2)), rtol=1e-4)
    cycle.mixture.noise_variance[:] = 50
    estimators.update_noise(user, "paper")
    assert (user.noise == 50).all()

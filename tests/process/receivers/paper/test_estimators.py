"""Each M-step against a numerical optimiser of the paper's objective; the soft IDFT against matrices."""

import numpy as np
import pytest
from plain_numpy import DFT, drift_turns, gamma, user_signal
from scipy.optimize import minimize, minimize_scalar
from trials import frames

from idmalab.process.kernels.chips import Symbols
from idmalab.process.kernels.tiles import complex_from_tiles, real_from_tiles
from idmalab.process.receivers.decoding import SumProduct
from idmalab.process.receivers.mixture import Mixture
from idmalab.process.receivers.paper import estimators
from idmalab.waveform import DATA_TONES, AirFormat, ChannelModel, resource_grid

FORMAT = AirFormat(
    5, 48, spread=3
)  # user 4's preamble lies in the second tile, and the last tile is not full


class Cycle:
    """A user in the middle of an ECM iteration, with soft symbols, and the same state as plain arrays."""

    def __init__(self, index):
        model = ChannelModel(power_db=tuple(0.0 if user == index else -12.0 for user in range(5)))
        ((_, observation),) = frames(1, 10, FORMAT, model)
        self.mixture = Mixture.from_sync(observation, observation.sync, SumProduct)
        self.user = user = self.mixture.users[index]
        estimators.estimate_from_preamble(user, observation.sync.cfo[index])
        estimators.update_noise(user, "paper")
        user.decode(1, early_stop=False)
        user.update_symbols(Symbols.POSTERIOR)
        self.received = complex_from_tiles(self.mixture.residual, FORMAT.blocks).astype(complex)
        self.means = real_from_tiles(user.symbols, FORMAT.blocks)[FORMAT.preamble_blocks :, DATA_TONES]
        self.grid = resource_grid(FORMAT, index, self.means)
        self.active = np.flatnonzero(np.abs(self.grid).any(axis=1))

    @property
    def phases(self):
        return np.angle(complex_from_tiles(self.user.phasors, FORMAT.blocks)).astype(float)

    def misfit(self, cfo=None, phases=None, response=None):
        """-Q, with the symbols' variance, which the paper drops though it depends on H."""
        response = self.user.response if response is None else response
        model = user_signal(
            self.user.cfo if cfo is None else cfo,
            self.phases if phases is None else phases,
            response,
            self.grid,
        )
        doubt = np.sum((1 - self.means**2) * np.abs(response[DATA_TONES]) ** 2, dtype=float)
        return np.sum(np.abs(self.received - model) ** 2) + doubt


@pytest.fixture(params=[0, 4])
def cycle(request):
    cycle = Cycle(request.param)
    assert 0.05 < np.mean(1 - cycle.means**2) < 0.9
    return cycle


@pytest.mark.parametrize(("width", "shares"), [(3, [1, 1, 1]), (4, [0.5, 1, 1, 1, 0.5])])
def test_pilots_are_averaged_along_the_cfos_advance(cycle, width, shares):
    user, lags = cycle.user, np.arange(len(shares)) - len(shares) // 2
    estimators.estimate_from_preamble(user, user.cfo, width)
    tones = FORMAT.pilot_tones[user.index]
    sums = ((cycle.received * gamma(-user.cfo)) @ DFT)[:, tones] @ user.response[tones].conj()
    block = FORMAT.preamble_blocks + 3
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
    estimators.update_phases(cycle.user)
    np.testing.assert_allclose(
        np.exp(1j * cycle.phases[cycle.active]), np.exp(1j * best[cycle.active]), atol=1e-3
    )


def test_channel_step_is_the_optimum(cycle):
    best = minimize(lambda parts: cycle.misfit(response=parts.view(complex)), np.zeros(128)).x.view(complex)
    estimators.update_channel(cycle.user)
    np.testing.assert_allclose(cycle.user.response, best, atol=1e-3)


@pytest.mark.parametrize("drift", [0.0, 1e-4])
def test_soft_idft_and_its_inverse_equal_the_matrix_forms(cycle, drift):
    user, turns = cycle.user, drift_turns(drift, FORMAT.blocks, 4 * cycle.mixture.tiles)
    user.drift = drift
    user.cancel()
    expected = user_signal(user.cfo, cycle.phases, user.response * turns, cycle.grid)
    np.testing.assert_allclose(complex_from_tiles(user.own, FORMAT.blocks), expected, atol=1e-5)
    np.testing.assert_allclose(
        complex_from_tiles(cycle.mixture.residual, FORMAT.blocks), cycle.received - expected, atol=1e-5
    )

    user.demodulate()
    spectrum = (cycle.received * gamma(-user.cfo)) @ DFT / turns
    spectrum[2 * user.index] *= 1j ** np.arange(64)
    used = np.abs(np.arange(64) - 32) > 0
    np.testing.assert_allclose(
        complex_from_tiles(user.turn.spectrum, FORMAT.blocks)[:, used], spectrum[:, used], atol=1e-5
    )


def test_noise_estimates_follow_their_formulas(cycle):
    cycle.mixture.noise_variance = 0
    spectrum = ((cycle.received * gamma(-cycle.user.cfo)) @ DFT)[FORMAT.preamble_blocks :, DATA_TONES]
    gains = cycle.user.response[DATA_TONES] * np.exp(1j * cycle.phases[FORMAT.preamble_blocks :, None])
    estimators.update_noise(cycle.user, "paper")
    assert cycle.user.noise[0] == pytest.approx(np.mean(abs(spectrum) ** 2 - abs(gains) ** 2), rel=1e-4)
    estimators.update_noise(cycle.user, "residual")
    expected = abs(spectrum - gains * cycle.means) ** 2 + abs(gains) ** 2 * (1 - cycle.means**2)
    assert cycle.user.noise[0] == pytest.approx(expected.mean(), rel=1e-4)
    cycle.mixture.noise_variance = 50
    estimators.update_noise(cycle.user, "paper")
    assert cycle.user.noise[0] == 50

"""The paper's estimators, each a step on one user's state. Those that read the spectrum expect it current."""

import cmath
import math
from typing import Literal

import numpy as np

from ....waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ....waveform.arrays import Samples
from ...kernels import fourier, least_squares, tiles
from ...kernels.chips import IS_DATA
from ...kernels.tiles import Floats
from ..user import User

_MAX_CFO_STEP = 0.1
_NO_SUMS: Samples = np.zeros((0, FFT_SIZE), np.complex64)

NoiseEstimate = Literal["paper", "residual"]


def estimate_from_preamble(user: User, cfo: float, pilot_blocks: int = 1) -> None:
    """Take the preamble's CFO, H = the mean of R / T over the user's two blocks, and θ from the pilots."""
    user.cfo = float(cfo)
    user.demodulate()
    parts = user.turn.spectrum[:, 0, :, :, 2 * user.index : 2 * user.index + 2]
    turn = cmath.exp(-2j * math.pi * user.cfo * BLOCK_LENGTH / FFT_SIZE)
    weights = np.array([0.5, 0.5 * turn, 0.5j, 0.5j * turn])  # of the blocks' real and imaginary parts
    user.response[:] = parts.reshape(-1, FFT_SIZE, 4) @ weights * user.resources.preamble[1].real
    known = user.turn.spectrum, user.resources.known_symbols, user.response, user.noise, user.resources.bins
    least_squares.block_phasors(*known, len(user.resources.pilot_tones), pilot_blocks == 1, user.phasors)
    if pilot_blocks > 1:
        _average_pilots(user, pilot_blocks)


def _average_pilots(user: User, width: int) -> None:
    """Each payload block's θ from the pilots of `width` blocks centred on it, less the CFO's advance."""
    air_format = user.mixture.air_format
    sums = tiles.complex_from_tiles(user.phasors, air_format.blocks)
    payload = sums[air_format.preamble_blocks :]
    lags = np.arange(-(width // 2), width // 2 + 1)
    shares = np.minimum((width + 1) / 2 - np.abs(lags), 1)  # an even width takes half of each outer block
    turns = np.exp(2j * np.pi * user.cfo * BLOCK_LENGTH / FFT_SIZE * lags)
    payload[:] = np.convolve(payload, shares * turns)[width // 2 :][: len(payload)]
    user.phasors[:] = tiles.to_tiles(sums / np.maximum(np.abs(sums), 1e-15))


def update_cfo(user: User) -> float:
    """Take and return a Newton step on -Σ_m ‖r_m - e^{jθ_m} Γ(ε) F^H D(m_m) H‖² / σ², over all antennas."""
    correlation: Samples = np.empty_like(user.response)
    fourier.correlate_samples(
        user.symbols, user.response, user.phasors, user.index, user.samples, correlation
    )
    slope, curvature = least_squares.cfo_derivatives(correlation, user.noise, user.cfo)
    step = min(max(slope / curvature, -_MAX_CFO_STEP), _MAX_CFO_STEP) if curvature > 0 else 0.0
    user.cfo += step
    return step


def _tone_energy(user: User) -> Floats:
    """Σ_m E|X|², which depends on the beliefs only if the symbols differ in energy."""
    if not user.turn.has_levels:
        return user.resources.tone_energy
    energy = np.empty(FFT_SIZE, np.float32)
    least_squares.symbol_energy(user.symbols, user.variances, energy)
    return energy


def update_phases_and_channel(user: User) -> None:
    """Demodulate at the present CFO, and then take two steps.

    θ_m = ∠ (D(m_m) H)^H R_m / σ², summed over antennas, each block on its own.
    H[k] = Σ_m conj(m)·R·e^{-jθ} / Σ_m E|X|², at each antenna.
    """
    least_squares.refit(
        user.samples,
        user.index,
        user.cfo,
        user.turn.spectrum,
        user.symbols,
        user.noise,
        user.resources.bins,
        _tone_energy(user),
        user.phasors,
        user.response,
    )


def update_noise(user: User, method: NoiseEstimate) -> None:
    """Each antenna's σ² of interference and noise on the data tones, never below the frame search's noise.

    paper: mean(|R|² - |H|²). residual: mean E|R - e^{jθ} H X|² under the current symbols' beliefs.
    Interference that the turn tracks is left out.
    """
    turn, payload, sums, energies = user.turn, user.resources.is_payload, _NO_SUMS, IS_DATA
    if method == "residual" and user.iterations:
        sums = np.empty_like(user.response)
        model = turn.spectrum, user.symbols, user.phasors * payload[:, None], user.resources.bins
        least_squares.tone_sums(*model, sums)
        energies = _tone_energy(user) - len(user.resources.preamble)
    seen = turn.spectrum, payload, turn.interference, user.response
    least_squares.noise_level(*seen, sums, energies, user.mixture.noise_variance, user.noise)

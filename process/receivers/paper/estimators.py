"""The paper's estimators, each a step on one user's state. Those that read the spectrum expect it current."""

from typing import Literal

import numpy as np

from ....waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ....waveform.arrays import Samples
from ...kernels import fourier, least_squares, tiles
from ...kernels.chips import DATA_BINS
from ..mixture import User

_RADIANS = 2 * np.pi * np.arange(FFT_SIZE) / FFT_SIZE  # per unit of CFO, at each sample of a block
_MAX_CFO_STEP = 0.1

NoiseEstimate = Literal["paper", "residual"]


def estimate_from_preamble(user: User, cfo: float, pilot_blocks: int = 1) -> None:
    """Take the preamble's CFO, H = the mean of R / T over the user's two blocks, and θ from the pilots."""
    turns = np.exp(-1j * cfo * (_RADIANS + 2 * np.pi * BLOCK_LENGTH / FFT_SIZE * np.arange(2)[:, None]))
    received = np.fft.fft(user.preamble() * turns, norm="ortho")
    user.cfo = float(cfo)
    user.response[:] = np.mean(received * user.resources.preamble.conj(), axis=0)
    user.demodulate()
    known = user.resources.known_symbols
    least_squares.block_phasors(user.turn.spectrum, known, user.response, pilot_blocks == 1, user.phasors)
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
    """One Newton step on -Σ_m ‖r_m - e^{jθ_m} Γ(ε) F^H D(m_m) H‖². Returns the step."""
    correlation: Samples = np.empty(FFT_SIZE, np.complex64)
    fourier.correlate_samples(
        user.symbols, user.response, user.phasors, user.index, user.own, user.mixture.residual, correlation
    )
    terms = correlation * np.exp(1j * user.cfo * _RADIANS)
    slope, curvature = -float(_RADIANS @ terms.imag), float(_RADIANS**2 @ terms.real)
    step = min(max(slope / curvature, -_MAX_CFO_STEP), _MAX_CFO_STEP) if curvature > 0 else 0.0
    user.cfo += step
    return step


def update_phases(user: User) -> None:
    """θ_m = ∠ (D(m_m) H)^H R_m, each block on its own."""
    least_squares.block_phasors(user.turn.spectrum, user.symbols, user.response, True, user.phasors)


def update_channel(user: User) -> None:
    """H[k] = Σ_m m·R·e^{-jθ} / Σ_m E|X|²."""
    least_squares.tone_sums(user.turn.spectrum, user.symbols, user.phasors, user.response)
    user.response /= np.maximum(user.resources.tone_energy, 1)


def update_noise(user: User, method: NoiseEstimate) -> None:
    """σ² of interference and noise on the data tones, never below the noise that the frame search measured.

    paper: mean(|R|² - |H|²). residual: mean E|R - e^{jθ} H X|² under the current symbols' beliefs.
    """
    mixture, response = user.mixture, user.response[DATA_BINS]
    chips = mixture.air_format.chips
    received = least_squares.data_energy(user.turn.spectrum, user.resources.is_payload) / chips
    signal = float(np.vdot(response, response).real) / len(response)
    variance = received - signal
    if method == "residual" and user.decoder.posterior.any():
        sums: Samples = np.empty(FFT_SIZE, np.complex64)
        least_squares.tone_sums(
            user.turn.spectrum, user.symbols, user.phasors * user.resources.is_payload[:, None], sums
        )
        variance = received + signal - 2 * float(np.vdot(response, sums[DATA_BINS]).real) / chips
    user.noise.fill(max(variance, mixture.noise_variance))

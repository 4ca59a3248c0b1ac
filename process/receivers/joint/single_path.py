"""A channel without a preamble: the single path that best explains the pilots and the data."""

import numpy as np

from ....waveform.air_format import BIN_TONES, FFT_SIZE
from ....waveform.arrays import Reals, Samples
from ....waveform.constellations import map_chips
from ...kernels import tiles
from ...kernels.chips import DATA_BINS
from ..user import User

_DELAYS = np.arange(-2, 18, 1 / 16)
_PATHS = np.exp(-2j * np.pi * np.outer(_DELAYS, BIN_TONES) / FFT_SIZE)


def fit_single_path(user: User, sums: Samples, weights: Reals) -> Samples:
    """The response, from the known symbols' evidence (as `tone_evidence` gives it) and the turn's spectrum.

    Two pilots leave the delay open by multiples of 64 over their distance. The data's squares (BPSK) or
    fourth powers (QAM) turn with the delay on every tone, and settle it.
    """
    air_format, block_weights = user.mixture.air_format, user.mixture.block_weights
    assert block_weights is not None
    matched = sums @ _PATHS.conj().T
    gains = matched / (weights.sum(axis=1, keepdims=True) + 1e-20)
    scores = (matched * gains.conj()).real.sum(axis=0)

    chips, order = air_format.chips_per_symbol, 2 if air_format.chips_per_symbol == 1 else 4
    moment = np.mean(map_chips(1.0 - 2 * np.indices([2] * chips).reshape(chips, -1).T, chips) ** order)
    spectrum = tiles.complex_from_tiles(user.turn.spectrum[:, :, DATA_BINS].swapaxes(0, 1), air_format.blocks)
    phasors = tiles.complex_from_tiles(user.phasors, air_format.blocks)
    calm = block_weights == 1
    calm[: air_format.preamble_blocks] = False
    raised = (spectrum[calm] * phasors[calm, None, None].conj()) ** order
    evidence = raised.sum(axis=0) / (np.mean(np.abs(raised) ** 2, axis=0) + 1e-20)
    lines = evidence @ (_PATHS[:, DATA_BINS] ** order).conj().T
    scores += 2 * (lines * (moment * gains**order).conj()).real.sum(axis=0)
    best = int(scores.argmax())
    return np.outer(gains[:, best], _PATHS[best])

"""Placing the FFT window, given the power that arrives at each delay."""

import numpy as np

from ...waveform.air_format import BIN_TONES, CYCLIC_PREFIX_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples

_SHIFTS = np.arange(-24, 25)
_DELAYS = BIN_TONES  # an impulse response's indices wrap as the tones do
_OUTSIDE = np.maximum(
    0, np.abs(_DELAYS - _SHIFTS[:, None] - CYCLIC_PREFIX_LENGTH / 2) - CYCLIC_PREFIX_LENGTH / 2
)
# A path d samples outside the prefix loses d samples of its own block and brings in d of the next.
_LEAKAGE = 2 * _OUTSIDE / FFT_SIZE
_OFF_CENTRE = 1e-7 * (_DELAYS - _SHIFTS[:, None] - CYCLIC_PREFIX_LENGTH / 2) ** 2


def delay_profile(responses: Samples) -> Reals:
    """The power at each delay, (64,), summed over responses of shape (users, 64)."""
    profile: Reals = np.sum(np.abs(np.fft.ifft(responses)) ** 2, axis=0)
    return profile


def best_block_shift(profile: Reals) -> tuple[int, float]:
    """The move of the window that leaves least interference between blocks, and the power that it saves."""
    leakage = _LEAKAGE @ profile
    best = int(np.argmin(leakage + _OFF_CENTRE @ profile))
    return int(_SHIFTS[best]), float(leakage[len(_SHIFTS) // 2] - leakage[best])

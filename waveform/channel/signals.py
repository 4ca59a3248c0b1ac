"""Noise and tones."""

import numpy as np

from ..air_format import FFT_SIZE
from ..arrays import Samples

USER_POWER = 50 / FFT_SIZE  # per sample, for a channel of unit energy: 48 data tones and 2 pilots


def complex_noise(length: int, rng: np.random.Generator) -> Samples:
    """White circular Gaussian noise of variance 1."""
    return (rng.standard_normal(2 * length, dtype=np.float32) * np.float32(0.5**0.5)).view(np.complex64)


def tone(cycles_per_sample: float, length: int) -> Samples:
    """exp(j2π·f·n) as complex64, built from two short tables because exp is slow."""
    step = 256
    fine = np.exp(2j * np.pi * cycles_per_sample * np.arange(step)).astype(np.complex64)
    coarse = np.exp(2j * np.pi * cycles_per_sample * np.arange(0, length, step)).astype(np.complex64)
    return np.outer(coarse, fine).ravel()[:length]

"""Null a continuous interferer between the antennas, so that the search can see the frame beneath it."""

import numpy as np

from ..air_format import FFT_SIZE
from ..arrays import Reals, Samples
from .preambles import TINY, mean_power, redundancy
from .spectrogram import from_spectrogram, spectrogram

_GLANCE = 4096
_SIZE = 256  # echoes must be a small part of a segment for the null to be deep
_DOMINANCE = 3.0  # of the strongest direction over the next


def null_strongest(samples: Samples) -> tuple[Samples, Reals] | None:
    """(antennas, n) without the direction that dominates at each frequency, and each antenna's share in it.

    None if the antennas have little in common.
    """
    sizes = np.sqrt([[mean_power(row)] for row in samples]).astype(np.float32)
    sound = np.count_nonzero(sizes)
    if sound < 2:
        return None
    glance = spectrogram(samples[:, max(0, samples.shape[1] - _GLANCE) // 2 :][:, :_GLANCE], FFT_SIZE)
    if redundancy(list(glance.swapaxes(1, 2)), oversampling=1.2) < (1 + sound) / 2:
        return None
    size = _SIZE if samples.shape[1] > 8 * sound * _SIZE else _SIZE // 2
    spectra = spectrogram(samples / (sizes + TINY), size).transpose(2, 0, 1).copy()
    strengths, directions = np.linalg.eigh(spectra @ spectra.conj().swapaxes(1, 2))
    strongest = directions[:, :, -1:] * (strengths[:, -1] > _DOMINANCE * strengths[:, -2])[:, None, None]
    spectra -= strongest @ (strongest.conj().swapaxes(1, 2) @ spectra)
    nulled = from_spectrogram(spectra.transpose(1, 2, 0), samples.shape[1]) * sizes
    return nulled, (np.abs(strongest[..., 0]) ** 2).mean(axis=0)

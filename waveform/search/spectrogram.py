"""Short-time spectra that can be changed and turned back into samples."""

import numpy as np
import scipy.fft

from ..arrays import Reals, Samples
from ..channel_state import padded_slice


def _taper(size: int) -> Reals:
    return np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)


def spectrogram(samples: Samples, size: int) -> Samples:
    """Shape (..., segments, size). Segment i is centred on sample i·size/2. Noise keeps its variance."""
    hop = size // 2
    halves = padded_slice(samples, -hop, (-(-samples.shape[-1] // hop) + 1) * hop)
    halves = halves.reshape(*samples.shape[:-1], -1, hop)
    segments = np.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)
    return np.asarray(scipy.fft.fft(segments * (_taper(size) / hop**0.5), overwrite_x=True))


def from_spectrogram(spectra: Samples, length: int) -> Samples:
    size = spectra.shape[-1]
    segments = scipy.fft.ifft(spectra) * (_taper(size) * (size // 2) ** 0.5)
    halves = segments[..., :-1, size // 2 :] + segments[..., 1:, : size // 2]
    return np.asarray(halves.reshape(*spectra.shape[:-2], -1)[..., :length])

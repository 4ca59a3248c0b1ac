"""Short-time spectra that can be changed and turned back into samples."""

from functools import lru_cache
from itertools import count

import numpy as np

from ..arrays import Reals, Samples
from ..channel_state import padded_slice


@lru_cache(maxsize=32)
def quick_size(least: int) -> int:
    """The next size of an FFT that has no prime factor above 11."""
    return next(size for size in count(least) if pow(2 * 3 * 5 * 7 * 11, size.bit_length(), size) == 0)


def taper(size: int) -> Reals:
    return np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)


def spectrogram(samples: Samples, size: int) -> Samples:
    """Shape (..., segments, size). Segment i is centred on sample i·size/2. Noise keeps its variance."""
    hop = size // 2
    halves = padded_slice(samples, -hop, (-(-samples.shape[-1] // hop) + 1) * hop)
    halves = halves.reshape(*samples.shape[:-1], -1, hop)
    segments = np.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)
    return np.asarray(np.fft.fft(segments * (taper(size) * 2**0.5), norm="ortho"), np.complex64)


def from_spectrogram(spectra: Samples, length: int) -> Samples:
    size = spectra.shape[-1]
    segments = np.fft.ifft(spectra).astype(np.complex64, copy=False) * (taper(size) * (size // 2) ** 0.5)
    halves = segments[..., :-1, size // 2 :] + segments[..., 1:, : size // 2]
    return np.asarray(halves.reshape(*spectra.shape[:-2], -1)[..., :length])

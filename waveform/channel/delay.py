"""Band-limited delay that may drift, as between two free-running sample clocks."""

import numpy as np
import scipy  # its parts load on first use

from ..arrays import Samples
from ..channel_state import padded_slice

_HALF_WIDTH = 32  # of the interpolator; flat to within 0.1 dB out to tone 30
_KAISER_BETA = 5.0
_SEGMENT = 256
_HOP = _SEGMENT - 2 * _HALF_WIDTH  # the delay is held this long: 0.002 samples of drift at 10 ppm


def delay_signal(signal: Samples, delay: float, length: int, clock_drift: float = 0.0) -> Samples:
    """y[n] = x((n - delay)·(1 + clock_drift)) for n = 0..length-1, with x zero outside its samples.

    The samples run along the last axis.
    """
    if clock_drift == 0 and delay == round(delay):
        return padded_slice(signal, -round(delay), length - round(delay)).astype(np.complex64)

    firsts = np.arange(0, length, _HOP)
    positions = firsts - delay + (firsts + _HOP / 2 - delay) * clock_drift
    whole = np.floor(positions).astype(int)
    offsets = np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1) + (positions - whole)[:, None]
    taper = scipy.special.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (offsets / (_HALF_WIDTH + 1)) ** 2)))
    kernels = (np.sinc(offsets) * taper / scipy.special.i0(_KAISER_BETA)).astype(np.complex64)

    padded = padded_slice(signal.astype(np.complex64), -1, signal.shape[-1] + 1)
    indices = whole[:, None] - _HALF_WIDTH + np.arange(_SEGMENT)
    segments = padded.take(indices + 1, axis=-1, mode="clip")
    filtered: Samples = scipy.fft.ifft(scipy.fft.fft(segments) * scipy.fft.fft(kernels, _SEGMENT))
    return filtered[..., 2 * _HALF_WIDTH :].reshape(*signal.shape[:-1], -1)[..., :length]

"""Null a continuous interferer, between antennas or in frequency, so that the search sees beneath it."""

import numpy as np

from ..air_format import DATA_TONES, FFT_SIZE
from ..arrays import Reals, Samples
from .glance import tapered_tone_powers
from .preambles import TINY, mean_power, power, redundancy
from .spectrogram import from_spectrogram, spectrogram

_GLANCE = 4096
_SIZE = 256  # echoes must be a small part of a segment for the null to be deep
_DOMINANCE = 3.0  # of the strongest direction over the next
_LOUD_BAND = 8.0


def null_strongest(samples: Samples) -> tuple[Samples, Reals] | None:
    """(antennas, n) without a direction or a band that dominates, and each antenna's share in that.

    None if there is no such thing. It may as well be a strong user, which only a search can tell.
    """
    middle = samples[:, max(0, samples.shape[1] - _GLANCE) // 2 :][:, :_GLANCE]
    if middle.shape == (1, _GLANCE):  # every weak frame comes here, and this is far quicker
        powers = tapered_tone_powers(np.ascontiguousarray(middle[0], np.complex64))
        if powers.max() <= 0.8 * _LOUD_BAND * np.sort(powers[DATA_TONES])[len(DATA_TONES) // 4]:
            return None
    glance = spectrogram(middle, FFT_SIZE)
    sound = int(np.count_nonzero(glance.any(axis=(1, 2))))
    if sound > 1 and redundancy(list(glance.swapaxes(1, 2)), oversampling=1.2) > (1 + sound) / 2:
        return _null_direction(samples, sound)
    ratios = _over_calm_tones(glance)
    if ratios.max() < _LOUD_BAND:
        return None
    spectra = spectrogram(samples, FFT_SIZE)
    spectra *= np.minimum(1, 2 / _over_calm_tones(spectra))[:, None]
    return from_spectrogram(spectra, samples.shape[1]), ratios.max(axis=1)


def _over_calm_tones(spectra: Samples) -> Reals:
    """Each antenna's spectrum, relative to its quieter data tones."""
    spectrum = power(spectra).mean(axis=1) + TINY
    ratios: Reals = spectrum / np.sort(spectrum[:, DATA_TONES])[:, len(DATA_TONES) // 4, None]
    return ratios


def _null_direction(samples: Samples, sound: int) -> tuple[Samples, Reals]:
    sizes = np.sqrt([[mean_power(row)] for row in samples]).astype(np.float32)
    size = _SIZE if samples.shape[1] > 8 * sound * _SIZE else _SIZE // 2
    spectra = spectrogram(samples / (sizes + TINY), size).transpose(2, 0, 1).copy()
    strengths, directions = np.linalg.eigh(spectra @ spectra.conj().swapaxes(1, 2))
    strongest = directions[:, :, -1:] * (strengths[:, -1] > _DOMINANCE * strengths[:, -2])[:, None, None]
    spectra -= strongest @ (strongest.conj().swapaxes(1, 2) @ spectra)
    nulled = from_spectrogram(spectra.transpose(1, 2, 0), samples.shape[1]) * sizes
    return nulled, (np.abs(strongest[..., 0]) ** 2).mean(axis=0)

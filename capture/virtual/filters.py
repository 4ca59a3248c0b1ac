"""The filters between a radio's converter and its samples: a four-stage CIC, then half-band filters."""

import functools
from dataclasses import dataclass

import numpy as np

from ...waveform.arrays import Reals

_HALF_BAND_CENTRE = 1 << 17
_FITTED_LAGS = np.arange(-12, 13)
_FITTED_BAND = np.linspace(-30.5 / 64, 30.5 / 64, 123)  # every tone that a user can have


@dataclass(frozen=True)
class RateFilter:
    """Each factor of two in the decimation, up to `half_bands`, goes to a half-band filter, and the rest to
    the CIC. So an odd decimation has the CIC alone. With no `taps` there is no filter at all.
    """

    decimation: int
    half_bands: int
    taps: tuple[int, ...]

    def gain(self, frequency: Reals) -> Reals:
        """At frequencies in cycles per sample, which may lie beyond ±0.5."""
        if not self.taps:
            return (np.abs(frequency) <= 0.5).astype(float)
        gain, cic, lags = np.ones(frequency.shape), self.decimation, 2 * np.arange(len(self.taps)) + 1
        for _ in range(self.half_bands):
            if cic % 2 == 0:
                cic, frequency = cic // 2, frequency / 2
                sides = 2 * np.cos(2 * np.pi * frequency[..., None] * lags) @ np.array(self.taps)
                gain *= (_HALF_BAND_CENTRE + sides) / (_HALF_BAND_CENTRE + 2 * sum(self.taps))
        within_converter = np.abs(frequency) <= cic / 2
        ratio = np.sinc(frequency) / np.sinc(np.where(within_converter, frequency / cic, 0))
        filtered: Reals = gain * ratio**4 * within_converter
        return filtered

    def noise_power(self, frequency: Reals) -> Reals:
        """What becomes of white noise of power 1, with all that folds onto each frequency."""
        if not self.taps:
            return np.ones(frequency.shape)
        power: Reals = (self.gain(frequency[:, None] + np.arange(-2, 3)) ** 2).sum(axis=1)
        return power


NO_FILTER = RateFilter(1, 0, ())


@functools.lru_cache(maxsize=64)
def noise_shape(rate_filter: RateFilter, length: int) -> Reals:
    """The noise's amplitude in each bin of an FFT."""
    coarse = np.linspace(-0.5, 0.5, 513)
    power = np.interp(np.fft.fftfreq(length), coarse, rate_filter.noise_power(coarse))
    shape: Reals = np.sqrt(power).astype(np.float32)
    return shape


@functools.lru_cache(maxsize=16)
def link_taps(sending: RateFilter, receiving: RateFilter) -> Reals:
    """Symmetric taps, centred on the middle one, that do to the band what the two filters do."""
    if not (sending.taps or receiving.taps):
        return np.ones(1)
    waves = np.cos(2 * np.pi * _FITTED_BAND[:, None] * _FITTED_LAGS)
    wanted = sending.gain(_FITTED_BAND) * receiving.gain(_FITTED_BAND)
    taps: Reals = np.linalg.lstsq(waves, wanted, rcond=None)[0]
    return taps

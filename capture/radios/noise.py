"""What a radio receives while nobody on the bench sends: its noise, its spurs and its DC offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from ...waveform.air_format import DATA_TONES, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from .streams import Window

_SEGMENT = 256  # short enough to fit between a busy band's packets, and long enough to tell spurs apart
_BINS_A_TONE = _SEGMENT // FFT_SIZE
_TAPER = np.kaiser(_SEGMENT, 10).astype(np.float32)  # its sidelobes are 74 dB down
_TAPER /= np.linalg.norm(_TAPER)
_LONGEST = 1 << 15  # samples taken from a window
_BUSY = 1.3  # times the quiet segments' power: 3.5 of their standard deviations
_FLOOR_BINS = 33
_TINY = 1e-30


@dataclass(frozen=True)
class Spur:
    """A steady line. `tone` is its place in subcarrier spacings; `level_db` is against one tone's noise."""

    antenna: int
    tone: float
    level_db: float


@dataclass(frozen=True, eq=False)
class Noise:
    """by_tone: (antennas, 48), the variance on each data tone. dc_offset: (antennas,). Full scale is 1."""

    by_tone: Reals
    dc_offset: Samples
    spurs: tuple[Spur, ...]

    @property
    def variance(self) -> Reals:
        """N0, shape (antennas,): the mean over the data tones."""
        return np.asarray(self.by_tone.mean(axis=1))


def measure_noise(windows: Sequence[Window]) -> Noise:
    """The floor between the spurs, in the moments between other people's bursts."""
    samples = np.stack([window.samples()[:, :_LONGEST] for window in windows], axis=1)
    means = samples.mean(axis=2, keepdims=True)
    floors, spurs = [], []
    for antenna, rows in enumerate(samples - means):
        floor, lines = _split_lines(*_quiet_spectrum(rows))
        floors.append(scipy.ndimage.uniform_filter1d(floor, _BINS_A_TONE + 1, mode="wrap"))
        spurs += [Spur(antenna, *line) for line in lines if abs(line[0]) > 0.5]  # DC is no spur
    dc_offset = np.median(means.real, axis=(1, 2)) + 1j * np.median(means.imag, axis=(1, 2))
    return Noise(np.array(floors)[:, _BINS_A_TONE * DATA_TONES], dc_offset, tuple(spurs))


def _quiet_spectrum(rows: Samples) -> tuple[Reals, int]:
    """The mean spectrum of the segments that no burst touches, in FFT bin order, and their number."""
    segments = sliding_window_view(rows, _SEGMENT, axis=1)[:, :: _SEGMENT // 2] * _TAPER
    powers = np.abs(scipy.fft.fft(segments.reshape(-1, _SEGMENT))) ** 2
    # Each bin counts against its own usual power, so that a strong spur cannot hide a weak burst.
    usual = np.quantile(powers, 0.25, axis=0)
    usual = np.maximum(usual, scipy.ndimage.median_filter(usual, 9, mode="wrap"))
    loudness = (powers / (usual + _TINY)).mean(axis=1)
    quiet = loudness <= np.quantile(loudness, 0.1)
    for _ in range(3):
        quiet = loudness <= _BUSY * loudness[quiet].mean()
    return powers[quiet].mean(axis=0, dtype=float), int(quiet.sum())


def _split_lines(spectrum: Reals, segments: int) -> tuple[Reals, list[tuple[float, float]]]:
    """The spectrum with its lines bridged over, and each line's tone and level."""
    bins, threshold = np.arange(_SEGMENT), max(1.5, 1 + 6 / segments**0.5)
    floor = spectrum
    for _ in range(2):  # the second time, the lines no longer lift the median
        peaks = spectrum > threshold * scipy.ndimage.median_filter(floor, _FLOOR_BINS, mode="wrap") + _TINY
        covered = scipy.ndimage.maximum_filter1d(peaks, 5, mode="wrap") & ~peaks.all()
        floor = np.interp(bins, bins[~covered], spectrum[~covered], period=_SEGMENT)
    excess = scipy.fft.fftshift(np.maximum(spectrum - floor, 0))
    lines = []
    for (span,) in scipy.ndimage.find_objects(scipy.ndimage.label(scipy.fft.fftshift(covered))[0]):
        if power := excess[span].sum():
            centre = excess[span] @ bins[span] / power - _SEGMENT // 2
            level = power / (_BINS_A_TONE * floor[round(centre)] + _TINY)
            lines.append((round(float(centre) / _BINS_A_TONE, 2), round(float(10 * np.log10(level)), 1)))
    return floor, lines

"""Find spectral lines that are not pilots, and subtract them: foreign tones, carrier leak and drifting DC."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ..air_format import FFT_SIZE, MAX_USERS, AirFormat
from ..arrays import Bools, Samples
from ..channel.signals import tone
from .line_fit import exact_frequency, fit_line
from .preambles import MAX_CFO, TINY, mean_power, summed_power

_SEGMENT, _MOST_SEGMENTS = 2048, 4
_GROUP = 32  # bins that share a floor
_PILOT_REACH = MAX_CFO + 0.8  # a pilot is a comb of lines 0.8 spacings apart
_ABOVE_PILOTS = 4.0  # near a pilot, a line must have this many times the power of the strongest data tone
_MOST_LINES = 10
_NEIGHBOURS = 2
_COMB = 16  # so many lines at once come from a payload that is not random
_DRIFT_REACH = 0.02


@dataclass(frozen=True)
class Tone:
    """frequency: in subcarrier spacings. power: per sample, the mean over the window and the antennas.

    >>> Tone(frequency=-0.2, power=8.0).kind
    'leak'
    """

    frequency: float
    power: float

    @property
    def kind(self) -> Literal["drift", "leak", "tone"]:
        """Going by the frequency: DC that drifts, what may be a user's carrier, or anything else."""
        size = abs(self.frequency)
        return "drift" if size < _DRIFT_REACH else "leak" if size < MAX_CFO + 0.1 else "tone"


def remove_tones(samples: Samples, ignored: Bools | None = None) -> tuple[Samples, tuple[Tone, ...]]:
    """(antennas, n) without their lines, and the lines, strongest first. With none, `samples` itself.

    The samples are free of constant DC. Those marked in `ignored`, such as bursts, give no evidence.
    """
    cleaned, tones = samples, dict[float, float]()
    for antenna, rough in _strongest_lines(samples, None if ignored is None else ~ignored).items():
        usable = ~ignored[antenna] if ignored is not None and ignored[antenna].any() else None
        for frequency, line in _fit_lines(samples[antenna], usable, rough).items():
            cleaned = samples.copy() if cleaned is samples else cleaned
            cleaned[antenna] -= line
            spacings = (frequency * FFT_SIZE + FFT_SIZE / 2) % FFT_SIZE - FFT_SIZE / 2
            same = next((known for known in tones if abs(known - spacings) < _DRIFT_REACH), spacings)
            tones[same] = tones.get(same, 0) + mean_power(line) / len(samples)
    return cleaned, tuple(Tone(*each) for each in sorted(tones.items(), key=lambda each: -each[1]))


def _fit_lines(samples: Samples, usable: Bools | None, rough: float | None) -> dict[float, Samples]:
    """Each line by its frequency in cycles a sample. A strong one hides others, so they come one by one."""
    lines: dict[float, Samples] = {}
    shifts: dict[float, Samples] = {}
    rest = samples.copy()
    while len(lines) < _MOST_LINES and rough is not None:
        frequency = exact_frequency(rest, usable, rough, max(1 / _SEGMENT, 4 / len(samples)))
        if any(abs(frequency - known) * len(samples) < 1 for known in lines):
            break
        # Its neighbours were fitted with this one still in the way.
        near = sorted(lines, key=lambda known: abs(known - frequency))[:_NEIGHBOURS]
        shifts[frequency] = tone(-frequency, len(samples))
        for each in [frequency, *near, frequency] if near else [frequency]:
            if each in lines:
                rest += lines[each]
            lines[each] = fit_line(rest, usable, shifts[each])
            rest -= lines[each]
        rough = _strongest_lines(rest[None], None if usable is None else usable[None]).get(0)
    return lines


@lru_cache(maxsize=4)
def near_pilots(length: int) -> Bools:
    """The bins of an FFT in which any format's pilots may lie."""
    pilots = AirFormat(MAX_USERS, 16).pilot_tones.ravel()
    distance = np.abs(np.fft.fftfreq(length, 1 / FFT_SIZE)[:, None] - pilots).min(axis=1)
    return np.asarray(distance < _PILOT_REACH + 2 * FFT_SIZE / length)


@lru_cache(maxsize=4)
def _taper(length: int) -> Samples:
    return np.hanning(length).astype(np.complex64)


def _strongest_lines(rows: Samples, usable: Bools | None) -> dict[int, float]:
    """The rough frequency of the strongest line, by the number of each row that has one.

    A steady line shows in a few segments, which cost far less than the whole.
    """
    samples = rows.shape[1]
    length = min(_SEGMENT, 1 << max(samples // 2, 1).bit_length() - 1)
    if length < 8 * _GROUP:
        return {}
    count = min(_MOST_SEGMENTS, samples // length)
    segments = np.empty((count, len(rows), length), np.complex64)
    for index in range(count):
        first = index * (samples - length) // (count - 1)
        np.multiply(rows[:, first : first + length], _taper(length), out=segments[index])
        if usable is not None:
            segments[index] *= usable[:, first : first + length]
    spectra = summed_power(
        np.asarray(np.fft.fft(segments, norm="forward"), np.complex64).reshape(count, -1)
    ).reshape(-1, length)

    groups = np.sort(spectra.reshape(len(rows), -1, _GROUP))
    medians = groups[..., _GROUP // 2]
    around = np.concatenate([medians[:, -1:], medians, medians[:, :1]], axis=1)
    highest = medians.max(axis=1, keepdims=True)
    # Rounding leaves lines of its own in a window without noise.
    floor = np.maximum(np.maximum(around[:, :-2], around[:, 2:]), np.maximum(medians, 1e-6 * highest))
    by_chance = (5 + 32 / count) * floor + TINY
    if not np.count_nonzero(groups[..., -1] > by_chance):
        return {}
    data_tone = highest * length / (1.5 * FFT_SIZE)  # as a line; the taper is 1.5 bins wide
    stands_out = spectra > np.maximum(
        by_chance.repeat(_GROUP, axis=1), _ABOVE_PILOTS * data_tone * near_pilots(length)
    )
    lines = {}
    for row in stands_out.any(axis=1).nonzero()[0].tolist():
        spectrum = spectra[row]
        is_peak = (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
        (peaks,) = (is_peak & stands_out[row]).nonzero()
        peaks = peaks[np.argsort(-spectrum[peaks])]
        if len(peaks) and (len(peaks) < _COMB or spectrum[peaks[0]] >= 30 * spectrum[peaks[_COMB - 1]]):
            lines[row] = float(np.fft.fftfreq(length)[peaks[0]])
    return lines

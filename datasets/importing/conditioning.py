"""Bring a recording to the air format's sample rate and centre."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.channel.model import tone
from ...waveform.errors import SettingsError
from ...waveform.search.scan import read_centred
from .readers.sources import BLOCK, Recording, Source, Workspace

MAX_DECIMATION = 1000
MAX_INTERPOLATION = 2
_LARGEST_TERM = 20_000
# Flat out to tone 30.5, the last pilot with the most CFO, and 60 dB down where that tone's alias lies.
_HALF_WIDTH, _KAISER_BETA = 40, 5.65


def resampling_ratio(rate: float, air_rate: float | None) -> Fraction:
    """Stored samples per source sample."""
    if air_rate is None:
        return Fraction(1)
    if not 1 / MAX_DECIMATION <= air_rate / rate <= MAX_INTERPOLATION:
        raise SettingsError(
            f"--air-rate {air_rate:g} is out of reach of a recording at {rate:g} samples a second: it can be "
            f"1/{MAX_DECIMATION} to {MAX_INTERPOLATION} times that. Both are in Hz, such as 4e6."
        )
    return Fraction(air_rate / rate).limit_denominator(_LARGEST_TERM)


def conditioned(
    recording: Recording, ratio: Fraction, shift: float, offset: float, workspace: Workspace
) -> Recording:
    """Move the spectrum up by `shift` Hz and down by `offset` spacings, then resample into a scratch file."""
    if ratio == 1 and not shift and not offset:
        return recording
    converter = _Converter(
        ratio, (shift / recording.sample_rate if shift else 0.0) - offset * ratio / FFT_SIZE
    )
    rows = map(recording.row, range(recording.rows)) if recording.window_length else [recording.source]
    channels = recording.source.channels
    length = math.ceil((recording.window_length or len(recording.source)) * ratio)
    blocks = (
        np.stack([converter.convert(row.channel(each), first) for each in range(channels)], axis=1)[
            : length - first
        ]
        for row in rows
        for first in range(0, length, converter.step)
    )
    return replace(
        recording,
        source=workspace.spooled(
            (block.astype("<c8").view("<f4") for block in blocks), np.dtype("<f4"), channels
        ),
        window_length=recording.window_length and length,
        sample_rate=recording.sample_rate if ratio == 1 else float(Fraction(recording.sample_rate) * ratio),
        centre_frequency=recording.centre_frequency - shift,
        reread=None,
    )


class _Converter:
    def __init__(self, ratio: Fraction, cycles_per_sample: float):
        import scipy.signal

        self._up, self._down, self._cycles = ratio.numerator, ratio.denominator, cycles_per_sample
        longer = max(self._up, self._down)
        self._taps = np.ones(1)
        if ratio != 1:
            self._taps = scipy.signal.firwin(
                2 * _HALF_WIDTH * longer + 1, 1 / longer, window=("kaiser", _KAISER_BETA)
            )
        # Blocks begin on whole periods of the ratio, so that they join without a seam.
        self._guard = -(-_HALF_WIDTH * longer // (self._up * self._down))
        self._periods = -(-BLOCK // longer)
        self.step = self._periods * self._up

    def convert(self, source: Source, first: int) -> Samples:
        """`step` output samples from `first`, a multiple of it."""
        import scipy.signal

        begin = (first // self._up - self._guard) * self._down
        end = begin + (self._periods + 2 * self._guard) * self._down
        inside = source[max(begin, 0) : end]
        before = max(-begin, 0)
        with np.errstate(all="ignore"):
            if self._cycles:
                # The receiver's DC would become a tone among the subcarriers.
                centred = read_centred(inside, 0, len(inside))
                inside = np.where(np.isfinite(inside), centred, inside) * tone(self._cycles, len(inside))
                inside *= np.exp(2j * np.pi * (self._cycles * (begin + before) % 1))
            samples = np.pad(inside * np.float32(source.scale), (before, self._guard * self._down))
            taps = self._taps.astype(np.float32)
            output: Samples = scipy.signal.resample_poly(samples, self._up, self._down, window=taps)
        return output[self._guard * self._up :][: self.step]

"""The preamble's matched filter: how much of a preamble begins at each position, at each CFO."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..air_format import FFT_SIZE, SLOT_LENGTH
from ..arrays import Reals, Samples
from ..compiled.compiling import kernel
from ..compiled.lane_math import scalar_power
from .preambles import ECHO_TAPS, cfo_grid, preamble_waveform

ECHO_SAMPLES = SLOT_LENGTH + ECHO_TAPS - 1  # lie behind each position


class Echoes(NamedTuple):
    """taps: (CFOs, positions and more), the correlation c with a preamble that begins at each position.

    energy: (CFOs, positions), Σ_l |c(n + l)|² over ECHO_TAPS lags. White noise of variance N gives
    ECHO_TAPS·N on average. best: its largest value over the CFOs.
    slot_power: the mean power of the samples behind each position. sample_power: that of each sample.
    """

    taps: Samples
    energy: Reals
    best: Reals
    slot_power: Reals
    sample_power: Reals


def find_echoes(samples: Samples, users: int, cfo_span: int) -> Echoes:
    """`samples` are contiguous complex64."""
    length, positions = scipy.fft.next_fast_len(len(samples), real=True), len(samples) - ECHO_SAMPLES + 1
    bank = _filter_bank(users, length, cfo_span)
    taps = scipy.fft.ifft(bank * scipy.fft.fft(samples, length), overwrite_x=True)
    energy, best = np.empty((len(bank), positions), np.float32), np.zeros(positions, np.float32)
    echoes = Echoes(taps, energy, best, np.empty(positions), np.empty(len(samples), np.float32))
    _sum_powers(samples, *echoes)
    return echoes


@lru_cache(maxsize=32)
def _filter_bank(users: int, length: int, cfo_span: int) -> Samples:
    ramps = np.exp(2j * np.pi * cfo_grid(cfo_span)[:, None] * np.arange(SLOT_LENGTH) / FFT_SIZE)
    bank: Samples = scipy.fft.fft(preamble_waveform(users) * ramps, length).conj().astype(np.complex64)
    return bank


@kernel
def _sum_powers(
    samples: Samples, taps: Samples, energy: Reals, best: Reals, slot_power: Reals, powers: Reals
) -> None:
    for cfo in range(len(taps)):
        for n in range(len(powers)):
            powers[n] = scalar_power(taps[cfo, n])
        for n in range(len(best)):
            energy[cfo, n] = echo = (powers[n] + powers[n + 1]) + (powers[n + 2] + powers[n + 3])
            best[n] = max(best[n], echo)
    running = 0.0
    for n in range(len(samples)):
        powers[n] = scalar_power(samples[n])
        running += powers[n]
        position = n + 1 - ECHO_SAMPLES
        if position >= 0:
            slot_power[position] = max(running, 0.0) * (1 / ECHO_SAMPLES)
            running -= powers[position]

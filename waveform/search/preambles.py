"""The preamble's matched filter, and the likelihood that a slot holds a preamble."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from ..air_format import DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from ..modulator import ofdm_modulate, preamble_symbols

CFO_GRID = (np.arange(6) - 2.5) / 6  # the worst mismatch costs 0.6 dB
BEST_CFO_SHARE = 1 / 4  # turns the odds at the best CFO into about their mean over all
ECHO_TAPS = 4  # a user's energy is sought in this many adjacent taps
ARRIVAL_SPREAD = 10  # and the users' first taps within this many samples
_ARRIVAL_PRIOR = np.full(ARRIVAL_SPREAD, 1 / ARRIVAL_SPREAD)
ABSENCE = 0.05  # the prior odds that a user does not send
TYPICAL_SLOT_SNR = 16.0  # a preamble's energy over the noise variance, where finding frames gets hard
PAYLOAD_SHARE = (len(DATA_TONES) + 2) / FFT_SIZE  # a user's power per unit of channel energy
TINY = float(np.finfo(np.float32).tiny)
_LARGEST_EXPONENT = 690.0


@lru_cache(maxsize=8)
def preamble_waveform(users: int) -> Samples:
    """One slot's 160 samples, with unit energy."""
    waveform = ofdm_modulate(preamble_symbols(AirFormat(users, 16)))
    unit: Samples = waveform / np.linalg.norm(waveform)
    return unit


@lru_cache(maxsize=32)
def _filter_bank(users: int, length: int) -> Samples:
    ramps = np.exp(2j * np.pi * CFO_GRID[:, None] * np.arange(SLOT_LENGTH) / FFT_SIZE)
    bank: Samples = scipy.fft.fft(preamble_waveform(users) * ramps, length).conj().astype(np.complex64)
    return bank


def power(samples: Samples) -> Reals:
    squared: Reals = np.abs(samples)
    squared *= squared
    return squared


def mean_power(samples: Samples) -> float:
    return float(np.vdot(samples, samples).real) / max(len(samples), 1)


def _moving_sum(values: Reals, width: int) -> Reals:
    """Sums of `width` neighbours along the last axis, free of a running sum's cancellation."""
    count = values.shape[-1] - width + 1
    total = values[..., :count].copy()
    for lag in range(1, width):
        total += values[..., lag : lag + count]
    return total


def echo_energy(samples: Samples, users: int) -> Reals:
    """Σ_l |c(n + l)|² over ECHO_TAPS lags of the matched filter c, shape (CFOs, positions n).

    White noise of variance N gives ECHO_TAPS·N on average.
    """
    length = scipy.fft.next_fast_len(len(samples), real=True)
    spectra = _filter_bank(users, length) * scipy.fft.fft(samples, length)
    matched = scipy.fft.ifft(spectra, overwrite_x=True)[:, : len(samples) - SLOT_LENGTH + 1]
    return _moving_sum(power(matched), ECHO_TAPS)


def slot_power(sample_power: Reals) -> Reals:
    """The mean power of the samples behind each position of `echo_energy`."""
    width = SLOT_LENGTH + ECHO_TAPS - 1
    total = np.zeros(len(sample_power) + 1)
    sample_power.cumsum(dtype=np.float64, out=total[1:])
    return (total[width:] - total[:-width]) / width


def preamble_odds(echo_snr: Reals, expected_snr: float) -> Reals:
    """p(slot | preamble) / p(slot | noise) for equal Rayleigh taps of `expected_snr` in all.

    echo_snr is `echo_energy` over the noise variance. Each tap of mean SNR s contributes
    exp(|c|²/N · s/(1 + s)) / (1 + s).
    """
    tap_snr = expected_snr / ECHO_TAPS
    exponent = np.multiply(echo_snr, tap_snr / (1 + tap_snr), dtype=np.float64)
    exponent -= ECHO_TAPS * math.log1p(tap_snr)
    odds: Reals = np.exp(np.minimum(exponent, _LARGEST_EXPONENT, out=exponent), out=exponent)
    return odds


def any_arrival(odds: Reals) -> Reals:
    """The odds for a slot that begins at each position, averaged over the user's delay."""
    return np.correlate(odds, _ARRIVAL_PRIOR)


def over_slots(values: Reals, users: int, count: int) -> Reals:
    """Σ_u values[t + 160u] for the first `count` starts t."""
    total = values[:count].copy()
    for user in range(1, users):
        total += values[user * SLOT_LENGTH : user * SLOT_LENGTH + count]
    return total

"""The preamble's matched filter, and the likelihood that a slot holds a preamble."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy.fft

from ..air_format import DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from ..modulator import ofdm_modulate, preamble_symbols

MAX_CFO = 1.5
WIDE_CFO_SPAN, FAR_CFO_SPAN = 3, 17  # in subcarrier spacings; the usual span is 1
BEST_CFO_SHARE = 1 / 4  # turns the odds at the best CFO into about their mean over a span of 1
ECHO_TAPS = 4  # a user's energy is sought in this many adjacent taps, a power of 2
ARRIVAL_SPREAD = 10  # and the users' first taps within this many samples
_ARRIVAL_PRIOR = np.full(ARRIVAL_SPREAD, 1 / ARRIVAL_SPREAD)
ABSENCE = 0.05  # the prior odds that a user does not send
TYPICAL_SLOT_SNR = 16.0  # a preamble's energy over the noise variance, where finding frames gets hard
PAYLOAD_SHARE = (len(DATA_TONES) + 2) / FFT_SIZE  # a user's power per unit of channel energy
TINY = float(np.finfo(np.float32).tiny)
_LARGEST_EXPONENT = 690.0
_CORRELATED_SAMPLES = 4096


@lru_cache(maxsize=4)
def cfo_grid(span: int) -> Reals:
    """The CFOs that are tried, over so many subcarrier spacings. The worst mismatch costs 0.6 dB."""
    return (np.arange(6 * span) - (6 * span - 1) / 2) / 6


@lru_cache(maxsize=8)
def preamble_waveform(users: int) -> Samples:
    """One slot's 160 samples, with unit energy."""
    waveform = ofdm_modulate(preamble_symbols(AirFormat(users, 16)))
    unit: Samples = waveform / np.linalg.norm(waveform)
    return unit


@lru_cache(maxsize=32)
def _filter_bank(users: int, length: int, cfo_span: int) -> Samples:
    ramps = np.exp(2j * np.pi * cfo_grid(cfo_span)[:, None] * np.arange(SLOT_LENGTH) / FFT_SIZE)
    bank: Samples = scipy.fft.fft(preamble_waveform(users) * ramps, length).conj().astype(np.complex64)
    return bank


def power(samples: Samples) -> Reals:
    squared: Reals = np.abs(samples)
    squared *= squared
    return squared


def mean_power(samples: Samples) -> float:
    return float(np.vdot(samples, samples).real) / max(len(samples), 1)


def matched_filter(samples: Samples, users: int, cfo_span: int) -> Samples:
    """The correlation with a preamble that begins at each position, shape (CFOs, positions)."""
    length = scipy.fft.next_fast_len(len(samples), real=True)
    spectra = _filter_bank(users, length, cfo_span) * scipy.fft.fft(samples, length)
    matched: Samples = scipy.fft.ifft(spectra, overwrite_x=True)[:, : len(samples) - SLOT_LENGTH + 1]
    return matched


def echo_energy(samples: Samples, users: int, cfo_span: int) -> Reals:
    """Σ_l |c(n + l)|² over ECHO_TAPS lags of the matched filter c, shape (CFOs, positions n).

    White noise of variance N gives ECHO_TAPS·N on average.
    """
    sums, width = power(matched_filter(samples, users, cfo_span)), 1
    while width < ECHO_TAPS:  # by doubling, which is free of a running sum's cancellation
        sums, width = sums[:, :-width] + sums[:, width:], 2 * width
    return sums


def slot_power(sample_power: Reals, width: int = SLOT_LENGTH + ECHO_TAPS - 1) -> Reals:
    """The mean power of the samples behind each position of `echo_energy`."""
    running = np.zeros(len(sample_power) + 1)
    sample_power.cumsum(dtype=np.float64, out=running[1:])
    return (running[width:] - running[:-width]) / width


def preamble_log_odds(echoes: Reals, noise: Reals | float, expected_snr: float, trust: float = 1.0) -> Reals:
    """trust · log p(slot | preamble) / p(slot | noise), for equal Rayleigh taps of `expected_snr` in all.

    Each tap c of `echo_energy`, of mean SNR s, contributes |c|²/N · s/(1 + s) - log(1 + s).
    """
    tap_snr = expected_snr / ECHO_TAPS
    log_odds: Reals = echoes * np.asarray(trust * tap_snr / (1 + tap_snr) / noise, echoes.dtype)
    log_odds -= trust * ECHO_TAPS * math.log1p(tap_snr)
    return log_odds


def as_odds(log_odds: Reals) -> Reals:
    odds: Reals = np.minimum(log_odds, _LARGEST_EXPONENT, dtype=np.float64)
    return np.exp(odds, out=odds)


def total(by_antenna: Iterable[Reals]) -> Reals:
    """The sum, which for one antenna costs nothing."""
    return reduce(operator.add, by_antenna)


def redundancy(antennas: Sequence[Samples], oversampling: float = 1.0) -> float:
    """The largest eigenvalue of the antennas' correlation: from 1, for independent ones, to their number.

    An interferer reaches them all. Summed log odds, once divided by this, are no likelier to be high by
    chance than one antenna's. Values run along the last axis, and the result is the largest over any other.
    """
    count = len(antennas)
    if count == 1:
        return 1.0
    step = antennas[0].shape[-1] // _CORRELATED_SAMPLES + 1
    rows = np.stack([each[..., ::step] for each in antennas], axis=-2, dtype=np.complex128)
    covariance = rows @ rows.conj().swapaxes(-1, -2)
    sizes = np.sqrt(covariance.diagonal(axis1=-1, axis2=-2).real) + TINY
    largest = np.linalg.eigvalsh(covariance / (sizes[..., None] * sizes[..., None, :])).max()
    by_chance = (1 + math.sqrt(count * oversampling / rows.shape[-1])) ** 2  # Marchenko and Pastur's edge
    return float(np.interp(largest, [min(by_chance, (count + 1) / 2), count], [1, count]))


def any_arrival(odds: Reals) -> Reals:
    """The odds for a slot that begins at each position, averaged over the user's delay."""
    return np.correlate(odds, _ARRIVAL_PRIOR)


def sum_over_slots(values: Reals, users: int, count: int) -> Reals:
    """Σ_u values[t + 160u] for the first `count` starts t."""
    return total(values[user * SLOT_LENGTH :][:count] for user in range(users))

"""The preamble, the CFOs that are tried, and the likelihood that a slot holds a preamble."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy  # its parts load on first use, which most runs are spared

from ..air_format import DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from ..modulator import preamble_symbols, with_prefixes

MAX_CFO = 1.5
WIDE_CFO_SPAN, FAR_CFO_SPAN = 3, 17  # in subcarrier spacings; the usual span is 1
BEST_CFO_SHARE = 1 / 4  # turns the odds at the best CFO into about their mean over a span of 1
ECHO_TAPS = 4  # a user's energy is sought in this many adjacent taps, which the kernels spell out
ARRIVAL_SPREAD = 10  # and the users' first taps within this many samples
_ARRIVAL_PRIOR = np.full(ARRIVAL_SPREAD, 1 / ARRIVAL_SPREAD)
ABSENCE = 0.05  # the prior odds that a user does not send
TYPICAL_SLOT_SNR = 16.0  # a preamble's energy over the noise variance, where finding frames gets hard
PAYLOAD_SHARE = (len(DATA_TONES) + 2) / FFT_SIZE  # a user's power per unit of channel energy
TINY = float(np.finfo(np.float32).tiny)
LARGEST_EXPONENT = 690.0  # of odds in double precision
_CORRELATED_SAMPLES = 4096


@lru_cache(maxsize=4)
def cfo_grid(span: int) -> Reals:
    """The CFOs that are tried, over so many subcarrier spacings. The worst mismatch costs 0.6 dB."""
    return (np.arange(6 * span) - (6 * span - 1) / 2) / 6


@lru_cache(maxsize=8)
def preamble_waveform(users: int) -> Samples:
    """One slot's 160 samples, with unit energy."""
    waveform = with_prefixes(np.fft.ifft(preamble_symbols(AirFormat(users, 16)))).astype(np.complex64)
    unit: Samples = waveform / np.linalg.norm(waveform)
    return unit


def power(samples: Samples) -> Reals:
    squared: Reals = np.abs(samples)
    squared *= squared
    return squared


def summed_power(rows: Samples) -> Reals:
    """Each column's, in contiguous complex64 rows."""
    parts = rows.view(np.float32)
    sums: Reals = np.einsum("ij,ij->j", parts, parts)
    return sums[::2] + sums[1::2]


def mean_power(samples: Samples) -> float:
    return float(np.vdot(samples, samples).real) / max(len(samples), 1)


def tap_terms(expected_snr: float, trust: float = 1.0) -> tuple[float, float]:
    """trust · log p(slot | preamble) / p(slot | noise) is gain · echoes / N - cost. These are the two.

    The taps are Rayleigh, equal, and have `expected_snr` in all. Each tap c, of mean SNR s, contributes
    |c|²/N · s/(1 + s) - log(1 + s).
    """
    tap_snr = expected_snr / ECHO_TAPS
    return trust * tap_snr / (1 + tap_snr), trust * ECHO_TAPS * math.log1p(tap_snr)


@lru_cache(maxsize=64)
def reached_by_chance(terms: float, chance: float) -> float:
    """What a sum of so many exponential values of mean 1 exceeds with this probability."""
    if terms > ECHO_TAPS or terms != int(terms):
        return float(scipy.special.gammainccinv(terms, chance))
    level = 0.0
    for _ in range(30):  # one antenna's cases have a short closed form
        level = math.log(sum(level**k / math.factorial(k) for k in range(int(terms))) / chance)
    return level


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

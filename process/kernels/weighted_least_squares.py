"""The joint receiver's passes over a frame, in which each subcarrier of each block has its own variance.

With extrinsic symbol means m, R = e^{jθ} H m + error, and the error's variance is
noise[k] + interference[m, k] + |H|²(1 - m²). Its inverse is the weight w.
"""

import math

import numpy as np

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from .chips import DATA_BINS
from .compiling import inline, kernel
from .lane_math import complex_total, power
from .lanes import LANES, Lanes, broadcast, conj, load, pair, stack_array, store, total
from .tiles import Floats, clear, scratch_tile

_IS_DATA = np.isin(np.arange(FFT_SIZE), DATA_BINS).astype(np.float32)
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32).reshape(1, LANES)
_REACH = 2  # neighbours on each side that get their own share of a tone's leakage; the rest is spread evenly
_scratch_shares = stack_array(np.float32, 2 * _REACH + 1)
_scratch_tones = stack_array(np.float32, FFT_SIZE)
_scratch_padded = stack_array(np.float32, FFT_SIZE + 2 * _REACH, LANES)


@inline
def _data_powers(response: Samples, powers: Floats) -> None:
    for k in range(FFT_SIZE):
        powers[k] = (response[k].real ** 2 + response[k].imag ** 2) * _IS_DATA[k]


@inline
def _doubt(mean: Lanes, payload: Lanes, tone_power: float) -> Lanes:
    return (payload - payload * mean * mean) * tone_power


@kernel
def add_interference(
    symbols: Floats, response: Samples, is_payload: Floats, cfo_difference: float, interference: Floats
) -> None:
    """Add the variance that another user leaves after cancellation, spread by the ICI kernel sinc²."""
    shares, powers, doubts = _scratch_shares(), _scratch_tones(), _scratch_padded()
    _data_powers(response, powers)
    rest = 1.0
    for index in range(len(shares)):
        angle = math.pi * (index - _REACH + cfo_difference)
        shares[index] = (math.sin(angle) / angle) ** 2 if angle else 1.0
        rest -= shares[index]
    for tile in range(len(symbols)):
        payload, everywhere = load(is_payload, tile), broadcast(0.0)
        for k in range(FFT_SIZE):
            doubt = _doubt(load(symbols, tile, k), payload, powers[k])
            store(doubt, doubts, k + _REACH)
            everywhere += doubt
        for k in range(_REACH):
            store(load(doubts, FFT_SIZE + k), doubts, k)
            store(load(doubts, _REACH + k), doubts, FFT_SIZE + _REACH + k)
        everywhere *= max(rest, 0.0) / FFT_SIZE
        for k in range(FFT_SIZE):
            value = load(interference, tile, k) + everywhere
            for index in range(len(shares)):
                value += load(doubts, k + index) * shares[index]
            store(value, interference, tile, k)


@kernel
def phase_evidence(
    spectrum: Floats,
    symbols: Floats,
    response: Samples,
    is_payload: Floats,
    noise: Floats,
    interference: Floats,
    weighted_symbols: Floats,
    evidence: Floats,
) -> None:
    """evidence[m] = 2 Σ_k w·m·conj(H)·R, so that log p(θ_m) = Re(evidence · e^{-jθ_m}). Also stores w·m."""
    powers = _scratch_tones()
    _data_powers(response, powers)
    for tile in range(len(spectrum)):
        payload, value = load(is_payload, tile), pair(0.0, 0.0)
        for k in range(FFT_SIZE):
            mean = load(symbols, tile, k)
            weighted = mean / (load(interference, tile, k) + noise[k] + _doubt(mean, payload, powers[k]))
            store(weighted, weighted_symbols, tile, k)
            value += load(spectrum, tile, k) * np.conj(response[k]) * weighted
        store(value * 2.0, evidence, tile)


@kernel
def tone_evidence(
    spectrum: Floats,
    symbols: Floats,
    weighted_symbols: Floats,
    phasors: Floats,
    sums: Samples,
    weights: Reals,
) -> None:
    """sums[p, k] = Σ_m t^p·w·m·R·e^{-jθ} for p = 0, 1, and weights[p, k] = Σ_m t^p·w·m² for p = 0, 1, 2.

    t counts blocks from the frame's middle.
    """
    plain, timed, low_weights, high_weights = scratch_tile(), scratch_tile(), scratch_tile(), scratch_tile()
    clear(plain)
    clear(timed)
    clear(low_weights)
    clear(high_weights)
    for tile in range(len(spectrum)):
        unturn = conj(load(phasors, tile))
        time = load(_LANE_NUMBERS, 0) + LANES * (tile - len(spectrum) / 2)
        for k in range(FFT_SIZE):
            weighted = load(weighted_symbols, tile, k)
            value, weight = load(spectrum, tile, k) * unturn * weighted, weighted * load(symbols, tile, k)
            store(load(plain, k) + value, plain, k)
            store(load(timed, k) + value * time, timed, k)
            store(load(low_weights, k) + pair(weight, weight * time), low_weights, k)
            store(load(high_weights, k, 0) + weight * (time * time), high_weights, k, 0)
    for k in range(FFT_SIZE):
        sums[0, k], sums[1, k] = complex_total(load(plain, k)), complex_total(load(timed, k))
        weights[0, k], weights[1, k] = total(load(low_weights, k, 0)), total(load(low_weights, k, 1))
        weights[2, k] = total(load(high_weights, k, 0))


@kernel
def learn_noise(
    spectrum: Floats,
    symbols: Floats,
    response: Samples,
    phasors: Floats,
    is_payload: Floats,
    interference: Floats,
    floor: float,
    noise: Floats,
) -> None:
    """noise[k] = the mean power in the payload that neither the symbols nor the tracked variances explain."""
    powers, sums = _scratch_tones(), _scratch_padded()
    _data_powers(response, powers)
    for k in range(FFT_SIZE):
        store(broadcast(0.0), sums, k)
    blocks = 0.0
    for tile in range(len(spectrum)):
        payload, phasor = load(is_payload, tile), load(phasors, tile)
        blocks += total(payload)
        for k in range(FFT_SIZE):
            mean = load(symbols, tile, k)
            error = power(load(spectrum, tile, k) - phasor * response[k] * mean) - load(interference, tile, k)
            store(load(sums, k) + error * payload - _doubt(mean, payload, powers[k]), sums, k)
    pooled = 0.0
    for k in range(FFT_SIZE):
        noise[k] = total(load(sums, k)) / blocks
        pooled += noise[k] * _IS_DATA[k] / len(DATA_BINS)
    # A tone's own figure counts in full only in a long frame, and is not believed far below the others'.
    trust, pooled = blocks / (blocks + 100), max(pooled, floor)
    for k in range(FFT_SIZE):
        noise[k] = max(pooled + trust * (noise[k] - pooled), pooled / 2)


@kernel
def drift_step(
    sums: Samples, weights: Reals, response: Samples, drift: float, prior_deviation: float
) -> float:
    """A Newton step on the clock drift from `tone_evidence`'s moments, with a zero-mean Gaussian prior.

    Drift turns tone k by an angle proportional to k·t. The part that is common to all tones belongs to the
    phase track, and the part that is constant in time to the channel, so both are projected out.
    """
    information = first_moment = second_moment = turning = weighted_turning = 0.0
    for k in range(FFT_SIZE):
        if weights[0, k] > 0:
            mean_time = weights[1, k] / weights[0, k]
            tone_information = 2 * abs(response[k]) ** 2 * (weights[2, k] - weights[1, k] * mean_time)
            tone_turning = 2 * (np.conj(response[k]) * (sums[1, k] - sums[0, k] * mean_time)).imag
            information += tone_information
            first_moment += tone_information * BIN_TONES[k]
            second_moment += tone_information * BIN_TONES[k] ** 2
            turning += tone_turning
            weighted_turning += tone_turning * BIN_TONES[k]
    if not information > 0:
        return 0.0
    radians = 2 * math.pi * BLOCK_LENGTH / FFT_SIZE
    slope = radians * (weighted_turning - turning * first_moment / information) - drift / prior_deviation**2
    curvature = radians**2 * (second_moment - first_moment**2 / information) + 1 / prior_deviation**2
    step = float(slope / curvature)
    # A drift within two standard errors of zero is not worth its rotation in every transform.
    return step if (drift + step) ** 2 * curvature > 4 else -drift

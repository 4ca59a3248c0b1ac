"""What the other users leave uncancelled, and combining the antennas under it.

On one tone of one block, the antennas see R = e^{jθ} H X + error, whose covariance is

    C = diag(noise) + Σ_v powers[v] · directions[v]

over the sources v. `interference` holds the diagonal of that sum, as (antennas, tiles, 64, 16).
Both combiners write matched = 2·unit·e^{-jθ} H^H C⁻¹ R and, unless `gains` is empty,
gains = unit²·H^H C⁻¹ H.
"""

import math

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import power, scalar_power
from ...waveform.compiled.lanes import (
    LANES,
    broadcast,
    conj,
    load,
    maximum,
    narrowed,
    pair,
    real,
    sqrt,
    stack_array,
    store,
)
from .chips import DATA_BINS, IS_DATA
from .tiles import Floats, scratch_tile

_REACH = 2  # neighbours on each side that get their own share of a tone's leakage; the rest is spread evenly
_scratch_shares = stack_array(np.float32, 2 * _REACH + 1)
_scratch_tones = stack_array(np.float32, FFT_SIZE)
_scratch_products = stack_array(np.complex64, FFT_SIZE)
_scratch_padded = stack_array(np.float32, FFT_SIZE + 2 * _REACH, LANES)
_scratch_matrix = stack_array(np.float32, MAX_ANTENNAS, MAX_ANTENNAS, 2, LANES)
_scratch_vector = stack_array(np.float32, MAX_ANTENNAS, 2, LANES)
_scratch_diagonal = stack_array(np.float32, MAX_ANTENNAS, LANES)


@inline
def _fill_shares(cfo_difference: float, shares: Floats) -> tuple[int, float]:
    """The ICI kernel sinc² about the nearest whole shift. Returns that, and what is left for every tone."""
    shift, rest = math.floor(cfo_difference + 0.5), 1.0
    for index in range(len(shares)):
        angle = math.pi * (index - _REACH + cfo_difference - shift)
        shares[index] = (math.sin(angle) / angle) ** 2 if angle else 1.0
        rest -= shares[index]
    return shift, max(rest, 0.0) / FFT_SIZE


@kernel
def find_directions(response: Samples, cfo_difference: float, directions: Samples) -> None:
    """directions[k] = the lower triangle of H H^H over the tones that leak into k, scaled to unit trace."""
    shares, products, traces = _scratch_shares(), _scratch_products(), _scratch_tones()
    shift, rest = _fill_shares(cfo_difference, shares)
    for k in range(FFT_SIZE):
        traces[k] = 1e-20
    for a in range(len(response)):
        for b in range(a + 1):
            everywhere = 0j
            for k in range(FFT_SIZE):
                products[k] = response[a, k] * np.conj(response[b, k]) * IS_DATA[k]
                everywhere += products[k]
            for k in range(FFT_SIZE):
                value = np.complex64(everywhere * rest)
                for index in range(len(shares)):
                    value += products[(k - shift + index - _REACH) & (FFT_SIZE - 1)] * shares[index]
                directions[k, a, b] = value
                if a == b:
                    traces[k] += value.real
    for k in range(FFT_SIZE):
        scale = 1 / traces[k]
        for a in range(len(response)):
            for b in range(a + 1):
                directions[k, a, b] *= scale


@kernel
def spread_variances(
    variances: Floats, response: Samples, cfo_difference: float, add: bool, powers: Floats
) -> None:
    """Write or add another user's |H|²·variance, summed over the antennas and spread by ICI."""
    shares, tone_powers, left = _scratch_shares(), _scratch_tones(), _scratch_padded()
    shift, rest = _fill_shares(cfo_difference, shares)
    for k in range(FFT_SIZE):
        tone_powers[k] = 0
        for antenna in range(len(response)):
            tone_powers[k] += scalar_power(response[antenna, k])
    for tile in range(len(powers)):
        everywhere = broadcast(0.0)
        for k in range(FFT_SIZE):
            value = load(variances, min(tile, len(variances) - 1), k) * tone_powers[k]
            store(value, left, ((k + shift) & (FFT_SIZE - 1)) + _REACH)
            everywhere += value
        for k in range(_REACH):
            store(load(left, FFT_SIZE + k), left, k)
            store(load(left, _REACH + k), left, FFT_SIZE + _REACH + k)
        everywhere *= rest
        for k in range(FFT_SIZE):
            value = load(powers, tile, k) + everywhere if add else everywhere
            for index in range(len(shares)):
                value += load(left, k + index) * shares[index]
            store(value, powers, tile, k)


@kernel
def sum_diagonals(powers: Floats, directions: Samples, interference: Floats) -> None:
    for tile in range(powers.shape[1]):
        for k in range(FFT_SIZE):
            for antenna in range(len(interference)):
                value = broadcast(0.0)
                for source in range(len(powers)):
                    value += load(powers, source, tile, k) * directions[source, k, antenna, antenna].real
                store(value, interference, antenna, tile, k)


@kernel
def maximum_ratio(
    spectrum: Floats,
    response: Samples,
    phasors: Floats,
    noise: Floats,
    interference: Floats,
    unit: np.float32,
    matched: Floats,
    gains: Floats,
) -> None:
    """Combine under the diagonal of C."""
    weights = scratch_tile()
    for antenna in range(len(spectrum)):
        for tile in range(len(matched)):
            if tile < interference.shape[1]:
                for k in DATA_BINS:
                    precision = 1.0 / (load(interference, antenna, tile, k) + noise[antenna, k])
                    store(precision * np.conj(response[antenna, k]), weights, k)
            unturn, seen, sums = (
                conj(load(phasors, tile)) * (2.0 * unit),
                spectrum[antenna, tile],
                matched[tile],
            )
            for k in DATA_BINS:
                value = load(seen, k) * unturn * load(weights, k)
                if antenna:
                    value += load(sums, k)
                store(narrowed(load(sums, k), value), sums, k)
            if len(gains):
                for k in DATA_BINS:
                    gain = real(load(weights, k) * response[antenna, k]) * (unit * unit)
                    store(gain + load(gains, tile, k) if antenna else gain, gains, tile, k)


@kernel
def lmmse(
    spectrum: Floats,
    response: Samples,
    phasors: Floats,
    noise: Floats,
    interference: Floats,
    unit: np.float32,
    matched: Floats,
    gains: Floats,
    powers: Floats,
    directions: Samples,
    burst_powers: Floats,
    burst_directions: Samples,
) -> None:
    """Combine under all of C, by whitening H and R with its Cholesky factor. The bursts may be empty."""
    lower, inverse_diagonal = _scratch_matrix(), _scratch_diagonal()
    white_response, white_received = _scratch_vector(), _scratch_vector()
    for tile in range(len(matched)):
        unturn = conj(load(phasors, tile)) * (2.0 * unit)
        for k in DATA_BINS:
            value, gain = pair(0.0, 0.0), broadcast(0.0)
            for a in range(len(spectrum)):
                remainder = load(interference, a, tile, k)
                channel, received = pair(0.0, 0.0) + response[a, k], load(spectrum, a, tile, k)
                for b in range(a):
                    entry = pair(0.0, 0.0)
                    for source in range(len(powers)):
                        entry += load(powers, source, tile, k) * directions[source, k, a, b]
                    if len(burst_powers):
                        entry += load(burst_powers, tile, k) * burst_directions[tile, k, a, b]
                    for earlier in range(b):
                        entry -= load(lower, a, earlier) * conj(load(lower, b, earlier))
                    entry *= load(inverse_diagonal, b)
                    store(entry, lower, a, b)
                    remainder -= power(entry)
                    channel -= entry * load(white_response, b)
                    received -= entry * load(white_received, b)
                scale = 1.0 / sqrt(maximum(remainder, 0.0) + noise[a, k])
                channel, received = channel * scale, received * scale
                store(scale, inverse_diagonal, a)
                store(channel, white_response, a)
                store(received, white_received, a)
                value += conj(channel) * received
                gain += power(channel)
            store(narrowed(load(matched, tile, k), value * unturn), matched, tile, k)
            if len(gains):
                store(gain * (unit * unit), gains, tile, k)

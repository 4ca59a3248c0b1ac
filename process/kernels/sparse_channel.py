"""A user's frequency response by sparse Bayesian learning over delay taps.

The model is H = F h + e. Tap l has variance tap_powers[l], and e is a ripple, independent from tone to tone,
which takes up what the taps cannot: filters, and delays between or beyond them. The antennas see the same
delays, and so share the taps' powers.
"""

from typing import Any

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import complex_total, lane_numbers, power, scalar_power
from ...waveform.compiled.lanes import (
    LANES,
    absolute,
    broadcast,
    conj,
    load,
    minimum,
    pair,
    stack_array,
    store,
    total,
    where_greater,
)
from .chips import DATA_BINS
from .tiles import Floats

DELAYS = np.arange(-4, 20)  # the prefix, and a margin for timing errors and fractional delays
TAPS = len(DELAYS)
_TONE_ROWS = FFT_SIZE // LANES


def _basis(delays: Reals) -> Floats:
    values = np.exp(2j * np.pi * np.outer(delays, np.arange(FFT_SIZE)) / FFT_SIZE)
    parts = np.stack([values.real, values.imag], axis=1).reshape(len(delays), 2, _TONE_ROWS, LANES)
    return np.ascontiguousarray(parts.swapaxes(1, 2), np.float32)


_TAP_BASIS, _LAG_BASIS = _basis(DELAYS * 1.0), _basis(np.arange(TAPS) * 1.0)
_ROW_VECTORS = TAPS // LANES + 1  # a row of the equations, and its right-hand side
_LOADING = 1e-6  # the lags are float32 sums, so their matrix is positive definite only to this precision
_scratch_matrix = stack_array(np.float32, TAPS, _ROW_VECTORS, 2, LANES)
_scratch_lags = stack_array(np.float32, 2, TAPS + _ROW_VECTORS * LANES)
_scratch_row = stack_array(np.float32, _ROW_VECTORS, LANES)
_scratch_taps = stack_array(np.complex64, TAPS)
_scratch_reals = stack_array(np.float64, TAPS)
_scratch_tones = stack_array(np.float32, _TONE_ROWS, 2, LANES)


@inline
def _to_delays(tones: Floats, basis: Floats, out: Samples) -> None:
    for tap in range(TAPS):
        value = pair(0.0, 0.0)
        for row in range(_TONE_ROWS):
            value += load(tones, row) * load(basis, tap, row)
        out[tap] = complex_total(value)


@inline
def _entry(matrix: Floats, row: int, column: int) -> np.complex64:
    vector, lane = np.uint64(column // LANES), np.uint64(column % LANES)
    return np.complex64(complex(matrix[row, vector, 0, lane], matrix[row, vector, 1, lane]))


@inline
def _fill_equations(lags: Samples, tap_powers: Reals, taps: Samples, matrix: Floats) -> None:
    mirrored = _scratch_lags()  # lag TAPS - 1 - n at n, so that each row is a stretch of it
    for n in range(mirrored.shape[1]):
        lag = lags[min(abs(TAPS - 1 - n), TAPS - 1)]
        mirrored[0, n], mirrored[1, n] = lag.real, lag.imag if n < TAPS else -lag.imag
    for row in range(TAPS):
        for vector in range(_ROW_VECTORS):
            first = TAPS - 1 - row + vector * LANES
            store(pair(load(mirrored[0, first:]), load(mirrored[1, first:])), matrix, row, vector)
        matrix[row, row // LANES, 0, row % LANES] += 1 / tap_powers[row] + _LOADING * lags[0].real
        matrix[row, -1, 0, TAPS % LANES], matrix[row, -1, 1, TAPS % LANES] = taps[row].real, taps[row].imag


@inline
def _solve(lags: Samples, tap_powers: Reals, taps: Samples, variances: Reals) -> None:
    """With A = Toeplitz(lags) + diag(1 / tap_powers): taps ← A⁻¹ taps, variances ← diag(A⁻¹).

    Elimination gives A = L D L^H, and leaves L⁻¹ in the places that it clears.
    """
    matrix, sums, inverse_pivots = _scratch_matrix(), _scratch_row(), _scratch_reals()
    _fill_equations(lags, tap_powers, taps, matrix)
    for vector in range(_ROW_VECTORS):
        store(broadcast(0.0), sums, vector)
    for row in range(TAPS):
        inverse_pivots[row] = 1 / max(_entry(matrix, row, row).real, _LOADING * lags[0].real)
        inverse = np.float32(inverse_pivots[row])
        for vector in range(_ROW_VECTORS):
            distance = lane_numbers() + (vector * LANES - row)
            off_diagonal = minimum(absolute(distance), 1.0)
            pivot_row = load(matrix, row, vector) * off_diagonal + (1.0 - off_diagonal)
            store(
                load(sums, vector) + where_greater(distance, 0.0, 0.0, power(pivot_row) * inverse),
                sums,
                vector,
            )
            pivot_row *= inverse
            for below in range(row + 1, TAPS):
                change = pivot_row * np.conj(_entry(matrix, row, below))
                store(load(matrix, below, vector) * off_diagonal - change, matrix, below, vector)
    for row in range(TAPS - 1, -1, -1):
        value = _entry(matrix, row, TAPS)
        for column in range(TAPS - 1, row, -1):
            value -= _entry(matrix, row, column) * taps[column]
        taps[row], variances[row] = value * inverse_pivots[row], sums[row // LANES, row % LANES]


@inline
def _finish(
    taps: Samples, sums: Samples, weights: Reals, ripple: float, freedom: float, response: Samples
) -> float:
    """One antenna's response from its taps. Returns the ripple's new variance."""
    fitted = _scratch_tones()
    energy = 0.0
    for row in range(_TONE_ROWS):
        value = pair(0.0, 0.0)
        for tap in range(TAPS):
            value += conj(load(_TAP_BASIS, tap, row)) * taps[tap]
        store(value, fitted, row)
        energy += total(power(value))
    excess = information = tones = 0.0
    for k in range(FFT_SIZE):
        row, lane = k // LANES, k % LANES
        fit = complex(fitted[row, 0, lane], fitted[row, 1, lane])
        damping = 1 / (1 + ripple * weights[k])
        pull = (sums[k] - fit * weights[k]) * damping
        response[k] = fit + pull * ripple
        excess += scalar_power(pull)
        precision: Any = np.float32(weights[k] * damping)
        information += precision
        tones += precision**2
    # One scoring step on the ripple's likelihood, less the share of the misfit that the taps have absorbed.
    expected = information * max(1 - freedom / 52, 0.1)
    return min(max(ripple + (excess - expected) / (tones + 1e-20), 0.0), 0.1 * energy / FFT_SIZE)


@inline
def _energy(response: Samples) -> float:
    energy = 0.0
    for a in range(len(response)):
        for k in DATA_BINS:
            energy += scalar_power(response[a, k])
    return energy


@kernel
def estimate_response(
    sums: Samples,
    weights: Reals,
    tap_powers: Reals,
    ripples: Reals,
    passes: int,
    inertia: float,
    response: Samples,
) -> None:
    """Weighted LMMSE from observations sums / weights of variance 1 / weights, each (antennas, 64).

    Each pass also updates `tap_powers` by MacKay's rule; zero passes leaves them alone. The last one updates
    each antenna's ripple. With `inertia`, the response's level keeps that share of its old one, in decibels.
    """
    observed, precision = _scratch_tones(), _scratch_tones()
    lags, taps, variances = _scratch_taps(), _scratch_taps(), _scratch_reals()
    energies, freedoms = _scratch_reals(), _scratch_reals()
    old_energy = _energy(response)
    for passes_left in range(max(passes, 1) - 1, -1, -1):
        information = 1e-12
        for tap in range(TAPS):
            energies[tap] = freedoms[tap] = 0
        for a in range(len(sums)):
            for k in range(FFT_SIZE):
                row, lane = k // LANES, k % LANES
                damping = 1 / (1 + ripples[a] * weights[a, k])
                observed[row, 0, lane] = sums[a, k].real * damping
                observed[row, 1, lane] = sums[a, k].imag * damping
                precision[row, 0, lane], precision[row, 1, lane] = weights[a, k] * damping, 0
            _to_delays(precision, _LAG_BASIS, lags)
            _to_delays(observed, _TAP_BASIS, taps)
            _solve(lags, tap_powers, taps, variances)
            information += lags[0].real
            freedom = 0.0
            for tap in range(TAPS):
                determined = max(1 - variances[tap] / tap_powers[tap], 1e-6)
                freedom += determined
                freedoms[tap] += determined
                energies[tap] += scalar_power(taps[tap])
            if not passes_left:
                ripples[a] = _finish(taps, sums[a], weights[a], ripples[a], freedom, response[a])
        if passes:
            for tap in range(TAPS):  # a tap never dies, so that later evidence can revive it
                tap_powers[tap] = max(energies[tap] / freedoms[tap], 0.1 / information)
    if inertia > 0 and old_energy > 0:
        scale = np.float32((old_energy / (_energy(response) + 1e-30)) ** (inertia / 2))
        for a in range(len(response)):
            for k in range(FFT_SIZE):
                response[a, k] *= scale

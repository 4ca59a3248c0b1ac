"""The sums behind the paper's estimators, in which all blocks count alike."""

import cmath
import math

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import complex_total, power, scalar_power
from ...waveform.compiled.lanes import (
    LANES,
    ComplexLanes,
    broadcast,
    conj,
    load,
    maximum,
    pair,
    sqrt,
    stack_array,
    store,
    total,
)
from .chips import DATA_BINS
from .decoder import Positions
from .fourier import demodulate_tile
from .radix4 import fill_twiddles, scratch_twiddles
from .tiles import Floats, clear, scratch_tile

_scratch_sums = stack_array(np.float32, MAX_ANTENNAS, FFT_SIZE, 2, LANES)


@inline
def _block_sums(
    spectrum: Floats, symbols: Floats, response: Samples, noise: Floats, bins: Positions, tile: int
) -> ComplexLanes:
    value = pair(0.0, 0.0)
    for antenna in range(len(spectrum)):
        part, seen, gains, sent = pair(0.0, 0.0), spectrum[antenna, tile], response[antenna], symbols[tile]
        for k in bins:
            part += load(seen, k) * np.conj(gains[k]) * conj(load(sent, k))
        value += part * (noise[0, 0] / noise[antenna, 0])
    return value


@inline
def _unit(value: ComplexLanes) -> ComplexLanes:
    return value / sqrt(maximum(power(value), 1e-30))


@kernel
def block_phasors(
    spectrum: Floats,
    symbols: Floats,
    response: Samples,
    noise: Floats,
    bins: Positions,
    lasting: int,
    unit: bool,
    phasors: Floats,
) -> None:
    """Σ conj(m H) R over a block, with antennas weighted as 1 / σ², or if `unit` only its e^{jθ_m}.

    Zero where the user is silent. Past the first tile, only the first `lasting` bins are visited.
    """
    for tile in range(len(symbols)):
        value = _block_sums(spectrum, symbols, response, noise, bins[:lasting] if tile else bins, tile)
        store(_unit(value) if unit else value, phasors, tile)


@kernel
def refit(
    samples: Floats,
    user: int,
    cfo: float,
    spectrum: Floats,
    symbols: Floats,
    noise: Floats,
    bins: Positions,
    divisors: Floats,
    phasors: Floats,
    response: Samples,
) -> None:
    """`demodulate`, `block_phasors` and `tone_sums` / max(divisors, 1), while each tile is in the cache."""
    scratch, twiddles, sums = scratch_tile(), scratch_twiddles(), _scratch_sums()
    fill_twiddles(twiddles, cfo)
    for antenna in range(len(spectrum)):
        clear(sums[antenna])
    for tile in range(len(symbols)):
        for antenna in range(len(spectrum)):
            demodulate_tile(samples[antenna], twiddles, tile, user, spectrum[antenna, tile], scratch)
        phasor = _unit(_block_sums(spectrum, symbols, response, noise, bins, tile))
        store(phasor, phasors, tile)
        for antenna in range(len(spectrum)):
            seen, sent, own = spectrum[antenna, tile], symbols[tile], sums[antenna]
            for k in bins:
                store(load(own, k) + load(seen, k) * conj(phasor) * conj(load(sent, k)), own, k)
    for antenna in range(len(spectrum)):
        for k in range(FFT_SIZE):
            scale = np.float32(1) / max(divisors[k], np.float32(1))
            response[antenna, k] = complex_total(load(sums, antenna, k)) * scale


@kernel
def tone_sums(spectrum: Floats, symbols: Floats, phasors: Floats, bins: Positions, out: Samples) -> None:
    """out[a, k] = Σ_m conj(m[m, k]) · R[a, m, k] · e^{-jθ_m}, on the `bins` in use."""
    for antenna in range(len(spectrum)):
        for k in range(FFT_SIZE):
            out[antenna, k] = 0
        for k in bins:
            value = pair(0.0, 0.0)
            for tile in range(len(symbols)):
                value += (
                    load(spectrum, antenna, tile, k)
                    * conj(load(phasors, tile))
                    * conj(load(symbols, tile, k))
                )
            out[antenna, k] = complex_total(value)


@kernel
def symbol_energy(symbols: Floats, variances: Floats, out: Floats) -> None:
    """out[k] = Σ_m E|X|²."""
    sums = scratch_tile()
    clear(sums)
    for tile in range(len(symbols)):
        for k in range(FFT_SIZE):
            store(
                load(sums, k, 0)
                + power(load(symbols, tile, k))
                + load(variances, min(tile, len(variances) - 1), k),
                sums,
                k,
                0,
            )
    for k in range(FFT_SIZE):
        out[k] = total(load(sums, k, 0))


@kernel
def noise_level(
    spectrum: Floats,
    is_payload: Floats,
    interference: Floats,
    response: Samples,
    sums: Samples,
    energies: Floats,
    measured: Reals,
    noise: Floats,
) -> None:
    """noise[a] = the mean over the payload's data tones of |R|² - interference - |H|², or `measured` if more.

    Unless they are empty, the payload's sums of conj(m)·R·e^{-jθ} and E|X|² make it E|R - e^{jθ} H X|².
    """
    for antenna in range(len(spectrum)):
        energy = blocks = 0.0
        for tile in range(len(is_payload)):
            value, row = broadcast(0.0), min(tile, interference.shape[1] - 1)
            for k in DATA_BINS:
                value += power(load(spectrum, antenna, tile, k)) - load(interference, antenna, row, k)
            energy += total(value * load(is_payload, tile))
            blocks += total(load(is_payload, tile))
        for k in DATA_BINS:
            gain = response[antenna, k]
            if len(sums):
                energy += scalar_power(gain) * energies[k] - 2 * (np.conj(gain) * sums[antenna, k]).real
            else:
                energy -= scalar_power(gain) * blocks
        for k in range(FFT_SIZE):
            noise[antenna, k] = max(energy / (blocks * len(DATA_BINS)), measured[antenna])


@kernel
def cfo_derivatives(correlation: Samples, noise: Floats, cfo: float) -> tuple[float, float]:
    """The slope and the negated curvature of Re Σ_a,n correlation·e^{j2π·cfo·n/64} / σ², up to a factor."""
    slope = curvature = 0.0
    turn, advance = 1 + 0j, cmath.exp(2j * math.pi * cfo / FFT_SIZE)
    for n in range(FFT_SIZE):
        radians, term = 2 * math.pi * n / FFT_SIZE, 0j
        for antenna in range(len(noise)):
            term += correlation[antenna, n] * (noise[0, 0] / noise[antenna, 0])
        term, turn = term * turn, turn * advance
        slope -= radians * term.imag
        curvature += radians**2 * term.real
    return slope, curvature

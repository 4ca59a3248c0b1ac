"""Between samples and subcarriers: 64-point FFTs across the blocks of a tile, fused with the CFO's rotation.

Both directions hide two things from the rest of a receiver. They undo or apply the phase slope that
sampling-clock drift builds up, counted from the frame's middle. And they treat the first block of the user's
preamble as if it carried T[k], like the second, so that all known symbols are real.
"""

import cmath
import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Ints, Reals, Samples
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import complex_total
from ...waveform.compiled.lanes import (
    LANES,
    ComplexLanes,
    conj,
    load,
    load_piece,
    pair,
    piece_count,
    stack_array,
    store,
    store_piece,
    times_minus_j,
)
from .tiles import Floats, clear, scratch_block, scratch_tile

_TWIDDLES = np.exp(-2j * np.pi * np.arange(FFT_SIZE) / FFT_SIZE).astype(np.complex64)
_HALF_ROOT = math.sqrt(0.5)
_UNITARY = 1 / math.sqrt(FFT_SIZE)
_scratch_turns = stack_array(np.float32, 1, 2, LANES)


@inline
def _weighted(tile: Floats, weights: Samples | None, n: int, piece: int) -> ComplexLanes:
    if weights is None:
        return load_piece(tile, n, piece)
    return load_piece(tile, n, piece) * weights[n]


@inline
def _dft4(tile: Floats, weights: Samples | None, first: int, piece: int) -> tuple[ComplexLanes, ...]:
    """The DFT of (tile · weights)[first::16]."""
    a, b = _weighted(tile, weights, first, piece), _weighted(tile, weights, first + 16, piece)
    c, d = _weighted(tile, weights, first + 32, piece), _weighted(tile, weights, first + 48, piece)
    even, odd = a - c, times_minus_j(b - d)
    return (a + c) + (b + d), even + odd, (a + c) - (b + d), even - odd


@inline
def _dft8(tile: Floats, weights: Samples | None, first: int, piece: int) -> tuple[ComplexLanes, ...]:
    """The DFT of (tile · weights)[first::8]."""
    e0, e1, e2, e3 = _dft4(tile, weights, first, piece)
    o0, o1, o2, o3 = _dft4(tile, weights, first + 8, piece)
    o1 = (o1 + times_minus_j(o1)) * _HALF_ROOT
    o2 = times_minus_j(o2)
    o3 = (times_minus_j(o3) - o3) * _HALF_ROOT
    return e0 + o0, e1 + o1, e2 + o2, e3 + o3, e0 - o0, e1 - o1, e2 - o2, e3 - o3


@inline
def _first_stage(tile: Floats, weights: Samples | None, scratch: Floats) -> None:
    """After this, `_dft8` of the scratch from k on gives the FFT's [k::8]."""
    for piece in range(piece_count()):
        for n in range(8):
            column = _dft8(tile, weights, n, piece)
            store_piece(column[0], scratch, 8 * n, piece)
            for k in range(1, 8):
                store_piece(column[k] * _TWIDDLES[n * k], scratch, 8 * n + k, piece)


@inline
def fft(source: Floats, weights: Samples | None, scratch: Floats, target: Floats) -> None:
    """Of source · weights, unscaled, as 8 × 8. The target may be the source."""
    _first_stage(source, weights, scratch)
    for piece in range(piece_count()):
        for k in range(8):
            row = _dft8(scratch, None, k, piece)
            for high in range(8):
                store_piece(row[high], target, 8 * high + k, piece)


@inline
def fill_ramp(ramp: Samples, cfo: float) -> None:
    """The diagonal of Γ(cfo), with the unitary transform's factor."""
    step, value = cmath.exp(2j * math.pi * cfo / FFT_SIZE), complex(_UNITARY)
    for n in range(FFT_SIZE):
        ramp[n] = value
        value *= step


@inline
def _turn_first_preamble(tile: Floats, lane: int, quarter_turn: complex) -> None:
    turn = 1 + 0j
    for k in range(FFT_SIZE):
        value = complex(tile[k, 0, lane], tile[k, 1, lane]) * turn
        tile[k, 0, lane], tile[k, 1, lane] = value.real, value.imag
        turn *= quarter_turn


@inline
def _fill_drift(turns: Floats, drift: float) -> None:
    """What drift does to the first subcarrier along a tile."""
    slope = 2 * math.pi * drift * BLOCK_LENGTH / FFT_SIZE
    turn, advance = 1 + 0j, cmath.exp(1j * slope)
    for lane in range(LANES):
        turns[0, 0, lane], turns[0, 1, lane] = turn.real, turn.imag
        turn *= advance


@inline
def _apply_drift(tile: Floats, index: int, tiles: int, drift: float, turns: Floats) -> None:
    step = load(turns, 0) * cmath.exp(
        2j * math.pi * drift * BLOCK_LENGTH / FFT_SIZE * LANES * (index - tiles / 2)
    )
    stride = step * step
    rotation, waiting = step, stride  # two chains of products, so that neither waits for its last
    for k in range(1, FFT_SIZE // 2):
        store(load(tile, k) * rotation, tile, k)
        store(load(tile, FFT_SIZE - k) * conj(rotation), tile, FFT_SIZE - k)
        rotation, waiting = waiting, rotation * stride


@inline
def _begin_idft(
    symbols: Floats,
    response: Samples,
    index: int,
    user: int,
    drift: float,
    turns: Floats,
    tile: Floats,
    scratch: Floats,
) -> None:
    """The first stage of an FFT whose output -n is 8·(F^H D(m) H)[n], for one tile of the frame."""
    for k in range(FFT_SIZE):
        store(load(symbols, index, k) * response[k], tile, k)
    if drift != 0:
        _apply_drift(tile, index, len(symbols), drift, turns)
    if index == 0:
        _turn_first_preamble(tile, 2 * user, -1j)
    _first_stage(tile, None, scratch)


@inline
def demodulate_tile(
    samples: Floats, ramp: Samples, index: int, user: int, tile: Floats, scratch: Floats
) -> None:
    fft(samples[index], ramp, scratch, tile)
    if index == 0:
        _turn_first_preamble(tile, 2 * user, 1j)


@kernel
def demodulate(samples: Floats, user: int, cfo: float, drift: float, spectrum: Floats) -> None:
    """spectrum = F Γ(-cfo) samples, for as many tiles as it has."""
    scratch, ramp, turns = scratch_tile(), scratch_block(), _scratch_turns()
    fill_ramp(ramp, -cfo)
    antennas, tiles = spectrum.shape[:2]
    _fill_drift(turns, -drift)
    for antenna in range(antennas):
        for index in range(tiles):
            tile = spectrum[antenna, index]
            demodulate_tile(samples[antenna], ramp, index, user, tile, scratch)
            if drift != 0:
                _apply_drift(tile, index, tiles, -drift, turns)


@kernel
def add_signal(
    symbols: Floats,
    response: Samples,
    phasors: Floats,
    user: int,
    cfo: float,
    drift: float,
    sign: float,
    samples: Floats,
) -> None:
    """samples += sign · e^{jθ} Γ(cfo) F^H D(m) H."""
    tile, scratch, ramp = scratch_tile(), scratch_tile(), scratch_block()
    turns = _scratch_turns()
    fill_ramp(ramp, cfo)
    _fill_drift(turns, drift)
    for antenna in range(len(samples)):
        for index in range(len(symbols)):
            _begin_idft(symbols, response[antenna], index, user, drift, turns, tile, scratch)
            blocks = samples[antenna, index]
            for piece in range(piece_count()):
                phasor = load_piece(phasors, index, piece) * sign
                for k in range(8):
                    row = _dft8(scratch, None, k, piece)
                    for high in range(8):
                        n = -(8 * high + k) & (FFT_SIZE - 1)
                        rebuilt = row[high] * phasor * ramp[n]
                        store_piece(load_piece(blocks, n, piece) + rebuilt, blocks, n, piece)


@kernel
def correlate_samples(
    symbols: Floats, response: Samples, phasors: Floats, user: int, samples: Floats, out: Samples
) -> None:
    """out[a, n] = Σ_m conj(samples[a, m, n]) · e^{jθ_m} · (F^H D(m) H[a])[n]."""
    tile, scratch, sums = scratch_tile(), scratch_tile(), scratch_tile()
    for antenna in range(len(samples)):
        clear(sums)
        for index in range(len(symbols)):
            _begin_idft(symbols, response[antenna], index, user, 0.0, _scratch_turns(), tile, scratch)
            blocks = samples[antenna, index]
            for piece in range(piece_count()):
                phasor = load_piece(phasors, index, piece)
                for k in range(8):
                    row = _dft8(scratch, None, k, piece)
                    for high in range(8):
                        n = -(8 * high + k) & (FFT_SIZE - 1)
                        term = conj(load_piece(blocks, n, piece)) * (row[high] * phasor)
                        store_piece(load_piece(sums, n, piece) + term, sums, n, piece)
        for n in range(FFT_SIZE):
            out[antenna, n] = complex_total(load(sums, n)) * _UNITARY


@kernel
def pilot_tones(samples: Floats, tones: Ints, cfos: Reals, out: Floats) -> None:
    """out[a, tile, 2·i + p] = each block's unitary DFT at tones[p] + cfos[i], for as many tiles as it has."""
    lower, upper = scratch_block(), scratch_block()
    for row in range(len(cfos)):
        fill_ramp(lower, -tones[0] - cfos[row])
        fill_ramp(upper, -tones[1] - cfos[row])
        for antenna in range(len(samples)):
            for index in range(out.shape[1]):
                first = second = pair(0.0, 0.0)
                for n in range(FFT_SIZE):
                    sample = load(samples, antenna, index, n)
                    first, second = first + sample * lower[n], second + sample * upper[n]
                store(first, out, antenna, index, 2 * row)
                store(second, out, antenna, index, 2 * row + 1)

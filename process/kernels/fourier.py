"""Between samples and subcarriers: a frame's transforms, at a user's CFO.

Both directions hide two things from the rest of a receiver. They undo or apply the phase slope that
sampling-clock drift builds up, counted from the frame's middle. And they treat the first block of the user's
preamble as if it carried T[k], like the second, so that all known symbols are real.
"""

import cmath
import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Ints, Reals, Samples
from ...waveform.compiled.butterflies import read_four, write_four
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import complex_total
from ...waveform.compiled.lanes import (
    LANES,
    add_product,
    conj,
    load,
    load_piece,
    pair,
    piece_count,
    stack_array,
    store,
    store_piece,
)
from .radix4 import (
    TWIDDLES,
    UNITARY,
    begin_ifft,
    continue_ifft,
    end_ifft,
    fft,
    fill_twiddles,
    scratch_twiddles,
)
from .tiles import Floats, clear, fill_turns, scratch_tile

_scratch_turns = stack_array(np.float32, 1, 2, LANES)
_scratch_ramp = stack_array(np.complex64, FFT_SIZE)


@inline
def _fill_ramp(ramp: Samples, cfo: float) -> None:
    """The diagonal of Γ(cfo), with the unitary transform's factor."""
    step, value = cmath.exp(2j * math.pi * cfo / FFT_SIZE), complex(UNITARY)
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
    fill_turns(turns, 0, 2 * math.pi * drift * BLOCK_LENGTH / FFT_SIZE)


@inline
def _apply_drift(source: Floats, index: int, tiles: int, drift: float, turns: Floats, tile: Floats) -> None:
    step = load(turns, 0) * cmath.exp(
        2j * math.pi * drift * BLOCK_LENGTH / FFT_SIZE * LANES * (index - tiles / 2)
    )
    stride = step * step
    rotation, waiting = step, stride  # two chains of products, so that neither waits for its last
    for k in (0, FFT_SIZE // 2):
        store(load(source, k) + 0j, tile, k)
    for k in range(1, FFT_SIZE // 2):
        store(load(source, k) * rotation, tile, k)
        store(load(source, FFT_SIZE - k) * conj(rotation), tile, FFT_SIZE - k)
        rotation, waiting = waiting, rotation * stride


@inline
def _begin_modulating(
    symbols: Floats,
    response: Samples,
    index: int,
    user: int,
    drift: float,
    turns: Floats,
    twiddles: Samples,
    tile: Floats,
    scratch: Floats,
) -> None:
    """`begin_ifft` of D(m) H, for one tile of the frame."""
    if index and drift == 0:
        begin_ifft(symbols[index], response, twiddles, scratch)
        return
    _apply_drift(symbols[index], index, len(symbols), drift, turns, tile)
    if index == 0:
        _turn_first_preamble(tile, 2 * user, -1j)
    begin_ifft(tile, response, twiddles, scratch)


@inline
def demodulate_tile(
    samples: Floats, twiddles: Samples, index: int, user: int, tile: Floats, scratch: Floats
) -> None:
    fft(samples[index], twiddles, scratch, tile)
    if index == 0:
        _turn_first_preamble(tile, 2 * user, 1j)


@kernel
def demodulate(samples: Floats, user: int, cfo: float, drift: float, spectrum: Floats) -> None:
    """spectrum = F Γ(-cfo) samples, for as many tiles as it has."""
    scratch, twiddles, turns = scratch_tile(), scratch_twiddles(), _scratch_turns()
    fill_twiddles(twiddles, cfo)
    antennas, tiles = spectrum.shape[:2]
    _fill_drift(turns, -drift)
    for antenna in range(antennas):
        for index in range(tiles):
            tile = spectrum[antenna, index]
            demodulate_tile(samples[antenna], twiddles, index, user, tile, scratch)
            if drift != 0:
                _apply_drift(tile, index, tiles, -drift, turns, tile)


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
    tile, scratch, twiddles, turns = scratch_tile(), scratch_tile(), scratch_twiddles(), _scratch_turns()
    fill_twiddles(twiddles, cfo)
    _fill_drift(turns, drift)
    u, v, w = np.conj(twiddles[0, 0]), np.conj(twiddles[0, 1]), np.conj(twiddles[0, 2])
    for antenna in range(len(samples)):
        for index in range(len(symbols)):
            _begin_modulating(symbols, response[antenna], index, user, drift, turns, twiddles, tile, scratch)
            continue_ifft(scratch, twiddles, phasors, index, sign)
            blocks = samples[antenna, index]
            for n in range(16):
                for piece in range(piece_count()):
                    a, b, c, d = end_ifft(scratch, n, piece)
                    p, q, r, s = read_four(blocks, n, 16, piece)
                    added = p + a, add_product(q, b, u), add_product(r, c, v), add_product(s, d, w)
                    write_four(added, blocks, n, 16, piece)


@kernel
def correlate_samples(
    symbols: Floats, response: Samples, phasors: Floats, user: int, samples: Floats, out: Samples
) -> None:
    """out[a, n] = Σ_m conj(samples[a, m, n]) · e^{jθ_m} · (F^H D(m) H[a])[n]."""
    tile, scratch, sums, turns = scratch_tile(), scratch_tile(), scratch_tile(), _scratch_turns()
    _fill_drift(turns, 0.0)
    for antenna in range(len(samples)):
        clear(sums)
        for index in range(len(symbols)):
            _begin_modulating(symbols, response[antenna], index, user, 0.0, turns, TWIDDLES, tile, scratch)
            continue_ifft(scratch, TWIDDLES, phasors, index, 1.0)
            blocks = samples[antenna, index]
            for n in range(16):
                for piece in range(piece_count()):
                    signal = end_ifft(scratch, n, piece)
                    for quarter in range(4):
                        row = n + 16 * quarter
                        seen, so_far = conj(load_piece(blocks, row, piece)), load_piece(sums, row, piece)
                        store_piece(add_product(so_far, signal[quarter], seen), sums, row, piece)
        for n in range(FFT_SIZE):
            out[antenna, n] = complex_total(load(sums, n))


@kernel
def pilot_tones(samples: Floats, tones: Ints, cfos: Reals, out: Floats) -> None:
    """out[a, tile, 2·i + p] = each block's unitary DFT at tones[p] + cfos[i], for as many tiles as it has."""
    lower, upper = _scratch_ramp(), _scratch_ramp()
    for row in range(len(cfos)):
        _fill_ramp(lower, -tones[0] - cfos[row])
        _fill_ramp(upper, -tones[1] - cfos[row])
        for antenna in range(len(samples)):
            for index in range(out.shape[1]):
                first = second = pair(0.0, 0.0)
                for n in range(FFT_SIZE):
                    sample = load(samples, antenna, index, n)
                    first, second = (
                        add_product(first, sample, lower[n]),
                        add_product(second, sample, upper[n]),
                    )
                store(first, out, antenna, index, 2 * row)
                store(second, out, antenna, index, 2 * row + 1)

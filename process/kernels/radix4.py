"""64-point FFTs of a tile's blocks, in three stages of radix 4, at bins that a CFO has shifted.

The forward transform is X[k] = Σ x[n]·z^n / 8, with z = e^{-j2π(k + cfo)/64}. Its stages weight their four
inputs by the powers 0 to 3 of z^16, z^4 and z, so the shift costs nothing. The inverse takes the same steps
backwards. A butterfly of radix 8 would not fit AVX2's registers.
"""

import cmath
import math

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.compiled.butterflies import Four, dft4, read_four, weighted_dft4, write_four
from ...waveform.compiled.compiling import inline
from ...waveform.compiled.lanes import load_piece, piece_count, stack_array
from .tiles import Floats

UNITARY = 1 / math.sqrt(FFT_SIZE)
_MIDDLE, _LAST = 1, 5  # where those stages' rows begin in the twiddles
_BINS = np.r_[0, np.arange(4) * 4, np.arange(16)]
TWIDDLES = np.exp(-2j * np.pi * np.outer(_BINS, [1, 2, 3]) / FFT_SIZE).astype(np.complex64)  # for no CFO
scratch_twiddles = stack_array(np.complex64, *TWIDDLES.shape)


@inline
def _shift_rows(twiddles: Samples, first: int, end: int, z: complex) -> None:
    a, b, c = np.complex64(z), np.complex64(z * z), np.complex64(z * z * z)
    for row in range(first, end):
        twiddles[row, 0] = TWIDDLES[row, 0] * a
        twiddles[row, 1] = TWIDDLES[row, 1] * b
        twiddles[row, 2] = TWIDDLES[row, 2] * c


@inline
def fill_twiddles(twiddles: Samples, cfo: float) -> None:
    z = cmath.exp(-2j * math.pi * cfo / FFT_SIZE)
    fourth = (z * z) * (z * z)
    _shift_rows(twiddles, 0, _MIDDLE, (fourth * fourth) * (fourth * fourth))
    _shift_rows(twiddles, _MIDDLE, _LAST, fourth)
    _shift_rows(twiddles, _LAST, len(TWIDDLES), z)


@inline
def _row(twiddles: Samples, row: int) -> tuple[complex, ...]:
    return twiddles[row, 0], twiddles[row, 1], twiddles[row, 2]


@inline
def fft(source: Floats, twiddles: Samples, scratch: Floats, target: Floats) -> None:
    """Unitary. The target may be the source."""
    scale = np.float32(UNITARY)
    u, v, w = twiddles[0, 0] * scale, twiddles[0, 1] * scale, twiddles[0, 2] * scale
    for n in range(16):
        for piece in range(piece_count()):
            a, b, c, d = read_four(source, n, 16, piece)
            write_four(weighted_dft4((a * scale, b, c, d), u, v, w), scratch, n, 16, piece)
    for k in range(4):
        u, v, w = _row(twiddles, _MIDDLE + k)
        for n in range(16 * k, 16 * k + 4):
            for piece in range(piece_count()):
                write_four(weighted_dft4(read_four(scratch, n, 4, piece), u, v, w), scratch, n, 4, piece)
    for k in range(16):
        u, v, w = _row(twiddles, _LAST + k)
        for piece in range(piece_count()):
            values = read_four(scratch, 16 * (k & 3) + (k & 12), 1, piece)
            write_four(weighted_dft4(values, u, v, w), target, k, 16, piece)


@inline
def begin_ifft(source: Floats, weights: Samples, twiddles: Samples, scratch: Floats) -> None:
    """The first stage of the inverse of source · weights. `continue_ifft` and `end_ifft` follow."""
    for k in range(16):
        u, v, w = _row(twiddles, _LAST + k)
        for piece in range(piece_count()):
            a, b, c, d = read_four(source, k, 16, piece)
            a, d, c, b = dft4(a * weights[k], b * weights[k + 16], c * weights[k + 32], d * weights[k + 48])
            turned = a, b * np.conj(u), c * np.conj(v), d * np.conj(w)
            write_four(turned, scratch, 16 * (k & 3) + (k & 12), 1, piece)


@inline
def continue_ifft(scratch: Floats, twiddles: Samples, factors: Floats, tile: int, scale: float) -> None:
    """It also multiplies each block by scale · factors[tile], where that is nearly free."""
    for k in range(4):
        u, v, w = _row(twiddles, _MIDDLE + k)
        for piece in range(piece_count()):
            factor = load_piece(factors, tile, piece) * (scale * UNITARY)
            first, second, third = factor * np.conj(u), factor * np.conj(v), factor * np.conj(w)
            for n in range(16 * k, 16 * k + 4):
                a, d, c, b = dft4(*read_four(scratch, n, 4, piece))
                write_four((a * factor, b * first, c * second, d * third), scratch, n, 4, piece)


@inline
def end_ifft(scratch: Floats, n: int, piece: int) -> Four:
    """Samples n + 16·i, for n below 16, which still lack the factor e^{j2π·cfo·i/4}."""
    a, d, c, b = dft4(*read_four(scratch, n, 16, piece))
    return a, b, c, d

"""FFTs of 64 or 512 points for kernels, one in each lane of a vector."""

import math

import numpy as np

from ..arrays import Ints, Reals, Samples
from ..compiled.butterflies import dft4, read_four, write_four
from ..compiled.compiling import inline
from ..compiled.lanes import LANES, piece_count, stack_array, times_minus_j

_HALF_ROOT = math.sqrt(0.5)
_TWIDDLES = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(8)) / 512).astype(np.complex64)
_ROW = 65  # 64 values and a spare, or a butterfly's eight would compete for one set of the cache
scratch_block = stack_array(np.float32, 8 * _ROW, 2, LANES)

# A plan has, for each stage and butterfly: the first input and its step, the same of the outputs, and the
# row of weights.
PLAN_64 = np.array(
    [[(n, 8, 8 * n, 1, n) for n in range(8)], [(n, 8, n, 8, 8 * n) for n in range(8)]], np.uint32
)
_DIGITS = [divmod(n, 8) for n in range(64)]
PLAN_512 = np.array(
    [
        [(8 * a + b, _ROW, 8 * a + _ROW * b, 1, 8 * a + b) for a, b in _DIGITS],
        [(_ROW * a + b, 8, _ROW * a + b, 8, 8 * b) for a, b in _DIGITS],
        [(n, _ROW, n, _ROW, n) for n in range(64)],
    ],
    np.uint32,
)


def as_weights(values: Samples) -> Samples:
    """(..., points) in the order in which `transform` reads them, (..., points / 8, 8)."""
    return np.ascontiguousarray(values.reshape(*values.shape[:-1], 8, -1).swapaxes(-1, -2), np.complex64)


@inline
def place(n: int) -> int:
    """Where value n lies, before and after the transform."""
    return n + (n >> 6)


@inline
def pieces_for(lanes: int) -> int:
    pieces: int = piece_count()
    return (lanes * pieces + LANES - 1) // LANES


@inline
def transform(source: Reals, weights: Samples, plan: Ints, lanes: int, target: Reals) -> None:
    """The unscaled FFT of source · weights, in at least the first so many lanes."""
    for stage in range(len(plan)):
        for index in range(plan.shape[1]):
            at, step, row = plan[stage, index, 0], plan[stage, index, 1], plan[stage, index, 4]
            to, stride = plan[stage, index, 2], plan[stage, index, 3]
            for piece in range(pieces_for(lanes)):
                a, b, c, d = read_four(source, at, 2 * step, piece)
                e0, e1, e2, e3 = dft4(
                    a * weights[row, 0], b * weights[row, 2], c * weights[row, 4], d * weights[row, 6]
                )
                a, b, c, d = read_four(source, at + step, 2 * step, piece)
                o0, o1, o2, o3 = dft4(
                    a * weights[row, 1], b * weights[row, 3], c * weights[row, 5], d * weights[row, 7]
                )
                o1 = (o1 + times_minus_j(o1)) * _HALF_ROOT
                o2 = times_minus_j(o2)
                o3 = (times_minus_j(o3) - o3) * _HALF_ROOT
                write_four((e0 + o0, e1 + o1, e2 + o2, e3 + o3), target, to, stride, piece)
                write_four((e0 - o0, e1 - o1, e2 - o2, e3 - o3), target, to + 4 * stride, stride, piece)
        source, weights = target, _TWIDDLES

"""FFTs of 64 or 512 points for kernels, one in each lane of a vector."""

import math

import numpy as np

from ..arrays import Ints, Reals, Samples
from ..compiled.compiling import inline
from ..compiled.lanes import ComplexLanes, load, store, times_minus_j

_HALF_ROOT = math.sqrt(0.5)
_TWIDDLES = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(8)) / 512).astype(np.complex64)
_ROW = 65  # 64 values and a spare, or a butterfly's eight would compete for one set of the cache
ROOM_512 = 8 * _ROW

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
def _dft4(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes) -> tuple[ComplexLanes, ...]:
    even, odd = a - c, times_minus_j(b - d)
    return (a + c) + (b + d), even + odd, (a + c) - (b + d), even - odd


@inline
def transform(source: Reals, weights: Samples, plan: Ints, target: Reals) -> None:
    """The unscaled FFT of source · weights."""
    for stage in range(len(plan)):
        for index in range(plan.shape[1]):
            at, step, row = plan[stage, index, 0], plan[stage, index, 1], plan[stage, index, 4]
            e0, e1, e2, e3 = _dft4(
                load(source, at) * weights[row, 0],
                load(source, at + 2 * step) * weights[row, 2],
                load(source, at + 4 * step) * weights[row, 4],
                load(source, at + 6 * step) * weights[row, 6],
            )
            o0, o1, o2, o3 = _dft4(
                load(source, at + step) * weights[row, 1],
                load(source, at + 3 * step) * weights[row, 3],
                load(source, at + 5 * step) * weights[row, 5],
                load(source, at + 7 * step) * weights[row, 7],
            )
            o1 = (o1 + times_minus_j(o1)) * _HALF_ROOT
            o2 = times_minus_j(o2)
            o3 = (times_minus_j(o3) - o3) * _HALF_ROOT
            to, step = plan[stage, index, 2], plan[stage, index, 3]
            store(e0 + o0, target, to)
            store(e1 + o1, target, to + step)
            store(e2 + o2, target, to + 2 * step)
            store(e3 + o3, target, to + 3 * step)
            store(e0 - o0, target, to + 4 * step)
            store(e1 - o1, target, to + 5 * step)
            store(e2 - o2, target, to + 6 * step)
            store(e3 - o3, target, to + 7 * step)
        source, weights = target, _TWIDDLES

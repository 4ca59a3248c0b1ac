"""Elementary functions of vectors, accurate to a few parts in a million and free of library calls."""

import math

import numpy as np

from .compiling import inline
from .lanes import (
    LANES,
    ComplexLanes,
    Lanes,
    absolute,
    binary_exponent,
    broadcast,
    conj,
    copysign,
    imag,
    load,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    real,
    total,
    where_greater,
)

_LN2 = math.log(2)
_SQRT2 = math.sqrt(2)
_TAN_SIXTEENTH_TURN = math.tan(math.pi / 8)
MAX_HALF_LLR = 7.0
MAX_SOFT_BIT = math.tanh(MAX_HALF_LLR)  # still 28 float32 steps below 1
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32).reshape(1, LANES)


@inline
def lane_numbers() -> Lanes:
    return load(_LANE_NUMBERS, 0)


@inline
def clip(value: Lanes, limit: Lanes) -> Lanes:
    return minimum(maximum(value, -limit), limit)


@inline
def power(value: ComplexLanes) -> Lanes:
    return real(value * conj(value))


@inline
def scalar_power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def complex_total(value: ComplexLanes) -> complex:
    return complex(total(real(value)), total(imag(value)))


@inline
def tanh(value: Lanes) -> Lanes:
    """Saturates at MAX_SOFT_BIT."""
    octaves = clip(value, MAX_HALF_LLR) * (2 / _LN2)
    whole = nearest_integer(octaves)
    x = (octaves - whole) * _LN2
    # The (2, 2) Padé approximant of exp(x) shares the one division.
    even, odd = x * x + 12.0, x * 6.0
    above, below = (even + odd) * power_of_two(whole), even - odd
    return (above - below) / (above + below)


@inline
def exp(value: Lanes) -> Lanes:
    """For values from -80 to 80, and constant beyond."""
    octaves = clip(value, 80.0) * (1 / _LN2)
    whole = nearest_integer(octaves)
    x = (octaves - whole) * _LN2
    even, odd = x * x + 12.0, x * 6.0
    return (even + odd) * power_of_two(whole) / (even - odd)


@inline
def log(value: Lanes) -> Lanes:
    octaves = binary_exponent(value * _SQRT2)
    scale = power_of_two(octaves)
    x = (value - scale) / (value + scale)
    square = x * x
    return octaves * _LN2 + x * (2.0 + square * (2 / 3 + square * (2 / 5)))


@inline
def atanh(value: Lanes) -> Lanes:
    return log((1.0 + value) / (1.0 - value)) * 0.5


@inline
def angle(value: ComplexLanes) -> Lanes:
    """From -π to π, and 0 for zero."""
    x, y = absolute(real(value)), absolute(imag(value))
    small, large = minimum(x, y), maximum(x, y)
    eighths = where_greater(small, large * _TAN_SIXTEENTH_TURN, 1.0, 0.0)
    t = (small - eighths * large) / maximum(large + eighths * small, 1e-37)
    square, series = t * t, broadcast(0.0)
    for order in range(15, 0, -2):
        series = 1 / order - square * series
    octant = eighths * (math.pi / 4) + t * series
    quadrant = where_greater(y, x, math.pi / 2 - octant, octant)
    return copysign(where_greater(0.0, real(value), math.pi - quadrant, quadrant), imag(value))


@inline
def log_cosh_ratio(a: Lanes, b: Lanes) -> Lanes:
    """log(cosh(a) / cosh(b)), for arguments of any size."""
    a, b = absolute(a), absolute(b)
    return a - b + log((1.0 + tanh(b)) / (1.0 + tanh(a)))

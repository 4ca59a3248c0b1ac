"""What the kernels' FFTs are made of: four rows, a register's worth of lanes at a time."""

from ..arrays import Reals
from .compiling import inline
from .lanes import ComplexLanes, add_product, load_piece, store_piece, times_minus_j

Four = tuple[ComplexLanes, ...]


@inline
def read_four(rows: Reals, first: int, step: int, piece: int) -> Four:
    return (
        load_piece(rows, first, piece),
        load_piece(rows, first + step, piece),
        load_piece(rows, first + 2 * step, piece),
        load_piece(rows, first + 3 * step, piece),
    )


@inline
def write_four(values: Four, rows: Reals, first: int, step: int, piece: int) -> None:
    store_piece(values[0], rows, first, piece)
    store_piece(values[1], rows, first + step, piece)
    store_piece(values[2], rows, first + 2 * step, piece)
    store_piece(values[3], rows, first + 3 * step, piece)


@inline
def dft4(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes) -> Four:
    even, odd = a - c, times_minus_j(b - d)
    return (a + c) + (b + d), even + odd, (a + c) - (b + d), even - odd


@inline
def weighted_dft4(values: Four, u: complex, v: complex, w: complex) -> Four:
    """dft4(a, b·u, c·v, d·w), in fewer instructions."""
    a, b = values[0], values[1] * u
    first, second = add_product(a, values[2], v), add_product(b, values[3], w)
    even, odd = a * 2.0 - first, times_minus_j(b * 2.0 - second)
    return first + second, even + odd, first - second, even - odd

"""The memory layout of a frame: 16 consecutive blocks side by side form a tile.

    complex grid    (tiles, 64, 2, 16)   samples or FFT bins; real and imaginary parts apart
    real grid       (tiles, 64, 16)
    per block       (tiles, 2, 16) or (tiles, 16)

Every operation then runs on 16 blocks at once, and a tile stays in the first-level cache. Blocks that only
fill the last tile hold zeros. Whatever is received has a leading antenna axis. A grid of variances may be
shorter than the frame: its last tile then stands for the rest. All the preambles lie in the first tile.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import inline, kernel, read_only
from ...waveform.compiled.lane_math import power
from ...waveform.compiled.lanes import (
    LANES,
    broadcast,
    load,
    load_strided,
    pair,
    prefetch,
    stack_array,
    store,
)

Floats = NDArray[np.float32]
_CACHE_LINE = 64  # bytes
_TILE_LENGTH = LANES * BLOCK_LENGTH

scratch_tile = stack_array(np.float32, FFT_SIZE, 2, LANES)


def tile_count(blocks: int) -> int:
    return -(-blocks // LANES)


def zeros(*shape: int) -> Floats:
    """A float32 array with a last axis of 16 added, aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * LANES
    spare = np.zeros(size + _CACHE_LINE // 4, np.float32)
    first = -spare.__array_interface__["data"][0] % _CACHE_LINE // 4
    return spare[first : first + size].reshape(*shape, LANES)


def to_tiles(values: Reals | Samples) -> Floats:
    """From (blocks, ...), real or complex."""
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], axis=-1)
    count, rest = tile_count(len(values)), values.shape[1:]
    padded = np.zeros((count * LANES, *rest), np.float32)
    padded[: len(values)] = values
    tiles = zeros(count, *rest)
    tiles[:] = np.moveaxis(padded.reshape(count, LANES, *rest), 1, -1)
    return tiles


def real_from_tiles(tiles: Floats, blocks: int) -> Floats:
    return np.moveaxis(tiles, -1, 1).reshape(-1, *tiles.shape[1:-1])[:blocks]


def complex_from_tiles(tiles: Floats, blocks: int) -> Samples:
    return np.ascontiguousarray(real_from_tiles(tiles, blocks)).view(np.complex64)[..., 0]


def load_blocks(window: Samples, start: int, blocks: int, offset: complex, gain: float, out: Floats) -> None:
    """out = gain·(window - offset), cut into blocks without prefixes. Zeros stand in beyond the window."""
    if out.shape != (tile_count(blocks), FFT_SIZE, 2, LANES):
        raise ValueError(f"A grid of shape {out.shape} does not hold {blocks} blocks.")
    samples = read_only(np.ascontiguousarray(window, np.complex64))
    _load_blocks(samples, int(start), blocks, complex(offset), float(gain), out)


@kernel
def _load_blocks(window: Samples, start: int, blocks: int, dc: complex, scale: float, out: Floats) -> None:
    offset, gain = np.complex64(dc), np.float32(scale)
    for tile in range(len(out)):
        first = start + tile * _TILE_LENGTH + CYCLIC_PREFIX_LENGTH
        if first >= 0 and (tile + 1) * LANES <= blocks and first + _TILE_LENGTH <= len(window):
            for n in range(FFT_SIZE):
                for ahead in range(0, _TILE_LENGTH // FFT_SIZE, _CACHE_LINE // 8):  # strides are not foreseen
                    prefetch(window, first + _TILE_LENGTH + n * (_TILE_LENGTH // FFT_SIZE) + ahead)
                store((load_strided(window, first + n, BLOCK_LENGTH) - offset) * gain, out, tile, n)
            continue
        clear(out[tile])
        for lane in range(min(LANES, blocks - tile * LANES)):
            for n in range(max(-first, 0), min(len(window) - first, FFT_SIZE)):
                sample = window[first + n] - offset
                out[tile, n, 0, lane], out[tile, n, 1, lane] = sample.real * gain, sample.imag * gain
            first += BLOCK_LENGTH


@inline
def clear(tile: Floats) -> None:
    for k in range(FFT_SIZE):
        store(pair(0.0, 0.0), tile, k)


@inline
def fill_turns(turns: Floats, row: int, radians: float) -> None:
    """A phasor that starts at 1, and advances by so much with each block of a tile."""
    turn, advance = 1 + 0j, cmath.exp(1j * radians)
    for lane in range(LANES):
        turns[row, 0, lane], turns[row, 1, lane] = turn.real, turn.imag
        turn *= advance


@kernel
def block_energies(grid: Floats, out: Floats) -> None:
    """Σ |x|² over each block of a complex grid, and over its antennas."""
    for tile in range(len(out)):
        energy = broadcast(0.0)
        for antenna in range(len(grid)):
            for n in range(FFT_SIZE):
                energy += power(load(grid, antenna, tile, n))
        store(energy, out, tile)

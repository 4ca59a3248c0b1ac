"""The scan's inner loops. Its matched filter is by overlap-save, with a block of 512 samples in each lane."""

from functools import lru_cache

import numpy as np

from ..arrays import Bools, Ints, Reals, Samples
from ..compiled.compiling import kernel, read_only
from ..compiled.lane_math import complex_total, exp, log, power, scalar_power
from ..compiled.lanes import LANES, broadcast, load, load_strided, maximum, pair, stack_array, store, total
from .echoes import ECHO_SAMPLES, shifted_preambles
from .preambles import ECHO_TAPS
from .radix8 import PLAN_512, as_weights, place, scratch_block, transform

CELL = 16  # the scan's resolution, in samples
_SIZE = 512
_CELLS = (_SIZE - ECHO_SAMPLES + 1) // CELL  # that one block gives
_POSITIONS = _CELLS * CELL
_SUMMED = 16 * LANES  # samples added in single precision

_real_block = stack_array(np.float32, _SIZE, LANES)


@lru_cache(maxsize=8)
def _filters(users: int, cfo_span: int) -> Samples:
    """Ones, for the forward transform, and then each CFO's matched filter."""
    matched = np.fft.fft(shifted_preambles(users, cfo_span), _SIZE).conj() / _SIZE
    return as_weights(np.vstack([np.ones(_SIZE), matched]))


def subtract_mean(samples: Samples, centred: Samples) -> tuple[complex, float]:
    """The mean, and the energy of the rest. NaN and overflow carry through."""
    flags = samples.flags
    if samples.dtype != np.complex64 or not (flags.c_contiguous and flags.aligned):
        with np.errstate(over="ignore", invalid="ignore"):
            samples = samples.astype(np.complex64)
    return _subtract_mean(read_only(samples), centred)


@kernel
def _subtract_mean(samples: Samples, centred: Samples) -> tuple[complex, float]:
    whole, mean, energy = len(samples) // LANES * LANES, 0j, 0.0
    for first in range(0, whole, _SUMMED):
        sums = pair(0.0, 0.0)
        for n in range(first, min(first + _SUMMED, whole), LANES):
            sums += load_strided(samples, n, 1)
        mean += complex_total(sums)
    for n in range(whole, len(samples)):
        mean += samples[n]
    offset = np.complex64(mean * (1 / max(len(samples), 1)))
    for n in range(len(samples)):
        centred[n] = samples[n] - offset
    energies = broadcast(0.0)
    for n in range(0, whole, LANES):
        energies += power(load_strided(centred, n, 1))
    for n in range(whole, len(samples)):
        energy += scalar_power(centred[n])
    return complex(offset), energy + total(energies)


@kernel
def keep_apart(cells: Ints, reach: int, taken: Bools) -> int:
    """Move to the front each cell that is out of reach of those moved before it, and count them."""
    count = 0
    for index in range(len(cells)):
        cell = cells[index]
        if not taken[cell]:
            for near in range(max(cell - reach, 0), min(cell + reach + 1, len(taken))):
                taken[near] = True
            cells[count] = cell
            count += 1
    return count


class Pieces:
    """Room for `count` pieces of a stream, to be written to `samples`: (antennas, count, length)."""

    def __init__(self, antennas: int, count: int, length: int):
        self._blocks = -(-length // _POSITIONS)  # of each piece
        self._tiles, step = -(-count * self._blocks // LANES), self._blocks * _POSITIONS
        self._rows = np.zeros((antennas, self._tiles * LANES * _POSITIONS + _SIZE), np.complex64)
        self.samples = self._rows[:, : count * step].reshape(antennas, count, step)[..., :length]

    def evidence(self, users: int, cfo_span: int, models: Reals) -> tuple[Reals, Reals]:
        """Each cell's energy, and the log of its positions' mean odds of a preamble at its best CFO.

        A position's log odds are gain · echoes / (the slot's power + floor) - cost. `models` holds these
        three, (3, rows, count): a row for each antenna and, with several, one for the sum of their ratios.
        The results have the shapes (antennas, cells) and (rows, cells).
        """
        (antennas, count, length), rows = self.samples.shape, models.shape[1]
        filters, blocks = _filters(users, cfo_span), count * self._blocks
        by_block = np.ones((3, rows, self._tiles * LANES), np.float32)
        by_block[..., :blocks] = models.repeat(self._blocks, axis=2)
        sums = np.empty((len(filters) * (antennas > 1), _POSITIONS, LANES), np.float32)
        out = np.empty((antennas + rows, self._tiles, _CELLS, LANES), np.float32)
        _evidence(self._rows, filters, PLAN_512, by_block.reshape(3, rows, -1, LANES), CELL, sums, out)
        in_order = out.swapaxes(2, 3).reshape(len(out), -1, _CELLS)[:, :blocks].reshape(len(out), count, -1)
        cells = in_order[..., : (length - ECHO_SAMPLES + 1) // CELL].reshape(len(out), -1)
        return cells[:antennas], cells[antennas:]


@kernel
def _evidence(
    samples: Samples, filters: Samples, plan: Ints, models: Reals, width: int, sums: Reals, out: Reals
) -> None:
    """`width` is CELL, which as a constant would unroll the loops and double the time to compile."""
    block, spectrum, scales, best = scratch_block(), scratch_block(), _real_block(), _real_block()
    antennas = len(samples)
    for tile in range(out.shape[1]):
        for row in range(models.shape[1]):
            for n in range(_CELLS * width):
                snr = broadcast(0.0)
                for cfo in range(1, len(sums) * (row == antennas)):
                    snr = maximum(snr, load(sums, cfo, n))
                store(snr, best, n)

            if row < antennas:
                own, floor = samples[row], load(models, 2, row, tile)
                for n in range(_SIZE):
                    store(load_strided(own, tile * LANES * _POSITIONS + n, _POSITIONS), block, place(n))
                for cell in range(_CELLS):
                    energy = broadcast(0.0)
                    for n in range(cell * width, (cell + 1) * width):
                        energy += power(load(block, place(n)))
                    store(energy, out, row, tile, cell)
                # A slot's power is a tail plus a head, since a running sum would cancel.
                for first in range(0, _CELLS * width, ECHO_SAMPLES):
                    tail = head = broadcast(0.0)
                    for n in range(first + ECHO_SAMPLES - 1, first - 1, -1):
                        tail += power(load(block, place(n)))
                        store(tail, scales, n)
                    for n in range(first, min(first + ECHO_SAMPLES, _POSITIONS)):
                        store(1.0 / ((load(scales, n) + head) * (1 / ECHO_SAMPLES) + floor), scales, n)
                        head += power(load(block, place(n + ECHO_SAMPLES)))

            for cfo in range(len(filters) * (row < antennas)):
                transform(spectrum if cfo else block, filters[cfo], plan, LANES, block if cfo else spectrum)
                a = b = c = broadcast(0.0)  # with d, the ECHO_TAPS taps
                for n in range(1 - ECHO_TAPS, _POSITIONS if cfo else 0):
                    d = power(load(block, place((1 - ECHO_TAPS - n) % _SIZE)))  # a second FFT runs backward
                    if n >= 0:
                        snr = ((a + b) + (c + d)) * load(scales, n)
                        store(maximum(load(best, n), snr), best, n)
                        if len(sums):
                            store(snr + load(sums, cfo, n) if row else snr, sums, cfo, n)
                    a, b, c = b, c, d

            gain, cost = load(models, 0, row, tile), load(models, 1, row, tile)
            for cell in range(_CELLS):
                top = odds = broadcast(0.0)
                for n in range(cell * width, (cell + 1) * width):
                    top = maximum(top, load(best, n))
                for n in range(cell * width, (cell + 1) * width):
                    odds += exp((load(best, n) - top) * gain)
                store(top * gain - cost + log(odds * (1 / CELL)), out, antennas + row, tile, cell)

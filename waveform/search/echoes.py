"""The preamble's matched filter: how much of a preamble begins at each position, at each CFO."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..air_format import FFT_SIZE, SLOT_LENGTH
from ..arrays import Ints, Reals, Samples
from ..compiled.compiling import kernel
from ..compiled.lane_math import power, scalar_power
from ..compiled.lanes import LANES, load_piece, stack_array, store_piece
from .preambles import ECHO_TAPS, cfo_grid, preamble_waveform
from .radix8 import PLAN_512, pieces_for, place, scratch_block, transform

ECHO_SAMPLES = SLOT_LENGTH + ECHO_TAPS - 1  # lie behind each position
_SIZE = 512
_POSITIONS = _SIZE - ECHO_SAMPLES + 1  # that one FFT gives
_ZERO = np.complex64(0)

_real_block = stack_array(np.float32, _SIZE, LANES)
_weights = stack_array(np.complex64, _SIZE // 8, 8)


class Echoes(NamedTuple):
    """energy: (CFOs, positions), Σ_l |c(n + l)|² over ECHO_TAPS lags of the correlation c with a preamble.

    White noise of variance N gives ECHO_TAPS·N on average. best: the largest energy over the CFOs.
    slot_power: the mean power of the samples behind each position. sample_power: that of each sample.
    `energy` and `slot_power` go on with zeros to the end of a vector.
    """

    energy: Reals
    best: Reals
    slot_power: Reals
    sample_power: Reals


def find_echoes(samples: Samples, users: int, cfo_span: int) -> Echoes:
    """`samples` are contiguous complex64."""
    positions = len(samples) - ECHO_SAMPLES + 1
    cfos, room = len(cfo_grid(cfo_span)), positions + -positions % LANES
    energy, slot_power = np.zeros((cfos, room), np.float32), np.zeros(room, np.float32)
    best, sample_power = np.zeros(positions, np.float32), np.empty(len(samples), np.float32)
    _filter(samples, _filter_bank(users, cfo_span), PLAN_512, energy, best, slot_power, sample_power)
    return Echoes(energy, best, slot_power, sample_power)


@lru_cache(maxsize=8)
def shifted_preambles(users: int, cfo_span: int) -> Samples:
    """Shape (CFOs, 160)."""
    ramps = np.exp(2j * np.pi * cfo_grid(cfo_span)[:, None] * np.arange(SLOT_LENGTH) / FFT_SIZE)
    return np.asarray(preamble_waveform(users) * ramps, np.complex64)


def in_lanes(matrix: Samples) -> Reals:
    """(rows, columns) as (vectors of columns, rows, 2, LANES), filled up with zeros."""
    columns = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % LANES))).reshape(len(matrix), -1, LANES)
    return np.ascontiguousarray(np.array([columns.real, columns.imag]).swapaxes(0, 2), np.float32)


@lru_cache(maxsize=8)
def _filter_bank(users: int, cfo_span: int) -> Reals:
    """A vector of ones, for the forward transform, and then the CFOs' matched filters in lanes."""
    matched = np.fft.fft(shifted_preambles(users, cfo_span).T, _SIZE, axis=0).conj() / _SIZE
    bank = in_lanes(np.hstack([np.ones((_SIZE, LANES)), matched]))
    return np.ascontiguousarray(np.insert(bank, np.arange(64, _SIZE + 1, 64), 0, axis=1))  # as `place` has it


@kernel
def _filter(
    samples: Samples, bank: Reals, plan: Ints, energy: Reals, best: Reals, slot_power: Reals, powers: Reals
) -> None:
    """By overlap-save, with a CFO in each lane."""
    block, echoes, weights = scratch_block(), _real_block(), _weights()
    for first in range(0, len(best), _POSITIONS):
        count = min(_POSITIONS, len(best) - first)
        for vector in range(len(bank)):
            for n in range(_SIZE * (vector < 2)):
                if vector:  # the samples' spectrum, which all lanes hold
                    weights[n & 63, n >> 6] = complex(block[place(n), 0, 0], block[place(n), 1, 0])
                else:
                    weights[n & 63, n >> 6] = samples[first + n] if first + n < len(samples) else _ZERO
            lanes = min(LANES, len(energy) - (vector - 1) * LANES) if vector else 1
            transform(bank[vector], weights, plan, lanes, block)
            if not vector:
                continue
            for piece in range(pieces_for(lanes)):
                a = b = c = power(load_piece(block, 0, piece))  # with d, the ECHO_TAPS taps
                for n in range(count + ECHO_TAPS - 1):
                    d = power(load_piece(block, place(-n & (_SIZE - 1)), piece))  # a second FFT runs backward
                    store_piece((a + b) + (c + d), echoes, n, piece)
                    a, b, c = b, c, d
            for lane in range(lanes):
                for n in range(count):
                    position = np.uint64(first + n)
                    energy[(vector - 1) * LANES + lane, position] = echo = echoes[n + ECHO_TAPS - 1, lane]
                    best[position] = max(best[position], echo)
    running = 0.0
    for n in range(len(samples)):
        powers[n] = scalar_power(samples[n])
        running += powers[n]
        if n >= ECHO_SAMPLES - 1:
            slot_power[n + 1 - ECHO_SAMPLES] = abs(running) * (1 / ECHO_SAMPLES)
            running -= powers[n + 1 - ECHO_SAMPLES]

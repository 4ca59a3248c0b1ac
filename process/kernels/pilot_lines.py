"""Scores for the CFO search, as log-likelihood ratios against noise."""

import math
from typing import Any

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE
from ...waveform.arrays import Ints, Reals, Samples
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import exp, log, power, scalar_power
from ...waveform.compiled.lanes import (
    LANES,
    ComplexLanes,
    broadcast,
    imag,
    load,
    pair,
    real,
    stack_array,
    store,
    total,
)
from .radix4 import TWIDDLES, fft
from .tiles import Floats, clear, fill_turns, scratch_tile

MOST_BLOCKS = FFT_SIZE * LANES  # that a line is summed over; beyond, phase noise and drift spoil the sum
GRID = 2 * MOST_BLOCKS  # the finest frequencies along the frame are multiples of 1 / GRID cycles a block
CYCLES_PER_BLOCK = BLOCK_LENGTH / FFT_SIZE  # of phase advance, per unit of CFO; so CFOs 0.8 apart look alike
_TAP_IN_USE, _TAP_SNR = 0.2, 6.0  # the prior that matters: a few taps, near the limit of decoding
_TAP_SLOPE = _TAP_SNR / (1 + _TAP_SNR)
_SHARPEST_PREAMBLE = 200.0  # a cap on its SNR, so that the grid of hypotheses resolves its peak
_CERTAIN_LINE = 15.0
_UNDOING = -2 * math.pi / GRID  # radians a block, for each step of frequency
_HALF_BINS = np.exp(-1j * np.pi * np.arange(FFT_SIZE) / FFT_SIZE).astype(np.complex64)
_scratch_periods = stack_array(np.float32, MAX_ANTENNAS, FFT_SIZE, 2, LANES)
_scratch_slopes = stack_array(np.float32, MAX_ANTENNAS)
_scratch_turns = stack_array(np.float32, 2, 2, LANES)


@inline
def _sample(samples: Floats, antenna: int, n: int, block: int) -> complex:
    return complex(samples[antenna, 0, n, 0, block], samples[antenna, 0, n, 1, block])


@kernel
def score_preamble(
    samples: Floats, user: int, derotations: Floats, matched: Samples, noise: Reals, hit: bool, scores: Floats
) -> None:
    """Score each CFO by the preamble's matched filter, for a channel that uses few taps.

    derotations: (rows, 2, 64, 2, 16), for the two blocks, with a CFO in each lane. matched: (taps, 64), for
    the sum of the blocks. hit: whether all that the slot holds is taken for noise. scores: (rows, 16).
    """
    antennas, periods, slopes = len(samples), _scratch_periods(), _scratch_slopes()
    in_use = _TAP_IN_USE / (1 + _TAP_SNR) ** antennas
    for row in range(len(derotations)):
        for a in range(antennas):
            energy = 0.0
            for n in range(FFT_SIZE):
                later = (n + CYCLIC_PREFIX_LENGTH) % FFT_SIZE  # the first block's sample that equals this one
                first, second = _sample(samples, a, later, 2 * user), _sample(samples, a, n, 2 * user + 1)
                store(
                    load(derotations, row, 0, later) * first + load(derotations, row, 1, n) * second,
                    periods,
                    a,
                    n,
                )
                energy += scalar_power(first) + scalar_power(second)
            least = max(antennas / _SHARPEST_PREAMBLE, 0.5 / FFT_SIZE if hit else 0.0)
            slopes[a] = _TAP_SLOPE / max(noise[a], energy * least)
        score = broadcast(0.0)
        for tap in range(len(matched)):
            exponent = broadcast(0.0)
            for a in range(antennas):
                value = pair(0.0, 0.0)
                for n in range(FFT_SIZE):
                    value += load(periods, a, n) * matched[tap, n]
                exponent += power(value) * slopes[a]
            score += exponent + log(in_use + (1 - _TAP_IN_USE) * exp(0.0 - exponent))
        store(score, scores, row)


@kernel
def choose_cells(hypotheses: Reals, scores: Floats, margin: float, cells: Reals) -> int:
    """Group the hypotheses within `margin` of the best with their neighbours, two at most. Returns the count.

    A cell is twice as wide as the hypotheses' spacing, so it holds all the CFOs that its members stand for.
    """
    best = scores[0]
    for index in range(len(hypotheses)):
        best = max(best, scores[index])
    count, waiting = 0, False
    for index in range(len(hypotheses)):
        if scores[index] < best - margin:
            waiting = False
        elif waiting:
            cells[count - 1], waiting = (hypotheses[index - 1] + hypotheses[index]) / 2, False
        else:
            cells[count], waiting = hypotheses[index], True
            count += 1
    return count


@inline
def _first_bin(cfo: float, step: int, width: int) -> int:
    """Of `width` frequencies along the frame, `step` apart and centred on this CFO's."""
    return round(cfo * CYCLES_PER_BLOCK * GRID / step) - width // 2


@inline
def _power_of_total(value: ComplexLanes) -> Any:
    parts = total(real(value)), total(imag(value))
    return parts[0] * parts[0] + parts[1] * parts[1]


@kernel
def line_snrs(
    grid: Floats, tones: Ints, weights: Floats, order: int, step: int, cells: Reals, snrs: Floats
) -> None:
    """Periodograms along the frame, each over its own mean, of the weighted tones to the power `order`.

    snrs[i, j] is their sum over the antennas and tones[i], at `order` times the frequency
    (first + j)·step / GRID. Those are centred on a cell's CFO, and the cells share the rows evenly.
    The transform runs across the tiles as an FFT, and then across the lanes only where it is wanted.
    """
    tile, scratch, turns = scratch_tile(), scratch_tile(), _scratch_turns()
    spacing = order * step
    stride = 1 + spacing % 2  # odd frequencies lie between the FFT's bins, and take a pass of their own
    fill_turns(turns, 1, _UNDOING * stride * spacing)
    for row in range(len(snrs)):
        for j in range(snrs.shape[1]):
            snrs[row, j] = 0
        first_bin = _first_bin(cells[row * len(cells) // len(snrs)], step, snrs.shape[1])
        for offset in range(stride):
            first = (first_bin + offset) * spacing
            fill_turns(turns, 0, _UNDOING * first)
            for antenna in range(len(grid)):
                for k in tones[row]:
                    energy = broadcast(1e-20)
                    clear(tile)
                    for index in range(len(weights)):
                        value = load(grid, antenna, index, k) * load(weights, index)
                        for _ in range(order // 2):
                            value *= value
                        energy += power(value)
                        store(value * _HALF_BINS[index] if first & 1 else value, tile, index)
                    fft(tile, TWIDDLES, scratch, tile)
                    turn, scale = load(turns, 0), np.float32(FFT_SIZE) / total(energy)
                    for j in range(offset, snrs.shape[1], stride):
                        frequency = (first_bin + j) * spacing
                        snrs[row, j] += (
                            _power_of_total(load(tile, (frequency >> 1) & (FFT_SIZE - 1)) * turn) * scale
                        )
                        turn *= load(turns, 1)


@inline
def _line_score(snr: float, antennas: int) -> float:
    if antennas > 1:  # less what the further antennas' noise adds, so that chance scores as it does on one
        snr -= (antennas - 1) * (1 + math.log(max(snr / antennas, 1.0)))
    # A neighbour's pilot leaks a line too. Past certainty, strength must not outvote the preamble.
    return snr if snr < _CERTAIN_LINE else _CERTAIN_LINE + 3 * math.log(snr / _CERTAIN_LINE)


@kernel
def best_line(
    snrs: Floats,
    antennas: int,
    data_lines: Floats,
    cells: Reals,
    step: int,
    hypotheses: Reals,
    preamble: Floats,
) -> tuple[float, float, float, float]:
    """The CFO with the best total score, and that score's parts: preamble, pilots and data.

    snrs: (2·cells, width), from `line_snrs` for the two pilots as seen from each cell's CFO.
    data_lines: (cells, width), or empty. preamble: a score for each hypothesis.
    """
    per_bin, per_cfo = step / (GRID * CYCLES_PER_BLOCK), 1 / (hypotheses[1] - hypotheses[0])
    best_row, best_index, best = 0, 1, (-math.inf, 0.0, 0.0)
    for row in range(0, len(snrs), 2):
        first_bin = _first_bin(cells[row // 2], step, snrs.shape[1])
        for index in range(1, snrs.shape[1] - 1):
            position = ((first_bin + index) * per_bin - hypotheses[0]) * per_cfo
            left = min(max(int(position), 0), len(hypotheses) - 2)
            known = preamble[left] + (position - left) * (preamble[left + 1] - preamble[left])
            pilots = _line_score(snrs[row, index], antennas) + _line_score(snrs[row + 1, index], antennas)
            data = _line_score(data_lines[row // 2, index], 1) if len(data_lines) else 0.0
            if known + pilots + data > best[0] + best[1] + best[2]:
                best_row, best_index, best = row, index, (known, pilots, data)
    # The two lines peak between the bins, by a parabola.
    tilt = bend = 0.0
    for row in range(best_row, best_row + 2):
        below, above = snrs[row, best_index - 1], snrs[row, best_index + 1]
        tilt += above - below
        bend += 2 * snrs[row, best_index] - above - below
    offset = min(max(tilt / (2 * bend), -1.0), 1.0) if bend > 0 else 0.0
    first_bin = _first_bin(cells[best_row // 2], step, snrs.shape[1])
    return (first_bin + best_index + offset) * per_bin, best[0], best[1], best[2]

"""Scores for the CFO search, as log-likelihood ratios against noise."""

import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import scalar_power

_TAP_IN_USE, _TAP_SNR = 0.2, 6.0  # the prior that matters: a few taps, near the limit of decoding
_TAP_SLOPE = _TAP_SNR / (1 + _TAP_SNR)
_CERTAIN_LINE = 15.0


@kernel
def score_taps(taps: Samples, noise: Reals, scores: Reals) -> None:
    """From the preamble's matched filter, (hypotheses, antennas, taps), for a channel that uses few taps."""
    in_use = _TAP_IN_USE / (1 + _TAP_SNR) ** len(noise)
    for hypothesis in range(len(taps)):
        score, product = 0.0, 1.0
        for tap in range(taps.shape[2]):
            exponent = 0.0
            for antenna in range(len(noise)):
                exponent += scalar_power(taps[hypothesis, antenna, tap]) * (_TAP_SLOPE / noise[antenna])
            score += exponent
            product *= in_use + (1 - _TAP_IN_USE) * math.exp(np.float32(-exponent))
        scores[hypothesis] = score + math.log(product)


@inline
def _line_score(snr: float, antennas: int) -> float:
    if antennas > 1:  # less what the further antennas' noise adds, so that chance scores as it does on one
        snr -= (antennas - 1) * (1 + math.log(max(snr / antennas, 1.0)))
    # A neighbour's pilot leaks a line too. Past certainty, strength must not outvote the preamble.
    return snr if snr < _CERTAIN_LINE else _CERTAIN_LINE + 3 * math.log(snr / _CERTAIN_LINE)


@kernel
def line_snrs(spectra: Samples, snrs: Reals) -> None:
    """snrs[i] += the sum over antennas of spectra[i, a]'s power over its mean."""
    for row in range(len(spectra)):
        for antenna in range(spectra.shape[1]):
            energy = 1e-20
            for index in range(spectra.shape[2]):
                energy += scalar_power(spectra[row, antenna, index])
            scale = spectra.shape[2] / energy
            for index in range(spectra.shape[2]):
                snrs[row, index] += scalar_power(spectra[row, antenna, index]) * scale


@kernel
def best_line(
    snrs: Reals,
    antennas: int,
    data_lines: Reals,
    cells: Reals,
    cell_width: float,
    hypotheses: Reals,
    preamble: Reals,
) -> tuple[float, float, float, float]:
    """The CFO with the best total score, and that score's parts: preamble, pilots and data.

    snrs: (cells, 2, size), the two pilots' spectra along the frame as seen from each cell's CFO.
    data_lines: (cells, a fraction of size). Both are powers of two. preamble: a score for each hypothesis.
    """
    last = snrs.shape[2] - 1
    per_bin = FFT_SIZE / (BLOCK_LENGTH * snrs.shape[2])
    reach = math.ceil(cell_width / 2 / per_bin) + 1
    best_cell, best_index, best = 0, 0, (-math.inf, 0.0, 0.0)
    for cell in range(len(cells)):
        centre = round(cells[cell] / per_bin)
        for index in range(centre - reach, centre + reach + 1):
            position = (index * per_bin - hypotheses[0]) / (hypotheses[1] - hypotheses[0])
            left = min(max(int(position), 0), len(hypotheses) - 2)
            known = preamble[left] + (position - left) * (preamble[left + 1] - preamble[left])
            pilots = 0.0
            for pilot in range(2):
                pilots += _line_score(snrs[cell, pilot, index & last], antennas)
            data = _line_score(float(data_lines[cell, index & (data_lines.shape[1] - 1)]), 1)
            if known + pilots + data > best[0] + best[1] + best[2]:
                best_cell, best_index, best = cell, index, (known, pilots, data)
    # The two lines peak between the bins, by a parabola.
    tilt = bend = 0.0
    for pilot in range(2):
        below, above = (
            snrs[best_cell, pilot, (best_index - 1) & last],
            snrs[best_cell, pilot, (best_index + 1) & last],
        )
        tilt += above - below
        bend += 2 * snrs[best_cell, pilot, best_index & last] - above - below
    offset = min(max(tilt / (2 * bend), -1.0), 1.0) if bend > 0 else 0.0
    return (best_index + offset) * per_bin, best[0], best[1], best[2]

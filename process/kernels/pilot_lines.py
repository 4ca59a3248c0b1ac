"""Scores for the CFO search, as log-likelihood ratios against noise."""

import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from .compiling import inline, kernel

_TAP_IN_USE, _TAP_SNR = 0.2, 6.0  # the prior that matters: a few taps, near the limit of decoding
_TAP_SLOPE = _TAP_SNR / (1 + _TAP_SNR)
_CERTAIN_LINE = 15.0


@kernel
def score_taps(taps: Samples, noise: float, scores: Reals) -> None:
    """From the preamble's matched filter, (hypotheses, taps), for a channel that uses few of its taps."""
    for hypothesis in range(len(taps)):
        score, product = 0.0, 1.0
        for tap in taps[hypothesis]:
            exponent = (tap.real**2 + tap.imag**2) * (_TAP_SLOPE / noise)
            score += exponent
            product *= _TAP_IN_USE / (1 + _TAP_SNR) + (1 - _TAP_IN_USE) * math.exp(np.float32(-exponent))
        scores[hypothesis] = score + math.log(product)


@inline
def _power(spectrum: Samples, index: int) -> float:
    value = spectrum[index & (len(spectrum) - 1)]
    return float(value.real**2 + value.imag**2)


@inline
def _line_score(snr: float) -> float:
    # A neighbour's pilot leaks a line too. Past certainty, strength must not outvote the preamble.
    return snr if snr < _CERTAIN_LINE else _CERTAIN_LINE + 3 * math.log(snr / _CERTAIN_LINE)


@inline
def _inverse_mean_power(spectrum: Samples) -> float:
    energy = 1e-20
    for index in range(len(spectrum)):
        energy += _power(spectrum, index)
    return len(spectrum) / energy


@inline
def _peak_offset(lower: Samples, upper: Samples, index: int) -> float:
    """Where between the bins the two lines peak, by a parabola."""
    below = _power(lower, index - 1) + _power(upper, index - 1)
    above = _power(lower, index + 1) + _power(upper, index + 1)
    bend = 2 * (_power(lower, index) + _power(upper, index)) - above - below
    return min(max((above - below) / (2 * bend), -1.0), 1.0) if bend > 0 else 0.0


@kernel
def best_line(
    spectra: Samples, data_lines: Reals, cells: Reals, cell_width: float, hypotheses: Reals, preamble: Reals
) -> tuple[float, float, float, float]:
    """The CFO with the best total score, and that score's parts: preamble, pilots and data.

    spectra: (cells, 2, size), the two pilots' spectra along the frame as seen from each cell's CFO; the size
    is a power of two. data_lines: (cells, size / 2). preamble: a score for each hypothesis.
    """
    per_bin = FFT_SIZE / (BLOCK_LENGTH * spectra.shape[2])
    reach = math.ceil(cell_width / 2 / per_bin) + 1
    best = (0.0, -math.inf, 0.0, 0.0)
    for cell in range(len(cells)):
        lower, upper = spectra[cell, 0], spectra[cell, 1]
        lower_scale, upper_scale = _inverse_mean_power(lower), _inverse_mean_power(upper)
        centre = round(cells[cell] / per_bin)
        for index in range(centre - reach, centre + reach + 1):
            position = (index * per_bin - hypotheses[0]) / (hypotheses[1] - hypotheses[0])
            left = min(max(int(position), 0), len(hypotheses) - 2)
            known = preamble[left] + (position - left) * (preamble[left + 1] - preamble[left])
            pilots = _line_score(_power(lower, index) * lower_scale) + _line_score(
                _power(upper, index) * upper_scale
            )
            data = _line_score(data_lines[cell, index & (data_lines.shape[1] - 1)])
            if known + pilots + data > best[1] + best[2] + best[3]:
                best = ((index + _peak_offset(lower, upper, index)) * per_bin, known, pilots, data)
    return best

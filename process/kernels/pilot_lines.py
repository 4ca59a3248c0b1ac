"""Scores for the CFO search, as log-likelihood ratios against noise."""

import math

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.settings import MAX_ANTENNAS
from .compiling import inline, kernel
from .lane_math import scalar_power
from .lanes import stack_array

_TAP_IN_USE, _TAP_SNR = 0.2, 6.0  # the prior that matters: a few taps, near the limit of decoding
_TAP_SLOPE = _TAP_SNR / (1 + _TAP_SNR)
_CERTAIN_LINE = 15.0
_scratch_scales = stack_array(np.float64, MAX_ANTENNAS)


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
def _power(spectra: Samples, index: int) -> float:
    power = 0.0
    for antenna in range(len(spectra)):
        power += scalar_power(spectra[antenna, index & (spectra.shape[1] - 1)])
    return power


@inline
def _line_score(snr: float) -> float:
    # A neighbour's pilot leaks a line too. Past certainty, strength must not outvote the preamble.
    return snr if snr < _CERTAIN_LINE else _CERTAIN_LINE + 3 * math.log(snr / _CERTAIN_LINE)


@inline
def _pilot_score(spectra: Samples, scales: Reals, index: int) -> float:
    antennas, snr = len(spectra), 0.0
    for antenna in range(antennas):
        snr += scalar_power(spectra[antenna, index & (spectra.shape[1] - 1)]) * scales[antenna]
    # Less what the further antennas' noise adds, so that chance scores as it does on one.
    if antennas > 1:
        snr -= (antennas - 1) * (1 + math.log(max(snr / antennas, 1.0)))
    return _line_score(snr)


@inline
def _fill_inverse_mean_powers(spectra: Samples, scales: Reals) -> None:
    for antenna in range(len(spectra)):
        energy = 1e-20
        for index in range(spectra.shape[1]):
            energy += scalar_power(spectra[antenna, index])
        scales[antenna] = spectra.shape[1] / energy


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

    spectra: (cells, 2, antennas, size), the two pilots' spectra along the frame as seen from each cell's CFO.
    data_lines: (cells, a fraction of size). Both are powers of two. preamble: a score for each hypothesis.
    """
    lower_scales, upper_scales = _scratch_scales(), _scratch_scales()
    per_bin = FFT_SIZE / (BLOCK_LENGTH * spectra.shape[3])
    reach = math.ceil(cell_width / 2 / per_bin) + 1
    best = (0.0, -math.inf, 0.0, 0.0)
    for cell in range(len(cells)):
        lower, upper = spectra[cell, 0], spectra[cell, 1]
        _fill_inverse_mean_powers(lower, lower_scales)
        _fill_inverse_mean_powers(upper, upper_scales)
        centre = round(cells[cell] / per_bin)
        for index in range(centre - reach, centre + reach + 1):
            position = (index * per_bin - hypotheses[0]) / (hypotheses[1] - hypotheses[0])
            left = min(max(int(position), 0), len(hypotheses) - 2)
            known = preamble[left] + (position - left) * (preamble[left + 1] - preamble[left])
            pilots = _pilot_score(lower, lower_scales, index) + _pilot_score(upper, upper_scales, index)
            data = _line_score(data_lines[cell, index & (data_lines.shape[1] - 1)])
            if known + pilots + data > best[1] + best[2] + best[3]:
                best = ((index + _peak_offset(lower, upper, index)) * per_bin, known, pilots, data)
    return best

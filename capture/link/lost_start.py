"""Telling a frame whose start its transmitter lost from one that faded.

A fade weakens a frame throughout, or changes it smoothly. A lost start is a weak stretch from the first
sample, followed by a steady rest. Where the noise leaves doubt, the frame is not flagged, since setting weak
frames aside would flatter the error rates.
"""

import numpy as np
import scipy.fft

from ...waveform.arrays import Reals, Samples

_WEAK = 0.65  # of the rest's energy
_SURE = 5.0  # standard deviations
_STEADY = 0.05  # root mean square, of the rest's energy
_SLOW_TERMS, _CHANCE = 4, 23.0  # chi-squared with 4 degrees of freedom passes 23 once in 10,000
_EARLY = 0.2  # of the frame
_QUICK = 6  # moments of four blocks; no fade is over so soon


def start_is_lost(products: Samples) -> bool:
    """Each row is one moment's estimates of |H[k]|², turned by a common phase. The preamble's is first."""
    means = products.mean(axis=1)
    energies, tail = np.abs(means), max(2, len(means) // 4)
    # Across the mean there is only noise. It is larger where someone else's packet passes.
    noise = np.mean((products * np.exp(-1j * np.angle(means))[:, None]).imag ** 2, axis=1) / products.shape[1]
    level, usual = energies[-tail:].mean(), np.median(noise[-tail:])
    variances = np.maximum(noise, max(usual, np.median((energies[-tail:] - level) ** 2) * 2.2)) + 1e-30

    counts = np.arange(1, len(means) - tail + 1)
    heads = np.cumsum(energies)[:-tail] / counts
    errors = np.sqrt(np.cumsum(variances)[:-tail] / counts**2 + variances[-tail:].mean() / tail)
    certainty = np.where(heads < _WEAK * level, (level - heads) / errors, 0)
    if certainty.max() < _SURE:
        return False
    onset = 1 + int(np.argmax((energies.mean() - heads) * np.sqrt(counts / (len(means) - counts))))

    # A product that spans the onset belongs to neither side.
    head, rest = energies[: max(1, onset - 1)], energies[onset + 1 :]
    if onset > max(_EARLY * len(means), min(_QUICK, len(means) // 2)):
        # A smooth fade can end on a plateau too, so this must be a step.
        step = head.var() * len(head) + rest.var() * len(rest)
        moments = np.r_[: len(head), onset + 1 : len(means)] / len(means)
        smooth = np.polynomial.polynomial.polyfit(moments, np.r_[head, rest], 3, full=True)[1][0]
        return bool(np.sum(smooth) - step > _CHANCE / 2 * usual) and _is_steady(rest, level, usual)
    return _is_steady(rest[onset // 2 :], level, usual)


def _is_steady(energies: Reals, level: float, variance: float) -> bool:
    """Whether the slow part of their change is small, or no more than the noise explains."""
    slow = scipy.fft.dct(energies, norm="ortho")[1 : 1 + _SLOW_TERMS]
    return bool(slow @ slow < len(energies) * (_STEADY * level) ** 2 + _CHANCE * variance)

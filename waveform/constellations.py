"""How chips of ±1 become symbols of unit mean energy."""

import math

import numpy as np

from .arrays import Reals, Samples


def map_chips(chips: Reals, chips_per_symbol: int) -> Reals | Samples:
    """Each group s0, s1, ... along the last axis becomes one symbol, which is real for BPSK:

        s0,   (s0 + j·s1) / √2,   or   (s0·(2 - s2) + j·s1·(2 - s3)) / √10.

    For the means of independent chips it gives the symbols' means.
    """
    if chips_per_symbol == 1:
        return chips
    groups = np.reshape(chips, (*np.shape(chips)[:-1], -1, chips_per_symbol))
    if chips_per_symbol == 2:
        parts = groups / math.sqrt(2)
    else:
        parts = groups[..., :2] * (2 - groups[..., 2:]) / math.sqrt(10)
    symbols: Samples = parts[..., 0] + 1j * parts[..., 1]
    return symbols

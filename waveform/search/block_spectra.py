"""Spectra across a payload's blocks, of any size up to 512, by Bluestein's convolution with a chirp."""

from functools import lru_cache

import numpy as np

from ..air_format import BLOCK_LENGTH
from ..arrays import Ints, Samples
from ..compiled.compiling import kernel
from ..compiled.lanes import LANES, load_strided, pair, store
from .radix8 import PLAN_512, as_weights, place, scratch_block, transform

_SIZE = 512


def across_blocks(payload: Samples, segments: int, blocks: int, bins: int) -> Samples:
    """For each segment of up to 256 blocks and each place in a block, the DFT over `bins`, divided by that.

    Shape (segments, 80, bins + LANES): the first bins come again at the end. Each bin is turned by a phase.
    """
    spectra = np.empty((segments, BLOCK_LENGTH, bins + LANES), np.complex64)
    _convolve(np.ascontiguousarray(payload, np.complex64), blocks, _chirps(blocks, bins), PLAN_512, spectra)
    return spectra


@lru_cache(maxsize=8)
def _chirps(blocks: int, bins: int) -> Samples:
    """The blocks' own, and then the spectrum of the filter for each run of bins that one FFT can give."""
    n, run = np.arange(_SIZE), _SIZE + 1 - blocks
    lags = np.arange(0, bins + LANES, run)[:, None] + np.where(n < run, n, n - _SIZE)
    filters = np.fft.fft(np.exp(1j * np.pi * lags**2 / bins)) / _SIZE
    return as_weights(np.vstack([np.exp(-1j * np.pi * n**2 / bins) / bins, filters]))


@kernel
def _convolve(payload: Samples, blocks: int, chirps: Samples, plan: Ints, spectra: Samples) -> None:
    values, spectrum, run = scratch_block(), scratch_block(), _SIZE + 1 - blocks
    for segment in range(len(spectra)):
        for first in range(0, BLOCK_LENGTH, LANES):
            for block in range(_SIZE):
                at = (segment * blocks + block) * BLOCK_LENGTH + first
                store(
                    load_strided(payload, at, 1) if block < blocks else pair(0.0, 0.0), values, place(block)
                )
            for step in range(len(chirps)):
                transform(
                    spectrum if step else values, chirps[step], plan, LANES, values if step else spectrum
                )
                for line in range(max(step - 1, 0) * run, min(step * run, spectra.shape[2])):
                    at = place(((step - 1) * run - line) & (_SIZE - 1))  # a second FFT runs backward
                    for lane in range(LANES):
                        spectra[segment, first + lane, line] = complex(
                            values[at, 0, lane], values[at, 1, lane]
                        )

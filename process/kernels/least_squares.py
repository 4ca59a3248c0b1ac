"""The unweighted sums behind the paper's estimators."""

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from .chips import DATA_BINS
from .compiling import kernel
from .lane_math import complex_total, power
from .lanes import broadcast, conj, load, maximum, pair, sqrt, store, total
from .tiles import Floats, clear, scratch_tile


@kernel
def block_phasors(spectrum: Floats, symbols: Floats, response: Samples, unit: bool, phasors: Floats) -> None:
    """Σ_k conj(m H) R for each block, or if `unit` only its e^{jθ_m}. Zero where the user is silent."""
    for tile in range(len(spectrum)):
        value = pair(0.0, 0.0)
        for k in range(FFT_SIZE):
            value += load(spectrum, tile, k) * np.conj(response[k]) * load(symbols, tile, k)
        store(value / sqrt(maximum(power(value), 1e-30)) if unit else value, phasors, tile)


@kernel
def tone_sums(spectrum: Floats, symbols: Floats, phasors: Floats, out: Samples) -> None:
    """out[k] = Σ_m m[m, k] · R[m, k] · e^{-jθ_m}."""
    sums = scratch_tile()
    clear(sums)
    for tile in range(len(spectrum)):
        unturn = conj(load(phasors, tile))
        for k in range(FFT_SIZE):
            store(load(sums, k) + load(spectrum, tile, k) * unturn * load(symbols, tile, k), sums, k)
    for k in range(FFT_SIZE):
        out[k] = complex_total(load(sums, k))


@kernel
def data_energy(spectrum: Floats, is_payload: Floats) -> float:
    """Σ |R|² over the payload's data tones."""
    energy = 0.0
    for tile in range(len(spectrum)):
        value = broadcast(0.0)
        for k in DATA_BINS:
            value += power(load(spectrum, tile, k))
        energy += total(value * load(is_payload, tile))
    return energy

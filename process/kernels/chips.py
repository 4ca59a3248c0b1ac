"""Between subcarriers and code bits: chip evidence (half LLRs), despreading and soft symbols."""

import enum

import numpy as np

from ...waveform.air_format import DATA_TONES, FFT_SIZE
from ...waveform.arrays import Samples
from .compiling import kernel
from .decoder import Positions
from .lane_math import tanh
from .lanes import broadcast, conj, copysign, gather, load, real, store, where_greater
from .tiles import Floats

DATA_BINS = (DATA_TONES % FFT_SIZE).astype(np.uint32)


class Symbols(enum.IntEnum):
    """What stands for a chip that the decoder has an opinion on."""

    HARD = 0
    POSTERIOR = 1
    EXTRINSIC = 2  # the mean given everything but the chip's own sample


_HARD, _EXTRINSIC = int(Symbols.HARD), int(Symbols.EXTRINSIC)


@kernel
def weigh_chips(
    spectrum: Floats,
    response: Samples,
    phasors: Floats,
    noise: Floats,
    interference: Floats,
    evidence: Floats,
) -> None:
    """evidence[m, k] = 2·Re(conj(e^{jθ_m} H_k) R[m, k]) / (noise[k] + interference[m, k]) on data tones."""
    for tile in range(len(spectrum)):
        unturn = conj(load(phasors, tile)) * 2.0
        for k in DATA_BINS:
            matched = real(load(spectrum, tile, k) * unturn * np.conj(response[k]))
            store(matched / (load(interference, tile, k) + noise[k]), evidence, tile, k)


@kernel
def despread(evidence: Floats, slot_chips: Positions, channel: Floats) -> None:
    """Add up each code bit's chips. slot_chips: (rows, spread, 8), positions in `evidence`."""
    for row in range(len(channel)):
        value = broadcast(0.0)
        for copy in range(slot_chips.shape[1]):
            value += gather(evidence, slot_chips, row, copy)
        store(value, channel, row)


@kernel
def respread(
    posterior: Floats, chip_slots: Positions, evidence: Floats, is_payload: Floats, kind: int, symbols: Floats
) -> None:
    """Write the payload's data symbols. chip_slots: (tiles, 48, 8), positions in `posterior`."""
    for tile in range(len(symbols)):
        payload = load(is_payload, tile)
        for index in range(len(DATA_BINS)):
            k = DATA_BINS[index]
            belief = gather(posterior, chip_slots, tile, index)
            if kind == _EXTRINSIC:
                belief -= load(evidence, tile, k)
            mean = copysign(1.0, belief) if kind == _HARD else tanh(belief)
            store(where_greater(payload, 0.0, mean, load(symbols, tile, k)), symbols, tile, k)

"""An air format's tables, in the kernels' memory layout. Built once per format."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...waveform.air_format import CODE_REPETITIONS, FFT_SIZE, AirFormat
from ...waveform.arrays import Samples
from ...waveform.modulator import preamble_symbols, resource_grid
from ...waveform.sequences import chip_interleaver, code_interleaver
from ..kernels.chips import DATA_BINS
from ..kernels.decoder import CodeGraph, Positions
from ..kernels.lanes import LANES
from ..kernels.tiles import Floats, tile_count, to_tiles


@dataclass(frozen=True, eq=False)
class UserLayout:
    """known_symbols: a real grid of preamble and pilots. uses: (64,), Σ_m E|X|². preamble: (2, 64)."""

    graph: CodeGraph
    slot_chips: Positions
    chip_slots: Positions
    known_symbols: Floats
    is_payload: Floats
    uses: Floats
    preamble: Samples
    pilot_tones: list[int]


@lru_cache(maxsize=24)
def user_layout(air_format: AirFormat, user: int) -> UserLayout:
    graph = CodeGraph.from_steps(code_interleaver(air_format, user) // CODE_REPETITIONS)
    code_bit, copy = np.divmod(chip_interleaver(air_format, user), air_format.spread)
    row, slot_lane = np.divmod(graph.slots[code_bit], LANES)
    block, tone = np.divmod(np.arange(air_format.chips), len(DATA_BINS))
    tile, lane = np.divmod(block + air_format.preamble_blocks, LANES)

    # Unused slots read position 0, the DC bin, whose evidence is always zero.
    slot_chips = np.zeros((*graph.slot_edges.shape[:2], air_format.spread, LANES), np.uint32)
    positions = (tile * FFT_SIZE + DATA_BINS[tone]) * LANES + lane
    slot_chips.reshape(-1, air_format.spread, LANES)[row, copy, slot_lane] = positions
    chip_slots = np.zeros((tile_count(air_format.blocks), len(DATA_BINS), LANES), np.uint32)
    chip_slots[tile, tone, lane] = graph.slots[code_bit]

    known = resource_grid(air_format, user, np.zeros(air_format.chips)).real
    known[2 * user] = known[2 * user + 1]
    uses = np.sum(known**2, axis=0)
    uses[DATA_BINS] += air_format.payload_blocks
    is_payload = (np.arange(air_format.blocks) >= air_format.preamble_blocks).astype(np.float32)
    return UserLayout(
        graph,
        slot_chips,
        chip_slots,
        to_tiles(known),
        to_tiles(is_payload),
        uses,
        preamble_symbols(air_format),
        air_format.pilot_tones[user].tolist(),
    )

"""Where a user's chips, pilots and preamble lie in the kernels' grids."""

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.modulator import preamble_symbols, resource_grid
from ...waveform.sequences import chip_interleaver
from ..kernels.chips import DATA_BINS
from ..kernels.lanes import LANES
from ..kernels.tiles import tile_count, to_tiles
from .decoding import Decoder


class ResourceMap:
    """slot_chips and chip_slots lead from the decoder's slots to a grid, and back.

    known_symbols: a real grid of preamble and pilots. tone_energy: (64,), Σ_m E|X|². preamble: (2, 64).
    """

    def __init__(self, air_format: AirFormat, user: int, decoder: Decoder) -> None:
        code_bit, copy = np.divmod(chip_interleaver(air_format, user), air_format.spread)
        slots = decoder.slots[code_bit]
        block, tone = np.divmod(np.arange(air_format.chips), len(DATA_BINS))
        tile, lane = np.divmod(block + air_format.preamble_blocks, LANES)
        positions = (tile * FFT_SIZE + DATA_BINS[tone]) * LANES + lane
        # Unused slots read position 0, the DC bin, whose evidence is always zero.
        self.slot_chips = np.zeros((decoder.channel.size // LANES, air_format.spread, LANES), np.uint32)
        self.slot_chips[slots // LANES, copy, slots % LANES] = positions
        self.chip_slots = np.zeros((tile_count(air_format.blocks), len(DATA_BINS), LANES), np.uint32)
        self.chip_slots[tile, tone, lane] = slots

        known = resource_grid(air_format, user, np.zeros(air_format.chips)).real
        known[2 * user] = known[2 * user + 1]
        self.known_symbols = to_tiles(known)
        self.tone_energy = np.sum(known**2, axis=0)
        self.tone_energy[DATA_BINS] += air_format.payload_blocks
        self.is_payload = to_tiles(1.0 * (np.arange(air_format.blocks) >= air_format.preamble_blocks))
        self.preamble = preamble_symbols(air_format)
        self.pilot_tones: list[int] = air_format.pilot_tones[user].tolist()

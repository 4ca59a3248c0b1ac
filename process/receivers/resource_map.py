"""Where a user's chips, pilots and preamble lie in the kernels' grids."""

from functools import lru_cache

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.compiled.lanes import LANES
from ...waveform.modulator import preamble_symbols, resource_grid
from ...waveform.sequences import chip_interleaver
from ..kernels.chips import DATA_BINS, IS_DATA
from ..kernels.tiles import Floats, tile_count, to_tiles
from .decoding import Decoder


@lru_cache(maxsize=2)
def _payload_grids(air_format: AirFormat) -> tuple[Floats, Floats]:
    is_payload = 1.0 * (np.arange(air_format.blocks) >= air_format.preamble_blocks)
    return to_tiles(is_payload), to_tiles(np.outer(is_payload[: 2 * LANES], IS_DATA))


class ResourceMap:
    """slot_chips and chip_slots lead from the decoder's slots to a grid, and back.

    known_symbols, known_variances: the grids before any decoding. tone_energy: (64,), the mean of Σ_m |X|².
    bins: those in which the user sends, the pilots first. preamble: (2, 64).
    """

    def __init__(self, air_format: AirFormat, user: int, decoder: Decoder) -> None:
        code_bit, copy = np.divmod(chip_interleaver(air_format, user), air_format.spread)
        slots = decoder.slots[code_bit]
        per_symbol = air_format.chips_per_symbol
        symbol, chip = np.divmod(np.arange(air_format.chips), per_symbol)
        block, tone = np.divmod(symbol, len(DATA_BINS))
        tile, lane = np.divmod(block + air_format.preamble_blocks, LANES)
        positions = ((tile * FFT_SIZE + DATA_BINS[tone]) * per_symbol + chip) * LANES + lane
        # Unused slots read position 0, the DC bin, whose evidence is always zero.
        self.slot_chips = np.zeros((air_format.spread, decoder.channel.size // LANES, LANES), np.uint32)
        self.slot_chips[copy, slots // LANES, slots % LANES] = positions
        self.slot_chips.sort(axis=0)  # each copy then keeps to one part of the grid, which the cache can hold
        shape = tile_count(air_format.blocks), per_symbol, len(DATA_BINS), LANES
        self.chip_slots = np.zeros(shape, np.uint32)
        self.chip_slots[tile, chip, tone, lane] = slots

        known = resource_grid(air_format, user, np.zeros(air_format.chips)).real
        known[2 * user] = known[2 * user + 1]
        self.is_payload, self.known_variances = _payload_grids(air_format)
        self.known_symbols = to_tiles(known if per_symbol == 1 else known + 0j)
        self.tone_energy: Floats = np.sum(known**2, axis=0) + IS_DATA * air_format.payload_blocks
        pilots = air_format.pilot_tones[user] % FFT_SIZE
        self.bins = np.array(
            [*pilots, *(k for k in np.flatnonzero(self.tone_energy) if k not in pilots)], np.uint32
        )
        self.preamble = preamble_symbols(air_format)
        self.pilot_tones = np.array(air_format.pilot_tones[user], np.int64)

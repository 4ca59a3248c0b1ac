"""The inner loops of `chip_match`. Each lane of a vector takes one block."""

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE
from ...waveform.arrays import Bits, Ints, Reals, Samples
from ...waveform.compiled.compiling import kernel
from ...waveform.compiled.lane_math import power
from ...waveform.compiled.lanes import (
    LANES,
    broadcast,
    gather,
    load,
    load_strided,
    pair,
    sqrt,
    stack_array,
    store,
    times_minus_j,
)
from ...waveform.search.radix8 import transform

GROUP = 128  # candidates that are encoded side by side
_BINS = (DATA_TONES % FFT_SIZE).astype(np.uint32)
_tile = stack_array(np.float32, FFT_SIZE, 2, LANES)
_parities, _sums = stack_array(np.uint64, GROUP // 8), stack_array(np.float32, 2, GROUP)


@kernel
def weigh_tones(
    frame: Samples, dc_offsets: Samples, ramps: Samples, channels: Samples, plan: Ints, out: Reals
) -> None:
    """out[user, tile, tone] = Σ over the antennas of channel · FFT(ramp · block), each block of norm 1."""
    block, tones = _tile(), _tile()
    users, tiles, count = out.shape[:3]
    for tile in range(tiles):
        for antenna in range(len(frame)):
            own, first = frame[antenna], (2 * users + tile * LANES) * BLOCK_LENGTH + CYCLIC_PREFIX_LENGTH
            for n in range(8 * ramps.shape[2]):
                store(load_strided(own, first + n, BLOCK_LENGTH) - dc_offsets[antenna], block, n)
            for user in range(users):
                transform(block, ramps[antenna, user], plan, LANES, tones)
                energy = broadcast(1e-30)
                for k in range(count):
                    value = load(tones, _BINS[k]) * channels[antenna, user, k]
                    if antenna:
                        value += load(out, user, tile, k)
                    store(value, out, user, tile, k)
                    energy += power(value)
                scale = 1.0 / sqrt(energy)
                for k in range(count * (antenna == len(frame) - 1)):
                    store(load(out, user, tile, k) * scale, out, user, tile, k)


@kernel
def correlate(tones: Reals, bits: Bits, info_bit: Ints, code_bit: Ints, code: Reals, out: Reals) -> None:
    """out[user, tile] = |Σ conj(c)·tones|² for the signs c that its bits give. `code` is room for a code."""
    users, tiles, count, signs = code_bit.shape[:4]
    for user in range(users):
        parity = 0
        for step in range(len(code)):
            parity ^= bits[user, info_bit[user, step]]
            code[step] = 1 - 2 * parity
        for tile in range(tiles):
            sum_ = pair(0.0, 0.0)
            for k in range(count):
                value = load(tones, user, tile, k)
                for sign in range(signs):
                    sum_ += value * gather(code, code_bit, user, tile, k, sign)
                    value = times_minus_j(value)
            store(power(sum_) * (1 / signs), out, user, tile)


@kernel
def correlate_many(
    tones: Reals,
    words: Ints,
    info_bit: Ints,
    code_bit: Ints,
    blocks: int,
    code: Bits,
    code_words: Ints,
    out: Reals,
) -> None:
    """out += the sum of `correlate` over the first blocks, for one user's candidates: (groups, GROUP).

    words: their packed payloads, (groups, bytes, GROUP), viewed as uint64. code: room for a group's code
    bits, one in the lowest bit of each byte. code_words: the same as uint64.
    """
    parity, sums = _parities(), _sums()
    count, signs = code_bit.shape[1:3]
    for group in range(len(out)):
        for word in range(GROUP // 8):
            parity[word] = 0
        for step in range(len(code)):
            byte, shift = np.uint64(info_bit[step] >> 3), np.uint64(7 - (info_bit[step] & 7))
            for word in range(words.shape[2]):
                parity[word] ^= words[group, byte, word] >> shift
                code_words[step, word] = parity[word]
        for block in range(blocks):
            tile, lane = block // LANES, block % LANES
            for each in range(GROUP):
                sums[0, each] = sums[1, each] = 0
            for k in range(count):
                re, im = tones[tile, k, 0, lane], tones[tile, k, 1, lane]
                for sign in range(signs):
                    source = code_bit[tile, k, sign, lane]
                    for each in range(GROUP):
                        sums[0, each] += -re if code[source, each] & 1 else re
                        sums[1, each] += -im if code[source, each] & 1 else im
                    re, im = im, -re
            for each in range(GROUP):
                out[group, each] += (sums[0, each] ** 2 + sums[1, each] ** 2) / signs

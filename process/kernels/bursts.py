"""Each block's own noise: foreign bursts, learnt from what the model leaves unexplained."""

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.compiled.compiling import kernel
from ...waveform.compiled.lane_math import complex_total, power, scalar_power
from ...waveform.compiled.lanes import (
    LANES,
    broadcast,
    conj,
    imag,
    load,
    maximum,
    pair,
    real,
    stack_array,
    store,
    total,
    where_greater,
)
from .tiles import Floats, scratch_tile

_NEIGHBOURS = np.array([1, 2, 3, 4, 5, 4, 3, 2, 1], np.float32) / 25  # about 7 independent tones
_REACH, _DIRECTION_REACH = 4, 2
_WIDE, _NARROW = 1.6, 4.2  # error over expectation, in a block and near a tone; noise passes once in 10^4
_CAUTION = 1.15  # the inverse of so rough an estimate is too high by this much
_scratch_errors = stack_array(np.float32, MAX_ANTENNAS, FFT_SIZE, 2, LANES)
_scratch_products = stack_array(np.complex64, FFT_SIZE)


@kernel
def learn_bursts(
    spectrum: Floats,
    symbols: Floats,
    variances: Floats,
    response: Samples,
    phasors: Floats,
    noise: Floats,
    tracked: Floats,
    calm: Floats,
    powers: Floats,
    directions: Samples,
    interference: Floats,
) -> None:
    """Find the blocks with far more error than expected, and take the excess near each tone for a source.

    calm: (tiles, 16), 0 for those blocks and 1 for the others. powers and directions: the source, as
    `combining` has it, with a direction for each tile. interference = tracked + its diagonal, perhaps in
    place.
    """
    errors, sums, products = _scratch_errors(), scratch_tile(), _scratch_products()
    antennas, last = len(spectrum), FFT_SIZE - 1
    for tile in range(len(symbols)):
        phasor, row, mean_ratio = load(phasors, tile), min(tile, tracked.shape[1] - 1), broadcast(0.0)
        for k in range(FFT_SIZE):
            symbol, variance = (
                phasor * load(symbols, tile, k),
                load(variances, min(tile, len(variances) - 1), k),
            )
            seen = expected = broadcast(0.0)
            for a in range(antennas):
                error = load(spectrum, a, tile, k) - symbol * response[a, k]
                store(error, errors, a, k)
                seen += power(error)
                expected += load(tracked, a, row, k) + noise[a, k] + variance * scalar_power(response[a, k])
            store(pair(seen / expected, seen - expected), sums, k)
            mean_ratio += seen / expected
        worst = mean_ratio * (_NARROW / _WIDE / FFT_SIZE)
        for k in range(FFT_SIZE):
            near = pair(0.0, 0.0)
            for index in range(len(_NEIGHBOURS)):
                near += load(sums, (k + index - _REACH) & last) * _NEIGHBOURS[index]
            worst = maximum(worst, real(near))
            store(maximum(imag(near), 0.0) * _CAUTION, powers, tile, k)
        hit = where_greater(worst, _NARROW, 1.0, 0.0)
        store(1.0 - hit, calm, tile)

        if antennas > 1 and total(hit) > 0:
            for a in range(antennas):
                for b in range(a + 1):
                    for k in range(FFT_SIZE):
                        products[k] = complex_total(load(errors, a, k) * conj(load(errors, b, k)) * hit)
                    for k in range(FFT_SIZE):
                        pooled = 0j
                        for offset in range(-_DIRECTION_REACH, _DIRECTION_REACH + 1):
                            pooled += products[(k + offset) & last]
                        directions[tile, k, a, b] = pooled
        for k in range(FFT_SIZE):
            source, trace = load(powers, tile, k) * hit, 1e-20
            store(source, powers, tile, k)
            for a in range(antennas):
                trace += directions[tile, k, a, a].real
            for a in range(antennas):
                for b in range(a + 1):
                    directions[tile, k, a, b] *= 1 / trace
                share = directions[tile, k, a, a].real
                store(load(tracked, a, row, k) + source * share, interference, a, tile, k)

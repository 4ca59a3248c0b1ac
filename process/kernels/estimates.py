"""The users' estimates, from a receiver's own units to those of a ChannelState."""

import cmath
import math

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.compiled.compiling import kernel
from ...waveform.compiled.lane_math import angle
from ...waveform.compiled.lanes import load, store
from .chips import DATA_BINS
from .tiles import Floats


@kernel
def restore_units(
    responses: Samples, noises: Floats, antenna: int, gain: float, drifts: Reals, middle: float, out: Samples
) -> float:
    """Write one antenna's responses without its gain, and as they were `middle` samples earlier.

    Returns the noise of the user who sees least.
    """
    least = math.inf
    for user in range(len(responses)):
        step, turn = cmath.exp(-2j * math.pi * drifts[user] * middle / FFT_SIZE), complex(1 / gain)
        for k in range(FFT_SIZE // 2 + 1):
            out[user, k] = responses[user, antenna, k] * turn
            out[user, -k] = responses[user, antenna, -k] * turn.conjugate()
            turn *= step
        noise = 0.0
        for k in DATA_BINS:
            noise += noises[user, antenna, k]
        least = min(least, noise / len(DATA_BINS))
    return least / gain**2


@kernel
def phase_angles(phasors: Floats, out: Floats) -> None:
    """From (users, tiles, 2, 16) to (users, tiles, 16)."""
    for user in range(len(phasors)):
        for tile in range(phasors.shape[1]):
            store(angle(load(phasors, user, tile)), out, user, tile)

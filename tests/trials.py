"""Seeded frames, and receivers run on them."""

import numpy as np

from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.process import Joint, Observation
from idmalab.process.kernels.tiles import complex_from_tiles, real_from_tiles
from idmalab.process.receivers.joint.ingredients import Ingredients
from idmalab.process.running.estimation_errors import estimation_errors
from idmalab.waveform import AirFormat, ChannelModel

PAPER_FORMAT = AirFormat(3)
PAPER_CHANNEL = ChannelModel()
REAL_OSCILLATORS = {
    "phase_noise": 0.05,
    "clock_drift_ppm": 10,
    "fractional_delay": True,
    "dc_offset": 1,
    "droop_db": 6,
}


def frames(count, ebn0_db, air_format=PAPER_FORMAT, model=PAPER_CHANNEL):
    for index in range(count):
        frame = simulate_frame(air_format, model, ebn0_db, 0, index)
        yield frame, Observation(frame.raw, air_format)


def run(receiver, frame, observation):
    if hasattr(receiver, "decode_with_truth"):
        return receiver.decode_with_truth(observation, frame.truth)
    return receiver.decode(observation)


def failures(receivers, *arguments, **options):
    """Which user-frames fail, shape (receivers, frames, users)."""
    rows = [
        [(run(receiver, frame, observation).bits != frame.bits).any(axis=1) for receiver in receivers]
        for frame, observation in frames(*arguments, **options)
    ]
    return np.swapaxes(rows, 0, 1)


def mean_squared_errors(receiver, count, ebn0_db):
    """Of CFO, channel and phase."""
    errors = [
        estimation_errors(receiver.decode(observation).estimate, frame.truth, PAPER_FORMAT)
        for frame, observation in frames(count, ebn0_db)
    ]
    return np.mean(errors, axis=(0, 2))


def by_antenna(grid, blocks):
    """A complex grid with an antenna axis, as (antennas, blocks, 64)."""
    return np.array([complex_from_tiles(antenna, blocks) for antenna in grid])


def symbol_means(user):
    unpack = real_from_tiles if user.symbols.ndim == 3 else complex_from_tiles
    return unpack(user.symbols, user.mixture.air_format.blocks)


def without(*ingredients):
    class Ablated(Joint):
        _ingredients = Ingredients(**dict.fromkeys(ingredients, False))

    return Ablated()


def rebuilt(user):
    signal = np.zeros_like(user.mixture.residual)
    user.add_to(signal, 1.0)
    return signal

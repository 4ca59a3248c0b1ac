"""Find the frame in a window of samples."""

import numpy as np

from .air_format import SLOT_LENGTH, AirFormat
from .arrays import Samples
from .detection_measures import measure_frame, padded_slice
from .detection_preambles import CFO_GRID, any_arrival, echo_energy, over_slots, power, preamble_odds
from .frame_sync import FrameSync


def locate_frame(samples: Samples, air_format: AirFormat) -> FrameSync | None:
    """The frame's position and first estimates, or None if the window holds no frame."""
    samples = np.asarray(samples, np.complex64)
    users, length = air_format.users, air_format.frame_length
    if len(samples) < length:
        return None
    dc_offset = samples.mean()
    samples = samples - dc_offset
    level = float(np.vdot(samples, samples).real) / len(samples)
    if not 1e-10 * abs(dc_offset) ** 2 < level < np.inf:
        return None
    count = len(samples) - length + 33
    padded = padded_slice(samples, -16, len(samples) + 48)
    echoes = echo_energy(padded[: count + users * SLOT_LENGTH + 16], users)
    energy = np.concatenate([[0], np.cumsum(power(padded), dtype=np.float64)])
    payload = energy[length + 6 :][:count] - energy[users * SLOT_LENGTH + 6 :][:count]
    payload_length = length - users * SLOT_LENGTH
    signal = payload.max() / payload_length
    noise = max((energy[-1] - payload.max()) / (len(samples) - payload_length) * 0.9, signal / 3)
    slots = over_slots(
        np.log(0.05 + any_arrival(preamble_odds(echoes / noise, 20).mean(axis=0))), users, count
    )
    best = int(np.argmax(slots + payload * max(1 / noise - 1 / signal, 0)))
    if slots[best] < 12:
        return None
    near = np.stack([echoes[:, best + SLOT_LENGTH * user :][:, :10].max(axis=1) for user in range(users)])
    return measure_frame(samples, air_format, best - 16, CFO_GRID[near.argmax(axis=1)], complex(dc_offset))

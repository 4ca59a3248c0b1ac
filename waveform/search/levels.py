"""The noise and the users' channel energies at one antenna, once the frame is placed."""

import numpy as np

from ..air_format import CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Samples
from ..compiled.compiling import kernel
from ..compiled.lane_math import scalar_power
from .preambles import PAYLOAD_SHARE, TINY, mean_power

_IDLE_GUARD = 24  # an interpolator's ringing and late echoes lie this close to the frame
_IDLE_REACH = 4096
_LEAST_NOISE = 1e-9  # of the frame's power, so that a noise-free frame has a finite SNR


def levels(
    samples: Samples,
    foreign: Bools,
    air_format: AirFormat,
    block_start: int,
    on_tones: list[float],
    residual: float,
) -> tuple[list[float], float]:
    """Each user's channel energy, and the noise variance.

    on_tones: each preamble's energy on the data tones. residual: the noise between its two periods.
    """
    samples, end = np.ascontiguousarray(samples, np.complex64), block_start + air_format.frame_length
    payload = samples[max(0, block_start + CYCLIC_PREFIX_LENGTH + len(on_tones) * SLOT_LENGTH) : end]
    level = mean_power(payload)
    noise, count = _noise(samples, foreign, block_start, end, (residual, FFT_SIZE * len(on_tones)))
    noise = max(noise, _LEAST_NOISE * level, TINY)
    return _channel_energy(on_tones, noise, count, level, max(len(payload), 1)), noise


@kernel
def _idle_energy(samples: Samples, foreign: Bools, first: int, last: int) -> tuple[float, int]:
    """That of the samples that are not foreign, and their number; 0 if they hardly vary.

    A constant stretch at either end is padding, not a quiet receiver.
    """
    previous, changes, energy, count, live_energy, live_count = -1, 0, 0.0, 0, 0.0, 0
    for n in range(first, min(last, len(samples))):
        if len(foreign) and foreign[n]:
            continue
        if previous >= 0 and samples[n] != samples[previous]:
            changes, live_energy, live_count = changes + 1, energy, count
        if changes:
            energy, count = energy + scalar_power(samples[n]), count + 1
        previous = n
    return live_energy, live_count * (changes >= 32)


def _noise(
    samples: Samples, foreign: Bools, block_start: int, end: int, residual: tuple[float, int]
) -> tuple[float, int]:
    """Pool the idle samples on both sides with what differs between the training periods. Count them too.

    That difference also holds phase noise, and idle samples may hold other transmissions. Both faults only
    add power, so whatever is clearly above the quietest estimate is left out.
    """
    estimates = [residual]
    before, after = max(0, block_start - _IDLE_GUARD), end + CYCLIC_PREFIX_LENGTH + _IDLE_GUARD
    for first, last in ((max(0, before - _IDLE_REACH), before), (after, after + _IDLE_REACH)):
        energy, count = _idle_energy(samples, foreign, first, last)
        if count:
            estimates.append((energy / count, count))
    least, least_count = min(estimates)
    pooled, pooled_count = 0.0, 0
    for level, count in estimates:
        if level <= least * (1 + 4 * (1 / count + 1 / least_count) ** 0.5):
            pooled, pooled_count = pooled + level * count, pooled_count + count
    return pooled / pooled_count, pooled_count


def _channel_energy(
    on_tones: list[float], noise: float, noise_samples: int, payload: float, payload_samples: int
) -> list[float]:
    """Take the noise off, and pull the users' sum toward what the payload's power says it is."""
    energy = [each / len(DATA_TONES) - noise / 2 for each in on_tones]
    seen = sum(energy)
    seen_variance = noise * (max(seen, 0) + len(energy) * noise / 4) / len(DATA_TONES)
    implied = (payload - noise) / PAYLOAD_SHARE
    implied_variance = (noise**2 / noise_samples + payload**2 / payload_samples) / PAYLOAD_SHARE**2
    # Real transmitters' preamble and payload powers differ a little, which matters only at high SNR.
    implied_variance += (0.03 * implied) ** 2
    correction = (implied - seen) * seen_variance / (seen_variance + implied_variance)
    # Raising a negative estimate to zero must not raise the sum.
    positive = [max(each + correction / len(energy), 0) for each in energy]
    return [each * (max(seen + correction, 0) / (sum(positive) or 1)) for each in positive]

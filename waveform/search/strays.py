"""Preambles that lie where the search does not look: outside the prefix, or at a far CFO."""

from typing import NamedTuple

import numpy as np

from ..air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, MAX_USERS, SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from ..channel_state import padded_slice
from .echoes import ECHO_SAMPLES, find_echoes, shifted_preambles
from .frame_sync import FrameSync
from .preambles import ECHO_TAPS, FAR_CFO_SPAN, MAX_CFO, TINY, cfo_grid, power, reached_by_chance, total

_DELAYS = np.arange(SLOT_LENGTH) - (SLOT_LENGTH - CYCLIC_PREFIX_LENGTH) // 2
_LOCAL = np.full(33, 1 / 33, np.float32)
_CHANCE_CLEAR, _CHANCE_SLOT, _CHANCE_FAR = 1e-8, 2e-7, 1e-6  # at one position and CFO
# A preamble repeats after 64 samples, and noise can lift that repeat above it. Users are seldom so far off.
_STRAY_COSTS = 6.0 * (np.abs(_DELAYS + (ECHO_TAPS - 1 - CYCLIC_PREFIX_LENGTH) / 2) > CYCLIC_PREFIX_LENGTH)
_IS_FAR = np.abs(cfo_grid(FAR_CFO_SPAN)) > MAX_CFO - 0.1
_MOST_POSITIONS = 4096
_MIDDLE = MAX_USERS * SLOT_LENGTH
_DISTANCES = np.abs(np.arange(-_MIDDLE, _MIDDLE))
# The most that a preamble shows at a distance from its peak, as a share of that.
_SIDELOBES = np.where(np.abs(_DISTANCES - FFT_SIZE) < 8, 0.7, 0.2) * (_DISTANCES < SLOT_LENGTH - 16)


class Strays(NamedTuple):
    """delays: (users,), each one's strongest path after `block_start`. NaN where no preamble is clear.

    may_be_far: whether some slot looks most like a preamble at about MAX_CFO or beyond.
    """

    delays: Reals
    may_be_far: bool


def find_strays(samples: Samples, sync: FrameSync) -> Strays:
    """Look within half a slot of each user's place, at every CFO. samples: (antennas, n), free of DC."""
    users, first = len(sync.cfo), sync.block_start + int(_DELAYS[0])
    heads = padded_slice(samples, first, first + users * SLOT_LENGTH + ECHO_SAMPLES - 1)
    noises = np.reshape(sync.noise_variance, -1)
    evened = [_evened(heads[antenna], float(noises[antenna])) for antenna in sync.live.nonzero()[0]]
    antennas = [find_echoes(head, users, FAR_CFO_SPAN) for head in evened]
    scales = [1 / (each.slot_power + 1e-3).astype(np.float32) for each in antennas]
    if len(antennas) == 1:
        snrs = antennas[0].best * scales[0]
    else:
        snrs = total(each.energy * scale for each, scale in zip(antennas, scales, strict=True)).max(axis=0)
    clear, telling = (
        reached_by_chance(ECHO_TAPS * len(antennas), chance) for chance in (_CHANCE_CLEAR, _CHANCE_FAR)
    )

    snrs, delays, may_be_far = snrs.reshape(users, SLOT_LENGTH), np.full(users, np.nan), False
    for user in np.argsort(-snrs.max(axis=1)).tolist():
        peak = int((snrs[user] - _STRAY_COSTS).argmax())
        if (snr := snrs[user, peak]) < telling:
            continue
        position = user * SLOT_LENGTH + peak
        cfo = total(
            each.energy[:, position] * scale[position] for each, scale in zip(antennas, scales, strict=True)
        ).argmax()
        may_be_far |= _IS_FAR[cfo]
        if snr > clear:
            preamble = shifted_preambles(users, FAR_CFO_SPAN)[cfo]
            taps = total(
                power(np.correlate(head[position : position + ECHO_SAMPLES], preamble)) * scale[position]
                for head, scale in zip(evened, scales, strict=True)
            )
            delays[user] = _DELAYS[peak] + taps.argmax()
            # What a preamble puts into the neighbours' slots is not theirs.
            snrs *= snrs > snr * _SIDELOBES[_MIDDLE - position :][: snrs.size].reshape(snrs.shape)
    return Strays(delays, bool(may_be_far))


def may_hold_far_preamble(samples: Samples, air_format: AirFormat) -> bool:
    """Whether any place where a preamble may lie holds what the search would call a clear one, far off."""
    positions = samples.shape[1] - air_format.payload_blocks * BLOCK_LENGTH + SLOT_LENGTH
    if not 0 < positions < _MOST_POSITIONS:
        return True
    heads = padded_slice(samples, -SLOT_LENGTH - CYCLIC_PREFIX_LENGTH, positions + ECHO_SAMPLES - 1)
    antennas = [find_echoes(head, air_format.users, FAR_CFO_SPAN) for head in heads]
    snrs = [each.energy[_IS_FAR] / (each.slot_power + TINY) for each in antennas]
    groups = [[each] for each in snrs] + [snrs] * (len(snrs) > 1)  # some may be dead
    return any(total(each).max() > reached_by_chance(ECHO_TAPS * len(each), _CHANCE_SLOT) for each in groups)


def _evened(samples: Samples, noise: float) -> Samples:
    """Weigh each sample by the inverse of the power around it, as a matched filter in uneven noise must.

    A window that reaches into the payload, or into a far louder user's slot, then gains nothing by that.
    """
    local = np.maximum(np.correlate(power(samples), _LOCAL, "same"), noise) + TINY
    evened: Samples = samples * (np.sqrt(local.max()) / local).astype(np.float32)
    return evened

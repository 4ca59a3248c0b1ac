"""Tell our frames from 802.11, which has the same preamble and blocks, but scrambles its pilots."""

import math
import operator

import numpy as np

from ..air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, SLOT_LENGTH
from ..arrays import Reals, Samples
from ..channel_state import padded_slice
from ..compiled.compiling import kernel
from ..compiled.lane_math import scalar_power
from ..compiled.lanes import stack_array
from .antenna import AntennaEvidence
from .pilots import MOST_PILOT_BLOCKS
from .placement import Placement
from .preambles import PAYLOAD_SHARE, TINY, mean_power, power

_STRONG_ECHO = 45.0  # another signal in a slot reaches 30 by chance
_TELLING_BLOCKS, _TELLING_PILOTS = 16, 16.0
_OTHERS_PILOTS = 48.0  # prove a frame, whatever brought the strong preamble
_KEPT_PROMISE = 0.25  # packets that repeat leave lines too, but of a tenth of that
_MOST_BLOCKS = 128
_LAST_TONE = 26
_SHORT_TRAINING = 0.27  # noise gives 0.1, and one of our preambles 0.2
_STEADY = 16.0  # times what random signs give
_STRETCH = 8 * BLOCK_LENGTH  # packets each have their own timing
_PLAINLY_OFDM = 0.6  # noise alone gives 0.2

_by_offset = stack_array(np.complex128, BLOCK_LENGTH)


def is_foreign(placement: Placement) -> bool:
    """Whether the pilots fall short of what the frame promises. They are slow, and asked only in doubt."""
    place, air_format = placement.best, placement.air_format
    strong = [snr > _STRONG_ECHO * len(placement.antennas) for snr in place.echo_snr]
    # 802.11 never sends two preambles in a row.
    if air_format.payload_blocks < _TELLING_BLOCKS or any(map(operator.and_, strong, strong[1:])):
        return False
    user = max(range(air_format.users), key=place.echo_snr.__getitem__)
    antenna = max(placement.antennas, key=lambda each: each.snr)
    first, begins = (place.start + slot * SLOT_LENGTH for slot in (user, air_format.users))
    payload = antenna.outside_bursts(begins, begins + min(_blocks(placement), _MOST_BLOCKS) * BLOCK_LENGTH)
    tones = air_format.pilot_tones[user] + place.cfo[user]
    pilots = _tones_by_block(payload, tones)
    if strong[user] and _is_steady(pilots):
        return False

    share = prefix_share(payload)
    if not (strong[user] or share > _PLAINLY_OFDM or antenna.meets_burst(first, first + SLOT_LENGTH)):
        return False
    blocks, clear = float(_blocks(placement)), np.count_nonzero(payload) / len(payload)
    if clear < 1 and not _pauses(padded_slice(antenna.samples, begins, begins + len(payload))):
        blocks *= clear**2  # noise stands in for the blocks in bursts, so they weaken the lines twice over
    energy = share / (air_format.users * PAYLOAD_SHARE)
    promised = 2 * air_format.users * blocks * energy / (energy + 1 - share)
    needed = _KEPT_PROMISE * promised if share > _PLAINLY_OFDM else 0.0
    if strong[user]:
        # The place may be a sidelobe, one period from the preamble.
        first = max((first - FFT_SIZE, first, first + FFT_SIZE), key=antenna.repetition)
        clarity = antenna.repetition(first)
        promised = (
            0.0 if _have_faded(pilots, payload, share) else blocks * _clear_share(antenna, first, tones)
        )
        own = max(min(clarity * promised / 2 - 6, _TELLING_PILOTS), _KEPT_PROMISE * promised - 6)
        if _shows_short_training(antenna, first, place.cfo[user]) or (
            own > 0 and placement.pilots.strongest(user) < own
        ):
            needed = max(needed, own, _OTHERS_PILOTS)
        else:
            # A whole preamble has shown how its pilots fade. But 802.11 leaves the outer tones empty.
            are_outer = abs(air_format.pilot_tones[user]).min() > _LAST_TONE
            needed *= clarity < 0.8 * share or (are_outer and clarity > 0.95 and not promised)
    # A burst may have brought the preamble, or be the short training field before it.
    if antenna.meets_burst(first - SLOT_LENGTH, first + SLOT_LENGTH):
        needed = max(needed, min(_TELLING_PILOTS, _KEPT_PROMISE * 2 * air_format.users * _blocks(placement)))
    return needed > 0 and placement.pilots.presence() < needed


def _have_faded(pilots: Samples, payload: Samples, share: float) -> bool:
    """Whether both tones hold little but noise. Scrambled pilots are as loud as data."""
    loudest = power(pilots).mean(axis=0).max() / FFT_SIZE
    return share > 0.3 and bool(loudest < mean_power(payload) * (1 - share / 2))


def _pauses(payload: Samples) -> bool:
    """Packets do, and a frame does not."""
    powers = power(payload).reshape(-1, BLOCK_LENGTH).mean(axis=1)
    return bool(powers[:-1].min() < 0.1 * np.median(powers) + 0.01 * powers.max())


def _shows_short_training(antenna: AntennaEvidence, first: int, cfo: float) -> bool:
    """That of 802.11 repeats after 16 samples. It comes before the long preamble, or has passed for it."""
    slot = padded_slice(antenna.samples, first + 16, first + SLOT_LENGTH - 16)
    energy, half, whole = (abs(complex(np.vdot(slot[:-16], slot[lag:][:112]))) for lag in (0, 8, 16))
    if whole - half > 0.4 * energy:  # a tone repeats after 8 samples too
        return True
    before, after = (
        _short_period_share(padded_slice(antenna.samples, begin, begin + 2 * FFT_SIZE), cfo)
        for begin in (first - SLOT_LENGTH + 16, first + SLOT_LENGTH)
    )
    return before > max(_SHORT_TRAINING, 2 * after)


def _short_period_share(samples: Samples, cfo: float) -> float:
    """Of their power, on every fourth tone. The loudest does not count: it may be a lone carrier."""
    turned = samples * np.exp(-2j * np.pi * cfo / FFT_SIZE * np.arange(len(samples)))
    powers = power(np.fft.fft(turned.reshape(-1, 16).mean(axis=0))) / 16**2
    return float(powers.sum() - powers.max()) / (mean_power(samples) + TINY)


def _blocks(placement: Placement) -> int:
    return min(placement.air_format.payload_blocks, MOST_PILOT_BLOCKS)


def _tones_by_block(payload: Samples, tones: Reals) -> Samples:
    waves = np.exp(-2j * np.pi / FFT_SIZE * np.arange(FFT_SIZE)[:, None] * tones).astype(np.complex64)
    return payload.reshape(-1, BLOCK_LENGTH)[:, CYCLIC_PREFIX_LENGTH:] @ waves


def _is_steady(pilots: Samples) -> bool:
    """Whether these tones plainly turn alike from block to block, which phase noise hardly disturbs."""
    # Neighbours would be alike if each were cut from two foreign blocks.
    turns = np.einsum("ij,ij->i", pilots[2:], pilots[:-2].conj(), dtype=complex)
    return bool(abs(turns.sum()) ** 2 > _STEADY * np.vdot(turns, turns).real)


def _clear_share(antenna: AntennaEvidence, first: int, tones: Reals) -> float:
    """Σ over these tones of the share of a preamble's power there that is surely not noise."""
    periods = padded_slice(antenna.samples, first + SLOT_LENGTH - 2 * FFT_SIZE, first + SLOT_LENGTH)
    level = mean_power(periods)
    noise = level * max(0.0, 1 - antenna.repetition(first))
    powers = power(np.exp(-2j * np.pi / FFT_SIZE * np.outer(tones, np.arange(2 * FFT_SIZE))) @ periods) / 256
    energies = np.maximum(powers - 1.5 * noise - 0.05 * level, 0)
    return float((energies / (energies + noise + 0.05 * level + TINY)).sum())


@kernel
def prefix_share(samples: Samples) -> float:
    """The share of the power that is in OFDM blocks of our size: at the best timing, prefixes repeat."""
    lagged, repeated, energy = _by_offset(), 0.0, TINY
    for first in range(0, len(samples) - _STRETCH - FFT_SIZE, _STRETCH):
        for offset in range(BLOCK_LENGTH):
            lagged[offset] = 0
            for n in range(first + offset, first + _STRETCH, BLOCK_LENGTH):
                lagged[offset] += samples[n + FFT_SIZE] * samples[n].conjugate()
                energy += scalar_power(samples[n])
        best, prefix = 0.0, 0j
        for offset in range(-CYCLIC_PREFIX_LENGTH, BLOCK_LENGTH):
            prefix += lagged[offset]
            if offset >= 0:
                prefix -= lagged[offset - CYCLIC_PREFIX_LENGTH]
                best = max(best, scalar_power(prefix))
        repeated += math.sqrt(best)
    return min(repeated / energy * (BLOCK_LENGTH / CYCLIC_PREFIX_LENGTH), 1.0)

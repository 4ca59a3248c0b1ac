"""Fine timing, CFOs, channel energies and noise of a frame whose position is known to a few samples."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.special

from ..air_format import BIN_TONES, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Reals, Samples
from ..channel_state import padded_slice
from ..modulator import training_symbol
from .frame_sync import FrameSync
from .placement import Placement
from .preambles import (
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TINY,
    cfo_grid,
    mean_power,
    power,
    preamble_waveform,
    total,
)

_TRAINING_PREFIX = 32
_LOOK_BACK = 10  # the delay profile covers this much before the rough start, and the rest of 32 after it
_CLEAN = SLOT_LENGTH - CYCLIC_PREFIX_LENGTH  # samples of a slot that no neighbour's echo reaches
_RADIANS_PER_CFO = (-2 * np.pi * np.arange(_CLEAN) / FFT_SIZE).astype(np.float32)
_CFO_STEP = 0.05
_CFO_CHANGES = _CFO_STEP * np.arange(-4, 5)
_CFO_RAMPS = np.exp(1j * np.outer(_CFO_CHANGES, _RADIANS_PER_CFO)).astype(np.complex64)
_CHANCE_TAP = np.exp(-9)  # noise passes for an echo on one tap in 8000
_EMPTY_TAPS = slice(_TRAINING_PREFIX + 4, -4)
_SIDELOBE = 0.08  # of a user's strongest tap; the band's edges put sidelobes up to here
_IDLE_GUARD = 24  # an interpolator's ringing and late echoes lie this close to the frame
_IDLE_REACH = 4096
_LEAST_NOISE = 1e-9  # of the frame's power, so that a noise-free frame has a finite SNR

# The cost of a tap at each delay for each place of the prefix: steep outside it, gentle near its ends.
_OFFSETS = np.arange(-4, _TRAINING_PREFIX - CYCLIC_PREFIX_LENGTH + 5)
_OFF_CENTRE = np.abs(np.arange(_TRAINING_PREFIX + 1) - _OFFSETS[:, None] - CYCLIC_PREFIX_LENGTH / 2)
_TAP_COSTS = np.maximum(_OFF_CENTRE - 8, 0) + 0.02 * np.maximum(_OFF_CENTRE - 5, 0) ** 2
# The rough start has weighed the taps that are too weak to see one by one, so it settles ties.
_TIE_COSTS = 1e-3 * np.abs(_OFFSETS - (_LOOK_BACK - 2))


class _Transforms(NamedTuple):
    """Matrices for a slot's last samples; for arrays this small they are quicker than FFTs."""

    to_taps: Samples  # (128, 64): two training periods to the impulse response
    to_tones: Samples  # (128, 48): two training periods to the data tones
    to_echoes: Samples  # (144, 17): the matched filter for each delay within the prefix


@lru_cache(maxsize=8)
def _transforms(users: int) -> _Transforms:
    dft = np.exp(-2j * np.pi * np.outer(np.arange(2 * FFT_SIZE), BIN_TONES) / FFT_SIZE) / 16
    to_taps = np.fft.ifft(dft * training_symbol(AirFormat(users, 16)))
    lags = np.arange(CYCLIC_PREFIX_LENGTH, SLOT_LENGTH)[:, None] - np.arange(CYCLIC_PREFIX_LENGTH + 1)
    echoes = preamble_waveform(users)[lags].conj()
    matrices = to_taps, dft[:, DATA_TONES], echoes / np.linalg.norm(echoes, axis=0)
    return _Transforms(*(np.ascontiguousarray(matrix, np.complex64) for matrix in matrices))


def measure_frame(
    samples: Samples, placement: Placement, dc_offsets: Samples, foreign: Bools | None = None
) -> FrameSync:
    """samples: (antennas, n), free of DC. Those that the placement has left out get no channel energy.

    foreign: the samples that lie in bursts.
    """
    air_format, heard = placement.air_format, placement.numbers
    users, transforms = air_format.users, _transforms(air_format.users)
    origin = placement.best.start - _LOOK_BACK
    slots = _clean_slots(samples, origin, users)
    equalise = _noise_equaliser(slots, heard, placement.best.cfo, transforms.to_taps)
    slots = equalise(slots)
    rough_cfo = _with_far_users(placement.best.cfo, cfo_grid(placement.cfo_span), slots, transforms.to_taps)
    rough_ramps = _ramps(rough_cfo)
    profiles = _profiles(slots * rough_ramps, transforms.to_taps)
    first_path, offset = _timing(_visible_taps(profiles, placement.diversity))
    block_start = origin + offset

    slots = _clean_slots(samples, block_start, users) * rough_ramps
    cfo_change = _remaining_cfo(equalise(slots), transforms.to_echoes)
    slots *= _ramps(cfo_change)
    energies, noises = np.zeros((len(samples), users)), np.zeros(len(samples))
    for antenna, row in enumerate(samples):
        energy, noises[antenna] = _energy_and_noise(
            row, None if foreign is None else foreign[antenna], slots[antenna], air_format, block_start
        )
        if antenna in heard:
            energies[antenna] = energy
    cfo = rough_cfo + cfo_change
    if len(samples) == 1:
        return FrameSync(origin + first_path, block_start, cfo, energies[0], noises.item(), dc_offsets.item())
    dead = tuple(antenna for antenna in range(len(samples)) if antenna not in heard)
    return FrameSync(origin + first_path, block_start, cfo, energies, noises, dc_offsets, dead)


def _energy_and_noise(
    samples: Samples, foreign: Bools | None, slots: Samples, air_format: AirFormat, block_start: int
) -> tuple[Reals, float]:
    """At one antenna, whose slots are free of CFO."""
    users = air_format.users
    noisy_energy = power(slots[:, -2 * FFT_SIZE :] @ _transforms(users).to_tones).sum(axis=1) / len(
        DATA_TONES
    )
    residual = mean_power((slots[:, FFT_SIZE:] - slots[:, :-FFT_SIZE]).ravel()) / 2
    end = block_start + air_format.frame_length
    payload = samples[max(0, block_start + CYCLIC_PREFIX_LENGTH + users * SLOT_LENGTH) : end]
    payload_level = _MeanPower(mean_power(payload), max(len(payload), 1))
    noise = _noise(samples, foreign, block_start, end, _MeanPower(residual, FFT_SIZE * users))
    noise = noise._replace(power=max(noise.power, _LEAST_NOISE * payload_level.power, TINY))
    return _channel_energy(noisy_energy.astype(np.float64), noise, payload_level), noise.power


def _clean_slots(samples: Samples, start: int, users: int) -> Samples:
    """Shape (antennas, users, samples)."""
    slots = padded_slice(samples, start, start + users * SLOT_LENGTH)
    return slots.reshape(len(samples), users, SLOT_LENGTH)[..., -_CLEAN:]


def _noise_equaliser(
    slots: Samples, heard: list[int], cfo: Reals, to_taps: Samples
) -> Callable[[Samples], Samples]:
    """What keeps the slots of the antennas that hear the frame, and brings them to one noise level."""
    if len(heard) == 1:
        return lambda slots: slots[heard[0], None]
    taps = power((slots[heard] * _ramps(cfo))[..., -2 * FFT_SIZE :] @ to_taps).astype(np.float64)
    noise = taps[..., _EMPTY_TAPS].mean(axis=(1, 2)) + 1e-6 * taps.mean(axis=(1, 2)) + TINY
    scales = (noise**-0.5).astype(np.float32)[:, None, None]
    return lambda slots: slots[heard] * scales


def _ramps(cfo: Reals) -> Samples:
    """What undoes each CFO over a slot's clean samples."""
    angles = cfo.astype(np.float32)[:, None] * _RADIANS_PER_CFO
    ramps = np.empty(angles.shape, np.complex64)
    ramps.real, ramps.imag = np.cos(angles), np.sin(angles)
    return ramps


def _profiles(slots: Samples, to_taps: Samples) -> Reals:
    """The power at each delay, summed over the antennas."""
    return total(power(each[:, -2 * FFT_SIZE :] @ to_taps) for each in slots)


def _with_far_users(rough_cfo: Reals, grid: Reals, slots: Samples, to_taps: Samples) -> Reals:
    """The strong users set the rough start, and may have hidden a far weaker one's preamble. Look again."""
    energies = power(slots[..., -2 * FFT_SIZE :]).sum(axis=(0, 2))
    cfo = rough_cfo.copy()
    for user in (energies < energies.max() / 6).nonzero()[0]:
        taps = _profiles(slots[:, user, None] * _ramps(grid), to_taps)[:, :_TRAINING_PREFIX]
        cfo[user] = grid[np.sort(taps)[:, -ECHO_TAPS:].sum(axis=1).argmax()]
    return cfo


@lru_cache(maxsize=1)
def _visible_snr(diversity: float) -> float:
    return float(scipy.special.gammainccinv(diversity, _CHANCE_TAP)) / diversity


def _visible_taps(profiles: Reals, diversity: float) -> Reals:
    """The weight of each of 33 delays. A weak user's taps weigh as much as a strong one's, once clear."""
    empty = profiles[:, _EMPTY_TAPS]
    noise = empty.sum(axis=1, keepdims=True)
    # One user's few empty taps give a poor noise level, but all users' would bury a weak user in sidelobes.
    visible = (
        np.minimum(1.5 * noise, noise.sum() / len(noise)) * (_visible_snr(diversity) / empty.shape[1]) + TINY
    )
    taps = profiles[:, : _TRAINING_PREFIX + 1]
    taps = taps * (taps > np.maximum(visible, _SIDELOBE * taps.max(axis=1, keepdims=True)))
    weights: Reals = (taps / (taps.sum(axis=1, keepdims=True) + 4 * visible)).sum(axis=0)
    return weights


def _timing(weights: Reals) -> tuple[int, int]:
    """The first path's delay, and where the prefix should begin to hold every visible tap."""
    offset = int(_OFFSETS[(_TAP_COSTS @ weights + _TIE_COSTS).argmin()])
    earliest = max(offset, 0)
    (visible,) = weights[earliest : offset + CYCLIC_PREFIX_LENGTH + 1].nonzero()
    return (earliest + int(visible[0]) if len(visible) else offset + 2), offset


def _remaining_cfo(slots: Samples, to_echoes: Samples) -> Reals:
    """The matched filter's peak over CFO, or for a strong user the phase over a lag of 64.

    The first has a third of the second's error in noise; the second is exact for any channel.
    """
    energies = power(slots).sum(axis=(0, 2)) + TINY
    taps = total(power((each[:, None] * _CFO_RAMPS).reshape(-1, _CLEAN) @ to_echoes) for each in slots)
    snr = taps.reshape(len(energies), len(_CFO_CHANGES), -1) / energies[:, None, None] * _CLEAN
    fits = (snr * snr / (snr + 4)).sum(axis=2)  # taps that hold only noise count for little
    lagged = (slots[..., FFT_SIZE:] * slots[..., :-FFT_SIZE].conj()).sum(axis=(0, 2))
    strong = np.abs(lagged) > 0.8 * (_CLEAN - FFT_SIZE) / _CLEAN * energies
    return np.where(strong, np.angle(lagged) / (2 * np.pi), [_peak(fit) for fit in fits.tolist()])


def _peak(fit: list[float]) -> float:
    best = fit.index(max(fit[1:-1]), 1)
    below, peak, above = fit[best - 1 : best + 2]
    step = (above - below) / max(2 * (2 * peak - below - above), 1e-9)
    return float(_CFO_CHANGES[best]) + _CFO_STEP * min(max(step, -1), 1)


class _MeanPower(NamedTuple):
    power: float
    samples: int


def _noise(
    samples: Samples, foreign: Bools | None, block_start: int, end: int, residual: _MeanPower
) -> _MeanPower:
    """Pool the idle samples on both sides with what differs between the training periods.

    The residual also holds phase noise, and idle samples may hold other transmissions. Both faults only
    add power, so whatever is clearly above the quietest estimate is left out.
    """
    before, after = max(0, block_start - _IDLE_GUARD), end + CYCLIC_PREFIX_LENGTH + _IDLE_GUARD
    levels = [residual]
    for span in (slice(max(0, before - _IDLE_REACH), before), slice(after, after + _IDLE_REACH)):
        idle = samples[span] if foreign is None else samples[span][~foreign[span]]
        # A constant stretch at either end is padding, not a quiet receiver.
        (changes,) = (idle[1:] != idle[:-1]).nonzero()
        if len(changes) >= 32:
            live = idle[changes[0] + 1 : changes[-1] + 1]
            levels.append(_MeanPower(mean_power(live), len(live)))
    least = min(levels)
    kept = [
        level
        for level in levels
        if level.power <= least.power * (1 + 4 * (1 / level.samples + 1 / least.samples) ** 0.5)
    ]
    count = sum(level.samples for level in kept)
    return _MeanPower(sum(level.power * level.samples for level in kept) / count, count)


def _channel_energy(noisy_energy: Reals, noise: _MeanPower, payload: _MeanPower) -> Reals:
    """Take the noise off, and pull the users' sum toward what the payload's power says it is."""
    energy = noisy_energy - noise.power / 2
    seen = float(energy.sum())
    seen_variance = noise.power * (max(seen, 0) + len(energy) * noise.power / 4) / len(DATA_TONES)
    implied = (payload.power - noise.power) / PAYLOAD_SHARE
    implied_variance = (
        noise.power**2 / noise.samples + payload.power**2 / payload.samples
    ) / PAYLOAD_SHARE**2
    # Real transmitters' preamble and payload powers differ a little, which matters only at high SNR.
    implied_variance += (0.03 * implied) ** 2
    correction = (implied - seen) * seen_variance / (seen_variance + implied_variance)
    # Raising a negative estimate to zero must not raise the sum.
    positive = np.maximum(energy + correction / len(energy), 0)
    refined: Reals = positive * (max(seen + correction, 0) / (positive.sum() or 1))
    return refined

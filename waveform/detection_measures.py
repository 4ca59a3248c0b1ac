"""Fine timing, CFOs, channel energies and noise of a frame whose position is known to a few samples."""

from functools import lru_cache

import numpy as np
import scipy.fft

from .air_format import CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from .arrays import Reals, Samples
from .detection_preambles import PAYLOAD_SHARE, mean_power, padded_slice, power, preamble_waveform
from .frame_sync import FrameSync
from .modulator import training_symbol

_TRAINING_PREFIX = 32
_LOOK_BACK = 10  # the delay profile covers this much before the rough start, and the rest of 32 after it
_CLEAN = SLOT_LENGTH - CYCLIC_PREFIX_LENGTH  # samples of a slot that no neighbour's echo reaches
_CFO_STEP = 0.05
_FINE_CFOS = _CFO_STEP * np.arange(-4, 5)
_FINE_RAMPS = np.exp(-2j * np.pi * np.outer(_FINE_CFOS, np.arange(_CLEAN)) / FFT_SIZE).astype(np.complex64)
_VISIBLE_SNR = 9.0  # noise passes this on one tap in 8000
_SIDELOBE = 0.08  # of a user's strongest tap; the band's edges put sidelobes up to here
_IDLE_GUARD = 24  # an interpolator's ringing and late echoes lie this close to the frame
_IDLE_REACH = 4096
_LEAST_NOISE = 1e-9  # of the frame's power, so that a noise-free frame has a finite SNR


def measure_frame(
    samples: Samples, air_format: AirFormat, rough_start: int, rough_cfo: Reals, dc_offset: complex
) -> FrameSync:
    """`samples` are free of DC. `rough_start` lies about 6 samples before the middle of the echoes."""
    origin = rough_start - _LOOK_BACK
    slots = _slots(samples, origin, air_format.users)[:, _TRAINING_PREFIX:]
    first_path, offset = _timing(_delay_profile(_derotated(slots, rough_cfo), air_format))
    block_start = origin + offset

    slots = _slots(samples, block_start, air_format.users)[:, CYCLIC_PREFIX_LENGTH:]
    cfo = rough_cfo + _cfo(_derotated(slots, rough_cfo))
    energy, residual = _fit_channels(_derotated(slots, cfo), air_format)
    payload = samples[
        max(0, block_start + CYCLIC_PREFIX_LENGTH + air_format.users * SLOT_LENGTH) : block_start
        + air_format.frame_length
    ]
    payload_power = mean_power(payload)
    noise, noise_samples = _noise(samples, air_format, block_start, residual)
    noise = max(noise, _LEAST_NOISE * max(payload_power, float(energy.max())))
    return FrameSync(
        start=origin + first_path,
        block_start=block_start,
        cfo=cfo,
        channel_energy=_refined_energy(energy, noise, noise_samples, payload_power, len(payload)),
        noise_variance=noise,
        dc_offset=dc_offset,
    )


def _slots(samples: Samples, start: int, users: int) -> Samples:
    return padded_slice(samples, start, start + users * SLOT_LENGTH).reshape(users, SLOT_LENGTH)


def _derotated(slots: Samples, cfo: Reals) -> Samples:
    turned: Samples = slots * np.exp((-2j * np.pi / FFT_SIZE) * cfo[:, None] * np.arange(slots.shape[1]))
    return turned


@lru_cache(maxsize=8)
def _training(users: int) -> Reals:
    return training_symbol(AirFormat(users, 16))


def _delay_profile(periods: Samples, air_format: AirFormat) -> Reals:
    """Each user's visible taps as shares of its energy, shape (users, 33), from two training periods."""
    spectra = scipy.fft.fft(periods[:, :FFT_SIZE] + periods[:, FFT_SIZE:]) * _training(air_format.users)
    profile = power(scipy.fft.ifft(spectra))
    noise = profile[:, _TRAINING_PREFIX + 4 : -4].mean(axis=1, keepdims=True)
    # One user's few empty taps give a poor noise level, but all users' would bury a weak user in sidelobes.
    noise = np.minimum(1.5 * noise, noise.mean()) + np.finfo(np.float64).tiny
    profile = profile[:, : _TRAINING_PREFIX + 1]
    profile[profile < np.maximum(_VISIBLE_SNR * noise, _SIDELOBE * profile.max(axis=1, keepdims=True))] = 0
    shares: Reals = profile / (profile.sum(axis=1, keepdims=True) + 4 * _VISIBLE_SNR * noise)
    return shares


def _placement_costs() -> tuple[Reals, Reals]:
    """For each prefix position: the cost of a tap at each delay, and a slight pull to the rough start."""
    offsets = np.arange(-4, _TRAINING_PREFIX - CYCLIC_PREFIX_LENGTH + 5)
    off_centre = np.abs(np.arange(_TRAINING_PREFIX + 1) - offsets[:, None] - CYCLIC_PREFIX_LENGTH / 2)
    costs = np.maximum(off_centre - 8, 0) + 0.02 * np.maximum(off_centre - 5, 0) ** 2
    return costs, 1e-3 * np.abs(offsets - (_LOOK_BACK - 2))


_TAP_COSTS, _PULL = _placement_costs()


def _timing(shares: Reals) -> tuple[int, int]:
    """The first path's delay, and where the prefix should begin to hold every visible tap."""
    weights = shares.sum(axis=0)
    offset = int(np.argmin(_TAP_COSTS @ weights + _PULL)) - 4
    earliest = max(offset, 0)
    visible = np.flatnonzero(weights[earliest : offset + CYCLIC_PREFIX_LENGTH + 1])
    return (earliest + int(visible[0]) if len(visible) else offset + 2), offset


@lru_cache(maxsize=8)
def _echoes(users: int) -> Samples:
    """The conjugate clean part of a slot for each delay within the prefix, shape (144, 17)."""
    lags = np.arange(CYCLIC_PREFIX_LENGTH, SLOT_LENGTH)[:, None] - np.arange(CYCLIC_PREFIX_LENGTH + 1)
    echoes = preamble_waveform(users)[lags].conj()
    unit: Samples = echoes / np.linalg.norm(echoes, axis=0)
    return unit


def _cfo(slots: Samples) -> Reals:
    """What is left of each CFO: the matched filter's peak, or for a strong user the phase over a lag of 64.

    The first has a third of the second's error in noise; the second is exact for any channel.
    """
    users = len(slots)
    taps = power((slots[:, None] * _FINE_RAMPS).reshape(-1, _CLEAN) @ _echoes(users))
    taps = taps.reshape(users, len(_FINE_CFOS), -1)
    level = power(slots).mean(axis=1).astype(np.float64) + np.finfo(np.float32).tiny
    snr = taps / level[:, None, None]
    fit = (snr * snr / (snr + 4)).sum(axis=2)  # taps that hold only noise count for little
    best = fit[:, 1:-1].argmax(axis=1) + 1
    below, peak, above = fit[np.arange(users), best + np.array([[-1], [0], [1]])]
    step = (above - below) / np.maximum(2 * (2 * peak - below - above), 1e-9)
    matched = _FINE_CFOS[best] + _CFO_STEP * np.clip(step, -1, 1)

    lagged = (slots[:, FFT_SIZE:] * slots[:, :-FFT_SIZE].conj()).mean(axis=1)
    difference = (np.angle(lagged) / (2 * np.pi) - matched + 0.5) % 1 - 0.5
    cfo: Reals = matched + difference * (np.abs(lagged) > 0.8 * level)
    return cfo


def _fit_channels(slots: Samples, air_format: AirFormat) -> tuple[Reals, float]:
    """Mean |H|² over the data tones with the noise still in it, and the noise between the periods."""
    periods = slots[:, -2 * FFT_SIZE : -FFT_SIZE] + slots[:, -FFT_SIZE:]
    energy = power(scipy.fft.fft(periods)[:, DATA_TONES]).mean(axis=1) / (4 * FFT_SIZE)
    return energy, mean_power((slots[:, FFT_SIZE:] - slots[:, :-FFT_SIZE]).ravel()) / 2


def _noise(samples: Samples, air_format: AirFormat, block_start: int, residual: float) -> tuple[float, int]:
    """The noise variance and the number of samples behind it.

    The preambles' residual also holds phase noise, and the idle samples may hold other transmissions.
    Both faults only add power, so whatever is clearly above the quietest estimate is left out.
    """
    before = max(0, block_start - _IDLE_GUARD)
    after = block_start + air_format.frame_length + CYCLIC_PREFIX_LENGTH + _IDLE_GUARD
    estimates = [(residual, FFT_SIZE * air_format.users)]
    for idle in (samples[max(0, before - _IDLE_REACH) : before], samples[after : after + _IDLE_REACH]):
        # A constant stretch at either end is padding, not a quiet receiver.
        changes = np.flatnonzero(idle[1:] != idle[:-1])
        if len(changes) >= 32:
            live = idle[changes[0] + 1 : changes[-1] + 1]
            estimates.append((mean_power(live), len(live)))
    least, least_count = min(estimates)
    kept = [(v, n) for v, n in estimates if v <= least * (1 + 4 * (1 / n + 1 / least_count) ** 0.5)]
    count = sum(n for _, n in kept)
    return sum(v * n for v, n in kept) / count, count


def _refined_energy(
    noisy_energy: Reals, noise: float, noise_samples: int, payload_power: float, payload_samples: int
) -> Reals:
    """Take the noise off, and pull the users' sum toward what the payload's power says it is."""
    energy = noisy_energy - noise / 2
    variance = noise * (np.maximum(energy.mean(), 0) + noise / 4) / len(DATA_TONES)
    total = (payload_power - noise) / PAYLOAD_SHARE
    total_variance = (
        noise**2 / noise_samples + payload_power**2 / max(payload_samples, 1)
    ) / PAYLOAD_SHARE**2
    # Real transmitters' preamble and payload powers differ a little, which matters only at high SNR.
    total_variance += (0.03 * total) ** 2
    gain = variance / (len(energy) * variance + total_variance)
    energy += gain * (total - energy.sum())
    # Raising a negative estimate to zero must not raise the sum.
    positive = np.maximum(energy, 0)
    refined: Reals = positive * (max(energy.sum(), 0) / (positive.sum() or 1))
    return refined

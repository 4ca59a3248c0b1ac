"""Fine timing, CFOs, channel energies and noise of a frame whose position is known to a few samples."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..air_format import BIN_TONES, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Reals, Samples
from ..channel_state import padded_slice
from ..compiled.compiling import kernel
from ..compiled.lane_math import power, scalar_power
from ..compiled.lanes import LANES, load, pair, stack_array, store
from ..modulator import training_symbol
from .antenna import NOTHING_FOREIGN
from .echoes import in_lanes
from .frame_sync import FrameSync
from .levels import levels
from .placement import Placement
from .preambles import ECHO_TAPS, TINY, cfo_grid, preamble_waveform, reached_by_chance

_TRAINING_PREFIX = 32
_LOOK_BACK = 10  # the delay profile covers this much before the rough start, and the rest of 32 after it
_CLEAN = SLOT_LENGTH - CYCLIC_PREFIX_LENGTH  # samples of a slot that no neighbour's echo reaches
_PERIODS = 2 * FFT_SIZE
_DELAYS = CYCLIC_PREFIX_LENGTH + 1  # within the prefix
_CFO_STEP = 0.05
_CFO_CHANGES = _CFO_STEP * np.arange(-4, 5)
_CHANCE_TAP = math.exp(-9)  # noise passes for an echo on one tap in 8000
_FIRST_EMPTY, _LAST_EMPTY = _TRAINING_PREFIX + 4, FFT_SIZE - 4  # taps that hold only noise
_SIDELOBE = 0.08  # of a user's strongest tap; the band's edges put sidelobes up to here

# The cost of a tap at each delay for each place of the prefix: steep outside it, gentle near its ends.
_OFFSETS = np.arange(-4, _TRAINING_PREFIX - CYCLIC_PREFIX_LENGTH + 5)
_OFF_CENTRE = np.abs(np.arange(_TRAINING_PREFIX + 1) - _OFFSETS[:, None] - CYCLIC_PREFIX_LENGTH / 2)
_TAP_COSTS = np.maximum(_OFF_CENTRE - 8, 0) + 0.02 * np.maximum(_OFF_CENTRE - 5, 0) ** 2
# The rough start has weighed the taps that are too weak to see one by one, so it settles ties.
_TIE_COSTS = 1e-3 * np.abs(_OFFSETS - (_LOOK_BACK - 2))


_ALONE = np.ones(1)
_scratch_slot, _scratch_fits = stack_array(np.complex64, _CLEAN), stack_array(np.float64, len(_CFO_CHANGES))


class _Filters(NamedTuple):
    """Matrices for a slot's last samples, as (vectors of columns, samples, 2, LANES)."""

    to_taps: Reals  # two training periods to the 64 taps of the impulse response
    to_tones: Reals  # the clean samples to the data tones of the two training periods
    to_echoes: Reals  # the clean samples to the matched filter's output for each change of CFO and each delay


@lru_cache(maxsize=8)
def _filters(users: int) -> _Filters:
    dft = np.asarray(np.exp(-2j * np.pi * np.outer(np.arange(_PERIODS), BIN_TONES) / FFT_SIZE) / 16, complex)
    to_taps = np.fft.ifft(dft * training_symbol(AirFormat(users, 16)))
    lags = np.arange(CYCLIC_PREFIX_LENGTH, SLOT_LENGTH)[:, None] - np.arange(_DELAYS)
    echoes = preamble_waveform(users)[lags].conj()
    to_tones = np.pad(dft[:, DATA_TONES], ((_CLEAN - _PERIODS, 0), (0, 0)))
    ramps = np.exp(-2j * np.pi / FFT_SIZE * np.outer(np.arange(_CLEAN), _CFO_CHANGES))
    to_echoes = ramps[:, :, None] * (echoes / np.linalg.norm(echoes, axis=0))[:, None]
    return _Filters(in_lanes(to_taps), in_lanes(to_tones), in_lanes(to_echoes.reshape(_CLEAN, -1)))


def _slots(samples: Samples, start: int, users: int) -> Samples:
    return np.ascontiguousarray(padded_slice(samples, start, start + users * SLOT_LENGTH), np.complex64)


def _filtered(slots: Samples, weights: Reals, cfos: Reals, matrix: Reals) -> tuple[Reals, Reals]:
    """Undo each user's CFO, and filter its slot. The antennas' results add, with these weights.

    The output's powers are (users, columns). Beside them come sums over the samples x that the filter took,
    (users, 4): |x[n]|², |x[n + 64] - x[n]|², and the two parts of x[n + 64]·x*[n].
    """
    powers, sums = np.zeros((len(cfos), len(matrix), LANES), np.float32), np.zeros((len(cfos), 4))
    _filter_slots(slots, weights, cfos, matrix, powers, sums)
    return powers.reshape(len(cfos), -1), sums


@kernel
def _filter_slots(
    slots: Samples, weights: Reals, cfos: Reals, matrix: Reals, powers: Reals, sums: Reals
) -> None:
    steady, samples = _scratch_slot(), matrix.shape[1]
    for antenna in range(len(slots)):
        for user in range(len(cfos)):
            angle = -2 * math.pi / FFT_SIZE * cfos[user]
            turn, step = complex(math.sqrt(weights[antenna])), complex(math.cos(angle), math.sin(angle))
            for n in range(samples):
                steady[n] = slots[antenna, (user + 1) * SLOT_LENGTH - samples + n] * turn
                turn *= step
                sums[user, 0] += scalar_power(steady[n])
                if n >= FFT_SIZE:
                    now, before = steady[n], steady[n - FFT_SIZE]
                    lagged = now * before.conjugate()
                    sums[user, 1] += scalar_power(now - before)
                    sums[user, 2] += lagged.real
                    sums[user, 3] += lagged.imag
            for vector in range(len(matrix)):
                output = pair(0.0, 0.0)
                for n in range(samples):
                    output += load(matrix, vector, n) * steady[n]
                store(load(powers, user, vector) + power(output), powers, user, vector)


def measure_frame(
    samples: Samples, placement: Placement, dc_offsets: Samples, foreign: Bools | None = None
) -> FrameSync:
    """samples: (antennas, n), free of DC. Those that the placement has left out get no channel energy.

    foreign: the samples that lie in bursts.
    """
    air_format, heard, place = placement.air_format, placement.numbers, placement.best
    users, filters = air_format.users, _filters(air_format.users)
    origin, cfo = place.start - _LOOK_BACK, place.cfo
    slots = _slots(samples, origin, users)
    weights = _ALONE if len(samples) == 1 else _noise_weights(slots, heard, cfo, filters.to_taps)
    taps, sums = _filtered(slots, weights, cfo, filters.to_taps)
    energies = sums[:, 0].tolist()
    # The strong users set the rough start, and may have hidden a far weaker one's preamble. Look again.
    if min(energies) < max(energies) / 6:
        cfo, grid = cfo.copy(), cfo_grid(placement.cfo_span)
        for user in np.flatnonzero(sums[:, 0] < max(energies) / 6):
            own = np.tile(slots[:, user * SLOT_LENGTH : (user + 1) * SLOT_LENGTH], len(grid))
            taps = _filtered(own, weights, grid, filters.to_taps)[0][:, :_TRAINING_PREFIX]
            cfo[user] = grid[np.sort(taps)[:, -ECHO_TAPS:].sum(axis=1).argmax()]
        taps, _ = _filtered(slots, weights, cfo, filters.to_taps)
    visible_snr = reached_by_chance(placement.diversity, _CHANCE_TAP) / placement.diversity
    first_path, offset = _timing(taps, visible_snr, np.zeros(_TRAINING_PREFIX + 1))
    start, block_start = origin + first_path, origin + offset

    slots, cfo = _slots(samples, block_start, users), cfo.copy()
    _refine_cfos(*_filtered(slots, weights, cfo, filters.to_echoes), cfo)
    channel_energies, noises = np.zeros((len(samples), users)), np.zeros(len(samples))
    for antenna in range(len(samples)):
        tones, sums = _filtered(slots[antenna : antenna + 1], _ALONE, cfo, filters.to_tones)
        residual = sum(sums[:, 1].tolist()) / (2 * (_CLEAN - FFT_SIZE) * users)
        marked = NOTHING_FOREIGN if foreign is None else foreign[antenna]
        on_tones = np.add.reduce(tones, axis=1).tolist()
        energies, noises[antenna] = levels(
            samples[antenna], marked, air_format, block_start, on_tones, residual
        )
        if antenna in heard:
            channel_energies[antenna] = energies
    if len(samples) == 1:
        return FrameSync(start, block_start, cfo, channel_energies[0], noises.item(), dc_offsets.item())
    dead = tuple(antenna for antenna in range(len(samples)) if antenna not in heard)
    return FrameSync(start, block_start, cfo, channel_energies, noises, dc_offsets, dead)


def _noise_weights(slots: Samples, heard: list[int], cfo: Reals, to_taps: Reals) -> Reals:
    """What brings the powers at the antennas that hear the frame to one noise level. The others get 0."""
    weights = np.zeros(len(slots))
    for antenna in heard:
        taps = _filtered(slots[antenna : antenna + 1], _ALONE, cfo, to_taps)[0]
        profile = np.add.reduce(taps, dtype=float).tolist()
        noise = sum(profile[_FIRST_EMPTY:_LAST_EMPTY]) / (_LAST_EMPTY - _FIRST_EMPTY)
        weights[antenna] = len(cfo) / (noise + 1e-6 * sum(profile) / len(profile) + TINY)
    return weights


@kernel
def _timing(profiles: Reals, visible_snr: float, weights: Reals) -> tuple[int, int]:
    """The first path's delay, and where the prefix should begin to hold every visible tap.

    `weights` gets that of each delay. A weak user's taps weigh as much as a strong one's, once clear.
    """
    shared = 0.0
    for user in range(len(profiles)):
        for tap in range(_FIRST_EMPTY, _LAST_EMPTY):
            shared += profiles[user, tap] / len(profiles)
    for user in range(len(profiles)):
        noise = strongest = energy = 0.0
        for tap in range(_LAST_EMPTY):
            if tap >= _FIRST_EMPTY:
                noise += profiles[user, tap]
            elif tap < len(weights):
                strongest = max(strongest, profiles[user, tap])
        # One user's few empty taps give a poor noise level, but all users' bury a weak user in sidelobes.
        visible = min(1.5 * noise, shared) * visible_snr / (_LAST_EMPTY - _FIRST_EMPTY) + TINY
        least = max(visible, _SIDELOBE * strongest)
        for tap in range(len(weights)):
            if profiles[user, tap] > least:
                energy += profiles[user, tap]
        for tap in range(len(weights)):
            if profiles[user, tap] > least:
                weights[tap] += profiles[user, tap] / (energy + 4 * visible)

    offset, lowest = 0, math.inf
    for place in range(len(_OFFSETS)):
        cost = _TIE_COSTS[place]
        for tap in range(len(weights)):
            cost += _TAP_COSTS[place, tap] * weights[tap]
        if cost < lowest:
            offset, lowest = _OFFSETS[place], cost
    for tap in range(max(offset, 0), min(offset + CYCLIC_PREFIX_LENGTH + 1, len(weights))):
        if weights[tap]:
            return tap, offset
    return offset + 2, offset


@kernel
def _refine_cfos(echoes: Reals, sums: Reals, cfos: Reals) -> None:
    """By the matched filter's peak over CFO, or for a strong user by the phase over a lag of 64.

    The first has a third of the second's error in noise; the second is exact for any channel.
    """
    fits, middle = _scratch_fits(), len(_CFO_CHANGES) // 2
    for user in range(len(cfos)):
        energy, real, imag = sums[user, 0] + TINY, sums[user, 2], sums[user, 3]
        best = 1
        for each in range(len(fits)):
            fits[each] = 0
            for tap in range(_DELAYS):
                snr = echoes[user, each * _DELAYS + tap] / energy * _CLEAN
                fits[each] += snr * snr / (snr + 4)  # taps that hold only noise count for little
            if 1 < each < len(fits) - 1 and fits[each] > fits[best]:
                best = each
        below, above = fits[best - 1], fits[best + 1]
        step = (above - below) / max(2 * (2 * fits[best] - below - above), 1e-9)
        if math.hypot(real, imag) > 0.8 * (_CLEAN - FFT_SIZE) / _CLEAN * energy:
            cfos[user] += math.atan2(imag, real) / (2 * math.pi)
        else:
            cfos[user] += _CFO_STEP * (best - middle + min(max(step, -1.0), 1.0))

"""Measuring each user's received energy, CFO and arrival from a frame whose bits are known.

The preamble alone is too short to measure a level of 2 dB. With its symbols stripped off, a user's tones are

    Z[m, k] = H[k]·exp(jθ[m]) + noise + the other users,

and the mean of Z[m + 1, k]·conj(Z[m, k]) is |H|² turned by the CFO. Noise, spurs and interference add no
bias, and the phase need only hold from one block to the next. Moments under someone else's burst, and tones
under a spur, are given little weight.

Samples have the shape (antennas, length), each antenna scaled to a noise variance of 1.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from ...waveform.arrays import Bits, Reals, Samples
from ...waveform.channel.model import tone
from ...waveform.channel_state import cut_blocks
from ...waveform.modulator import encode, resource_grid
from ..triggers.trigger import IDLE_BEFORE
from .lost_start import start_is_lost

PRESENT = 4.0  # significance that noise alone reaches once in nine million times
BACK_OFF = CYCLIC_PREFIX_LENGTH // 2  # samples before a user's arrival from which its blocks are counted
SPACINGS_A_RADIAN = FFT_SIZE / BLOCK_LENGTH / (2 * np.pi)  # from a turn per block to a CFO
_GROUP = 4  # blocks added up before the product, once the CFO is known
_SEARCH_BLOCKS = 128
_SEARCH_SHIFTS = 19  # blocks by which arrivals are searched: from 480 samples early to 1040 late
_SPUR, _SPUR_TONES = 6.0, 9  # times the median disturbance of so many tones around it
_LONG_GROUP = 32
_TRACE_TAPS = slice(BACK_OFF - 3, BACK_OFF + 6)
_CFO_ALIAS = FFT_SIZE / BLOCK_LENGTH  # spacings that turn a block by a whole cycle


@dataclass(frozen=True, eq=False)
class Sent:
    """A user's frame: X[m, k] on the data tones, shape (blocks, 48), and where its parts lie."""

    symbols: Samples
    preamble: slice
    payload: slice

    @classmethod
    def of(cls, air_format: AirFormat, user: int, bits: Bits) -> "Sent":
        grid = resource_grid(air_format, user, encode(air_format, user, bits))
        return cls(
            grid[:, DATA_TONES], slice(2 * user, 2 * user + 2), slice(air_format.preamble_blocks, None)
        )


@dataclass(frozen=True)
class Reading:
    """One user in one window.

    snr: mean |H[k]|² over the data tones and antennas, against the noise. cfo: in subcarrier spacings.
    arrival: the window's index at which the strongest path begins.
    significance: of the whole frame, and of its last eighth, in units of what noise alone gives. The
        second is infinite when someone else's burst hides that eighth.
    """

    snr: float
    cfo: float
    arrival: int
    significance: float
    tail_significance: float
    start_lost: bool

    @property
    def present(self) -> bool:
        return self.significance > PRESENT

    @property
    def clear(self) -> bool:
        return self.significance > 2 * PRESENT

    @property
    def end_lost(self) -> bool:
        return self.significance > 6 * PRESENT and self.tail_significance < 0.75 * PRESENT


def find_user(samples: Samples, sent: Sent, cfo: float = 0.0, reach: float = 0.0) -> Reading:
    """Measure a user of unknown arrival, whose CFO is within `reach` + 0.4 spacings of `cfo`."""
    samples, known = without_dc(samples), sent.symbols[sent.payload][:_SEARCH_BLOCKS]
    pattern, turns = known[1:] * known[:-1].conj(), {}
    steps = math.ceil(reach / _CFO_ALIAS)
    centres = cfo + _CFO_ALIAS * np.arange(-steps, steps + 1)
    for centre, offset in itertools.product(centres.tolist(), range(0, BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH)):
        earliest = IDLE_BEFORE % BLOCK_LENGTH + offset
        start = earliest + sent.payload.start * BLOCK_LENGTH
        tones = demodulate(samples, start, centre, len(known) + _SEARCH_SHIFTS)[..., DATA_TONES]
        products = (tones[:, 1:] * tones[:, :-1].conj()).sum(axis=0)
        products /= np.abs(products) + 1e-20  # neither a passing burst nor a spur can win
        for shift in range(_SEARCH_SHIFTS):
            turns[earliest + shift * BLOCK_LENGTH, centre] = np.vdot(
                pattern, products[shift:][: len(pattern)]
            )
    arrival, centre = max(turns, key=lambda place: abs(turns[place]))
    rough = _read(
        samples, sent, arrival, centre + float(np.angle(turns[arrival, centre])) * SPACINGS_A_RADIAN
    )
    return _read(samples, sent, rough.arrival, rough.cfo)


def measure_user(samples: Samples, sent: Sent, last: Reading) -> Reading:
    """Measure a user that is within half a prefix, and 0.1 subcarrier spacings, of an earlier reading."""
    return _read(without_dc(samples), sent, last.arrival, last.cfo)


def leaves_a_trace(samples: Samples, sent: Sent, last: Reading) -> bool:
    """Whether a user is there at all. It relies on the last CFO and arrival, and so sees far deeper fades."""
    tones = demodulate(without_dc(samples), last.arrival, last.cfo, len(sent.symbols))[:, sent.payload]
    stripped = tones[..., DATA_TONES] * sent.symbols[sent.payload].conj()
    stripped /= np.mean(np.abs(stripped) ** 2, axis=(0, 2), keepdims=True) + 1e-20
    groups = np.add.reduceat(stripped, np.arange(0, stripped.shape[1], _LONG_GROUP), axis=1)
    taps = np.sum(np.abs(_echoes(groups)) ** 2, axis=(0, 1))
    near, far = taps[_TRACE_TAPS], taps[CYCLIC_PREFIX_LENGTH + BACK_OFF :]
    return bool(
        near.mean() - far.mean() > PRESENT * far.mean() * (2 / (len(near) * groups[..., 0].size)) ** 0.5
    )


def trust_by_disturbance(powers: Reals) -> Reals:
    """Weights up to 1: the inverse of each moment's disturbance, where that stands out from the usual."""
    usual = 2 * np.quantile(powers, 0.25) + 1e-20
    return np.asarray(usual / np.maximum(powers, usual))


def without_dc(samples: Samples) -> Samples:
    return np.asarray(samples - samples.mean(axis=1, keepdims=True))


def demodulate(samples: Samples, arrival: int, cfo: float, blocks: int) -> Samples:
    """Y[antenna, m, k] in FFT bin order, with the CFO taken off."""
    ramp = cut_blocks(tone(-cfo / FFT_SIZE, blocks * BLOCK_LENGTH), 0, blocks)
    spectra: Samples = scipy.fft.fft(cut_blocks(samples, arrival - BACK_OFF, blocks) * ramp, norm="ortho")
    return spectra


def _significance(products: Samples) -> float:
    spread = float(np.linalg.norm(products))
    return abs(complex(products.sum())) / spread if spread else 0.0


def _echoes(tones: Samples) -> Samples:
    spectra = np.zeros((*tones.shape[:-1], FFT_SIZE), np.complex64)
    spectra[..., DATA_TONES] = tones
    return np.asarray(scipy.fft.ifft(spectra))


def _tone_shares(disturbance: Reals) -> Reals:
    """1 for each tone, except that one under a spur hands its share to the nearest that is not."""
    around = scipy.ndimage.median_filter(np.abs(disturbance), _SPUR_TONES, mode="mirror")
    clean = np.flatnonzero(disturbance <= _SPUR * around)
    nearest = clean[np.abs(DATA_TONES[:, None] - DATA_TONES[clean]).argmin(axis=1)]
    return np.bincount(nearest, minlength=len(DATA_TONES)).astype(np.float32)


def _read(samples: Samples, sent: Sent, arrival: int, cfo: float) -> Reading:
    tones = demodulate(samples, arrival, cfo, len(sent.symbols))[..., DATA_TONES]
    stripped, count = tones * sent.symbols.conj(), len(sent.symbols[sent.payload]) // _GROUP

    def grouped(rows: NDArray[Any]) -> NDArray[Any]:
        whole = rows[..., sent.payload, :][..., : count * _GROUP, :]
        return np.asarray(sum(whole[..., block::_GROUP, :] for block in range(_GROUP)) / _GROUP)

    groups, energies = grouped(stripped), grouped(np.abs(sent.symbols) ** 2)
    # What a group holds besides the user is independent of the group's mean, so weighing by it adds no bias.
    others = (grouped(np.abs(tones) ** 2) - np.abs(groups) ** 2 / energies).mean(axis=0)
    shares = _tone_shares(np.sort(others, axis=0)[count // 2])
    trust = trust_by_disturbance(others[:, shares > 0].mean(axis=1))
    groups *= np.sqrt(shares)
    weights = (energies[1:] * energies[:-1] * shares).mean(axis=1, keepdims=True)
    products = (groups[:, 1:] * groups[:, :-1].conj()).mean(axis=0).astype(np.complex128) / weights
    trusted = products * (trust[1:] * trust[:-1])[:, None]
    turn = complex(trusted.mean() / np.mean(trust[1:] * trust[:-1]))

    echoes = _echoes(groups * trust[:, None])
    lag = int(np.abs((echoes[:, 1:] * echoes[:, :-1].conj()).sum(axis=(0, 1))).argmax()) - BACK_OFF

    tail = slice(-max(1, count // 8 - 1), None)
    first_groups = (groups[:, 0] + groups[:, 1] * np.exp(-1j * np.angle(turn))) / (
        2 * (energies[:2] * shares).mean()
    )
    preamble = (stripped[:, sent.preamble].mean(axis=1) * first_groups.conj()).mean(axis=0) * np.sqrt(shares)
    return Reading(
        snr=abs(turn),
        cfo=cfo + float(np.angle(turn)) / _GROUP * SPACINGS_A_RADIAN,
        arrival=arrival + (lag + FFT_SIZE // 2) % FFT_SIZE - FFT_SIZE // 2,
        significance=_significance(trusted),
        tail_significance=_significance(trusted[tail]) if trust[tail].min() > 0.5 else math.inf,
        start_lost=start_is_lost(np.vstack([preamble, products])),
    )

"""Measuring each user's received energy, CFO and arrival from a frame whose bits are known.

The preamble alone is too short to measure a level of 2 dB. With its chips stripped off, a user's tones are

    Z[m, k] = H[k]·exp(jθ[m]) + noise + the other users,

and the mean of Z[m + 1, k]·conj(Z[m, k]) is |H|² turned by the CFO. Noise and interference add no bias, and
the phase need only hold from one block to the next.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.model import tone
from ...waveform.channel_state import cut_blocks
from ...waveform.modulator import encode
from ...waveform.sequences import user_payload
from ..triggers.trigger import IDLE_AFTER, IDLE_BEFORE

PRESENT = 4.0  # significance that noise alone reaches once in nine million times
_GROUP = 4  # blocks added up before the product, once the CFO is known
_BACK_OFF = CYCLIC_PREFIX_LENGTH // 2
_SEARCH_BLOCKS = 128
_CFO_ALIAS = FFT_SIZE / BLOCK_LENGTH


@dataclass(frozen=True)
class Reading:
    """One user in one window.

    energy: mean |H[k]|² over the data tones, with full scale at 1. cfo: in subcarrier spacings.
    arrival: the window's index at which the strongest path begins.
    significance: of the whole frame, and of its last eighth, in units of what noise alone gives.
    """

    energy: float
    cfo: float
    arrival: int
    significance: float
    tail_significance: float

    @property
    def present(self) -> bool:
        return self.significance > PRESENT


def noise_variance(samples: Samples) -> float:
    """N0 on the data tones of a window in which nobody sends. DC and the filters' roll-off do not count."""
    settled = samples[IDLE_BEFORE:]
    blocks = settled[: len(settled) // FFT_SIZE * FFT_SIZE].reshape(-1, FFT_SIZE)
    return float(np.mean(np.abs(scipy.fft.fft(blocks, norm="ortho")[:, DATA_TONES]) ** 2))


def find_user(samples: Samples, air_format: AirFormat, user: int, trigger: int) -> Reading:
    """Measure a user whose arrival and CFO are not known yet."""
    samples, chips = samples - samples.mean(), _chips(air_format, user, trigger)
    arrivals = range(IDLE_BEFORE - IDLE_AFTER, IDLE_BEFORE + IDLE_AFTER + 1, CYCLIC_PREFIX_LENGTH)
    turns = [
        _turn(_stripped(samples, air_format, chips[:_SEARCH_BLOCKS], arrival, 0.0))[0] for arrival in arrivals
    ]
    best = int(np.argmax(np.abs(turns)))
    cfo = float(np.angle(turns[best])) / (2 * np.pi) * _CFO_ALIAS
    aliases = (cfo, cfo - math.copysign(_CFO_ALIAS, cfo))
    rough = max(
        (_read(samples, air_format, chips, arrivals[best], alias) for alias in aliases),
        key=lambda reading: reading.energy,
    )
    return _read(samples, air_format, chips, rough.arrival, rough.cfo)


def measure_user(samples: Samples, air_format: AirFormat, user: int, trigger: int, last: Reading) -> Reading:
    """Measure a user that is within half a prefix, and 0.1 subcarrier spacings, of an earlier reading."""
    return _read(
        samples - samples.mean(), air_format, _chips(air_format, user, trigger), last.arrival, last.cfo
    )


def tracked(last: Reading, new: Reading) -> Reading:
    """The reading to start from next time: it follows the CFO, which wanders as radios warm up."""
    return replace(last, cfo=new.cfo) if new.significance > 2 * PRESENT else last


def _chips(air_format: AirFormat, user: int, trigger: int) -> Reals:
    return encode(air_format, user, user_payload(air_format, user, trigger)).reshape(-1, len(DATA_TONES))


def _stripped(samples: Samples, air_format: AirFormat, chips: Reals, arrival: int, cfo: float) -> Samples:
    """Z[m, k], shape (blocks, 48)."""
    start = arrival - _BACK_OFF + air_format.preamble_blocks * BLOCK_LENGTH
    ramp = cut_blocks(tone(-cfo / FFT_SIZE, len(chips) * BLOCK_LENGTH), 0, len(chips))
    spectra: Samples = scipy.fft.fft(cut_blocks(samples, start, len(chips)) * ramp, norm="ortho")
    return spectra[:, DATA_TONES] * chips


def _turn(rows: Samples) -> tuple[complex, float]:
    """The mean product of successive rows, and its significance."""
    products = (rows[1:] * rows[:-1].conj()).astype(np.complex128)
    spread = float(np.linalg.norm(products))
    return complex(products.mean()), abs(complex(products.sum())) / spread if spread else 0.0


def _read(samples: Samples, air_format: AirFormat, chips: Reals, arrival: int, cfo: float) -> Reading:
    stripped = _stripped(samples, air_format, chips[: len(chips) // _GROUP * _GROUP], arrival, cfo)
    groups = stripped.reshape(-1, _GROUP, len(DATA_TONES)).mean(axis=1)
    turn, significance = _turn(groups)

    spectra = np.zeros((len(groups), FFT_SIZE), np.complex64)
    spectra[:, DATA_TONES] = groups
    echoes = scipy.fft.ifft(spectra)
    lag = int(np.abs((echoes[1:] * echoes[:-1].conj()).sum(axis=0)).argmax()) - _BACK_OFF
    return Reading(
        energy=abs(turn),
        cfo=cfo + float(np.angle(turn)) / (2 * np.pi * _GROUP) * _CFO_ALIAS,
        arrival=arrival + (lag + FFT_SIZE // 2) % FFT_SIZE - FFT_SIZE // 2,
        significance=significance,
        tail_significance=_turn(groups[-max(2, len(groups) // 8) :])[1],
    )

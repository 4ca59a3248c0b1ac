"""Fitting a burst whose samples are known, sent by one user alone.

    Y[a, m, k] = g[m]·H[a, k]·exp(j·slope·k·m)·X[m, k] + residual

A transmitter that has come up gives a gain g[m] of steady size that turns at a steady rate. What is left in
the residual is noise, the carrier's leak, the images and distortion.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE
from ...waveform.arrays import Bools, Ints, Reals, Samples
from ...waveform.channel.model import tone
from ...waveform.channel_state import cut_blocks
from ...waveform.search.tones import remove_tones
from .meter import BACK_OFF, SPACINGS_A_RADIAN, Reading, Sent, demodulate, trust_by_disturbance

MOST_BLOCKS = 384  # fitted from a frame's start; over more, the channel itself may change
_ALIKE = (0.1, 0.03)  # how far the gain's size, and its turn per block in radians, may stray
_BEARABLE = (0.25, 0.2)
_SPANS = (1, 8, 32)  # blocks averaged to see it
_SURE = 5.0  # standard deviations
_NEAR_CFO = 0.003  # spacings; its spill between tones is 45 dB down
_SIGNIFICANT = 9.0  # times the power that noise alone gives an estimate


@dataclass(frozen=True, eq=False)
class Fit:
    """Powers are against the noise, or for leak, images and EVM, against the signal. 0 is too weak to see.

    arrival: the window's index of the echoes' centre. cfo: in subcarrier spacings.
    gains: (antennas, 48), |H|². late_echoes: the share of the energy that no prefix can hold.
    unsteady, broken: how many of the frame's first samples are unlike its rest: at all, and grossly.
    """

    arrival: float
    cfo: float
    gains: Reals
    late_echoes: float
    unsteady: int
    broken: int
    evm: float
    leak: float
    tx_image: float
    rx_image: float


def fit_burst(
    samples: Samples, sent: Sent, reading: Reading, dc_offset: Samples, lo_tone: float, spurred: bool
) -> Fit:
    """`dc_offset` is that of silent windows. `lo_tone` is the user's LO, in spacings from its carrier.

    `spurred`: the silent windows had lines so strong that they must be removed first.
    """
    symbols = sent.symbols[:MOST_BLOCKS]
    blocks = np.flatnonzero(symbols.any(axis=1))
    symbols, rest = symbols[blocks], np.arange(len(blocks) // 2, len(blocks))
    if abs(reading.cfo) * samples.shape[1] / FFT_SIZE > 2:  # only then is a leak no part of the window's mean
        dc_offset = np.average(samples, axis=1, weights=np.hanning(samples.shape[1]))
    whole = samples - dc_offset[:, None].astype(np.complex64)
    samples = remove_tones(whole)[0] if spurred else whole

    cfo, trust = reading.cfo, np.ones(len(blocks), np.float32)
    for _ in range(2):  # again if a start that is off frequency misled the meter, or a burst passed
        spectra = demodulate(samples, reading.arrival, cfo, int(blocks[-1]) + 1)[:, blocks]
        gain, response, shape = _factor(spectra[..., DATA_TONES], symbols, blocks, trust)
        channel = gain[:, None] * response[:, None] * shape
        spectra[..., DATA_TONES] -= channel * symbols
        errors = np.abs(spectra[..., DATA_TONES]) ** 2
        trust = trust_by_disturbance(errors.mean(axis=(0, 2)))
        steady = (gain * trust)[rest]
        cfo += (error := float(np.angle(np.vdot(steady[:-1], steady[1:]))) * SPACINGS_A_RADIAN)
        if abs(error) < _NEAR_CFO and trust.min() > 0.5:
            break
    rest = rest[trust[rest] >= 0.5 * trust[rest].max()]
    heard = np.abs(response[:, None] * symbols) ** 2
    doubt = np.sqrt((errors * heard).sum(axis=(0, 2)) / 2) / heard.sum(axis=(0, 2))

    # Only a block's worth of noise went into H for every block, and that is taken off again.
    gains = np.abs(response) ** 2 - errors[:, rest].mean(axis=1) / (np.abs(gain) ** 2 @ trust)
    best = int(gains.sum(axis=1).argmax())
    signal, residual = (channel[best] * symbols)[rest], spectra[best, rest]
    mirrored = (channel[best] * symbols[:, ::-1].conj())[rest]
    turn = np.exp(1j * np.angle(gain[rest]))[:, None]
    lines = demodulate((whole - samples)[[best]], reading.arrival, cfo, int(blocks[-1]) + 1)[0, blocks[rest]]
    centre, late_echoes = _echoes(response)
    cut_short = reading.end_lost * len(sent.symbols) * BLOCK_LENGTH
    return Fit(
        arrival=reading.arrival - BACK_OFF + centre,
        cfo=cfo,
        gains=np.maximum(gains, 1e-12),
        late_echoes=late_echoes,
        unsteady=cut_short or _unlike_the_rest(gain, doubt, blocks, *_ALIKE),
        broken=cut_short or _unlike_the_rest(gain, doubt, blocks, *_BEARABLE),
        evm=float(np.median(errors[best, rest].mean(axis=1)) / np.mean(np.abs(signal) ** 2)),
        leak=_leak((residual + lines) * turn.conj(), signal, blocks[rest], lo_tone),
        tx_image=_share(residual[:, DATA_TONES], mirrored),
        rx_image=_share(residual[:, DATA_TONES], _received_image(signal, blocks[rest], cfo)),
    )


def _factor(tones: Samples, symbols: Samples, blocks: Ints, trust: Reals) -> tuple[Samples, Samples, Samples]:
    """g, with a size of 1 at the frame's end, H, and the clock drift's turns: alternating least squares."""
    stripped, energies = tones * symbols.conj() * trust[:, None], np.abs(symbols) ** 2 * trust[:, None]
    lever = np.outer(blocks - blocks.mean(), DATA_TONES).astype(np.float32)
    response, slope, shape = (
        stripped[:, -8:].mean(axis=1) / trust[-8:].mean(),
        0.0,
        np.ones(lever.shape, np.complex64),
    )
    for _ in range(4):
        matched = (stripped * response.conj()[:, None]).sum(axis=0) * shape.conj()
        weights = energies * np.sum(np.abs(response) ** 2, axis=0) + 1e-20
        gain = matched.sum(axis=1) / weights.sum(axis=1)
        gain /= np.median(np.abs(gain[-len(gain) // 4 :])) + 1e-30
        response = (stripped * (gain[:, None] * shape).conj()).sum(axis=1) / (np.abs(gain) ** 2 @ energies)
        products = (stripped * response.conj()[:, None]).sum(axis=0) * (gain[:, None] * shape).conj()
        slope += float(np.sum(products.imag * lever)) / max(float(np.sum(products.real * lever**2)), 1e-30)
        shape = np.cos(slope * lever) + 1j * np.sin(slope * lever)
    return gain, response, shape


def _unlike_the_rest(gain: Samples, doubt: Reals, blocks: Ints, size_limit: float, turn_limit: float) -> int:
    """Samples up to the last block whose gain surely strays from that of the frame's end, or 0."""
    turns = np.angle(gain[1:] * gain[:-1].conj()) / np.diff(blocks)
    last, unsure = turns[-len(turns) // 4 :], doubt[1:] ** 2 + doubt[:-1] ** 2
    # The oscillators' phase noise is no fault. A median keeps a passing burst, or a late start, out of it.
    wander = 1.1 * np.median(np.diff(turns[len(turns) // 2 :]) ** 2)
    usual = np.average(last, weights=trust_by_disturbance(unsure[-len(last) :]))
    strays = _strays(np.abs(gain) - 1, doubt**2, len(last), size_limit)
    strays[:-1] |= _strays(turns - usual, np.maximum(wander, unsure), len(last), turn_limit)
    return int(blocks[strays][-1] + 1) * BLOCK_LENGTH if strays.any() else 0


def _strays(deviations: Reals, variances: Reals, reference: int, limit: float) -> Bools:
    """Where a span begins whose mean is surely not 0, which is itself a mean of `reference` values."""
    strays = np.zeros(len(deviations), bool)
    for span in _SPANS:
        means, variance = (
            np.convolve(values, np.ones(span) / span, "valid") for values in (deviations, variances)
        )
        strays[: len(means)] |= np.abs(means) > np.maximum(
            limit, _SURE * np.sqrt(variance * (1 / span + 1 / reference))
        )
    return strays


def _echoes(response: Samples) -> tuple[float, float]:
    """The centre of the delay profile, and the share of it that lies outside the best prefix."""
    tones = np.arange(DATA_TONES[0], DATA_TONES[-1] + 1)
    neighbours = np.diff(DATA_TONES) == 1
    step = np.angle(np.vdot(response[:, 1:][:, neighbours], response[:, :-1][:, neighbours]))
    centre = float(step) * FFT_SIZE / (2 * np.pi)
    centred = response * np.exp(1j * step * DATA_TONES)
    filled = np.array([np.interp(tones, DATA_TONES, row) for row in centred])
    profile = np.sum(np.abs(scipy.fft.ifft(filled * np.hanning(len(tones) + 2)[1:-1], FFT_SIZE)) ** 2, axis=0)
    held = np.convolve(np.tile(profile, 2), np.ones(CYCLIC_PREFIX_LENGTH + 1), "valid").max()
    return centre, float(1 - held / profile.sum())


def _share(residual: Samples, part: Samples) -> float:
    """The power of the multiple of `part` that the residual holds, against `part`'s own."""
    energy = float(np.vdot(part, part).real)
    share = abs(np.vdot(part, residual) / energy) ** 2
    return float(share) if share > _SIGNIFICANT * np.mean(np.abs(residual) ** 2) / energy else 0.0


def _ramp(spacings: float, blocks: Ints) -> Samples:
    """A line at so many spacings, in these blocks' samples."""
    count = int(blocks[-1]) + 1
    return cut_blocks(tone(spacings / FFT_SIZE, count * BLOCK_LENGTH), 0, count)[blocks]


def _leak(residual: Samples, signal: Samples, blocks: Ints, lo_tone: float) -> float:
    if abs(lo_tone) >= FFT_SIZE / 2:
        return 0.0
    power = np.sum(np.abs(signal) ** 2) / (len(signal) * FFT_SIZE)
    line = scipy.fft.fft(_ramp(lo_tone, blocks), norm="ortho")
    seen = np.r_[0, DATA_TONES] if abs(lo_tone) < 27 else np.arange(FFT_SIZE)  # the pilots are lines too
    return float(_share(residual[:, seen], line[:, seen]) / power)


def _received_image(signal: Samples, blocks: Ints, cfo: float) -> Samples:
    """The conjugate of what arrived. Unlike the transmitter's image, it has the opposite CFO."""
    spectra = np.zeros((len(signal), FFT_SIZE), complex)
    spectra[:, DATA_TONES] = signal
    image: Samples = scipy.fft.fft(scipy.fft.ifft(spectra).conj() * _ramp(-2 * cfo, blocks))
    return image[:, DATA_TONES]

"""What else is on the air: steady tones, bursts of other traffic, and a continuous interferer."""

import io
import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy  # its signal and ndimage load on first use

from ..air_format import FFT_SIZE
from ..arrays import Samples
from ..errors import DataError
from .measured_file import MeasuredFile
from .settings import ChannelModel
from .signals import USER_POWER, complex_noise, tone

_TAP_POWERS = np.exp(-np.arange(4) / 4)
# Symbols a second, modulation index, the Gaussian filter's deviation in symbols, and hertz between channels.
_PHASE_MODULATIONS = {"gfsk": (1e6, 0.32, 0.265, 1e6), "oqpsk": (2e6, 0.5, 0.0, 1e6)}
_RAW_TYPES = {".sc16": "<i2", ".dat": "<i2", ".cf32": "<f4", ".fc32": "<f4", ".cfile": "<f4"}
_ACTIVITY_CELL = 64


def foreign_signals(model: ChannelModel, length: int, preambles: range, rng: np.random.Generator) -> Samples:
    """Their sum at the antennas, shape (antennas, length)."""
    tone_rng, burst_rng, path_rng, steady_rng = rng.spawn(4)
    foreign = np.zeros((model.antennas, length), np.complex64)
    if model.tone_db is not None:
        for frequency in model.tone_at or [tone_rng.uniform(-26.5, 26.5)]:
            phases = np.exp(2j * np.pi * tone_rng.spawn(1)[0].random((model.antennas, 1)))
            foreign += _amplitude(model.tone_db) * phases * tone(frequency / FFT_SIZE, length)
    if model.burst_db is not None:
        for first, burst in draw_bursts(model, length, burst_rng):
            arrived = _amplitude(model.burst_db) * _through_taps(burst, model.antennas, path_rng)
            if not (
                model.spare_preambles and first < preambles.stop and first + len(burst) > preambles.start
            ):
                foreign[:, first : first + len(burst)] += arrived
    if model.interferer_db is not None:
        steady = complex_noise(length, steady_rng)
        foreign += _amplitude(model.interferer_db) * _through_taps(steady, model.antennas, steady_rng)
    return foreign


def _amplitude(decibels: float) -> float:
    return math.sqrt(USER_POWER * 10 ** (decibels / 10))


def _through_taps(signal: Samples, antennas: int, rng: np.random.Generator) -> Samples:
    """Four Rayleigh taps to each antenna, scaled so that each gets the signal's own power."""
    rows = []
    for each in rng.spawn(1)[0].spawn(antennas):
        row = np.convolve(signal, complex_noise(len(_TAP_POWERS), each) * np.sqrt(_TAP_POWERS))[: len(signal)]
        rows.append(row * np.linalg.norm(signal) / (np.linalg.norm(row) or 1))
    return np.array(rows)


def draw_bursts(model: ChannelModel, length: int, rng: np.random.Generator) -> list[tuple[int, Samples]]:
    """The bursts within so many samples, as each one's first index and its samples at unit power.

    Their lengths are uniform and the gaps between them exponential. At a duty of 1 there is one, throughout.
    """
    if model.burst_duty == 1:
        return [(0, _burst(model, length, rng))]
    shortest, longest = (max(1.0, time * 1e-6 * model.air_rate) for time in model.burst_us)
    mean_gap = (shortest + longest) / 2 * (1 / model.burst_duty - 1)
    bursts, end = [], -round(4 * longest)  # from well before, so that the first sample is as busy as any
    while (begin := end + round(rng.exponential(mean_gap))) < length:
        end = begin + round(rng.uniform(shortest, longest))
        if end > 0:
            bursts.append((max(begin, 0), _burst(model, min(end, length) - max(begin, 0), rng)))
    return bursts


def _burst(model: ChannelModel, length: int, rng: np.random.Generator) -> Samples:
    if (recording := recorded_traffic(model)) is not None:
        return recording.take(rng.integers(len(recording)) + np.arange(length), mode="wrap")
    if model.burst_kind == "noise":
        spectrum = complex_noise(length, rng)
        kept = max(1, round(model.burst_width * length))
        spectrum[kept:] = 0
        spectrum = np.roll(spectrum, rng.integers(length - kept + 1) - length // 2)
        return np.asarray(np.fft.ifft(spectrum) * length / math.sqrt(kept), np.complex64)

    # Half-sine O-QPSK is minimum-shift keying, so both kinds are a phase that ramps with each symbol.
    symbol_rate, index, blur, channel_step = _PHASE_MODULATIONS[model.burst_kind]
    step = symbol_rate / model.air_rate
    times = rng.random() + step * np.arange(length)
    turns = np.cumsum(rng.choice([-0.5, 0.5], int(times[-1]) + 2)) * index
    phase = np.interp(times, np.arange(len(turns)), turns)
    if blur:
        phase = scipy.ndimage.gaussian_filter1d(phase, blur / step, mode="nearest")
    channels = max(0, int((model.air_rate - symbol_rate) / 2 / channel_step))
    centre = rng.integers(-channels, channels + 1) * channel_step / model.air_rate
    return np.asarray(np.exp(2j * np.pi * (phase + centre * np.arange(length) + rng.random())), np.complex64)


def recorded_traffic(model: ChannelModel) -> Samples | None:
    """The user's recording at the air's rate and unit power. Its pauses stay only at a duty of 1."""
    file, rate_change = model.files.get("traffic"), model.air_rate / (model.traffic_rate or model.air_rate)
    return _recording(file, rate_change, model.burst_duty == 1) if file else None


@lru_cache(maxsize=2)
def _recording(file: MeasuredFile, rate_change: float, with_pauses: bool) -> Samples:
    suffix = file.path.suffix.lower()
    try:
        if suffix in _RAW_TYPES:
            pairs = len(file.content) // (2 * np.dtype(_RAW_TYPES[suffix]).itemsize)
            samples = np.frombuffer(file.content, _RAW_TYPES[suffix], 2 * pairs).astype(float).view(complex)
        elif not np.iscomplexobj(samples := np.load(io.BytesIO(file.content))) or samples.ndim != 1:
            raise ValueError
    except (ValueError, EOFError, OSError):
        raise DataError(
            f"Cannot use {file.path} as traffic. Give a .npy of one row of complex samples, int16 pairs as "
            ".sc16 or .dat, or float32 pairs as .cf32, .fc32 or .cfile."
        ) from None
    ratio = Fraction(rate_change).limit_denominator(1000)
    if (
        len(samples) * ratio < 4 * _ACTIVITY_CELL
        or not (np.abs(samples) < 1e30).all()
        or (samples == samples[0]).all()
    ):
        raise DataError(
            f"{file.path} is too short, constant or not finite. Give a recording of at least "
            f"{4 * _ACTIVITY_CELL} samples at the air's rate, and check its extension and --traffic-rate."
        )
    samples = samples.astype(complex) - samples.mean()
    if ratio != 1:
        samples = scipy.signal.resample_poly(samples, ratio.numerator, ratio.denominator)
    cells = samples[: len(samples) // _ACTIVITY_CELL * _ACTIVITY_CELL].reshape(-1, _ACTIVITY_CELL)
    powers = np.mean(np.abs(cells) ** 2, axis=1)
    # A cell is active if it lies within 20 dB of the level at which most of the energy arrives.
    active = powers > np.average(powers, weights=powers) / 100
    kept = samples if with_pauses else cells[active].ravel()
    return np.asarray(kept / math.sqrt(powers[active].mean()), np.complex64)

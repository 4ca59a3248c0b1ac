"""Finding a user's CFO and clock drift from its preamble and its two pilot tones along the whole frame."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ....waveform.air_format import BLOCK_LENGTH, FFT_SIZE, AirFormat
from ....waveform.arrays import Reals, Samples
from ....waveform.compiled.lanes import LANES
from ....waveform.modulator import preamble_symbols
from ...kernels import fourier, pilot_lines, tiles
from ...kernels.chips import DATA_BINS
from ...kernels.sparse_channel import DELAYS
from ..user import User

CYCLES_PER_BLOCK = BLOCK_LENGTH / FFT_SIZE  # of phase advance, per unit of CFO; so CFOs 0.8 apart look alike
_CELL = 0.1  # one look at the pilots serves CFOs within half of this
_HYPOTHESES = np.arange(-32, 33) * _CELL / 2
_NARROW, _WIDE = slice(20, 45), slice(None)  # to ±0.6 and ±1.6
_SAMPLE_TIMES = np.concatenate([np.arange(FFT_SIZE), BLOCK_LENGTH + np.arange(FFT_SIZE)])
_DEROTATIONS = np.exp(-2j * np.pi * np.outer(_HYPOTHESES, _SAMPLE_TIMES) / FFT_SIZE).astype(np.complex64)
_MAX_COHERENT_BLOCKS = 1024  # beyond this, phase noise and clock drift spoil the sum
_PLAUSIBLE = 12.0  # log-likelihood below the preamble's best
_SHARPEST_PREAMBLE = 200.0  # a cap on its SNR, so that the grid of hypotheses resolves its peak
_CONTRADICTION = 30.0  # times the preamble's own error
_DRIFT_GROUP = 32  # blocks over which a pilot's phase holds still
_LONG_FRAME = 640  # blocks; in shorter frames, drift is within reach of the tracker's Newton steps


@dataclass(frozen=True)
class Candidate:
    """A CFO, and three scores: about the log-likelihood ratios of a signal there against noise alone."""

    cfo: float
    preamble: float
    pilots: float
    data: float  # may be another user's


def acquire(user: User, *, wide: bool = False, use_data: bool = False, everywhere: bool = False) -> Candidate:
    """The best CFO on the signal with the other users cancelled.

    wide looks to ±1.6, not ±0.6. use_data overwrites the spectrum. everywhere also tries the CFOs that the
    preamble makes implausible.
    """
    span = _WIDE if wide else _NARROW
    preamble = _preamble_scores(user, span)
    scores = preamble.tolist()
    least = -np.inf if everywhere else max(scores) - _PLAUSIBLE
    hypotheses = zip(_HYPOTHESES[span].tolist(), scores, strict=True)
    cells = _cells([cfo for cfo, score in hypotheses if not score < least])
    blocks = min(user.mixture.air_format.payload_blocks, _MAX_COHERENT_BLOCKS)
    size = max(256, 1 << (2 * blocks - 1).bit_length())
    spectra = scipy.fft.fft(_pilots(user, cells, blocks), size)
    antennas, snrs = user.mixture.antennas, np.zeros((len(cells), 2, size))
    pilot_lines.line_snrs(spectra.reshape(-1, antennas, size), snrs.reshape(-1, size))
    order = 2 if user.mixture.air_format.chips_per_symbol == 1 else 4
    data_lines = np.zeros((len(cells), size // order), np.float32)
    if use_data:
        for lines, cell in zip(data_lines, cells.tolist(), strict=True):
            lines[:] = _data_lines(user, cell, blocks, order, size // order)
    return Candidate(
        *pilot_lines.best_line(snrs, antennas, data_lines, cells, _CELL, _HYPOTHESES[span], preamble)
    )


def _cells(plausible: list[float]) -> Reals:
    """Centres of the fewest cells that hold these hypotheses, each with all the CFOs that it stands for."""
    groups: list[list[float]] = []
    for cfo in plausible:
        if groups and cfo - groups[-1][0] < 0.75 * _CELL:
            groups[-1].append(cfo)
        else:
            groups.append([cfo])
    return np.array([sum(group) / len(group) for group in groups])


def lies_wide(user: User) -> bool:
    """Whether the preamble is clearly better explained beyond ±0.6."""
    scores = _preamble_scores(user, _WIDE)
    return bool(scores.max() > scores[_NARROW].max() + _PLAUSIBLE / 2)


def _data_lines(user: User, cfo: float, blocks: int, order: int, size: int) -> Reals:
    """The square of BPSK, or the fourth power of QAM, has a line at that multiple of the CFO.

    It is there even if both pilots fade.
    """
    mixture = user.mixture
    fourier.demodulate(mixture.residual, user.own, user.index, cfo, 0.0, user.turn.spectrum)
    first = mixture.air_format.preamble_blocks
    data = user.turn.spectrum[:, :, DATA_BINS].swapaxes(0, 1)
    tones = tiles.complex_from_tiles(data, first + blocks)[first:].reshape(blocks, -1)
    if mixture.block_weights is not None:
        tones *= mixture.block_weights[first : first + blocks, None]
    for _ in range(order // 2):
        tones = tones * tones
    periodograms = np.abs(scipy.fft.fft(tones, size, axis=0)) ** 2
    excess = periodograms @ (1 / (periodograms.mean(axis=0) + 1e-20)) - tones.shape[1]
    lines: Reals = np.maximum(excess, 0) ** 2 / (2 * tones.shape[1])
    return lines


def acquire_drift(user: User, prior_deviation: float) -> float:
    """In a long frame, the drift at which the two pilots' phases part. Phase noise and CFO cancel out."""
    blocks = user.mixture.air_format.payload_blocks // _DRIFT_GROUP * _DRIFT_GROUP
    if blocks < _LONG_FRAME:
        return 0.0
    ramp = np.exp(-2j * np.pi * user.cfo * CYCLES_PER_BLOCK * np.arange(blocks))
    pilots = _pilots(user, np.array([user.cfo]), blocks)[0] * ramp
    lower, upper = pilots.reshape(2, user.mixture.antennas, -1, _DRIFT_GROUP).sum(axis=3)
    beats = upper * lower.conj()
    size = 8 * beats.shape[1]
    tone_gap = user.resources.pilot_tones[1] - user.resources.pilot_tones[0]
    drifts = np.fft.fftfreq(size) / (_DRIFT_GROUP * CYCLES_PER_BLOCK * tone_gap)
    scores = (1 / (np.sum(np.abs(beats) ** 2, axis=1) + 1e-20)) @ np.abs(np.fft.fft(beats, size)) ** 2
    return float(drifts[np.argmax(scores - (drifts / prior_deviation) ** 2 / 2)])


def pilots_contradict_preamble(user: User) -> bool:
    """Whether the pilots show another channel than the preamble does, as when someone else sends on them."""
    air_format = user.mixture.air_format
    ramp = np.exp(-2j * np.pi * user.cfo * _SAMPLE_TIMES / FFT_SIZE).reshape(2, -1)
    looks = np.fft.fft(user.preamble() * ramp, norm="ortho") * user.resources.preamble.conj()
    expected = looks.mean(axis=1)[:, user.resources.pilot_tones].T
    error = expected.size * np.mean(np.abs(looks[:, 0] - looks[:, 1])[:, DATA_BINS] ** 2) / 4
    phasors = tiles.complex_from_tiles(user.phasors, air_format.blocks)[air_format.preamble_blocks :]
    seen = _pilots(user, np.array([user.cfo]), len(phasors))[0] @ phasors.conj() / len(phasors)
    energy = np.vdot(expected, expected).real
    misfit = energy + np.vdot(seen, seen).real - 2 * abs(np.vdot(expected, seen))
    return bool(misfit > max(_CONTRADICTION * error, energy / 4))


def preamble_is_hit(user: User) -> bool:
    weights = user.mixture.block_weights
    return weights is not None and bool(weights[2 * user.index : 2 * user.index + 2].min() < 1)


def _pilots(user: User, cfos: Reals, blocks: int) -> Samples:
    """The two pilot tones in the first payload blocks, as seen at each CFO: (cfos, 2, antennas, blocks)."""
    first, antennas = user.mixture.air_format.preamble_blocks, user.mixture.antennas
    frequencies = np.add.outer(cfos, user.resources.pilot_tones).ravel()
    series = np.empty((len(frequencies), antennas, -(-(first + blocks) // LANES) * LANES), np.complex64)
    fourier.single_tones(user.mixture.residual, user.own, frequencies, series)
    if (weights := user.mixture.block_weights) is not None:
        series[..., first : first + blocks] *= weights[first : first + blocks]
    return series.reshape(len(cfos), 2, antennas, -1)[..., first : first + blocks]


def _preamble_scores(user: User, span: slice) -> Reals:
    mixture = user.mixture
    samples = user.preamble().reshape(mixture.antennas, -1)
    energy = np.square(samples.view(np.float32)).sum(axis=1)
    noise = np.maximum(mixture.noise_variance, energy * (mixture.antennas / _SHARPEST_PREAMBLE))
    if preamble_is_hit(user):
        noise = np.maximum(noise, energy / samples.shape[1])
    derotated = (_DEROTATIONS[span, None] * samples).reshape(-1, samples.shape[1])
    taps = derotated @ _matched_preambles(mixture.air_format)
    scores = np.empty(len(_HYPOTHESES[span]))
    pilot_lines.score_taps(taps.reshape(len(scores), mixture.antennas, -1), noise, scores)
    return scores


@lru_cache(maxsize=8)
def _matched_preambles(air_format: AirFormat) -> Samples:
    """Unit-energy conjugates of the preamble's 128 samples at each delay, shape (128, taps)."""
    delays = np.exp(-2j * np.pi * np.outer(DELAYS, np.arange(FFT_SIZE)) / FFT_SIZE)
    shifted = np.fft.ifft(preamble_symbols(air_format) * delays[:, None]).reshape(len(DELAYS), -1)
    return np.ascontiguousarray((shifted / np.linalg.norm(shifted[0])).conj().T, np.complex64)

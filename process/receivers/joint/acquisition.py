"""Finding a user's CFO and clock drift from its preamble and its two pilot tones along the whole frame."""

import math
from typing import NamedTuple

import numpy as np

from ....waveform.air_format import BLOCK_LENGTH, FFT_SIZE, AirFormat
from ....waveform.arrays import Reals, Samples
from ....waveform.compiled.lanes import LANES
from ....waveform.modulator import preamble_symbols
from ...kernels import fourier, pilot_lines, tiles
from ...kernels.chips import DATA_BINS
from ...kernels.pilot_lines import CYCLES_PER_BLOCK, GRID, MOST_BLOCKS
from ...kernels.sparse_channel import DELAYS
from ...kernels.tiles import Floats
from ..mixture import Mixture
from ..user import User

_CELL = 0.1  # one look at the pilots serves CFOs within half of this
_SAMPLE_TIMES = np.add.outer([0, BLOCK_LENGTH], np.arange(FFT_SIZE))
_PLAUSIBLE = 12.0  # log-likelihood below the preamble's best
_CONTRADICTION = 30.0  # times the preamble's own error
_DRIFT_GROUP = 32  # blocks over which a pilot's phase holds still
_LONG_FRAME = 640  # blocks; in shorter frames, drift is within reach of the tracker's Newton steps
_EACH_ALONE, _ALL_DATA = np.arange(128, dtype=np.int64)[:, None], DATA_BINS[None].astype(np.int64)
_NO_LINES = np.zeros((0, 0), np.float32)


class _Hypotheses:
    """CFOs half a cell apart, out to so many of these on each side."""

    def __init__(self, reach: int) -> None:
        self.cfos = np.arange(-reach, reach + 1) * _CELL / 2
        self.derotations = tiles.to_tiles(
            np.exp(-2j * np.pi / FFT_SIZE * self.cfos[:, None, None] * _SAMPLE_TIMES)
        )


_NARROW, _WIDE = _Hypotheses(12), _Hypotheses(32)  # to ±0.6 and ±1.6


class _Search:
    """The sizes of a format's search, and its buffers. In a longer frame the lines are narrower."""

    def __init__(self, mixture: Mixture) -> None:
        air_format, antennas = mixture.air_format, mixture.antennas
        self.step = 2 if 4 * air_format.payload_blocks <= GRID else 1
        self.width = 2 * math.ceil(_CELL / 2 * CYCLES_PER_BLOCK * GRID / self.step) + 5
        self.tiles = min(tiles.tile_count(air_format.blocks), MOST_BLOCKS // LANES)
        self.order = 2 if air_format.chips_per_symbol == 1 else 4
        self.matched = _matched_preambles(air_format)
        self.scores = tiles.zeros(len(_WIDE.derotations))
        self.preamble = self.scores.ravel()
        self.cells = np.empty(len(_WIDE.cfos) // 2 + 1)
        self.pilots = tiles.zeros(antennas, self.tiles, 2 * len(self.cells), 2)
        self.snrs = np.empty((2 * len(self.cells), self.width), np.float32)


class Candidate(NamedTuple):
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
    hypotheses, antennas = _WIDE if wide else _NARROW, user.mixture.antennas
    search = user.mixture.buffers(_Search)
    preamble = _preamble_scores(user, hypotheses, search)
    count = pilot_lines.choose_cells(
        hypotheses.cfos, preamble, math.inf if everywhere else _PLAUSIBLE, search.cells
    )
    cells, snrs, weights = (
        search.cells[:count],
        search.snrs[: 2 * count],
        _payload_weights(user)[: search.tiles],
    )
    fourier.pilot_tones(user.samples, user.resources.pilot_tones, cells, search.pilots)
    pilot_lines.line_snrs(search.pilots, _EACH_ALONE, weights, 1, search.step, cells, snrs)
    data_lines = _data_lines(user, cells, weights, search) if use_data else _NO_LINES
    return Candidate(
        *pilot_lines.best_line(snrs, antennas, data_lines, cells, search.step, hypotheses.cfos, preamble)
    )


def lies_wide(user: User) -> bool:
    """Whether the preamble is clearly better explained beyond ±0.6."""
    search = user.mixture.buffers(_Search)
    scores = _preamble_scores(user, _WIDE, search)[: len(_WIDE.cfos)]
    return bool(scores.max() > scores[np.abs(_WIDE.cfos) <= _NARROW.cfos[-1]].max() + _PLAUSIBLE / 2)


def _data_lines(user: User, cells: Reals, weights: Floats, search: _Search) -> Floats:
    """The square of BPSK, or the fourth power of QAM, has a line at that multiple of the CFO.

    It is there even if both pilots fade.
    """
    order, step = search.order, search.step
    weights = weights[: GRID // (step * order * LANES)]  # a longer sum's line could fall between the bins
    spectrum, snrs = user.turn.spectrum, np.empty((len(cells), 1, search.width), np.float32)
    for index, cell in enumerate(cells.tolist()):
        fourier.demodulate(user.samples, user.index, cell, 0.0, spectrum)
        pilot_lines.line_snrs(
            spectrum, _ALL_DATA, weights, order, step, cells[index : index + 1], snrs[index]
        )
    terms = len(spectrum) * len(DATA_BINS)
    lines: Floats = np.maximum(snrs[:, 0] - terms, 0) ** 2 / (2 * terms)
    return lines


def acquire_drift(user: User, prior_deviation: float) -> float:
    """In a long frame, the drift at which the two pilots' phases part. Phase noise and CFO cancel out."""
    blocks = user.mixture.payload_blocks // _DRIFT_GROUP * _DRIFT_GROUP
    if blocks < _LONG_FRAME:
        return 0.0
    ramp = np.exp(-2j * np.pi * user.cfo * CYCLES_PER_BLOCK * np.arange(blocks))
    pilots = _pilots(user)[..., :blocks] * ramp
    lower, upper = pilots.reshape(2, user.mixture.antennas, -1, _DRIFT_GROUP).sum(axis=3)
    beats = upper * lower.conj()
    size = 8 * beats.shape[1]
    tone_gap = int(np.diff(user.resources.pilot_tones)[0])
    drifts = np.fft.fftfreq(size) / (_DRIFT_GROUP * CYCLES_PER_BLOCK * tone_gap)
    scores = (1 / (np.sum(np.abs(beats) ** 2, axis=1) + 1e-20)) @ np.abs(np.fft.fft(beats, size)) ** 2
    return float(drifts[np.argmax(scores - (drifts / prior_deviation) ** 2 / 2)])


def pilots_contradict_preamble(user: User) -> bool:
    """Whether the pilots show another channel than the preamble does, as when someone else sends on them."""
    air_format = user.mixture.air_format
    ramp = np.exp(-2j * np.pi * user.cfo * _SAMPLE_TIMES / FFT_SIZE)
    looks = np.fft.fft(user.preamble() * ramp, norm="ortho") * user.resources.preamble.conj()
    expected = looks.mean(axis=1)[:, user.resources.pilot_tones].T
    error = expected.size * np.mean(np.abs(looks[:, 0] - looks[:, 1])[:, DATA_BINS] ** 2) / 4
    phasors = tiles.complex_from_tiles(user.phasors, air_format.blocks)[air_format.preamble_blocks :]
    seen = _pilots(user) @ phasors.conj() / len(phasors)
    energy = np.vdot(expected, expected).real
    misfit = energy + np.vdot(seen, seen).real - 2 * abs(np.vdot(expected, seen))
    return bool(misfit > max(_CONTRADICTION * error, energy / 4))


def preamble_is_hit(user: User) -> bool:
    weights = user.mixture.block_weights
    return weights is not None and bool(weights[2 * user.index : 2 * user.index + 2].min() < 1)


def _payload_weights(user: User) -> Floats:
    weights = user.mixture.block_weights
    return (
        user.resources.is_payload if weights is None else user.resources.is_payload * tiles.to_tiles(weights)
    )


def _pilots(user: User) -> Samples:
    """The two pilots along the payload, each block by its weight: (2, antennas, blocks)."""
    air_format, grid = user.mixture.air_format, tiles.zeros(user.mixture.antennas, user.mixture.tiles, 2, 2)
    fourier.pilot_tones(user.samples, user.resources.pilot_tones, np.array([user.cfo]), grid)
    weighted = grid.swapaxes(0, 1) * _payload_weights(user)[:, None, None, None]
    return tiles.complex_from_tiles(weighted, air_format.blocks)[air_format.preamble_blocks :].T


def _preamble_scores(user: User, hypotheses: _Hypotheses, search: _Search) -> Floats:
    """One for each hypothesis, and then some that mean nothing."""
    noise, is_hit = user.mixture.noise_variance, preamble_is_hit(user)
    pilot_lines.score_preamble(
        user.samples, user.index, hypotheses.derotations, search.matched, noise, is_hit, search.scores
    )
    return search.preamble


def _matched_preambles(air_format: AirFormat) -> Samples:
    """The conjugate of the preamble's second block at each delay, with half of unit energy: (taps, 64)."""
    delays = np.exp(-2j * np.pi * np.outer(DELAYS, np.arange(FFT_SIZE)) / FFT_SIZE)
    shifted = np.fft.ifft(preamble_symbols(air_format)[1] * delays)
    return np.asarray(shifted.conj() / (math.sqrt(2) * np.linalg.norm(shifted[0])), np.complex64)

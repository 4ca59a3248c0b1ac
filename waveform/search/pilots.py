"""What the payload's pilot tones say about who is sending, at what CFO, and where blocks begin.

A user's pilots repeat every 80 samples, so a transform across blocks gathers hundreds of them into one
line. Their phase jumps at each block's edge, which gives the timing modulo 80 whatever the CFOs are.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, AirFormat
from ..arrays import Reals, Samples
from .preambles import CFO_GRID, TINY, power

_COHERENT_BLOCKS = 256  # phase noise of 0.05 rad a block costs 0.4 dB over this many
_MOST_SEGMENTS = 4
_EDGE_STEP = 4
_EDGES = np.arange(0, BLOCK_LENGTH, _EDGE_STEP)
_DELAY_EDGES = 4  # the users' echoes span this many
_CELL_REACH = 0.11  # of each CFO hypothesis; the cells overlap a little


@dataclass(frozen=True)
class PilotEvidence:
    """Strengths are the SNRs of lines, summed over `segments` stretches of `blocks` blocks.

    pairs: (users, CFOs, edges), of both of a user's tones. lone: (users, edges), of its tones that have no
    pilot beside them. Only these tell the timing, for at a wrong edge neighbouring tones mix.
    """

    pairs: Reals
    lone: Reals
    segments: int
    blocks: int
    expected_snr: float

    def _log_odds(self, strength: Reals) -> Reals:
        """Against noise, for Rayleigh tones at one of the CFOs that were tried."""
        line_snr = self.expected_snr * self.blocks
        cost = 2 * self.segments * np.log1p(line_snr) + np.log(self.blocks / 4 + 1)
        log_odds: Reals = strength * line_snr / (1 + line_snr) - cost
        return log_odds

    def timing(self, starts: Reals) -> Reals:
        """The log-likelihood of frame starts, counted from the first sample that was examined."""
        by_edge = np.logaddexp(self._log_odds(self.lone), 0)
        any_delay = np.max([np.roll(by_edge, -step, axis=1) for step in range(_DELAY_EDGES)], axis=0)
        return np.asarray(np.interp(starts, _EDGES, any_delay.sum(axis=0), period=BLOCK_LENGTH))

    def senders(self, start: float) -> tuple[Reals, Reals]:
        """Given the timing: log odds that a user sends at a CFO, (users, CFOs), and its SNR in one block."""
        edges = (round(start / _EDGE_STEP) + np.arange(_DELAY_EDGES)) % len(_EDGES)
        strength = self.pairs[:, :, edges].max(axis=2)
        return self._log_odds(strength), (strength.max(axis=1) / (2 * self.segments) - 1).clip(
            0
        ) / self.blocks

    def presence(self) -> float:
        """Log odds that any user sends. A steady tone fits every block edge alike, and does not count."""
        by_edge = self._log_odds(self.pairs.max(axis=1))
        best = by_edge.max(axis=1)
        return float(np.minimum(best, 4 * (best - by_edge.min(axis=1))).clip(0).sum())


@lru_cache(maxsize=8)
def _templates(users: int) -> Samples:
    """The conjugate of one period of each pilot, shape (CFOs, 80, users·2·edges)."""
    n = np.arange(BLOCK_LENGTH)
    in_block = (n[:, None] - _EDGES) % BLOCK_LENGTH - CYCLIC_PREFIX_LENGTH
    pilots = AirFormat(users, 16).pilot_tones.reshape(-1, 1) * in_block[:, None, :]
    cycles = (CFO_GRID[:, None] * n)[:, :, None] + pilots.reshape(BLOCK_LENGTH, -1)
    return np.asarray(np.exp(-2j * np.pi * cycles / FFT_SIZE), np.complex64)


def pilot_evidence(payload: Samples, users: int, expected_snr: float) -> PilotEvidence:
    """Examine at least one block's worth of payload. `expected_snr` is one pilot's in one block."""
    blocks = min(len(payload) // BLOCK_LENGTH, _COHERENT_BLOCKS * _MOST_SEGMENTS)
    segments = -(-blocks // _COHERENT_BLOCKS)
    blocks //= segments
    folded = payload[: segments * blocks * BLOCK_LENGTH].reshape(segments, blocks, BLOCK_LENGTH)
    bins = scipy.fft.next_fast_len(2 * blocks)
    spectra = scipy.fft.fft(folded, bins, axis=1, norm="forward")

    bins_per_cfo = bins * BLOCK_LENGTH / FFT_SIZE
    reach = int(np.ceil(_CELL_REACH * bins_per_cfo))
    rows = (np.rint(CFO_GRID * bins_per_cfo).astype(int)[:, None] + np.arange(-reach, reach + 1)) % bins
    lines = power(spectra[:, rows] @ _templates(users)).sum(axis=0)
    lines = lines.reshape(len(CFO_GRID), -1, users, 2, len(_EDGES))
    floor = lines.mean(axis=(0, 1), keepdims=True).mean(axis=-1, keepdims=True) / segments
    lines /= floor + TINY
    tones = AirFormat(users, 16).pilot_tones
    is_lone = (np.abs(tones[:, :, None] - tones.ravel()) != 1).all(axis=2)
    pairs = (lines[..., 0, :] + lines[..., 1, :]).max(axis=1).transpose(1, 0, 2)
    lines *= is_lone[:, :, None]
    lone = (lines[..., 0, :] + lines[..., 1, :]).max(axis=(0, 1))
    return PilotEvidence(pairs.astype(np.float64), lone.astype(np.float64), segments, blocks, expected_snr)

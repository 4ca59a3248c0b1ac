"""What the payload's pilot tones say about who is sending, at what CFO, and where blocks begin.

A user's pilots repeat every 80 samples, so a transform across blocks gathers hundreds of them into one
line. Their phase jumps at each block's edge, which gives the timing modulo 80 whatever the CFOs are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, AirFormat
from ..arrays import Reals, Samples
from .preambles import CFO_GRID, TINY, power, redundancy, total

_COHERENT_BLOCKS = 256  # phase noise of 0.05 rad a block costs 0.4 dB over this many
_MOST_SEGMENTS = 4
_EDGE_STEP = 4
_EDGES = np.arange(0, BLOCK_LENGTH, _EDGE_STEP)
_DELAY_EDGES = 4  # the users' echoes span this many
_CELL_REACH = 0.11  # of each CFO hypothesis; the cells overlap a little
_CLEAR_LINE = 8.0  # log odds
_CHANCE_LINE = 16.0  # the SNR of the strongest line in noise, above the mean


@dataclass(frozen=True)
class PilotEvidence:
    """Strengths are the SNRs of lines, summed over `segments` stretches of `blocks` blocks.

    pairs: (users, CFOs, edges), of both of a user's tones. lone: (users, edges), of its tones that have no
    pilot beside them. Only these tell the timing, for at a wrong edge neighbouring tones mix. Both are means
    over the antennas, weighted by `_line_gains`. by_antenna: each one's (CFOs, lines, users, edges).
    expected_snrs: (antennas,), of one pilot in one block. trust: the factor on log odds.
    """

    pairs: Reals
    lone: Reals
    by_antenna: Sequence[Reals]
    segments: int
    blocks: int
    expected_snrs: Reals
    trust: float

    def _log_odds(self, strength: Reals) -> Reals:
        """Against noise, for Rayleigh tones at one of the CFOs that were tried."""
        gain = _line_gains(self.expected_snrs, self.blocks).sum()
        cost = 2 * self.segments * np.log1p(self.expected_snrs * self.blocks).sum()
        log_odds: Reals = self.trust * (strength * gain - cost) - np.log(self.blocks / 4 + 1)
        return log_odds

    def timing(self, starts: Reals) -> Reals:
        """The log-likelihood of frame starts, counted from the first sample that was examined."""
        by_edge = np.logaddexp(self._log_odds(self.lone), 0)
        any_delay = np.max([np.roll(by_edge, -step, axis=1) for step in range(_DELAY_EDGES)], axis=0)
        return np.asarray(np.interp(starts, _EDGES, any_delay.sum(axis=0), period=BLOCK_LENGTH))

    def senders(self, start: float) -> tuple[Reals, Reals]:
        """Given the timing: log odds that a user sends at a CFO, (users, CFOs), and its SNR in one block at
        each antenna, (users, antennas).
        """
        edges = (round(start / _EDGE_STEP) + np.arange(_DELAY_EDGES)) % len(_EDGES)
        strength = self.pairs[:, :, edges].max(axis=2)
        snrs = (strength.max(axis=1) / (2 * self.segments) - 1).clip(0) / self.blocks
        mean = np.average(self.expected_snrs, weights=_line_gains(self.expected_snrs, self.blocks))
        return self._log_odds(strength), np.outer(snrs, self.expected_snrs / mean)

    def clear_lines(self) -> tuple[Reals, int]:
        """Each antenna's summed SNR on the lines of the users who clearly send, and the number of terms."""
        gains = _line_gains(self.expected_snrs, self.blocks)
        energy, terms = np.zeros(len(gains)), 0
        for user, strength in enumerate(self.pairs):
            cfo, edge = np.unravel_index(strength.argmax(), strength.shape)
            lines = np.array([each[cfo, :, user, edge] for each in self.by_antenna])
            # One antenna may hold it all, and then the others' cost must not count against it.
            if (
                max(self._log_odds(strength).max(), lines.max() - 2 * self.segments - _CHANCE_LINE)
                > _CLEAR_LINE
            ):
                energy += lines[:, (gains @ lines).argmax()]
                terms += 2 * self.segments
        return energy, terms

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


def _line_gains(expected_snrs: Reals, blocks: int) -> Reals:
    return expected_snrs * blocks / (1 + expected_snrs * blocks)


def pilot_evidence(
    payloads: Sequence[Samples], users: int, expected_snrs: Sequence[float], trust: float = 1.0
) -> PilotEvidence:
    """Examine at least a block of each antenna's payload. `expected_snrs` are one pilot's in one block."""
    blocks = min(len(payloads[0]) // BLOCK_LENGTH, _COHERENT_BLOCKS * _MOST_SEGMENTS)
    segments = -(-blocks // _COHERENT_BLOCKS)
    blocks //= segments
    expected = np.array(expected_snrs)
    gains = _line_gains(expected, blocks)
    weights = (gains / gains.sum()).tolist()
    tones = AirFormat(users, 16).pilot_tones
    is_lone = (np.abs(tones[:, :, None] - tones.ravel()) != 1).all(axis=2)

    pairs, lones = [], []
    for payload in payloads:
        lines = _line_snrs(payload[: segments * blocks * BLOCK_LENGTH].reshape(segments, blocks, -1), users)
        pairs.append(lines[..., 0, :] + lines[..., 1, :])
        lines *= is_lone[:, :, None]
        lones.append(lines[..., 0, :] + lines[..., 1, :])
    pair, lone = (total(map(np.multiply, each, weights)) for each in (pairs, lones))
    return PilotEvidence(
        pair.max(axis=1).transpose(1, 0, 2).astype(np.float64),
        lone.max(axis=(0, 1)).astype(np.float64),
        pairs,
        segments,
        blocks,
        expected,
        min(trust, 1 / redundancy(payloads)),
    )


def _line_snrs(folded: Samples, users: int) -> Reals:
    """(segments, blocks, 80) samples to each line's power over the floor, (CFOs, lines, users, 2, edges)."""
    bins = scipy.fft.next_fast_len(2 * folded.shape[1])
    spectra = scipy.fft.fft(folded, bins, axis=1, norm="forward")
    bins_per_cfo = bins * BLOCK_LENGTH / FFT_SIZE
    reach = int(np.ceil(_CELL_REACH * bins_per_cfo))
    rows = (np.rint(CFO_GRID * bins_per_cfo).astype(int)[:, None] + np.arange(-reach, reach + 1)) % bins
    lines: Reals = power(spectra[:, rows] @ _templates(users)).sum(axis=0)
    lines = lines.reshape(len(CFO_GRID), -1, users, 2, len(_EDGES))
    floor = lines.mean(axis=(0, 1), keepdims=True).mean(axis=-1, keepdims=True) / len(folded)
    lines /= floor + TINY
    return lines

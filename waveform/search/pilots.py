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
from ..arrays import Bools, Ints, Reals, Samples
from .preambles import TINY, cfo_grid, power, redundancy, total

_COHERENT_BLOCKS = 256  # phase noise of 0.05 rad a block costs 0.4 dB over this many
_MOST_SEGMENTS = 4
_EDGE_STEP = 4
_EDGES = np.arange(0, BLOCK_LENGTH, _EDGE_STEP)
_DELAY_EDGES = 4  # the users' echoes span this many
_CELL_REACH = 0.11  # of each CFO hypothesis; the cells overlap a little
_LINE_OVERSAMPLING = 2.5  # lines for each independent one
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

    def clear_lines(self, trusted: Bools) -> tuple[Reals, Ints]:
        """Each antenna's summed SNR on the lines of the users who clearly send, and the number of terms.

        An antenna that is not trusted has no say in where its lines are, or a spur of its own would pass.
        """
        count = len(trusted)
        gains = _line_gains(self.expected_snrs, self.blocks)
        says = trusted[:, None] | ~np.eye(count, dtype=bool)
        energy, terms = np.zeros(count), np.zeros(count, int)
        for user in range(len(self.pairs)):
            lines = np.array([each[:, :, user] for each in self.by_antenna]).reshape(count, -1)
            strength = (says * gains / gains.sum()).astype(lines.dtype) @ lines
            # One antenna may hold it all, and then the others' cost must not count against it.
            alone = (says * lines.max(axis=1)).max(axis=1) - 2 * self.segments - _CHANCE_LINE
            is_clear = np.maximum(self._log_odds(strength.max(axis=1)), alone) > _CLEAR_LINE
            energy += is_clear * lines[np.arange(count), strength.argmax(axis=1)]
            terms += is_clear * 2 * self.segments
        return energy, terms

    def strongest(self, user: int) -> float:
        """Log odds that this user sends, at its best CFO and timing."""
        return float(self._log_odds(self.pairs[user].max()))

    def presence(self) -> float:
        """Log odds that any user sends. A steady tone fits every block edge alike, and does not count."""
        by_edge = self._log_odds(self.pairs.max(axis=1))
        best = by_edge.max(axis=1)
        return float(np.minimum(best, 4 * (best - by_edge.min(axis=1))).clip(0).sum())


@lru_cache(maxsize=8)
def _templates(users: int, cfo_span: int) -> Samples:
    """The conjugate of one period of each pilot, shape (CFOs, 80, users·2·edges)."""
    n = np.arange(BLOCK_LENGTH)
    in_block = (n[:, None] - _EDGES) % BLOCK_LENGTH - CYCLIC_PREFIX_LENGTH
    pilots = AirFormat(users, 16).pilot_tones.reshape(-1, 1) * in_block[:, None, :]
    cycles = (cfo_grid(cfo_span)[:, None] * n)[:, :, None] + pilots.reshape(BLOCK_LENGTH, -1)
    return np.asarray(np.exp(-2j * np.pi * cycles / FFT_SIZE), np.complex64)


def _line_gains(expected_snrs: Reals, blocks: int) -> Reals:
    return expected_snrs * blocks / (1 + expected_snrs * blocks)


def pilot_evidence(
    payloads: Sequence[Samples],
    users: int,
    expected_snrs: Sequence[float],
    trust: float = 1.0,
    cfo_span: int = 1,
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

    pairs, lones, tone_lines = [], [], []
    for payload in payloads:
        amplitudes = _lines(
            payload[: segments * blocks * BLOCK_LENGTH].reshape(segments, blocks, -1), users, cfo_span
        )
        # Through multipath, an interferer is more alike between antennas at one tone than over the band.
        tone_lines.append(amplitudes[..., 0].reshape(-1, 2 * users).T.copy())
        lines = power(amplitudes).sum(axis=0)
        lines /= lines.mean(axis=(0, 1), keepdims=True).mean(axis=-1, keepdims=True) / segments + TINY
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
        min(trust, 1 / redundancy(tone_lines, _LINE_OVERSAMPLING)),
    )


def _lines(folded: Samples, users: int, cfo_span: int) -> Samples:
    """(segments, blocks, 80) samples to the lines' amplitudes, (segments, CFOs, lines, users, 2, edges)."""
    bins = scipy.fft.next_fast_len(2 * folded.shape[1])
    spectra = scipy.fft.fft(folded, bins, axis=1, norm="forward")
    bins_per_cfo = bins * BLOCK_LENGTH / FFT_SIZE
    reach = int(np.ceil(_CELL_REACH * bins_per_cfo))
    rows = (
        np.rint(cfo_grid(cfo_span) * bins_per_cfo).astype(int)[:, None] + np.arange(-reach, reach + 1)
    ) % bins
    lines: Samples = spectra[:, rows] @ _templates(users, cfo_span)
    return lines.reshape(*lines.shape[:3], users, 2, len(_EDGES))

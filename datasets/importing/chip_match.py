"""Tell which payload a frame carries, without decoding it.

In each block, a user's tones are weighted with its preamble's channel and added over the antennas,
z[k] = Σ conj(H[k])·R[k] / N0, and correlated with the signs c of a candidate's symbols:
q = |Σ conj(c[k])·z[k]|² / Σ |z[k]|². No phase is needed across blocks. The signs hold 80% of 16-QAM's energy.
For a wrong candidate q has mean 1; for the right one, 1 plus the block's SINR.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ...waveform.air_format import (
    BLOCK_LENGTH,
    CODE_REPETITIONS,
    CYCLIC_PREFIX_LENGTH,
    DATA_TONES,
    FFT_SIZE,
    AirFormat,
)
from ...waveform.arrays import Bits, Ints, Reals, Samples
from ...waveform.channel_state import cut_blocks
from ...waveform.modulator import preamble_symbols
from ...waveform.search.frame_sync import FrameSync
from ...waveform.sequences import chip_interleaver, code_interleaver

FALSE_MATCH = 1e-16  # for one test of one wrong candidate
_TONES = len(DATA_TONES)
_MOST_BLOCKS = 1024
_BATCH = 1024
_SHORTLIST = 3
_DECODABLE = 12.0  # about the least `expected_match` at which a frame without spreading decodes

# One user's bits for each candidate number, shape (candidates, info_bits).
Payloads = Callable[[int, Sequence[int]], Bits]


@lru_cache(maxsize=64)
def threshold(blocks: int) -> float:
    """The mean of q over independent blocks that chance passes with probability below FALSE_MATCH.

    A sum of random signs is sub-Gaussian, so P(mean ≥ m) ≤ exp(-blocks·(m - 1 - ln m)/2) for any z.
    """
    level = 1 - 2 * math.log(FALSE_MATCH) / blocks
    mean = level
    for _ in range(200):
        mean = level + math.log(mean)
    return mean


@dataclass(frozen=True)
class Verdict:
    """matches: the frame carries the candidate. refuted: it does not, and is strong enough to tell.

    by_user: (users,), +1 for a user that carries it, -1 for one that clearly does not, and 0 if unclear.
    """

    matches: bool
    refuted: bool
    by_user: Ints


class SoftChips:
    """One frame's weighted tones, to be tried against candidates.

    Traffic can hide a payload, so a frame that was hit never speaks against a candidate.
    """

    def __init__(self, samples: Samples, air_format: AirFormat, sync: FrameSync, is_hit: bool = False):
        self._format, self._is_hit = air_format, is_hit
        self._blocks = min(air_format.payload_blocks, _MOST_BLOCKS)
        self._signs = min(air_format.chips_per_symbol, 2)  # the first chips of a symbol
        # Spreading repeats code bits, and a repeat is no new evidence against chance.
        self._independent = max(min(self._blocks, air_format.code_bits // (_TONES * self._signs)), 1)
        live, count = sync.live, air_format.preamble_blocks + self._blocks
        blocks = cut_blocks(np.atleast_2d(samples)[live], sync.block_start, count)
        blocks = blocks - np.reshape(sync.dc_offset, (-1, 1, 1))[live].astype(np.complex64)
        blocks /= np.sqrt(np.reshape(sync.noise_variance, (-1, 1, 1))[live]).astype(np.float32)
        self._tones = np.stack([self._weighted(blocks, user, cfo) for user, cfo in enumerate(sync.cfo)])
        self.expected = expected_match(sync) * (0.8 if air_format.chips_per_symbol > 2 else 1)
        self._clear = _snrs(sync).max(axis=0) > 0.5  # six times the estimate's error

    def _weighted(self, blocks: Samples, user: int, cfo: float) -> Samples:
        """What each sign is correlated with, shape (blocks, 48 or 96)."""
        turn = -2j * np.pi * cfo / FFT_SIZE
        tones = scipy.fft.fft(blocks * np.exp(turn * np.arange(FFT_SIZE)).astype(np.complex64), norm="ortho")
        training = tones[:, 2 * user : 2 * user + 2] * preamble_symbols(self._format).conj()
        taps = scipy.fft.ifft(training[:, :1] + training[:, 1:] * np.exp(turn * BLOCK_LENGTH), norm="ortho")
        strength = np.abs(taps) ** 2
        taps *= strength / (strength + 4)  # noise alone has a strength under 2
        taps[..., CYCLIC_PREFIX_LENGTH + 3 : -2] = 0
        weighted = (tones[:, self._format.preamble_blocks :] * scipy.fft.fft(taps).conj()).sum(axis=0)
        by_sign = (weighted[:, DATA_TONES, None] * np.array([1, -1j])[: self._signs]).reshape(
            self._blocks, -1
        )
        unit: Samples = by_sign / (np.linalg.norm(by_sign, axis=1, keepdims=True) + 1e-30)
        return unit.astype(np.complex64)

    def _scores(self, user: int, candidates: Bits, blocks: int) -> Reals:
        """Each candidate's mean q over the first blocks."""
        chips = chip_interleaver(self._format, user).reshape(-1, self._format.chips_per_symbol)
        code_bit = chips[: blocks * _TONES, : self._signs].ravel() // self._format.spread
        info_bit = code_interleaver(self._format, user) // CODE_REPETITIONS
        # 64 candidates share a word, so that one pass of the accumulator encodes them all.
        sliced = np.zeros((-(-len(candidates) // 64) * 8, candidates.shape[1]), np.uint8)
        for place in range(min(8, len(candidates))):
            sliced[: len(candidates[place::8])] |= candidates[place::8] * np.uint8(128 >> place)
        code = np.bitwise_xor.accumulate(sliced.T.copy().view(np.uint64).take(info_bit, axis=0), axis=0)
        ones = np.unpackbits(code.take(code_bit, axis=0).view(np.uint8), axis=1, count=len(candidates))
        tones = self._tones[user, :blocks]
        parts = np.stack([tones.real, tones.imag], axis=1)
        sums = parts.sum(axis=2, keepdims=True) - 2 * (
            parts @ ones.reshape(blocks, tones.shape[1], -1).astype(np.float32)
        )
        scores: Reals = (sums * sums).sum(axis=(0, 1)) / blocks
        return scores

    def verdict(self, payloads: Payloads, number: int) -> Verdict:
        users = self._format.users
        scores = np.array(
            [self._scores(user, payloads(user, [number]), self._blocks)[0] for user in range(users)]
        )
        alone, together = threshold(self._independent), threshold(self._independent * users)
        matches = bool(scores.max() > alone or scores.mean() > together)
        silent = (scores - 1 < self.expected / 8) & (not self._is_hit)
        denies = silent & self._clear & (self.expected > alone)
        strong = self.expected.mean() > min(
            2 * together, _DECODABLE * self._format.chips_per_symbol / self._format.spread
        )
        refuted = not matches and (denies.any() or (strong and silent.all()))
        return Verdict(matches, bool(refuted), (scores > alone).astype(int) - denies)

    def breaks_at(self, payloads: Payloads, number: int, block: int) -> bool:
        """Whether the blocks on one side of this one carry the candidate, and the others clearly do not."""
        if self._is_hit or not 0 < block < self._blocks - 1:
            return False
        users = range(self._format.users)
        head, through, whole = (
            count * np.mean([self._scores(user, payloads(user, [number]), count)[0] - 1 for user in users])
            for count in (block, block + 1, self._blocks)
        )
        after = self._blocks - block - 1
        (weaker, blocks), (stronger, _) = sorted([(head / block, block), ((whole - through) / after, after)])
        level = max(min(stronger, self.expected.mean()), 0)
        return bool(
            weaker < level / 4 and level - weaker > 6 * math.sqrt((1 + 2 * level) / (blocks * len(users)))
        )

    def search(self, payloads: Payloads, numbers: Sequence[int]) -> int | None:
        """The candidate that the frame carries. In noise, the user that seems strongest may not be."""
        users = np.argsort(-self.expected).tolist()
        found = (self._search(user, payloads, numbers) for user in users[: 1 if self._clear[users[0]] else 3])
        return next((number for number in found if number is not None), None)

    def _search(self, user: int, payloads: Payloads, numbers: Sequence[int]) -> int | None:
        """A few blocks of one user make a shortlist, which the whole frame then judges."""
        blocks = min(self._blocks, int(np.clip(200 / max(self.expected[user], 0.1), 16, 192)))
        batch = max(8, min(_BATCH, (1 << 24) // self._format.code_bits))
        for first in range(0, len(numbers), batch):
            some = numbers[first : first + batch]
            scores = self._scores(user, payloads(user, some), blocks)
            for best in np.argsort(-scores)[:_SHORTLIST].tolist():
                if scores[best] > 1 + 5 / blocks**0.5 and self.verdict(payloads, some[best]).matches:
                    return int(some[best])
        return None


def _snrs(sync: FrameSync) -> Reals:
    """Shape (live antennas, users)."""
    snrs: Reals = (
        np.atleast_2d(sync.channel_energy)[sync.live] / np.reshape(sync.noise_variance, (-1, 1))[sync.live]
    )
    return snrs


def expected_match(sync: FrameSync) -> Reals:
    """About how far above 1 each user's mean q lies for the right payload. Antennas can raise it."""
    snrs = _snrs(sync)
    known = snrs / (snrs + 1 / 8)  # the share of the channel that the preamble reveals
    expected: Reals = _TONES * (known * snrs).sum(axis=0) / (1 + snrs.sum())
    return expected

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

from ...waveform.air_format import (
    BLOCK_LENGTH,
    CODE_REPETITIONS,
    CYCLIC_PREFIX_LENGTH,
    DATA_TONES,
    FFT_SIZE,
    MAX_USERS,
    AirFormat,
)
from ...waveform.arrays import Bits, Ints, Reals, Samples
from ...waveform.channel_state import cut_blocks, padded_slice
from ...waveform.compiled.lanes import LANES
from ...waveform.modulator import preamble_symbols
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.radix8 import PLAN_64, as_weights
from ...waveform.sequences import chip_interleaver, code_interleaver
from .chip_kernels import GROUP, correlate, correlate_many, weigh_tones

FALSE_MATCH = 1e-16  # for one test of one wrong candidate
_TONES = len(DATA_TONES)
_MOST_BLOCKS = 1024
_BATCH = 1024
_SHORTLIST = 3
_DECODABLE = 12.0  # about the least `expected_match` at which a frame without spreading decodes

# One user's packed bits for each candidate number, shape (candidates, bytes).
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
        self._tones = _weighted_tones(np.atleast_2d(samples), air_format, sync, self._blocks)
        self._tried: dict[tuple[Payloads, int], Reals] = {}
        self.expected = expected_match(sync) * (0.8 if air_format.chips_per_symbol > 2 else 1)
        self._clear = _snrs(sync).max(axis=0) > 0.5  # six times the estimate's error

    def _scores(self, user: int, candidates: Bits, blocks: int) -> Reals:
        """Each candidate's mean q over the first blocks."""
        padded = np.pad(candidates, [(0, -len(candidates) % GROUP), (0, 0)])
        by_byte = padded.reshape(-1, GROUP, padded.shape[1]).swapaxes(1, 2).copy()
        code = np.empty((self._format.code_bits, GROUP), np.uint8)
        sums = np.zeros((len(by_byte), GROUP), np.float32)
        correlate_many(self._tones[user], by_byte, *_sources_of_signs(self._format, user), blocks, code, sums)
        return sums.ravel()[: len(candidates)] / blocks

    def _by_block(self, payloads: Payloads, number: int) -> Reals:
        """One candidate's q, shape (users, blocks)."""
        if (payloads, number) not in self._tried:
            users, tiles = self._tones.shape[:2]
            code, q = (
                np.empty(self._format.code_bits, np.float32),
                np.empty((users, tiles, LANES), np.float32),
            )
            for user, tones in enumerate(self._tones):
                bits = np.unpackbits(payloads(user, [number]))
                correlate(tones, bits, *_sources_of_signs(self._format, user), code, q[user])
            self._tried = {(payloads, number): q.reshape(users, -1)[:, : self._blocks]}
        return self._tried[payloads, number]

    def verdict(self, payloads: Payloads, number: int) -> Verdict:
        users, scores = self._format.users, self._by_block(payloads, number).mean(axis=1)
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
        users, excess = self._format.users, self._by_block(payloads, number).mean(axis=0) - 1
        sides = excess[:block], excess[block + 1 :]
        (weaker, blocks), (stronger, _) = sorted((float(side.mean()), len(side)) for side in sides)
        level = max(min(stronger, self.expected.mean()), 0)
        return bool(weaker < level / 4 and level - weaker > 6 * math.sqrt((1 + 2 * level) / (blocks * users)))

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


def _weighted_tones(samples: Samples, air_format: AirFormat, sync: FrameSync, blocks: int) -> Reals:
    """z, with a norm of 1 in each block. Shape (users, tiles, 48, 2, LANES), a lane a block."""
    live, users, tiles = sync.live, air_format.users, -(-blocks // LANES)
    samples = samples if live.all() else samples[live]
    dc_offsets = np.reshape(sync.dc_offset, -1)[live].astype(np.complex64)
    turns = -2j * np.pi * sync.cfo[:, None] / FFT_SIZE
    ramps = np.reshape(sync.noise_variance, (-1, 1, 1))[live] ** -0.5 * np.exp(turns * np.arange(FFT_SIZE))

    slots = cut_blocks(samples, sync.block_start, 2 * users).reshape(-1, users, 2, FFT_SIZE)
    training = np.fft.fft((slots - dc_offsets[:, None, None, None]) * ramps[:, :, None]) * _training(
        air_format
    )
    taps = np.fft.ifft(training[:, :, 0] + training[:, :, 1] * np.exp(turns * BLOCK_LENGTH))
    strength = np.abs(taps) ** 2
    taps *= strength / (strength + 4)  # noise alone has a strength under 2
    taps[..., CYCLIC_PREFIX_LENGTH + 3 : -2] = 0
    channels = np.fft.fft(taps).conj()
    channels /= np.abs(channels).max(axis=(0, 2), keepdims=True) + 1e-30  # so that no square overflows

    first = sync.block_start + air_format.preamble_blocks * BLOCK_LENGTH
    payload = np.array(
        padded_slice(samples, first, first + tiles * LANES * BLOCK_LENGTH), np.complex64, order="C"
    )
    tones = np.empty((users, tiles, _TONES, 2, LANES), np.float32)
    weigh_tones(
        payload, dc_offsets, as_weights(ramps), channels.astype(np.complex64, order="C"), PLAN_64, tones
    )
    return tones


@lru_cache(maxsize=4)
def _training(air_format: AirFormat) -> Samples:
    return preamble_symbols(air_format).conj()


@lru_cache(maxsize=MAX_USERS)
def _sources_of_signs(air_format: AirFormat, user: int) -> tuple[Ints, Ints]:
    """The info bit of each step of the accumulator, and each sign's code bit: (tiles, 48, signs, LANES)."""
    chips = chip_interleaver(air_format, user).reshape(-1, _TONES, air_format.chips_per_symbol)
    signs = chips[:_MOST_BLOCKS, :, :2]
    tiles = np.pad(signs, [(0, -len(signs) % LANES), (0, 0), (0, 0)]).reshape(-1, LANES, *signs.shape[1:])
    code_bit = np.ascontiguousarray(np.moveaxis(tiles, 1, -1) // air_format.spread, np.uint32)
    return (code_interleaver(air_format, user) // CODE_REPETITIONS).astype(np.uint32), code_bit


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

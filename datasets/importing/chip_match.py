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
from statistics import fmean

import numpy as np

from ...waveform.air_format import (
    BLOCK_LENGTH,
    CODE_REPETITIONS,
    CYCLIC_PREFIX_LENGTH,
    DATA_TONES,
    FFT_SIZE,
    SLOT_LENGTH,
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
_DELAYS = np.arange(-2, CYCLIC_PREFIX_LENGTH + 3)
_TAPS_TO_TONES = np.exp(2j * np.pi * np.outer(_DELAYS, DATA_TONES) / FFT_SIZE)  # for their conjugates
_RADIANS_PER_CFO = -2j * np.pi * np.arange(SLOT_LENGTH) / FFT_SIZE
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
        snrs, share = _snrs(sync), 0.8 if air_format.chips_per_symbol > 2 else 1
        self.expected = [share * each for each in _expected(snrs)]
        self._clear = [max(each) > 0.5 for each in snrs]  # six times the estimate's error
        self._verdicts: dict[tuple[Payloads, int], Verdict] = {}

    def _scores(self, user: int, candidates: Bits, blocks: int) -> Reals:
        """Each candidate's mean q over the first blocks."""
        padded = np.zeros((-(-len(candidates) // GROUP), GROUP, candidates.shape[1]), np.uint8)
        padded.reshape(-1, candidates.shape[1])[: len(candidates)] = candidates
        words = padded.swapaxes(1, 2).copy().view(np.uint64)
        info_bit, code_bit = (each[user] for each in _sources_of_signs(self._format))
        code, sums = np.empty((len(info_bit), GROUP), np.uint8), np.zeros((len(words), GROUP), np.float32)
        correlate_many(self._tones[user], words, info_bit, code_bit, blocks, code, code.view(np.uint64), sums)
        return sums.ravel()[: len(candidates)] / blocks

    def _by_block(self, payloads: Payloads, number: int) -> Reals:
        """One candidate's q, shape (users, blocks)."""
        users, tiles = self._tones.shape[:2]
        bits = np.unpackbits(np.concatenate([payloads(user, [number]) for user in range(users)]), axis=1)
        code, q = np.empty(self._format.code_bits, np.float32), np.empty((users, tiles, LANES), np.float32)
        correlate(self._tones, bits, *_sources_of_signs(self._format), code, q)
        return q.reshape(users, -1)[:, : self._blocks]

    def verdict(self, payloads: Payloads, number: int) -> Verdict:
        if (payloads, number) not in self._verdicts:
            sums = self._by_block(payloads, number).sum(axis=1).tolist()
            self._verdicts[payloads, number] = self._judge([each / self._blocks for each in sums])
        return self._verdicts[payloads, number]

    def _judge(self, scores: list[float]) -> Verdict:
        users, expected = range(len(scores)), self.expected
        alone, together = threshold(self._independent), threshold(self._independent * len(users))
        matches = max(scores) > alone or fmean(scores) > together
        silent = [scores[user] - 1 < expected[user] / 8 and not self._is_hit for user in users]
        denies = [silent[user] and self._clear[user] and expected[user] > alone for user in users]
        decodable = _DECODABLE * self._format.chips_per_symbol / self._format.spread
        strong = fmean(expected) > min(2 * together, decodable)
        refuted = not matches and (any(denies) or (strong and all(silent)))
        return Verdict(matches, refuted, np.array([(scores[user] > alone) - denies[user] for user in users]))

    def breaks_at(self, payloads: Payloads, number: int, block: int) -> bool:
        """Whether the blocks on one side of this one carry the candidate, and the others clearly do not."""
        if self._is_hit or not 0 < block < self._blocks - 1:
            return False
        users, excess = self._format.users, self._by_block(payloads, number).mean(axis=0) - 1
        sides = excess[:block], excess[block + 1 :]
        (weaker, blocks), (stronger, _) = sorted((float(side.mean()), len(side)) for side in sides)
        level = max(min(stronger, fmean(self.expected)), 0)
        return bool(weaker < level / 4 and level - weaker > 6 * math.sqrt((1 + 2 * level) / (blocks * users)))

    def search(self, payloads: Payloads, numbers: Sequence[int]) -> int | None:
        """The candidate that the frame carries. In noise, the user that seems strongest may not be."""
        users = sorted(range(self._format.users), key=lambda user: -self.expected[user])
        found = (self._search(user, payloads, numbers) for user in users[: 1 if self._clear[users[0]] else 3])
        return next((number for number in found if number is not None), None)

    def _search(self, user: int, payloads: Payloads, numbers: Sequence[int]) -> int | None:
        """A few blocks of one user make a shortlist, which the whole frame then judges."""
        blocks = min(self._blocks, max(int(min(200 / max(self.expected[user], 0.1), 192)), 16))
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
    live, users, tiles = sync.live if sync.dead else slice(None), air_format.users, -(-blocks // LANES)
    length = users * SLOT_LENGTH + tiles * LANES * BLOCK_LENGTH
    frame = np.require(
        padded_slice(samples[live], sync.block_start, sync.block_start + length), np.complex64, ["C", "W"]
    )
    dc_offsets = np.array(sync.dc_offset, np.complex64, ndmin=1)[live]
    scales = np.array(sync.noise_variance, ndmin=1)[live, None, None] ** -0.5
    ramps = scales * np.exp(sync.cfo[:, None] * _RADIANS_PER_CFO)  # over a slot

    slots = (frame[:, : users * SLOT_LENGTH] - dc_offsets[:, None]).reshape(ramps.shape) * ramps
    taps = slots @ _slot_to_taps(air_format)
    strength = taps.real**2 + taps.imag**2
    channels = (taps * (strength / (strength + 4))).conj() @ _TAPS_TO_TONES  # noise's strength is under 2
    channels /= np.abs(channels).max(axis=(0, 2), keepdims=True) + 1e-30  # so that no square overflows

    tones = np.empty((users, tiles, _TONES, 2, LANES), np.float32)
    weights = as_weights(ramps[..., CYCLIC_PREFIX_LENGTH:BLOCK_LENGTH])
    weigh_tones(frame, dc_offsets, weights, channels.astype(np.complex64), PLAN_64, tones)
    return tones


@lru_cache(maxsize=4)
def _slot_to_taps(air_format: AirFormat) -> Samples:
    """From a preamble's samples to the channel's taps at _DELAYS."""
    spectra = (
        np.fft.fft(cut_blocks(np.eye(SLOT_LENGTH, dtype=complex), 0, 2)) * preamble_symbols(air_format).conj()
    )
    return np.fft.ifft(spectra.sum(axis=1))[:, _DELAYS]


@lru_cache(maxsize=2)
def _sources_of_signs(air_format: AirFormat) -> tuple[Ints, Ints]:
    """By user: the info bit of each step of the accumulator, and each sign's code bit.

    These have the shape (users, tiles, 48, signs, LANES).
    """
    info_bits, code_bits = [], []
    for user in range(air_format.users):
        chips = chip_interleaver(air_format, user).reshape(-1, _TONES, air_format.chips_per_symbol)
        signs = chips[:_MOST_BLOCKS, :, :2]
        tiles = np.pad(signs, [(0, -len(signs) % LANES), (0, 0), (0, 0)]).reshape(-1, LANES, *signs.shape[1:])
        code_bits.append(np.moveaxis(tiles, 1, -1) // air_format.spread)
        info_bits.append(code_interleaver(air_format, user) // CODE_REPETITIONS)
    return np.array(info_bits, np.uint32), np.array(code_bits, np.uint32, order="C")


def _snrs(sync: FrameSync) -> list[list[float]]:
    """By user, at each live antenna."""
    snrs = np.array(sync.channel_energy, ndmin=2).T / sync.noise_variance
    by_user: list[list[float]] = (snrs[:, sync.live] if sync.dead else snrs).tolist()
    return by_user


def _expected(snrs: list[list[float]]) -> list[float]:
    # snr / (snr + 1/8) is the share of the channel that the preamble reveals.
    everything = 1 + sum(map(sum, snrs))
    return [_TONES * sum(snr * snr / (snr + 1 / 8) for snr in each) / everything for each in snrs]


def expected_match(sync: FrameSync) -> list[float]:
    """About how far above 1 each user's mean q lies for the right payload. Antennas can raise it."""
    return _expected(_snrs(sync))

"""What the payload's pilot tones say about who is sending, at what CFO, and where blocks begin.

A user's pilots repeat every 80 samples, so a transform across blocks gathers hundreds of them into one
line. Their phase jumps at each block's edge, which gives the timing modulo 80 whatever the CFOs are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..air_format import BLOCK_LENGTH, FFT_SIZE, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..compiled.compiling import kernel
from ..compiled.lane_math import power
from ..compiled.lanes import LANES, broadcast, load, load_strided, maximum, pair, stack_array, store
from .block_spectra import across_blocks
from .preambles import TINY, cfo_grid, redundancy
from .spectrogram import quick_size

_COHERENT_BLOCKS = 256  # phase noise of 0.05 rad a block costs 0.4 dB over this many
MOST_PILOT_BLOCKS = 4 * _COHERENT_BLOCKS
_EDGE_STEP = 4
_EDGES = np.arange(0, BLOCK_LENGTH, _EDGE_STEP)
_EDGE_COUNT = len(_EDGES)
_DELAY_EDGES = (np.arange(_EDGE_COUNT)[:, None] + np.arange(4)) % _EDGE_COUNT  # those that the echoes span
_ROUND_EDGES = np.r_[_EDGES, BLOCK_LENGTH].astype(float)
_CELL_REACH = 0.11  # of each CFO hypothesis; the cells overlap a little
_LINE_OVERSAMPLING = 2.5  # lines for each independent one
_CLEAR_LINE = 8.0  # log odds
_CHANCE_LINE = 16.0  # the SNR of the strongest line in noise, above the mean

_scratch_block = stack_array(np.float32, BLOCK_LENGTH, 2, LANES)


@dataclass(frozen=True)
class PilotEvidence:
    """Strengths are the SNRs of lines, summed over `segments` stretches of `blocks` blocks.

    pairs: (users, CFOs, edges), of both of a user's tones. lone: (users, edges), of its tones that have no
    pilot beside them. Only these tell the timing, for at a wrong edge neighbouring tones mix. Both are means
    over the antennas, weighted by `_line_gains`. lines: (antennas, CFOs, vectors, tones, edges, LANES), the
    powers of each user's two tones. scales: (antennas, tones), what makes SNRs of them.
    expected_snrs: (antennas,), of one pilot in one block. trust: the factor on log odds.
    """

    pairs: Reals
    lone: Reals
    lines: Reals
    scales: Reals
    segments: int
    blocks: int
    expected_snrs: Reals
    trust: float

    @cached_property
    def _terms(self) -> tuple[float, float]:
        snrs = (self.expected_snrs * self.blocks).tolist()
        gain, cost = sum(snr / (1 + snr) for snr in snrs), 2 * self.segments * sum(map(math.log1p, snrs))
        return self.trust * gain, self.trust * cost + math.log(self.blocks / 4 + 1)

    def _log_odds(self, strength: Reals) -> Reals:
        """Against noise, for Rayleigh tones at one of the CFOs that were tried."""
        gain, cost = self._terms
        log_odds: Reals = strength * gain - cost
        return log_odds

    def timing(self, starts: Reals) -> Reals:
        """The log-likelihood of frame starts, counted from the first sample that was examined."""
        by_edge = np.logaddexp(self._log_odds(self.lone), 0)
        any_delay = by_edge[:, _DELAY_EDGES].max(axis=2).sum(axis=0).tolist()
        return np.asarray(np.interp(starts % BLOCK_LENGTH, _ROUND_EDGES, any_delay + any_delay[:1]))

    def senders(self, start: float) -> tuple[Reals, Reals]:
        """Given the timing: log odds that a user sends at a CFO, (users, CFOs), and its SNR in one block at
        each antenna, (users, antennas).
        """
        strength = self.pairs[:, :, _DELAY_EDGES[round(start / _EDGE_STEP) % _EDGE_COUNT]].max(axis=2)
        snrs = (strength.max(axis=1) / (2 * self.segments) - 1).clip(0) / self.blocks
        gains = _line_gains(self.expected_snrs, self.blocks)
        shares = self.expected_snrs * (gains.sum() / (gains @ self.expected_snrs))
        return self._log_odds(strength), snrs[:, None] * shares

    def clear_lines(self, trusted: Bools) -> tuple[Reals, Ints]:
        """Each antenna's summed SNR on the lines of the users who clearly send, and the number of terms.

        An antenna that is not trusted has no say in where its lines are, or a spur of its own would pass.
        """
        count = len(trusted)
        gains = _line_gains(self.expected_snrs, self.blocks)
        says = trusted[:, None] | ~np.eye(count, dtype=bool)
        energy, terms = np.zeros(count), np.zeros(count, int)
        for user in range(len(self.pairs)):
            own = slice(2 * user, 2 * user + 2)
            lines = np.einsum("acvtel,at->acvel", self.lines[:, :, :, own], self.scales[:, own]).reshape(
                count, -1
            )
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
def _tables(users: int, cfo_span: int) -> tuple[Samples, Samples, Reals]:
    """For the users' tones in turn: the conjugate of 80 samples at each CFO, (CFOs, tones, 80); by how much
    the samples before a block's edge differ from that, as a factor less 1; and whether no pilot is beside it.
    """
    tones = AirFormat(users, 16).pilot_tones.ravel()
    cycles = (cfo_grid(cfo_span)[:, None] + tones)[..., None] * np.arange(BLOCK_LENGTH) / FFT_SIZE
    jumps = np.exp(-2j * np.pi * tones * BLOCK_LENGTH / FFT_SIZE) - 1
    is_lone = (np.abs(tones[:, None] - tones) != 1).all(axis=1)
    return (
        np.exp(-2j * np.pi * cycles).astype(np.complex64),
        jumps.astype(np.complex64),
        is_lone.astype(np.float32),
    )


@lru_cache(maxsize=8)
def _cells(bins: int, cfo_span: int) -> tuple[Ints, Reals, int]:
    """The first bin of each vector of each CFO's lines; 1 for the lanes that are in use; their number."""
    bins_per_cfo = bins * BLOCK_LENGTH / FFT_SIZE
    reach = math.ceil(_CELL_REACH * bins_per_cfo)
    offsets = np.arange(math.ceil((2 * reach + 1) / LANES) * LANES).reshape(-1, LANES) - reach
    centres = np.rint(cfo_grid(cfo_span) * bins_per_cfo).astype(np.int64)[:, None]
    return (centres + offsets[:, 0]) % bins, (offsets <= reach).astype(np.float32), 2 * reach + 1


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
    blocks = min(len(payloads[0]) // BLOCK_LENGTH, MOST_PILOT_BLOCKS)
    segments = -(-blocks // _COHERENT_BLOCKS)
    blocks //= segments
    bins = quick_size(2 * blocks)
    (waves, jumps, is_lone), (rows, in_use, per_cfo) = _tables(users, cfo_span), _cells(bins, cfo_span)
    count, shape = len(payloads), (*rows.shape[:2], 2 * users)

    lines = np.zeros((count, *shape, _EDGE_COUNT, LANES), np.float32)
    amplitudes = np.empty((count, segments, *shape, 2, LANES), np.float32)
    sums = np.zeros((count, 2 * users, LANES), np.float32)
    for antenna, payload in enumerate(payloads):
        spectra = across_blocks(payload, segments, blocks, bins)
        outputs = lines[antenna], amplitudes[antenna], sums[antenna]
        _sum_lines(spectra.reshape(-1), spectra.shape[2], rows, in_use, waves, jumps, *outputs)
    scales = 1 / (sums.sum(axis=2) / (len(rows) * per_cfo * _EDGE_COUNT * segments) + TINY)

    expected = np.array(expected_snrs)
    gains = _line_gains(expected, blocks)
    pairs = np.zeros((users, len(rows), _EDGE_COUNT, LANES), np.float32)
    lone = np.zeros((users, _EDGE_COUNT, LANES), np.float32)
    _strongest(lines, (scales * (gains / gains.sum())[:, None]).astype(np.float32), is_lone, pairs, lone)
    if count > 1:  # through multipath, an interferer is more alike between antennas at one tone than overall
        by_tone = (amplitudes[..., 0, :] + 1j * amplitudes[..., 1, :]).transpose(0, 4, 1, 2, 3, 5)
        by_tone = by_tone.reshape(*by_tone.shape[:4], -1)[..., :per_cfo].reshape(count, 2 * users, -1)
        trust = min(trust, 1 / redundancy(list(by_tone), _LINE_OVERSAMPLING))
    strengths = (np.asarray(each.max(axis=-1), np.float64) for each in (pairs, lone))
    return PilotEvidence(next(strengths), next(strengths), lines, scales, segments, blocks, expected, trust)


@kernel
def _sum_lines(
    spectra: Samples,
    stride: int,
    rows: Ints,
    factors: Reals,
    waves: Samples,
    jumps: Samples,
    lines: Reals,
    amplitudes: Reals,
    sums: Reals,
) -> None:
    """From `across_blocks`' spectra, flat and `stride` apart, to the lines' powers for each block edge.

    An edge changes only the phase of the samples before it, so one running sum serves all edges.
    """
    block, before = _scratch_block(), _scratch_block()
    for segment in range(len(amplitudes)):
        for cfo in range(len(rows)):
            for vector in range(len(factors)):
                for n in range(BLOCK_LENGTH):
                    first = (segment * BLOCK_LENGTH + n) * stride + rows[cfo, vector]
                    store(load_strided(spectra, first, 1), block, n)
                factor = load(factors, vector)
                for tone in range(len(jumps)):
                    whole = pair(0.0, 0.0)
                    for edge in range(_EDGE_COUNT):
                        store(whole, before, edge)
                        n, part = edge * _EDGE_STEP, pair(0.0, 0.0)
                        for step in range(_EDGE_STEP):
                            part += load(block, n + step) * waves[cfo, tone, np.uint64(n + step)]
                        whole += part
                    store(whole * factor, amplitudes, segment, cfo, vector, tone)
                    energy = load(sums, tone)
                    for edge in range(_EDGE_COUNT):
                        line = power((whole + load(before, edge) * jumps[tone]) * factor)
                        store(load(lines, cfo, vector, tone, edge) + line, lines, cfo, vector, tone, edge)
                        energy += line
                    store(energy, sums, tone)


@kernel
def _strongest(lines: Reals, weights: Reals, is_lone: Reals, pairs: Reals, lone: Reals) -> None:
    """In each lane, the largest weighted sum over the antennas and a user's tones, or its lone tones."""
    for cfo in range(lines.shape[1]):
        for vector in range(lines.shape[2]):
            for user in range(len(pairs)):
                for edge in range(_EDGE_COUNT):
                    both = alone = broadcast(0.0)
                    for antenna in range(len(lines)):
                        for tone in range(2 * user, 2 * user + 2):
                            line = load(lines, antenna, cfo, vector, tone, edge) * weights[antenna, tone]
                            both, alone = both + line, alone + line * is_lone[tone]
                    store(maximum(load(pairs, user, cfo, edge), both), pairs, user, cfo, edge)
                    store(maximum(load(lone, user, edge), alone), lone, user, edge)

"""Between symbols and code bits: demapping to chip evidence (half LLRs), despreading, and soft symbols.

A symbol has one rail (BPSK) or two, each an odd multiple x of the constellation's `unit`. Combining leaves
its log-likelihood as matched·x - gain·x². With x = ±1, `matched` is already the chip's evidence. A rail of
16-QAM is x = sign·(2 - inner), of two chips. Grids of chips have the shape (tiles, 64, chips a symbol, 16).
"""

import enum

import numpy as np

from ...waveform.air_format import DATA_TONES, FFT_SIZE
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import clip, log_cosh_ratio, power, tanh
from ...waveform.compiled.lanes import (
    Lanes,
    broadcast,
    copysign,
    gather,
    load,
    maximum,
    pair,
    store,
    total,
    where_greater,
)
from .decoder import Positions
from .tiles import Floats, clear, scratch_tile

DATA_BINS = (DATA_TONES % FFT_SIZE).astype(np.uint32)
IS_DATA = np.isin(np.arange(FFT_SIZE), DATA_BINS).astype(np.float32)
_MAX_PRIOR = 30.0  # min-sum's messages grow until they would swallow a float32 sample


class Symbols(enum.IntEnum):
    """What stands for a chip that the decoder has an opinion on."""

    HARD = 0
    POSTERIOR = 1
    EXTRINSIC = 2  # the mean given everything but the chip's own sample
    PROPAGATED = 3  # the posterior, and the prior's variance for `take_out_sample`


_HARD, _POSTERIOR, _EXTRINSIC, _PROPAGATED = map(int, Symbols)


@inline
def _inner_evidence(matched: Lanes, gain: Lanes, sign_prior: Lanes) -> Lanes:
    return 4.0 * gain + 0.5 * log_cosh_ratio(matched + sign_prior, 3.0 * matched + sign_prior)


@kernel
def demap_16qam(matched: Floats, gains: Floats, priors: Floats, evidence: Floats) -> None:
    """Each chip's exact evidence, given the decoder's prior on the other chip of its rail."""
    for tile in range(len(matched)):
        for k in DATA_BINS:
            gain = load(gains, tile, k)
            for rail in range(2):
                value, threshold = load(matched, tile, k, rail), 4.0 * gain + load(priors, tile, k, rail + 2)
                sign = 2.0 * value + 0.5 * log_cosh_ratio(value - threshold, value + threshold)
                store(sign, evidence, tile, k, rail)
                store(_inner_evidence(value, gain, load(priors, tile, k, rail)), evidence, tile, k, rail + 2)


@kernel
def despread(evidence: Floats, slot_chips: Positions, channel: Floats) -> None:
    """Add up each code bit's chips. slot_chips: (spread, rows, 16), positions in `evidence`."""
    for row in range(len(channel)):
        store(gather(evidence, slot_chips, 0, row), channel, row)
    for copy in range(1, len(slot_chips)):
        for row in range(len(channel)):
            store(load(channel, row) + gather(evidence, slot_chips, copy, row), channel, row)


@kernel
def total_certainty(channel: Floats) -> float:
    """Σ tanh² of half LLRs, shape (rows, 16)."""
    value = broadcast(0.0)
    for row in range(len(channel)):
        value += power(tanh(load(channel, row)))
    return float(total(value))


@inline
def _place(mean: Lanes, payload: Lanes, symbols: Floats, tile: int, k: int, rail: int) -> None:
    """Spare the preambles. By arithmetic: a choice would become a masked store, which AMD makes slow."""
    kept = load(symbols, 0, k, rail) * (1.0 - payload) if tile == 0 else broadcast(0.0)
    store(mean * payload + kept, symbols, tile, k, rail)


@kernel
def respread(
    posterior: Floats,
    chip_slots: Positions,
    evidence: Floats,
    is_payload: Floats,
    kind: int,
    unit: np.float32,
    symbols: Floats,
    variances: Floats,
    prior_variances: Floats,
    bit_means: Floats,
) -> None:
    """The data symbols' means, and unless that grid is empty their variances, with one chip a rail.

    chip_slots: (tiles, chips a symbol, 48, 16), positions in `posterior`. symbols: (tiles, 64, rails, 16).
    bit_means: room for as much as `posterior`, (rows, 16).
    """
    beliefs, rails = scratch_tile(), symbols.shape[2]
    by_bit = kind in (_HARD, _POSTERIOR)  # all of a code bit's chips have one mean
    for row in range(len(posterior) if by_bit else 0):
        belief = load(posterior, row)
        store(copysign(unit, belief) if kind == _HARD else tanh(belief) * unit, bit_means, row)
    for tile in range(len(symbols)):
        payload, means = load(is_payload, tile), symbols[tile]
        for rail in range(rails):
            slots = chip_slots[tile, rail]
            if by_bit:
                for index, k in enumerate(DATA_BINS):
                    _place(gather(bit_means, slots, index), payload, symbols, tile, k, rail)
                continue
            for index, k in enumerate(DATA_BINS):  # apart, since short loops overlap better than a long one
                belief = gather(posterior, slots, index)
                store(pair(belief, belief - load(evidence, tile, k, rail)), beliefs, index)
            for index, k in enumerate(DATA_BINS):
                mean = tanh(load(beliefs, index, int(kind == _EXTRINSIC))) * unit
                _place(mean, payload, symbols, tile, k, rail)
            if kind == _PROPAGATED:
                for index, k in enumerate(DATA_BINS):
                    variance = (1.0 - power(tanh(load(beliefs, index, 1)))) * (unit * unit) * payload
                    earlier = load(prior_variances, tile, k) if rail else broadcast(0.0)
                    store(earlier + variance, prior_variances, tile, k)
        if len(variances):
            for k in DATA_BINS:
                variance = unit * unit - power(load(means, k, 0))
                if rails > 1:
                    variance += unit * unit - power(load(means, k, 1))
                store(variance * payload, variances, tile, k)


@kernel
def respread_16qam(
    posterior: Floats,
    chip_slots: Positions,
    evidence: Floats,
    is_payload: Floats,
    kind: int,
    unit: np.float32,
    symbols: Floats,
    variances: Floats,
    prior_variances: Floats,
    matched: Floats,
    gains: Floats,
    codeword: bool,
    priors: Floats,
) -> None:
    """As `respread`, and it keeps the priors for the next demapping."""
    for tile in range(len(symbols)):
        payload = load(is_payload, tile)
        for index in range(len(DATA_BINS)):
            k, variance, prior_variance = DATA_BINS[index], broadcast(0.0), broadcast(0.0)
            for rail in range(2):
                sign = sign_prior = gather(posterior, chip_slots, tile, rail, index)
                inner = inner_prior = gather(posterior, chip_slots, tile, rail + 2, index)
                if not codeword:  # whose posterior holds the evidence only in part
                    sign_prior -= load(evidence, tile, k, rail)
                    inner_prior -= load(evidence, tile, k, rail + 2)
                sign_prior, inner_prior = clip(sign_prior, _MAX_PRIOR), clip(inner_prior, _MAX_PRIOR)
                store(sign_prior, priors, tile, k, rail)
                store(inner_prior, priors, tile, k, rail + 2)
                if kind == _HARD:
                    near = far = copysign(1.0, sign)
                    inner = copysign(1.0, inner)
                elif kind == _EXTRINSIC:
                    near = far = tanh(sign_prior)
                    inner = tanh(inner_prior)
                else:  # the sample ties the two chips together
                    value = load(matched, tile, k, rail)
                    near, far = tanh(value + sign_prior), tanh(3.0 * value + sign_prior)
                    inner = tanh(inner_prior + _inner_evidence(value, load(gains, tile, k), sign_prior))
                if kind == _PROPAGATED:
                    prior = tanh(inner_prior)
                    prior_variance += 5.0 - 4.0 * prior - power(tanh(sign_prior) * (2.0 - prior))
                mean = 0.5 * ((1.0 + inner) * near + 3.0 * (1.0 - inner) * far)
                variance += 5.0 - 4.0 * inner - mean * mean
                _place(mean * unit, payload, symbols, tile, k, rail)
            if len(variances):
                store(variance * payload * (unit * unit), variances, tile, k)
            if kind == _PROPAGATED:
                store(prior_variance * payload * (unit * unit), prior_variances, tile, k)


@kernel
def take_out_sample(
    matched: Floats,
    gains: Floats,
    prior_variances: Floats,
    unit: np.float32,
    peak: np.float32,
    symbols: Floats,
    variances: Floats,
) -> None:
    """Expectation propagation: divide the posterior of complex symbols by their sample's Gaussian likelihood.

    What remains is the decoder's prior and what the constellation's few points reveal. A symbol's own
    posterior variance is too erratic a divisor, so each takes a Gaussian symbol's, scaled to match its
    tone's mean. `peak` is a rail's largest value.
    """
    sums, per_unit = scratch_tile(), np.float32(1) / unit
    clear(sums)
    for tile in range(len(symbols)):
        for k in DATA_BINS:
            precision, prior = load(gains, tile, k) * (per_unit * per_unit), load(prior_variances, tile, k)
            gaussian = prior / (1.0 + prior * precision)
            store(load(sums, k) + pair(load(variances, tile, k), gaussian) * precision, sums, k)
    for k in DATA_BINS:
        store(broadcast(min(total(load(sums, k, 0)) / (total(load(sums, k, 1)) + 1e-20), 1.0)), sums, k, 0)
    for tile in range(len(symbols)):
        for k in DATA_BINS:
            precision, prior = load(gains, tile, k) * (per_unit * per_unit), load(prior_variances, tile, k)
            share = load(sums, k, 0)
            variance = share * prior / (1.0 + prior * precision)
            stretch = 1.0 / maximum(1.0 - variance * precision, 1e-2)
            unsure = where_greater(prior, 0.0, 1.0, 0.0)
            for rail in range(2):
                before = load(symbols, tile, k, rail)
                mean = before - variance * load(matched, tile, k, rail) * (0.5 * per_unit)
                store(clip(mean * stretch, peak) * unsure + before * (1.0 - unsure), symbols, tile, k, rail)
            store(variance * stretch, variances, tile, k)

"""Message passing for a repeat-accumulate code: sum-product or min-sum.

The accumulator is cut into up to 32 segments that run side by side, laid out as [step, segment]. A segment's
edge messages come from its neighbours' previous iteration. Sum-product works on t = tanh(LLR / 2), where a
check node is a product and a variable node is (a + b) / (1 + ab). Inputs and outputs are half LLRs, positive
for bit 0.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...waveform.arrays import Bits, Ints, Reals
from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import MAX_SOFT_BIT, atanh, clip, tanh
from ...waveform.compiled.lanes import (
    LANES,
    Lanes,
    absolute,
    broadcast,
    copysign,
    gather,
    load,
    minimum,
    store,
    total,
    where_greater,
)
from .tiles import Floats, zeros

Positions = NDArray[np.uint32]
_GROUPS = 2  # vectors of segments: independent chains, which hide a division's latency
_MIN_STEPS, _SEGMENTS_AT_A_TIME = 32, 8
_CERTAIN = 1e9  # for min-sum
_MAX_CHANNEL = 5.0  # below the messages' own limit, so that the code can overrule a confident error


@dataclass(frozen=True, eq=False)
class CodeGraph:
    """Where each message lives. A slot is a place in the (steps, groups, 16) layout of the accumulator.

    slots: (code bits,), each code bit's slot. edge_slots: (rows, degree, 16), the slots joined to each info
    bit. slot_edges: (steps, groups, 16), its inverse. Unused entries point just past the end, at a zero.
    """

    info_bits: int
    slots: Ints
    edge_slots: Positions
    slot_edges: Positions

    @classmethod
    def from_steps(cls, info_of_step: Ints) -> "CodeGraph":
        """The code c[i] = c[i-1] xor b[info_of_step[i]]."""
        length = len(info_of_step)
        width = _GROUPS * LANES
        segments = min(width, _SEGMENTS_AT_A_TIME * max(1, length // (_SEGMENTS_AT_A_TIME * _MIN_STEPS)))
        steps = -(-length // segments)
        position = np.arange(length)
        slots = position % steps * width + position // steps

        degrees = np.bincount(info_of_step)
        degree, rows = max(2, int(degrees.max())), -(-len(degrees) // LANES)
        order = np.argsort(info_of_step, kind="stable")
        bit = info_of_step[order]
        rank = position - (np.cumsum(degrees) - degrees)[bit]
        edges = (bit // LANES * degree + rank) * LANES + bit % LANES

        edge_slots = np.full((rows, degree, LANES), steps * width, np.uint32)
        slot_edges = np.full((steps, _GROUPS, LANES), edge_slots.size, np.uint32)
        edge_slots.ravel()[edges] = slots[order]
        slot_edges.ravel()[slots[order]] = edges
        return cls(len(degrees), slots, edge_slots, slot_edges)


class RepeatAccumulateDecoder:
    """One codeword's messages, which persist from call to call until `reset`.

    channel and posterior: half LLRs of the code bits, by slot.
    """

    def __init__(self, graph: CodeGraph, *, min_sum: bool = False) -> None:
        self.graph, self.slots, self.min_sum = graph, graph.slots, min_sum
        steps, groups, _ = graph.slot_edges.shape
        rows, degree, _ = graph.edge_slots.shape
        self.channel, self.posterior = zeros(2, steps, groups)
        info, self._bits = zeros(rows), np.zeros(graph.info_bits, np.uint8)
        self._beliefs: Floats = info.ravel()[: graph.info_bits]
        evidence, from_left, from_info = zeros(3, steps, groups)
        to_info, replies, edges = zeros(steps + 1, groups), zeros(rows + 1, degree), zeros(3, groups)
        self._iterate = partial(
            _iterate,
            *(self.channel, evidence, from_left, from_info, to_info, replies, edges),
            *(info, self._beliefs, self._bits, self.posterior),
            *(graph.edge_slots, graph.slot_edges, graph.slot_edges.size - len(graph.slots), min_sum),
        )
        self.reset()

    def reset(self) -> None:
        self._beliefs.fill(0)
        self._bits.fill(0)
        self._is_fresh, self.failed_checks = True, len(self.slots)

    def set_channel(self, half_llrs: Reals) -> None:
        """From code-bit order."""
        self.channel.ravel()[self.slots] = half_llrs

    def iterate(self, iterations: int, *, early_stop: bool = True) -> int:
        """Run up to this many iterations on `channel`, and return how many ran."""
        ran, self.failed_checks = self._iterate(iterations, early_stop, self._is_fresh)
        self._is_fresh = False
        return ran

    @property
    def codeword(self) -> bool:
        """Whether the hard decisions on info and code bits satisfy every check."""
        return self.failed_checks == 0

    def info_beliefs(self) -> Floats:
        """For sum-product E[1 - 2b]; for min-sum, half LLRs."""
        return self._beliefs

    def extrinsic(self) -> Floats:
        """What the code alone says of each code bit, as half LLRs in code-bit order."""
        limit = _MAX_CHANNEL if self.codeword and not self.min_sum else _CERTAIN
        extrinsic: Floats = self.posterior - self.channel.clip(-limit, limit)
        return extrinsic.ravel()[self.slots]

    def bits(self) -> Bits:
        return self._bits.copy()


@inline
def _check(a: Lanes, b: Lanes, min_sum: bool) -> Lanes:
    return copysign(minimum(absolute(a), absolute(b)), a * b) if min_sum else a * b


@inline
def _variable(a: Lanes, b: Lanes, min_sum: bool) -> Lanes:
    return a + b if min_sum else clip((a + b) / (1.0 + a * b), MAX_SOFT_BIT)


@inline
def _shift(row: Floats, direction: int, fill: float) -> None:
    """Hand each segment's value to the next (+1) or the previous (-1) segment."""
    segments = row.size
    for count in range(segments):
        segment = count if direction > 0 else segments - 1 - count
        group, lane = segment // LANES, segment % LANES
        row[group, lane], fill = fill, row[group, lane]


@inline
def _accumulator_pass(
    evidence: Floats,
    from_left: Floats,
    from_info: Floats,
    to_info: Floats,
    edges: Floats,
    extrinsic: Floats,
    min_sum: bool,
) -> None:
    """Forward and backward. edges[0] and edges[1] keep the messages that leave each segment."""
    _shift(edges[0], 1, _CERTAIN if min_sum else MAX_SOFT_BIT)  # c[-1] = 0
    message, waiting = load(edges, 0, 0), load(edges, 0, 1)  # the two groups take turns
    for step in range(len(evidence)):
        for group in range(_GROUPS):
            store(message, from_left, step, group)
            through = _check(message, load(from_info, step, group), min_sum)
            message, waiting = waiting, _variable(through, load(evidence, step, group), min_sum)
    store(message, edges, 0, 0)
    store(waiting, edges, 0, 1)
    _shift(edges[1], -1, 0.0)  # the code is unterminated
    message, waiting = load(edges, 1, 0), load(edges, 1, 1)
    for step in range(len(evidence) - 1, -1, -1):
        for group in range(_GROUPS):
            left, info = load(from_left, step, group), load(from_info, step, group)
            right = _variable(message, load(evidence, step, group), min_sum)
            store(_check(left, right, min_sum), to_info, step, group)
            store(_variable(_check(left, info, min_sum), message, min_sum), extrinsic, step, group)
            message, waiting = waiting, _check(info, right, min_sum)
    store(message, edges, 1, 0)
    store(waiting, edges, 1, 1)


@inline
def _info_pass(to_info: Floats, edge_slots: Positions, replies: Floats, info: Floats, min_sum: bool) -> None:
    rows, degree, _ = edge_slots.shape
    if degree == 3:
        for row in range(rows):
            a, b, c = (
                gather(to_info, edge_slots, row, 0),
                gather(to_info, edge_slots, row, 1),
                gather(to_info, edge_slots, row, 2),
            )
            to_last = _variable(a, b, min_sum)
            store(_variable(b, c, min_sum), replies, row, 0)
            store(_variable(a, c, min_sum), replies, row, 1)
            store(to_last, replies, row, 2)
            store(_variable(to_last, c, min_sum), info, row)
        return
    for row in range(rows):
        before = after = broadcast(0.0)
        for edge in range(degree):
            store(before, replies, row, edge)
            before = _variable(before, gather(to_info, edge_slots, row, edge), min_sum)
        store(before, info, row)
        for edge in range(degree - 1, -1, -1):
            store(_variable(load(replies, row, edge), after, min_sum), replies, row, edge)
            after = _variable(after, gather(to_info, edge_slots, row, edge), min_sum)


@inline
def _sign(value: Lanes) -> Lanes:
    """Zero for a tie, so that a decoder that knows nothing has not found the all-zero codeword."""
    return where_greater(absolute(value), 0.0, copysign(1.0, value), 0.0)


@inline
def _reply_and_check(
    replies: Floats,
    slot_edges: Positions,
    evidence: Floats,
    extrinsic: Floats,
    to_info: Floats,
    from_info: Floats,
    edges: Floats,
) -> int:
    """Carry the info bits' replies back to the accumulator, and count the slots whose check fails."""
    steps, groups, _ = evidence.shape
    for group in range(groups):
        store(_sign(load(evidence, steps - 1, group) + load(extrinsic, steps - 1, group)), edges, 2, group)
    _shift(edges[2], 1, 1.0)
    failed = broadcast(0.0)
    for step in range(steps):
        for group in range(groups):
            reply = gather(replies, slot_edges, step, group)
            store(reply, from_info, step, group)
            code = _sign(load(evidence, step, group) + load(extrinsic, step, group))
            parity = code * load(edges, 2, group) * (reply + load(to_info, step, group))
            failed += where_greater(parity, 0.0, 0.0, 1.0)
            store(code, edges, 2, group)
    return int(total(failed))


@kernel
def _iterate(
    channel: Floats,
    evidence: Floats,
    from_left: Floats,
    from_info: Floats,
    to_info: Floats,
    replies: Floats,
    edges: Floats,
    info: Floats,
    beliefs: Floats,
    bits: Bits,
    posterior: Floats,
    edge_slots: Positions,
    slot_edges: Positions,
    unused_slots: int,
    min_sum: bool,
    iterations: int,
    early_stop: bool,
    afresh: bool,
) -> tuple[int, int]:
    steps, groups, _ = channel.shape
    for group in range(groups if afresh else 0):
        store(broadcast(0.0), edges, 0, group)
        store(broadcast(0.0), edges, 1, group)
    for step in range(steps):
        for group in range(groups):
            if afresh:
                store(broadcast(0.0), from_info, step, group)
            value = load(channel, step, group)
            store(value if min_sum else tanh(clip(value, _MAX_CHANNEL)), evidence, step, group)
    ran, failed = 0, 1
    while ran < iterations and (failed or not early_stop):
        _accumulator_pass(evidence, from_left, from_info, to_info, edges, posterior, min_sum)
        _info_pass(to_info, edge_slots, replies, info, min_sum)
        failed = _reply_and_check(replies, slot_edges, evidence, posterior, to_info, from_info, edges)
        failed -= unused_slots
        ran += 1
    for bit in range(len(bits)):
        bits[bit] = beliefs[bit] < 0
    # A codeword's posterior must have the codeword's signs, so it takes the channel as the checks saw it.
    limit = _CERTAIN if failed or min_sum else _MAX_CHANNEL
    for step in range(steps):
        for group in range(groups):
            extrinsic = load(posterior, step, group)
            value = clip(load(channel, step, group), limit) + (extrinsic if min_sum else atanh(extrinsic))
            store(value, posterior, step, group)
    return ran, failed

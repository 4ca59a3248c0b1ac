"""Each block's phase under a random-walk model, by Tikhonov messages.

A message z stands for the density exp(Re(z·e^{-jθ})). Evidence adds, and a step of variance q blurs it:
z ← z / (1 + q·|z|). Eight values of q run side by side, forward in one half of a vector and backward in the
other, and the likeliest is kept.
"""

import cmath
import math

import numpy as np

from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import lane_numbers, log, power
from ...waveform.compiled.lanes import (
    LANES,
    Lanes,
    broadcast,
    conj,
    imag,
    load,
    lower_half,
    maximum,
    minimum,
    pair,
    real,
    sqrt,
    stack_array,
    store,
    total,
    where_greater,
)
from .tiles import Floats

_HALF = LANES // 2
# In rad² a block, for each direction.
STEP_VARIANCES = np.array([2 * [1e-7, 3e-6, 2e-5, 1e-4, 5e-4, 2.5e-3, 1e-2, 5e-2]], np.float32)
_BESSEL_OFFSET = 1 / (2 * math.pi)  # I0(x) ≈ e^x / sqrt(2π(x + this))
_MOST_BLUR = 1e6  # so that no square overflows
_scratch_scores = stack_array(np.float32, 1, LANES)


@inline
def _by_direction(forward: float, backward: float) -> Lanes:
    return where_greater(lane_numbers(), _HALF - 0.5, backward, forward)


@inline
def _of_block(values: Floats, block: int) -> tuple[float, float]:
    tile, lane = np.uint64(block // LANES), np.uint64(block % LANES)
    return values[tile, 0, lane], values[tile, 1, lane]


@inline
def _pass_messages(evidence: Floats, blocks: int, turn: complex, variances: Floats, messages: Floats) -> int:
    """Fill messages[m] with what the m blocks at either end say of the next. Returns the best q's lane."""
    step_variance, advance = load(variances, 0), pair(turn.real, _by_direction(turn.imag, -turn.imag))
    # The message is sharp / blur. Kept apart, the division need not delay the next block's square root.
    sharp, blur, sharp_length = pair(0.0, 0.0), broadcast(1.0), broadcast(0.0)
    likelihood, ratio = broadcast(0.0), broadcast(1.0)
    for block in range(blocks):
        share = 1.0 / blur
        message, length = sharp * share, sharp_length * share
        store(message, messages, block)
        early, late = _of_block(evidence, block), _of_block(evidence, blocks - 1 - block)
        seen = pair(_by_direction(early[0], late[0]), _by_direction(early[1], late[1]))
        blurred_length = sqrt(power(sharp + seen * blur))
        joined_length = blurred_length * share
        # Forward only: log I0|joined| - log I0|message| - |seen|, so that large lengths do not cancel.
        strength = math.sqrt(early[0] * early[0] + early[1] * early[1])
        misfit = real(message) * early[0] + imag(message) * early[1] - length * strength
        likelihood += lower_half(2.0 * misfit / (joined_length + length + (strength + np.float32(1e-20))))
        ratio *= lower_half((length + _BESSEL_OFFSET) / (joined_length + _BESSEL_OFFSET))
        if block % 4 == 3 or block == blocks - 1:
            likelihood += lower_half(0.5 * log(maximum(ratio, 1e-35)))
            ratio = broadcast(1.0)
        blur = minimum(1.0 + step_variance * share * blurred_length, _MOST_BLUR)
        sharp, sharp_length = (message + seen) * advance, joined_length
    scores = _scratch_scores()
    store(likelihood - lane_numbers(), scores, 0)  # where evidence is scant, q stays small
    best = 0
    for lane in range(_HALF):
        if scores[0, lane] > scores[0, best]:
            best = lane
    return best


@kernel
def smooth_phases(
    evidence: Floats, blocks: int, advance: float, variances: Floats, messages: Floats, phasors: Floats
) -> float:
    """Write E[e^{jθ_m}], given that the phase advances by about `advance` radians a block.

    evidence and phasors: (tiles, 2, 16), zero past the last block. variances: (1, 16).
    messages: (blocks, 2, 16), scratch. Returns the slope that remains, in radians a block.
    """
    turn = cmath.exp(1j * advance)
    best = _pass_messages(evidence, blocks, turn, variances, messages)
    forward, backward = np.uint64(best), np.uint64(_HALF + best)
    for block in range(blocks):
        early, late = np.uint64(block), np.uint64(blocks - 1 - block)
        row, lane = np.uint64(block // LANES), np.uint64(block % LANES)
        for part in range(2):
            phasors[row, part, lane] = messages[early, part, forward] + messages[late, part, backward]
    strengths = first_moment = second_moment = tilt = 0.0
    for tile in range(len(phasors)):
        belief = load(phasors, tile) + load(evidence, tile)
        certainty = power(belief)
        phasor = belief / sqrt(certainty + sqrt(certainty) + 2.0)  # ≈ I1 / I0 in length
        store(phasor, phasors, tile)
        misfit, time = load(evidence, tile) * conj(phasor), lane_numbers() + tile * LANES
        strengths += total(real(misfit))
        first_moment += total(real(misfit) * time)
        second_moment += total(real(misfit) * time * time)
        tilt += total(imag(misfit) * time)
    steps = previous = 0j
    for block in range(blocks):
        phasor = complex(*_of_block(phasors, block))
        steps += phasor * previous.conjugate()
        previous = phasor
    # A slope shows in the smoothed steps when q is large, and in what the smoother left over when q is small.
    slope = cmath.phase(steps * turn.conjugate()) if steps != 0 else 0.0
    spread = second_moment - first_moment**2 / strengths if strengths > 0 else 0.0
    # The prior on that second part is the acquisition's accuracy: a radian over the frame.
    return slope + min(max(tilt / (max(spread, 0.0) + blocks**2), -1 / blocks), 1 / blocks)


@kernel
def fill_ramp(advance: float, blocks: int, phasors: Floats) -> None:
    """The phase track of a steady oscillator."""
    turn, phasor = cmath.exp(1j * advance), 1 + 0j
    for block in range(blocks):
        phasors[block // LANES, 0, block % LANES] = phasor.real
        phasors[block // LANES, 1, block % LANES] = phasor.imag
        phasor *= turn

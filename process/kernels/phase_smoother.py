"""Each block's phase under a random-walk model, by Tikhonov messages.

A message z stands for the density exp(Re(z·e^{-jθ})). Evidence adds, and a step of variance q blurs it:
z ← z / (1 + q·|z|). The forward pass runs eight values of q side by side and keeps the likeliest.
"""

import cmath
import math

import numpy as np

from ...waveform.compiled.compiling import inline, kernel
from ...waveform.compiled.lane_math import log, power
from ...waveform.compiled.lanes import (
    LANES,
    broadcast,
    conj,
    load,
    maximum,
    pair,
    real,
    sqrt,
    stack_array,
    store,
)
from .tiles import Floats

STEP_VARIANCES = np.array([[1e-7, 3e-6, 2e-5, 1e-4, 5e-4, 2.5e-3, 1e-2, 5e-2]], np.float32)  # rad² a block
_RELUCTANCE = np.arange(LANES, dtype=np.float32).reshape(1, LANES)  # where evidence is scant, q stays small
_BESSEL_OFFSET = 1 / (2 * math.pi)  # I0(x) ≈ e^x / sqrt(2π(x + this))
_scratch_scores = stack_array(np.float32, 1, LANES)


@inline
def _forward(evidence: Floats, blocks: int, advance: complex, variances: Floats, messages: Floats) -> int:
    """Fill messages[m] with what earlier blocks say of block m. Returns the lane of the likeliest q."""
    step_variance = load(variances, 0)
    message, length = pair(0.0, 0.0), broadcast(0.0)
    likelihood, ratio = broadcast(0.0), broadcast(1.0)
    for block in range(blocks):
        store(message, messages, block)
        tile, lane = block // LANES, block % LANES
        real_part, imaginary_part = evidence[tile, 0, lane], evidence[tile, 1, lane]
        seen, strength = pair(real_part, imaginary_part), math.sqrt(real_part**2 + imaginary_part**2)
        joined = message + seen
        joined_length = sqrt(power(joined))
        # log I0|joined| - log I0|message| - |seen|, arranged so that large lengths do not cancel.
        misfit = real(message * conj(seen)) - length * strength
        likelihood += 2.0 * misfit / (joined_length + length + (strength + 1e-20))
        ratio *= (length + _BESSEL_OFFSET) / (joined_length + _BESSEL_OFFSET)
        if block % 4 == 3 or block == blocks - 1:
            likelihood += 0.5 * log(maximum(ratio, 1e-35))
            ratio = broadcast(1.0)
        blur = 1.0 / (1.0 + step_variance * joined_length)
        message, length = joined * advance * blur, joined_length * blur
    scores = _scratch_scores()
    store(likelihood - load(_RELUCTANCE, 0), scores, 0)
    best = 0
    for lane in range(LANES):
        if scores[0, lane] > scores[0, best]:
            best = lane
    return best


@kernel
def smooth_phases(
    evidence: Floats, blocks: int, advance: float, variances: Floats, messages: Floats, phasors: Floats
) -> float:
    """Write E[e^{jθ_m}], given that the phase advances by about `advance` radians a block.

    evidence and phasors: (tiles, 2, 8). variances: (1, 8). messages: (blocks, 2, 8), scratch.
    Returns the slope that remains, in radians a block.
    """
    turn = cmath.exp(1j * advance)
    best = _forward(evidence, blocks, turn, variances, messages)
    step_variance = float(variances[0, best])
    later = following = steps = 0j
    strengths = first_moment = second_moment = tilt = 0.0
    for block in range(blocks - 1, -1, -1):
        tile, lane = block // LANES, block % LANES
        seen = complex(evidence[tile, 0, lane], evidence[tile, 1, lane])
        later += seen
        belief = later + complex(messages[block, 0, best], messages[block, 1, best])
        certainty = belief.real**2 + belief.imag**2
        phasor = belief * (1 / math.sqrt(certainty + math.sqrt(certainty) + 2))  # ≈ I1 / I0 in length
        phasors[tile, 0, lane], phasors[tile, 1, lane] = phasor.real, phasor.imag
        later *= turn.conjugate() * (1 / (1 + step_variance * math.sqrt(later.real**2 + later.imag**2)))

        steps += following * phasor.conjugate()
        following = phasor
        misfit = seen * phasor.conjugate()
        strengths += misfit.real
        first_moment += misfit.real * block
        second_moment += misfit.real * block * block
        tilt += misfit.imag * block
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

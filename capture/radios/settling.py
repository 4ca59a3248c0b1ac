"""Finding how long before a window a receiver must start, for its DC offset to be still."""

import math
from collections.abc import Callable

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.channel.signals import tone
from .noise import measure_noise
from .radio import Radio
from .streams import ROUNDING_NOISE, Receiver, Window

LONGEST_SETTLE = 1.0  # seconds
STILL = 0.02  # the DC's variance over a window, in units of the noise; noise alone gives under 0.01
BEARABLE = 0.25
_FIRST_STEP = 1e-3
_CHUNK = 512
_TAPER = np.kaiser(_CHUNK, 8).astype(np.float32)  # keeps spurs out of a chunk's mean
_TAPER /= _TAPER.sum()
_HEAD_CHUNKS = 32


def lo_shift(radio: Radio, way: str) -> float:
    """Hz from the carrier to where the LO landed, and with it the DC offset or the leak."""
    lo = radio.read_back.get(f"{way}_lo")
    return float(lo - radio.read_back[f"{way}_freq"]) if lo else 0.0


def dc_drift(window: Window, lo: float = 0.0) -> float:
    """The variance of the DC offset over a silent window, in units of the noise, on the worst antenna.

    It is sought at the carrier, and at `lo` cycles per sample from it if that is within the band.
    """
    if FrameFlag.CLIPPED in window.flags:
        return math.inf
    worst = 0.0
    for samples, noise in zip(window.samples(), measure_noise([window]).variance, strict=True):
        chunks = samples[: len(samples) // _CHUNK * _CHUNK].reshape(-1, _CHUNK)
        for place in {0.0, lo if abs(lo) < 0.5 else 0.0}:
            turned = chunks * tone(-place, chunks.size).reshape(chunks.shape)
            roughness = np.var(np.diff(turned), axis=1)  # a passing burst raises it, and a slow DC does not
            means = turned[roughness <= 2 * roughness.min()] @ _TAPER
            drift = max(np.var(means), np.var(means[:_HEAD_CHUNKS]))  # a long window would dilute its start
            worst = max(worst, float(drift / max(noise, 25 * ROUNDING_NOISE)))
    return worst


def let_settle(receiver: Receiver, listen: Callable[[], Window], longest: float = LONGEST_SETTLE) -> float:
    """Lengthen the receiver's settling time until silent windows are still. Returns the drift that is left.

    If they never are, the time becomes the shortest that did about as well as any.
    """
    drifts, lo = {}, lo_shift(receiver.radio, "rx") / receiver.radio.rate
    while True:
        two = sorted(dc_drift(listen(), lo) for _ in range(2))
        agree = (two[0] < STILL) == (two[1] < STILL)
        drifts[receiver.settle] = drift = two[0] if agree else sorted([*two, dc_drift(listen(), lo)])[1]
        if drift < STILL:
            return drift
        if receiver.settle >= longest:
            break
        receiver.settle = min(longest, max(_FIRST_STEP, receiver.settle * (4 if math.isinf(drift) else 2)))
    receiver.settle = min(settle for settle, drift in drifts.items() if drift <= 2 * min(drifts.values()))
    return drifts[receiver.settle]

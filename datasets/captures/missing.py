"""Frames that are known to have been sent, and that a capture lacks."""

import re

import numpy as np

from ...waveform.arrays import Ints
from .records import CaptureHeader

MISSING_FRAMES = "missing_frames"  # in the provenance

_SKIPS = re.compile(r"The sequence of .* skips ([\d,]+)\.")


def missing_frames(header: CaptureHeader, triggers: Ints) -> int:
    """The number that a capture states. An import that states none shows it in its triggers or warnings."""
    if isinstance(stated := header.provenance.get(MISSING_FRAMES), int):
        return stated
    if header.source != "import":
        return 0
    if (triggers >= 0).any():
        return int(_gaps(triggers).sum())
    warned = _SKIPS.search(str(header.provenance.get("warnings", "")))
    return int(warned[1].replace(",", "")) if warned else 0


def missing_among(chosen: Ints, header: CaptureHeader, triggers: Ints) -> int:
    """How many of a capture's missing frames belong to the `chosen` ones.

    A gap in the triggers goes with the frame before it, so that the parts of a capture add up to the whole.
    Where the triggers do not account for them, all are kept: a rate must not improve by being cut.
    """
    missing, gaps = missing_frames(header, triggers), _gaps(triggers)
    return int(gaps[chosen].sum()) if gaps.sum() == missing else missing


def _gaps(triggers: Ints) -> Ints:
    """For each frame, the numbers skipped up to the next known one, less the frames that stand between."""
    known, gaps = np.flatnonzero(triggers >= 0), np.zeros(len(triggers), np.int64)
    gaps[known[:-1]] = np.maximum(np.diff(triggers[known]) - np.diff(known), 0)
    return gaps

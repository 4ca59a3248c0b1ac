"""Find the frame in a window of samples."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..air_format import AirFormat
from ..arrays import Samples
from ..errors import SettingsError
from .frame_sync import FrameSync
from .measures import measure_frame
from .placement import Placement
from .preambles import mean_power
from .scan import peaks, scan

_SHORT_RANGE = 2048  # with more room than this, a coarse scan picks the ranges to weigh
_OVERHANG = 176  # a frame may lack this many samples at either end of the window
_REACH = 640
_TRIES = 3


def locate_frame(samples: Samples, air_format: AirFormat) -> FrameSync | None:
    """The frame's position, CFOs, channel energies and noise, or None if the window holds no frame.

    The samples may have any scale and a DC offset. Of several frames, the clearest is taken.
    """
    placement, dc_offset = place_frame(samples, air_format)
    if placement is None:
        return None
    return measure_frame(placement.samples, air_format, placement.best.start, placement.best.cfo, dc_offset)


def place_frame(samples: Samples, air_format: AirFormat) -> tuple[Placement | None, complex]:
    """The evidence for the window's frame, if there is one, and the DC offset."""
    samples = np.asarray(samples)
    if samples.ndim != 1:
        raise SettingsError(f"A window is a 1-D array of complex samples, not one of shape {samples.shape}.")
    if len(samples) < air_format.frame_length:
        return None, 0j
    with np.errstate(invalid="ignore", over="ignore"):
        samples = samples.astype(np.complex64, copy=False)
        dc_offset = samples.mean()
        centred = samples - dc_offset
    # Rounding is all that is left of a constant window, and NaN fails the comparison too.
    if not max(1e-11 * abs(complex(dc_offset)) ** 2, 1e-30) < mean_power(centred) < 1e30:
        return None, 0j
    placements = (Placement(centred, air_format, *starts) for starts in _ranges(centred, air_format))
    return next((placement for placement in placements if placement.holds_frame()), None), complex(dc_offset)


def _ranges(samples: Samples, air_format: AirFormat) -> Iterator[tuple[int, int]]:
    """The ranges of starts to weigh, likeliest first."""
    room = len(samples) - air_format.frame_length
    overhang = min(_OVERHANG, air_format.frame_length // 6)
    if room <= _SHORT_RANGE:
        yield -overhang, room + overhang
        return
    for start in islice(peaks(scan(samples, air_format, 0, room), -np.inf, _REACH), _TRIES):
        yield max(start - _REACH, -overhang), min(start + _REACH, room + overhang)

"""Find the frame in a window of samples."""

import cmath
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..air_format import AirFormat
from ..arrays import Samples
from ..channel.settings import MAX_ANTENNAS
from ..errors import SettingsError
from .frame_sync import FrameSync
from .measures import measure_frame
from .placement import Placement, weigh_starts
from .preambles import mean_power
from .scan import peaks, scan

_SHORT_RANGE = 2048  # with more room than this, a coarse scan picks the ranges to weigh
_OVERHANG = 176  # a frame may lack this many samples at either end of the window
_REACH = 640
_TRIES = 3  # for each antenna


def locate_frame(samples: Samples, air_format: AirFormat) -> FrameSync | None:
    """The frame's position, CFOs, channel energies and noise, or None if the window holds no frame.

    samples: ([antennas,] n). Each antenna may have any scale and DC offset, or be dead. Of several frames,
    the clearest is taken.

    >>> from idmalab.waveform import modulate
    >>> air_format = AirFormat(users=1, info_bits=160)
    >>> window = np.pad(modulate(air_format, 0, np.ones(160, np.uint8)), 300)
    >>> sync = locate_frame(np.array([0 * window, 5j * window]), air_format)
    >>> sync.start, sync.live.tolist()
    (300, [False, True])
    """
    centred, dc_offsets = _centred(samples)
    placement = _place(centred, air_format)
    return measure_frame(centred, placement, dc_offsets) if placement else None


def place_frame(samples: Samples, air_format: AirFormat) -> tuple[Placement | None, Samples]:
    """The evidence for the window's frame, if there is one, and each antenna's DC offset."""
    centred, dc_offsets = _centred(samples)
    return _place(centred, air_format), dc_offsets


def _centred(samples: Samples) -> tuple[Samples, Samples]:
    """(antennas, n) without DC, and the DC. An antenna that is constant or not finite becomes zeros."""
    samples = np.asarray(samples)
    if samples.ndim != 1 and not (samples.ndim == 2 and 1 <= len(samples) <= MAX_ANTENNAS):
        raise SettingsError(
            f"A window is a 1-D array of complex samples, or has a row for each of 1 to {MAX_ANTENNAS} "
            f"antennas. This one has shape {samples.shape}."
        )
    with np.errstate(invalid="ignore", over="ignore"):
        antennas = samples.astype(np.complex64, order="C", copy=False)[None if samples.ndim == 1 else ...]
        centred, dc_offsets = np.empty_like(antennas), np.zeros(len(antennas), np.complex128)
        for antenna, row in enumerate(antennas):
            dc_offset = row.mean() if len(row) else np.complex64(0)
            np.subtract(row, dc_offset, out=centred[antenna])
            # Rounding is all that is left of a constant window, and NaN fails the comparison too.
            if not max(1e-11 * abs(complex(dc_offset)) ** 2, 1e-30) < mean_power(centred[antenna]) < 1e30:
                centred[antenna] = 0
            dc_offsets[antenna] = dc_offset if cmath.isfinite(dc_offset) else 0
    return centred, dc_offsets


def _place(centred: Samples, air_format: AirFormat) -> Placement | None:
    if centred.shape[1] < air_format.frame_length:
        return None
    placements = (weigh_starts(centred, air_format, *starts) for starts in _ranges(centred, air_format))
    placement = next(filter(None, placements), None)
    if placement and centred.shape[1] - air_format.frame_length > _SHORT_RANGE:
        heard = np.isin(np.arange(len(centred)), placement.numbers)
        if centred[~heard].any():  # their noise may have put a poor range before a good one
            return _place(centred * heard[:, None], air_format) or placement
    return placement


def _ranges(samples: Samples, air_format: AirFormat) -> Iterator[tuple[int, int]]:
    """The ranges of starts to weigh, likeliest first."""
    room = samples.shape[1] - air_format.frame_length
    overhang = min(_OVERHANG, air_format.frame_length // 6)
    if room <= _SHORT_RANGE:
        yield -overhang, room + overhang
        return
    for start in islice(peaks(scan(samples, air_format, 0, room), -np.inf, _REACH), _TRIES * len(samples)):
        yield max(start - _REACH, -overhang), min(start + _REACH, room + overhang)

"""Where in a window a frame may start."""

import cmath
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..air_format import AirFormat
from ..arrays import Bools, Samples
from ..channel.settings import MAX_ANTENNAS
from ..errors import SettingsError
from .detection import weigh_starts
from .placement import Placement
from .scan import peaks, scan
from .scan_kernels import subtract_mean

_SHORT_RANGE = 2048  # with more room than this, a coarse scan picks the ranges to weigh
_OVERHANG = 176  # a frame may lack this many samples at either end of the window
_REACH = 640
_TRIES = 3  # for each antenna


def centre(samples: Samples) -> tuple[Samples, Samples]:
    """(antennas, n) without DC, and the DC. An antenna that is constant or not finite becomes zeros."""
    samples = np.asarray(samples)
    if samples.ndim != 1 and not (samples.ndim == 2 and 1 <= len(samples) <= MAX_ANTENNAS):
        raise SettingsError(
            f"A window is a 1-D array of complex samples, or has a row for each of 1 to {MAX_ANTENNAS} "
            f"antennas. This one has shape {samples.shape}."
        )
    antennas = samples[None] if samples.ndim == 1 else samples
    centred, dc_offsets = np.empty(antennas.shape, np.complex64), np.empty(len(antennas), np.complex128)
    for antenna in range(len(antennas)):
        dc_offset, energy = subtract_mean(antennas[antenna], centred[antenna])
        # Rounding is all that is left of a constant window, and NaN fails the comparison too.
        if not max(1e-11 * abs(dc_offset) ** 2, 1e-30) < energy / max(antennas.shape[1], 1) < 1e30:
            centred[antenna] = 0
        dc_offsets[antenna] = dc_offset if cmath.isfinite(dc_offset) else 0
    return centred, dc_offsets


def place_in_window(
    centred: Samples, foreign: Bools | None, air_format: AirFormat, cfo_span: int = 1
) -> Placement | None:
    """The arguments are those of `weigh_starts`."""
    if centred.shape[1] < air_format.frame_length:
        return None
    placement = None
    for first, last in _ranges(centred, air_format, cfo_span):
        if placement := weigh_starts(centred, foreign, air_format, first, last, cfo_span):
            break
    if placement and centred.shape[1] - air_format.frame_length > _SHORT_RANGE:
        heard = np.isin(np.arange(len(centred)), placement.numbers)
        if centred[~heard].any():  # their noise may have put a poor range before a good one
            return place_in_window(centred * heard[:, None], foreign, air_format, cfo_span) or placement
    return placement


def _ranges(samples: Samples, air_format: AirFormat, cfo_span: int) -> Iterator[tuple[int, int]]:
    """The ranges of starts to weigh, likeliest first."""
    room = samples.shape[1] - air_format.frame_length
    overhang = min(_OVERHANG, air_format.frame_length // 6)
    if room <= _SHORT_RANGE:
        yield -overhang, room + overhang
        return
    for start in islice(
        peaks(scan(samples, air_format, 0, room, cfo_span), -np.inf, _REACH), _TRIES * len(samples)
    ):
        yield max(start - _REACH, -overhang), min(start + _REACH, room + overhang)

"""Find the frame in a window of samples."""

from ..air_format import AirFormat
from ..arrays import Reals, Samples
from .cleaning import clean_and_place
from .frame_sync import FrameSync
from .front_end import clean_window
from .measures import measure_frame
from .placement import Placement
from .starts import centre, place_in_window


def locate_frame(samples: Samples, air_format: AirFormat, *, front_end: bool = True) -> FrameSync | None:
    """The frame's position, CFOs, channel energies and noise, or None if the window holds no frame.

    samples: ([antennas,] n). Each antenna may have any scale and DC offset, or be dead. Of several frames,
    the clearest is taken. Without `front_end`, tones and bursts are not taken out first.

    >>> import numpy as np
    >>> from idmalab.waveform import modulate
    >>> air_format = AirFormat(users=1, info_bits=160)
    >>> window = np.pad(modulate(air_format, 0, np.ones(160, np.uint8)), 300)
    >>> sync = locate_frame(np.array([0 * window, 5j * window]), air_format)
    >>> sync.start, sync.live.tolist()
    (300, [False, True])
    """
    if front_end:
        return clean_window(samples, air_format).sync
    centred, dc_offsets = centre(samples)
    placement = place_in_window(centred, None, air_format)
    return measure_frame(centred, placement, dc_offsets) if placement else None


def place_frame(samples: Samples, air_format: AirFormat) -> tuple[Placement | None, Samples]:
    """The evidence for the window's frame, if there is one, and each antenna's DC offset.

    It serves to try formats, so a frame that passes for a burst by being too short is weighed as well.
    """
    centred, dc_offsets = centre(samples)
    cleaning, placement = clean_and_place(centred, air_format)
    if placement is None and cleaning.bursts:
        placement = place_in_window(cleaning.without_tones, None, air_format)
    return placement, dc_offsets + cleaning.dc_change


def find_cfos(samples: Samples, air_format: AirFormat) -> Reals:
    """Shape (users,): each clear preamble's CFO, sought up to ±8.5 subcarrier spacings. Else NaN."""
    return clean_window(samples, air_format).rough_cfo

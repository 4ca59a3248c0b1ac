"""Load the search's kernels ahead of their first use."""

import numpy as np

from ..air_format import SLOT_LENGTH, AirFormat
from .front_end import clean_window
from .glance import may_hold_burst
from .pilots import pilot_evidence
from .preambles import preamble_waveform
from .wifi import prefix_share


def rehearse_search() -> None:
    """Call each kernel once, on a tiny frame, so that processes forked afterwards have them all."""
    air_format = AirFormat(users=1, info_bits=208)
    payload = np.exp(1j * np.arange(air_format.frame_length - SLOT_LENGTH) ** 2).astype(np.complex64)
    clean_window(np.pad(np.r_[SLOT_LENGTH**0.5 * preamble_waveform(1), payload], 80), air_format)
    may_hold_burst(payload)
    prefix_share(payload)
    pilot_evidence([payload], air_format.users, [1.0])

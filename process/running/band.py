"""What the front end found in a window, as a row of a result file."""

import numpy as np

from ...datasets.results.layout import Status
from ...datasets.storage.tables import Rows
from ...waveform.arrays import Bools
from ...waveform.search.front_end import CleanedWindow


def note_band(band: CleanedWindow, rows: Rows, index: int, *, lost: bool) -> None:
    """`lost`: some receiver lost the frame, so the causes that take a search of their own are sought too."""
    sync = band.sync
    found = {
        "hit": band.hit,
        "preambles_hit": band.preambles_hit,
        "interferer": band.interferer,
        "bursts": len(band.bursts),
        "tones": len(band.tones),
        "burst_share": _burst_share(band) if band.bursts else 0.0,
        "found": sync is not None,
        "search_cfo": np.nan if sync is None else sync.cfo,
    }
    if lost or sync is None:
        found |= {"far_cfo": band.far_cfo, "delay": band.delays}
    for name, value in found.items():
        rows[name][index] = value


def _burst_share(band: CleanedWindow) -> float:
    """Of the frame, or of the window if none was found."""
    covered = np.zeros(band.samples.shape[-1], bool)
    for burst in band.bursts:
        covered[max(burst.first, 0) : burst.last] = True
    if band.sync is not None:
        covered = covered[max(band.sync.start, 0) : band.sync.start + band.air_format.frame_length]
    return np.count_nonzero(covered) / max(len(covered), 1)


def lost_frames(verdicts: Rows, transmitted: Bools) -> Bools:
    """For each frame, whether this receiver lost a user or, for all that is known, may have."""
    users = ((verdicts["bit_errors"] > 0) | (verdicts["codeword"] == 0)) & (transmitted != 0)
    return np.asarray(users.any(axis=1) | (verdicts["status"] != Status.DECODED))

"""Why user-frames failed, as far as the front end's findings and the measured levels can tell."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...datasets.results.layout import UNSCORED, Status
from ...datasets.storage.tables import Rows, row_count
from ...waveform.air_format import CODE_REPETITIONS, CYCLIC_PREFIX_LENGTH, AirFormat
from ...waveform.arrays import Bools
from ..running.groups import Group, LevelKind, take

CAUSES = ("fade", "traffic", "lost_preamble", "cfo", "delay", "not_found", "raised", "unexplained")

_GAP_DB = 1.1  # between Shannon's limit and the level at which the code fails half its frames, in plain noise
_FADE_MARGIN_DB = 3.0  # for notches, the other users, and the error in a level measured from one preamble
_DELAY_MARGIN = 4  # samples: a path so little outside the prefix does little harm


@dataclass(frozen=True, kw_only=True)
class CauseRow:
    """A receiver's failed user-frames at one point, each under the likeliest of its possible causes.

    Where the bits sent are unknown, a user-frame has failed if it reached no codeword.
    unexamined: frames that the front end did not see. Only a fade can be told in those.

    >>> from idmalab.process import compare_results, run_sweep
    >>> sweep = run_sweep("weak", [-1], receivers="full-csi", frames=4, info_bits=64, jobs=1)
    >>> (row,) = compare_results(sweep).causes()
    >>> row.failed > 0, row.traffic
    (True, 0)
    """

    receiver: str
    ebn0_db: float | None
    level: LevelKind
    users: int
    rho: float | None
    source: str
    modulation: str
    antennas: int
    origin: str
    told_truth: bool
    antennas_used: tuple[int, ...] | None
    without_hit: bool
    missing: int
    unexamined: int
    failed: int
    fade: int
    traffic: int
    lost_preamble: int
    cfo: int
    delay: int
    not_found: int
    raised: int
    unexplained: int


def explain_failures(group: Group, receiver: str) -> CauseRow:
    info, counted = (
        group.info(receiver),
        np.flatnonzero(group.counted[: row_count(group.receivers[receiver])]),
    )
    frames, rows = take(group.frames, counted), take(group.receivers[receiver], counted)
    errors, status = rows["bit_errors"], rows["status"][:, None]
    no_codeword = (rows["codeword"] == 0) | (status != Status.DECODED)
    open_cases = np.where(errors == UNSCORED, no_codeword & (frames["transmitted"] != 0), errors > 0)
    counts: dict[str, Any] = dict.fromkeys(CAUSES, 0) | {"failed": int(open_cases.sum())}

    combined_db = 10 * math.log10(len(info.antennas or range(group.point.antennas)))
    margin = frames["measured_ebn0_db"] + combined_db - weakest_decodable_db(group.air_format)
    # In a frame that was found, a user without a level has no energy that can be measured.
    margin[np.isnan(margin) & np.isfinite(margin).any(axis=1, keepdims=True)] = -np.inf
    blind = not info.told_truth
    preamble_hit = (frames["preambles_hit"] == 1) & blind
    # One user that cannot be cancelled takes the others with it, so these causes hold for the whole frame.
    for cause, applies in (
        ("raised", status == Status.FAILED),
        ("cfo", _any_user(beyond_cfo_range(frames)) & blind),
        ("delay", _any_user(beyond_prefix(frames))),
        ("lost_preamble", preamble_hit),
        ("fade", (margin < 0) & (frames["preambles_hit"] != 1)),
        ("lost_preamble", _any_user(preamble_hit)),
        ("traffic", frames["hit"][:, None] == 1),
        ("fade", margin < _FADE_MARGIN_DB),
        ("not_found", status == Status.NOT_FOUND),
        ("unexplained", np.True_),
    ):
        counts[cause] += int((open_cases & applies).sum())
        open_cases &= ~applies
    return CauseRow(
        receiver=receiver,
        **vars(group.point),
        origin=group.origin,
        told_truth=info.told_truth,
        antennas_used=info.antennas,
        without_hit=group.without_hit,
        missing=group.missing.get(receiver, 0),
        unexamined=int((frames["hit"] == UNSCORED).sum()),
        **counts,
    )


def weakest_decodable_db(air_format: AirFormat) -> float:
    """About the Eb/N0 that one user needs without fading. Spreading lowers it only to that of QPSK's rate."""
    bits_a_tone = max(air_format.chips_per_symbol / air_format.spread, 2) / CODE_REPETITIONS
    return 10 * math.log10((2**bits_a_tone - 1) / bits_a_tone) + _GAP_DB


def beyond_cfo_range(frames: Rows) -> Bools:
    """Shape (frames, users). A late preamble can mimic a far CFO, so users that far apart overrule it."""
    spread = np.fmax.reduce(frames["delay"], axis=-1) - np.fmin.reduce(frames["delay"], axis=-1)
    return np.asarray(np.isfinite(frames["far_cfo"]) & ~(spread > CYCLIC_PREFIX_LENGTH)[..., None])


def beyond_prefix(frames: Rows) -> Bools:
    """Shape (frames, users). Not where a far CFO may have misled the search about the frame's start."""
    outside = np.abs(frames["delay"] - CYCLIC_PREFIX_LENGTH / 2) > CYCLIC_PREFIX_LENGTH / 2 + _DELAY_MARGIN
    return np.asarray(outside & ~_any_user(beyond_cfo_range(frames)))


def _any_user(per_user: Bools) -> Bools:
    return np.asarray(per_user.any(axis=-1, keepdims=True))

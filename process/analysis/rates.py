"""One receiver's figures at one point."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...datasets.results.layout import UNSCORED, Status
from ...datasets.storage.tables import Rows, row_count
from ...waveform.arrays import Bools, Ints, Reals
from ..running.groups import Group, LevelKind, take
from .statistics import rate_interval

Metric = Literal["ber", "fer"]
LOST_FRAME_RATE = {"ber": 0.5, "fer": 1.0}


@dataclass(frozen=True, kw_only=True)
class RateRow:
    """A row of `idmalab compare`; docs/comparing.md defines each figure. None stands for "not known".

    Only `spoiled` and `spoiled_fer` are about spoiled frames. A user-frame is one user's part of one frame.

    >>> from idmalab.process import compare_results, run_sweep
    >>> sweep = run_sweep("clean", [30], receivers="full-csi", frames=10, info_bits=64, jobs=1)
    >>> (row,) = compare_results(sweep).rows
    >>> row.frame_errors, row.user_frames, round(row.fer_high, 2)
    (0, 30, 0.31)
    """

    receiver: str
    ebn0_db: float | None
    level: LevelKind
    users: int
    rho: float | None
    source: str
    frames: int
    scored_frames: int
    user_frames: int
    bit_errors: int | None
    ber: float | None
    ber_low: float | None
    ber_high: float | None
    frame_errors: int | None
    fer: float | None
    fer_low: float | None
    fer_high: float | None
    not_found: int
    raised: int
    spoiled: int
    spoiled_fer: float | None
    codewords: int | None
    codeword_rate: float | None
    wrong_codewords: int | None
    reported_absent: int | None
    wrongly_absent: int | None
    silent: int
    estimates: int
    cfo_mse: float | None
    channel_mse: float | None
    phase_mse: float | None
    iterations: float | None
    decode_ms: float | None
    search_ms: float | None


def summarise(group: Group, receiver: str) -> RateRow:
    every = group.receivers[receiver]
    frames = take(group.frames, slice(row_count(every)))
    clean = frames["flags"] == 0
    spoiled_errors = every["bit_errors"][~clean]
    frames, rows = take(frames, clean), take(every, clean)

    errors, sent = rows["bit_errors"], frames["transmitted"].astype(bool)
    scored = (errors != UNSCORED).sum(axis=1)
    known = bool(scored.any())
    ber, ber_low, ber_high = _rate(errors, "ber", group.info_bits)
    fer, fer_low, fer_high = _rate(errors, "fer", group.info_bits)
    codeword, absent = _where_it_said(rows, "codeword", 1), _where_it_said(rows, "present", 0)
    estimated = sent & ~np.isnan(rows["cfo_squared_error"])
    return RateRow(
        receiver=receiver,
        **{k: v for k, v in vars(group.point).items() if k not in ("modulation", "antennas")},
        frames=len(errors),
        scored_frames=int(np.count_nonzero(scored)),
        user_frames=int(scored.sum()),
        bit_errors=int(errors.clip(0).sum(dtype=np.int64)) if known else None,
        ber=ber,
        ber_low=ber_low,
        ber_high=ber_high,
        frame_errors=int((errors > 0).sum()) if known else None,
        fer=fer,
        fer_low=fer_low,
        fer_high=fer_high,
        not_found=int((rows["status"] == Status.NOT_FOUND).sum()),
        raised=int((rows["status"] == Status.FAILED).sum()),
        spoiled=len(spoiled_errors),
        spoiled_fer=_mean(spoiled_errors[spoiled_errors != UNSCORED] > 0),
        codewords=None if codeword is None else int(codeword.sum()),
        codeword_rate=None if codeword is None else _mean(codeword[sent]),
        wrong_codewords=int((codeword & ((errors > 0) | ~sent)).sum())
        if known and codeword is not None
        else None,
        reported_absent=None if absent is None else int((absent & _decoded(rows)).sum()),
        wrongly_absent=int((absent & _decoded(rows) & sent).sum()) if known and absent is not None else None,
        silent=int((~sent).sum()),
        estimates=int(estimated.sum()),
        cfo_mse=_mean(rows["cfo_squared_error"][estimated]),
        channel_mse=_mean(rows["channel_squared_error"][estimated]),
        phase_mse=_mean(rows["phase_squared_error"][estimated]),
        iterations=_mean(rows["iterations"][rows["iterations"] != UNSCORED]),
        decode_ms=_mean(1e3 * rows["seconds"]),
        search_ms=_mean(1e3 * frames["search_seconds"]),
    )


def error_tally(bit_errors: Ints, metric: Metric, info_bits: int) -> Reals:
    """Each frame's errors and its chances to make one: (frames, users) to (frames, 2)."""
    scored = (bit_errors != UNSCORED).sum(axis=1)
    if metric == "fer":
        return np.stack([(bit_errors > 0).sum(axis=1), scored], axis=1).astype(float)
    return np.stack([bit_errors.clip(0).sum(axis=1), scored * info_bits], axis=1).astype(float)


def _rate(
    bit_errors: Ints, metric: Metric, info_bits: int
) -> tuple[float | None, float | None, float | None]:
    """The rate and its 95% interval."""
    tally = error_tally(bit_errors, metric, info_bits)
    errors, chances = tally[tally[:, 1] > 0].T
    if not len(chances):
        return None, None, None
    low, high = rate_interval(
        errors / chances.mean(), LOST_FRAME_RATE[metric] * chances.max() / chances.mean()
    )
    return float(errors.sum() / chances.sum()), low, min(high, 1.0)


def _where_it_said(rows: Rows, column: str, value: int) -> Bools | None:
    """Where the receiver said `value`, or None if it never says."""
    return rows[column] == value if (rows[column] != UNSCORED).any() else None


def _decoded(rows: Rows) -> Bools:
    decoded: Bools = (rows["status"] == Status.DECODED)[:, None]
    return decoded


def _mean(values: Reals | Bools) -> float | None:
    mean = float(values.mean(dtype=np.float64)) if values.size else np.nan
    return mean if np.isfinite(mean) else None

"""One receiver's figures at one point."""

import math
from dataclasses import dataclass, replace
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
    """A row of `idmalab compare`; docs/files.md defines each figure. None stands for "not known".

    Only `spoiled` and `spoiled_fer` are about spoiled frames, and only `missing` and `*_with_missing` about
    those that the capture lacks. A user-frame is one user's part of one frame.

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
    bits: int = 0
    missing: int = 0
    ber_with_missing: float | None = None
    fer_with_missing: float | None = None
    goodput: float | None = None
    goodput_low: float | None = None
    goodput_high: float | None = None
    goodput_with_missing: float | None = None
    goodput_bps: float | None = None
    modulation: str = "bpsk"
    antennas: int = 1
    antennas_used: tuple[int, ...] | None = None
    told_truth: bool = False
    origin: str = ""
    renamed_from: str | None = None
    hit: int | None = None
    ber_without_hit: float | None = None
    fer_without_hit: float | None = None
    without_hit: bool = False
    front_end: bool = False

    @property
    def stored_name(self) -> str:
        return self.renamed_from or self.receiver

    @property
    def only_raised(self) -> bool:
        """Whether the receiver raised on every frame that it found, so that the rates measure nothing."""
        return self.raised > 0 and self.raised + self.not_found == self.frames


@dataclass(frozen=True, kw_only=True)
class UserRow(RateRow):
    """A `RateRow` for one user alone. measured_ebn0_db: the level of its mean energy.

    >>> from idmalab.process import compare_results, run_sweep
    >>> sweep = run_sweep("two", [30], users=[2], receivers="full-csi", frames=3, info_bits=64, jobs=1)
    >>> [(row.user, row.fer, row.goodput) for row in compare_results(sweep).users()]  # 64 bits in 960 samples
    [(0, 0.0, 0.066...), (1, 0.0, 0.066...)]
    """

    user: int
    measured_ebn0_db: float | None


def summarise_user(group: Group, receiver: str, user: int) -> UserRow:
    def own(rows: Rows) -> Rows:
        return {name: values[:, [user]] if values.ndim == 2 else values for name, values in rows.items()}

    alone = replace(group, frames=own(group.frames), receivers={receiver: own(group.receivers[receiver])})
    sent = alone.counted & (alone.frames["transmitted"][:, 0] != 0)
    level = float(mean_ebn0_db(alone.frames["measured_ebn0_db"][sent, 0])) if sent.any() else math.nan
    return UserRow(
        **vars(summarise(alone, receiver)),
        user=user,
        measured_ebn0_db=level if math.isfinite(level) else None,
    )


def summarise(group: Group, receiver: str) -> RateRow:
    every = group.receivers[receiver]
    frames = take(group.frames, slice(row_count(every)))
    spoiled_errors, hit = every["bit_errors"][frames["flags"] != 0], frames["hit"][frames["flags"] == 0]
    counted = group.counted[: row_count(every)]
    frames, rows = take(frames, counted), take(every, counted)
    examined = UNSCORED not in hit

    errors, sent = rows["bit_errors"], frames["transmitted"].astype(bool)
    scored = (errors != UNSCORED).sum(axis=1)
    known = bool(scored.any())
    ber, ber_low, ber_high = rate_with_limits(error_tally(errors, "ber", group.info_bits), "ber")
    fer, fer_low, fer_high = rate_with_limits(error_tally(errors, "fer", group.info_bits), "fer")
    user_frames, timed_frames = int(scored.sum()), int(np.count_nonzero(scored))
    missing = group.missing.get(receiver, 0)
    lost = missing * errors.shape[1]

    def goodput(rate: float | None, more_frames: int = 0) -> float | None:
        """Info bits in flawless user-frames, per sample of the frames' air time: bit/s/Hz."""
        samples = (timed_frames + more_frames) * group.air_format.frame_length
        return None if rate is None else (1 - rate) * user_frames * group.info_bits / samples

    def without_hit(metric: Metric) -> float | None:
        tally = error_tally(errors[frames["hit"] == 0], metric, group.info_bits).sum(axis=0)
        return float(tally[0] / tally[1]) if examined and tally[1] else None

    per_second = (goodput(fer) or 0) * group.sample_rate if known else math.nan
    info = group.info(receiver)
    codeword, absent = _where_it_said(rows, "codeword", 1), _where_it_said(rows, "present", 0)
    estimated = sent & ~np.isnan(rows["cfo_squared_error"])
    return RateRow(
        receiver=receiver,
        **vars(group.point),
        frames=len(errors),
        scored_frames=timed_frames,
        user_frames=user_frames,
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
        bits=user_frames * group.info_bits,
        missing=missing,
        ber_with_missing=with_lost(ber, user_frames, lost, "ber"),
        fer_with_missing=with_lost(fer, user_frames, lost, "fer"),
        goodput=goodput(fer),
        goodput_low=goodput(fer_high),
        goodput_high=goodput(fer_low),
        goodput_with_missing=goodput(fer, missing),
        goodput_bps=per_second if math.isfinite(per_second) else None,
        antennas_used=info.antennas,
        told_truth=info.told_truth,
        origin=group.origin,
        hit=int((hit == 1).sum()) if examined else None,
        ber_without_hit=without_hit("ber"),
        fer_without_hit=without_hit("fer"),
        without_hit=group.without_hit,
        front_end=info.front_end,
        renamed_from=None if info.name == receiver else info.name,
    )


def with_lost(rate: float | None, counted: float, lost: float, metric: Metric) -> float | None:
    """The rate if `lost` more had been scored beside the `counted` frames or user-frames, and all failed."""
    return ((rate or 0) * counted + LOST_FRAME_RATE[metric] * lost) / (counted + lost) if lost else rate


def mean_ebn0_db(levels_db: Reals) -> Reals:
    """The level of the mean energy along the last axis. What could not be measured adds 0."""
    with np.errstate(divide="ignore", over="ignore"):
        level: Reals = 10 * np.log10(np.nansum(10 ** (levels_db / 10), axis=-1) / levels_db.shape[-1])
    return level


def error_tally(bit_errors: Ints, metric: Metric, info_bits: int) -> Reals:
    """Each frame's errors and its chances to make one: (frames, users) to (frames, 2)."""
    scored = (bit_errors != UNSCORED).sum(axis=1)
    if metric == "fer":
        return np.stack([(bit_errors > 0).sum(axis=1), scored], axis=1).astype(float)
    return np.stack([bit_errors.clip(0).sum(axis=1), scored * info_bits], axis=1).astype(float)


def rate_with_limits(tally: Reals, metric: Metric) -> tuple[float | None, float | None, float | None]:
    """The rate and its 95% interval."""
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

"""`compare`: error rates, paired tests and gains from result files and sweeps."""

import logging
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...datasets.results.editing import split_renames
from ...datasets.results.layout import ReceiverInfo, current_name
from ...datasets.storage.outputs import PathLike
from ...datasets.summary import printable
from ...waveform.errors import DataError, SettingsError
from ...waveform.search.preambles import MAX_CFO
from ..running.groups import Group, Point, Source, take
from .causes import CauseRow, beyond_cfo_range, beyond_prefix, explain_failures
from .gathering import Points, at_levels, by_point, gathered_groups, leave_out_hit, over_all_levels
from .naming import choose_names, find_name, name_receivers
from .pairing import GainRow, PairRow, ResampledCurves, paired_counts
from .pooling import check_poolable, pooled
from .rates import Metric, RateRow, UserRow, summarise, summarise_user
from .sources import read_sources

_log = logging.getLogger(__name__)

_MISPLACED = 0.01  # up to this share of frames may seem late because the search misplaced weak ones


class Comparison:
    """What `compare_results` finds; it describes the arguments.

    rows: one for each point and receiver. receivers: by name, with their settings.
    paths, provenance: one for each file. spoiled: by source and flag, the frames set apart.
    raised: by receiver, how often it raised each message. warnings: what a reader of the rates must know.

    >>> from idmalab.process import run_sweep
    >>> sweep = run_sweep("two-levels", [-9, 30], receivers="full-csi", frames=4, info_bits=64, jobs=1)
    >>> [(row.receiver, row.ebn0_db, row.fer) for row in compare_results(sweep).rows]
    [('full-csi', -9.0, 1.0), ('full-csi', 30.0, 0.0)]
    """

    def __init__(
        self,
        sources: Sequence[Source],
        *,
        pool: bool = False,
        receivers: Sequence[str] = (),
        remove: Sequence[str] = (),
        rename: Mapping[str, str] | Sequence[str] = (),
        ebn0_db: Sequence[float] | None = None,
        without_hit: bool = False,
    ) -> None:
        self.paths = [source.path for source in sources]
        self.provenance = [source.provenance for source in sources]
        runs, conflicts = name_receivers(sources)
        if not isinstance(rename, Mapping):
            rename = split_renames(rename, runs)
        self._shown_as = choose_names(runs, receivers, remove, rename)
        every_group = gathered_groups(sources, runs, self._shown_as)
        groups = at_levels(every_group, ebn0_db)
        groups = leave_out_hit(groups) if without_hit else groups
        self.receivers: dict[str, ReceiverInfo] = {
            new: replace(runs[old][0].info, name=new) for old, new in self._shown_as.items()
        }

        names = sorted({group.point.source for group in groups})
        together = " + ".join(names) if len(names) < 4 else f"{names[0]} + {len(names) - 1} more"
        self._points = by_point((replace(g.point, source=together) if pool else g.point, g) for g in groups)
        self._is_pooled = (pool and len(names) > 1) or any(len(at) > 1 for at in self._points.values())
        self._curves: dict[tuple[object, ...], ResampledCurves] = {}
        in_use = list(dict.fromkeys(run.source for name in self._shown_as for run in runs[name]))
        self.warnings: list[str] = [
            *(check_poolable(in_use) if pool else ()),
            *(text for name, text in conflicts.items() if name in map(current_name, self._shown_as)),
            *dict.fromkeys(source.unfinished for source in sources if source.unfinished),
            *(_uneven_pool(groups, self.receivers) if pool else ()),
        ]
        self.rows: list[RateRow] = [summarise(group, name) for group, name in self._each(self._points)]
        self.spoiled = _spoiled_frames(groups)
        self.raised = _failure_messages(groups)
        self.warnings += [*self._raising_receivers(), *_missing_frames(every_group), *_out_of_range(groups)]

    def find_receiver(self, name: str, role: str = "receiver") -> str:
        """The key of `receivers` that `name` means: it may be the name before renaming, or lack settings."""
        renamed = None if name in self.receivers else self._shown_as.get(name)
        return renamed or find_name(name, self.receivers, role)

    def users(self) -> list[UserRow]:
        """As `rows`, for each user on its own."""
        return [
            summarise_user(group, name, user)
            for group, name in self._each(self._points)
            for user in range(group.point.users)
        ]

    def totals(self) -> list[RateRow]:
        """As `rows`, over all levels together: with the frames that have no level, and the missing ones."""
        # A sweep's levels reuse their channels, so together they are not independent frames.
        no_limits: dict[str, Any] = {
            f"{n}_{end}": None for n in ("ber", "fer", "goodput") for end in ("low", "high")
        }
        return [
            replace(summarise(group, name), **({} if "index" in group.frames else no_limits))
            for group, name in self._each(over_all_levels(self._points))
        ]

    def unhit(self) -> list[RateRow]:
        """As `rows`, without the frames that other traffic hit; wherever the front end has examined all."""
        rows = (summarise(replace(group, without_hit=True), name) for group, name in self._each(self._points))
        return [row for row in rows if row.hit is not None]

    def causes(self, *, by_level: bool = True) -> list[CauseRow]:
        """Why each receiver's user-frames failed: at each point, or over all levels together."""
        points = self._points if by_level else over_all_levels(self._points)
        return [explain_failures(group, name) for group, name in self._each(points)]

    def pairs(self, baseline: str | None = None) -> list[PairRow]:
        """The paired counts at each point: of every two receivers, or of each against `baseline`."""
        return [
            row
            for opponents in self._opponents(baseline)
            for point, groups in self._points.items()
            if (group := pooled(point, groups, *opponents)) and (row := paired_counts(group, *opponents))
        ]

    def gains(self, metric: Metric, target: float, baseline: str | None = None) -> list[GainRow]:
        """The gains in dB at one BER or FER: between every two receivers, or of each over `baseline`."""
        if metric not in ("ber", "fer") or not 0 < target < 1:
            raise SettingsError(f"A gain is taken at a ber or fer between 0 and 1, not at {metric} {target}.")
        every_two = self._opponents(baseline)
        series: dict[Point, list[Point]] = {}
        for point in self._points:
            if point.ebn0_db is not None:
                series.setdefault(replace(point, ebn0_db=None), []).append(point)
        return [
            row
            for points in series.values()
            for opponents in every_two
            if (row := self._resampled(points, metric, opponents).gain(*opponents, target))
        ]

    def _resampled(self, points: list[Point], metric: Metric, opponents: tuple[str, str]) -> ResampledCurves:
        """Captures differ from day to day, so a pooled gain rests on those that both receivers ran on."""
        key = (points[0], metric, self._is_pooled and frozenset(opponents))
        if key not in self._curves:
            groups = [
                pooled(at, self._points[at], *opponents) if self._is_pooled else self._points[at][0]
                for at in points
            ]
            self._curves[key] = ResampledCurves(list(filter(None, groups)), metric)
        return self._curves[key]

    def _each(self, points: Points) -> Iterator[tuple[Group, str]]:
        for point, groups in points.items():
            for name in self.receivers:
                if group := pooled(point, groups, name):
                    yield group, name

    def _opponents(self, baseline: str | None) -> list[tuple[str, str]]:
        if baseline is None:
            return [(later, earlier) for earlier, later in combinations(self.receivers, 2)]
        baseline = self.find_receiver(baseline, "baseline")
        return [(name, baseline) for name in self.receivers if name != baseline]

    def _raising_receivers(self) -> Iterator[str]:
        for name in self.receivers:
            own = [row for row in self.rows if row.receiver == name]
            if raised := sum(row.raised for row in own):
                causes = [
                    f" Most often: {text}" for text, _ in self.raised.get(name, Counter()).most_common(1)
                ]
                yield (
                    f"{name} raised an error on {raised} of {sum(row.frames for row in own)} frames, so its "
                    f"rates do not show how well it decodes.{''.join(causes)}"
                )


def compare_results(
    paths: PathLike | Sequence[PathLike],
    *,
    bin_db: float = 2.0,
    unpaired: bool = False,
    pool: bool = False,
    receivers: str | Sequence[str] = (),
    remove: str | Sequence[str] = (),
    rename: Mapping[str, str] | Sequence[str] = (),
    ebn0_db: Sequence[float] | None = None,
    without_hit: bool = False,
) -> Comparison:
    """Compare the receivers in result files or sweep folders. Warnings are also logged.

    bin_db: frames without a set level are grouped by measured Eb/N0, in bins this wide.
    unpaired: accept results of different captures. Each gets its own rows, and no pair or gain spans two.
    pool: join captures of one format into one row for each receiver and level, pairing frames within each.
    receivers: only these, in this order. remove: not these. ebn0_db: only these levels.
    rename: the names to show, as {old: new} or as texts OLD=NEW. The files are not changed.
    without_hit: leave out the frames that other traffic hit, for every receiver.
    """
    if not 0.01 <= bin_db < math.inf:
        raise SettingsError(f"--bin-db must be at least 0.01, not {bin_db}.")
    if pool and unpaired:
        raise SettingsError("--pool joins captures and --unpaired lists them apart. Pass only one of them.")
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not files:
        raise SettingsError("Name at least one result file or sweep to compare.")
    by_file = [read_sources(file, bin_db) for file in files]
    for first, other in combinations(by_file, 2):
        if not (unpaired or pool or {s.identity for s in first} & {s.identity for s in other}):
            raise DataError(
                f"{first[0].path} and {other[0].path} come from different captures, so their frames cannot "
                "be paired. Pass --pool to join them into one curve, or --unpaired to list them apart."
            )
    comparison = Comparison(
        [source for sources in by_file for source in sources],
        pool=pool,
        receivers=_listed(receivers),
        remove=_listed(remove),
        rename=rename if isinstance(rename, Mapping) else _listed(rename),
        ebn0_db=ebn0_db,
        without_hit=without_hit,
    )
    for warning in comparison.warnings:
        _log.warning("Warning: %s", printable(warning))
    return comparison


def _listed(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _uneven_pool(groups: Sequence[Group], receivers: Iterable[str]) -> Iterator[str]:
    for name in receivers:
        has_run = {group.point.source for group in groups if name in group.receivers}
        if lacking := sorted({group.point.source for group in groups} - has_run):
            yield (
                f"{name} has not run on {', '.join(lacking)}. Its rates, pairs and gains rest on the other "
                "captures alone."
            )


def _missing_frames(groups: Sequence[Group]) -> Iterator[str]:
    missing = Counter[str]()
    for group in groups:
        missing |= Counter({group.point.source: max(group.missing.values(), default=0)})
    for source, count in missing.items():
        yield (
            f"{source} lacks {count} of the frames that were sent. The plain rates leave them out and are "
            "too low; those marked 'with missing' count them as lost."
        )


def _out_of_range(groups: Sequence[Group]) -> Iterator[str]:
    for source in dict.fromkeys(group.point.source for group in groups):
        own = [take(group.frames, group.counted) for group in groups if group.point.source == source]
        if far := sum(int(beyond_cfo_range(frames).any(axis=1).sum()) for frames in own):
            size = np.nanmedian(np.abs(np.concatenate([frames["far_cfo"].ravel() for frames in own])))
            yield (
                f"In {far} of the frames of {source} a user's CFO, typically {size:.1f} spacings, is "
                f"beyond the ±{MAX_CFO} that any receiver here takes. Give the radios a common reference, "
                "or use a higher sample rate."
            )
        late = sum(int(beyond_prefix(frames).any(axis=1).sum()) for frames in own)
        if late > _MISPLACED * sum(len(frames["delay"]) for frames in own):
            yield (
                f"In {late} of the frames of {source} a user's delay is out of range: it arrives outside "
                "the cyclic prefix. Check the users' timing."
            )


def _spoiled_frames(groups: Sequence[Group]) -> dict[tuple[str, str], list[int]]:
    spoiled: dict[tuple[str, str], list[int]] = {}
    for group in groups:
        for row in np.flatnonzero(group.frames["flags"]):
            index = int(group.frames.get("index", group.frames["trigger"])[row])
            for flag in FrameFlag(int(group.frames["flags"][row])):
                spoiled.setdefault((group.point.source, str(flag.name).lower()), []).append(index)
    return {key: sorted(indices) for key, indices in spoiled.items()}


def _failure_messages(groups: Sequence[Group]) -> dict[str, Counter[str]]:
    messages: dict[str, Counter[str]] = {}
    for group in groups:
        for name, rows in group.receivers.items():
            for message in filter(None, rows.get("failure", ())):
                messages.setdefault(name, Counter())[message.decode(errors="replace")] += 1
    return messages

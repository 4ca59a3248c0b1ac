"""`compare`: error rates, paired tests and gains from result files and sweeps."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...datasets.results.layout import ReceiverInfo
from ...datasets.storage.outputs import PathLike
from ...datasets.storage.tables import row_count
from ...waveform.errors import DataError, SettingsError
from ..running.groups import Group, Point, Source
from ..running.sweep_folder import SweepFolder
from .pairing import GainRow, PairRow, ResampledCurves, paired_counts
from .rates import Metric, RateRow, summarise
from .sources import read_result_file


class Comparison:
    """What `compare_results` finds.

    rows: one for each point and receiver. receivers: by name, with their settings.
    paths, provenance: one for each file. spoiled: by source and flag, the frames set apart.
    raised: by receiver, how often it raised each message.

    >>> from idmalab.process import run_sweep
    >>> sweep = run_sweep("two-levels", [-9, 30], receivers="full-csi", frames=4, info_bits=64, jobs=1)
    >>> [(row.receiver, row.ebn0_db, row.fer) for row in compare_results(sweep).rows]
    [('full-csi', -9.0, 1.0), ('full-csi', 30.0, 0.0)]
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.receivers: dict[str, ReceiverInfo] = {}
        groups: dict[Point, Group] = {}
        for source, label in zip(sources, _source_names(sources), strict=True):
            names = {name: self._name(info) for name, info in source.receivers.items()}
            for group in source.groups:
                point = replace(group.point, source=label)
                renamed = {names[name]: rows for name, rows in group.receivers.items()}
                group = Group(point, group.info_bits, group.frames, renamed)
                groups[point] = _merged(groups[point], group, source.path) if point in groups else group
        self._groups = [groups[point] for point in sorted(groups, key=_table_order)]
        self.rows: list[RateRow] = [
            summarise(group, name)
            for group in self._groups
            for name in self.receivers
            if name in group.receivers
        ]
        self.paths = [source.path for source in sources]
        self.provenance = [source.provenance for source in sources]
        self.spoiled = _spoiled_frames(self._groups)
        self.raised = _failure_messages(self._groups)

    def _name(self, info: ReceiverInfo) -> str:
        """The receiver's own name, with a number if another file has other code or settings under it."""
        name, number = info.name, 0
        while self.receivers.setdefault(name, info) != info:
            number += 1
            name = f"{info.name}@{number}"
        return name

    def pairs(self, baseline: str | None = None) -> list[PairRow]:
        """The paired counts at each point: of every two receivers, or of each against `baseline`."""
        return [
            row
            for receiver, other in self._opponents(baseline)
            for group in self._groups
            if {receiver, other} <= group.receivers.keys() and (row := paired_counts(group, receiver, other))
        ]

    def gains(self, metric: Metric, target: float, baseline: str | None = None) -> list[GainRow]:
        """The gains in dB at one BER or FER: between every two receivers, or of each over `baseline`."""
        if metric not in ("ber", "fer") or not 0 < target < 1:
            raise SettingsError(f"A gain is taken at a ber or fer between 0 and 1, not at {metric} {target}.")
        opponents = self._opponents(baseline)
        series: dict[Point, list[Group]] = {}
        for group in self._groups:
            if group.point.ebn0_db is not None:
                series.setdefault(replace(group.point, ebn0_db=None), []).append(group)
        return [
            row
            for curves in (ResampledCurves(groups, metric) for groups in series.values() if len(groups) > 1)
            for receiver, other in opponents
            if (row := curves.gain(receiver, other, target))
        ]

    def _opponents(self, baseline: str | None) -> list[tuple[str, str]]:
        if baseline is None:
            return [(later, earlier) for earlier, later in combinations(self.receivers, 2)]
        if baseline not in self.receivers:
            raise SettingsError(
                f"There is no baseline {baseline!r}. Choose from {', '.join(self.receivers)}."
            )
        return [(name, baseline) for name in self.receivers if name != baseline]


def compare_results(
    paths: PathLike | Sequence[PathLike], *, bin_db: float = 2.0, unpaired: bool = False
) -> Comparison:
    """Compare the receivers in result files or sweep folders.

    bin_db: frames without a set level are grouped by measured Eb/N0, in bins this wide.
    unpaired: accept results of different captures. Each gets its own rows, and no pair or gain spans two.
    """
    if not 0.01 <= bin_db < math.inf:
        raise SettingsError(f"--bin-db must be at least 0.01, not {bin_db}.")
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not files:
        raise SettingsError("Name at least one result file or sweep to compare.")
    sources = [
        SweepFolder.open(file).as_source() if file.is_dir() else read_result_file(file, bin_db)
        for file in files
    ]
    strangers = [source for source in sources if source.identity != sources[0].identity]
    if strangers and not unpaired:
        raise DataError(
            f"{sources[0].path} and {strangers[0].path} come from different captures, so their frames cannot "
            "be paired. Process one capture with all the receivers, or pass --unpaired to list them apart."
        )
    return Comparison(sources)


def _source_names(sources: Sequence[Source]) -> list[str]:
    """A name for each source's frames, equal only for equal frames."""
    labels: dict[str, str] = {}
    for source in sources:
        name = source.groups[0].point.source
        labels.setdefault(
            source.identity, f"{name} {source.identity[:8]}" if name in labels.values() else name
        )
    return [labels[source.identity] for source in sources]


def _merged(first: Group, second: Group, path: Path) -> Group:
    """Of two runs on the same frames, each receiver's longer one."""
    common = min(row_count(first.frames), row_count(second.frames))
    for column in {"index", "flags"} & first.frames.keys():
        if not np.array_equal(first.frames[column][:common], second.frames[column][:common]):
            raise DataError(
                f"{path} sorts the capture's frames otherwise than the files before it: a frame was damaged, "
                "or measured differently, in one run. Process the capture once, with all the receivers."
            )
    receivers = dict(first.receivers)
    for name, rows in second.receivers.items():
        receivers[name] = max(receivers.get(name, rows), rows, key=row_count)
    return replace(first, frames=max(first.frames, second.frames, key=row_count), receivers=receivers)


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


def _table_order(point: Point) -> tuple[str, int, float, int, float]:
    kind = ("set", "measured", "none").index(point.level)
    return point.source, point.users, point.rho or 0.0, kind, point.ebn0_db or 0.0

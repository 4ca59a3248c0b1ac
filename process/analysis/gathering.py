"""From the groups of several files to those of one comparison, in the order of its tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...datasets.results.layout import UNSCORED, blank_band
from ...waveform.errors import DataError, SettingsError
from ..running.groups import Group, Point, Source
from .naming import Run, source_names
from .pooling import check_sorted_alike, merged

Points = dict[Point, list[Group]]  # several groups at a point are pooled captures, or ranges of one


def gathered_groups(
    sources: Sequence[Source], runs: dict[str, list[Run]], shown_as: dict[str, str]
) -> list[Group]:
    """Each capture's frames once, in order, with the receivers under the names to show."""
    labels = source_names(sources)
    renamed = []
    for source in sorted(sources, key=lambda source: str(source.path.resolve())):
        own = {name: run.info for name in shown_as for run in runs[name] if run.source is source}
        for group in source.groups:
            if done := {name: info for name, info in own.items() if info.name in group.receivers}:
                point = replace(group.point, source=labels[source.identity])
                receivers = {shown_as[name]: group.receivers[info.name] for name, info in done.items()}
                infos = {shown_as[name]: replace(info, name=name) for name, info in done.items()}
                frames = blank_band(group.air_format, len(group.indices)) | group.frames
                renamed.append(replace(group, point=point, frames=frames, receivers=receivers, infos=infos))
    check_sorted_alike(renamed)
    groups = [part for at in by_point((g.point, g) for g in renamed).values() for part in merged(at)]

    # Missing frames have no level. Most were too weak to find, so they count in the lowest row.
    for name, shown in shown_as.items():
        for identity, count in _missing_by_capture(runs[name]).items():
            place = next(
                n for n, g in enumerate(groups) if g.point.source == labels[identity] and shown in g.receivers
            )
            groups[place] = replace(groups[place], missing=groups[place].missing | {shown: count})
    return groups


def _missing_by_capture(runs: Sequence[Run]) -> Counter[str]:
    """A file that covers a range of a capture knows of those in its range. One within another adds none."""
    missing, seen = Counter[str](), set[tuple[str, int]]()
    covered = [
        (
            {(run.source.identity, index) for group in run.source.groups for index in group.indices.tolist()},
            run,
        )
        for run in runs
        if run.source.missing
    ]
    for frames, run in sorted(covered, key=lambda each: -len(each[0])):
        if not frames <= seen:
            missing[run.source.identity] += run.source.missing
        seen |= frames
    return missing


def at_levels(groups: list[Group], wanted: Sequence[float] | None) -> list[Group]:
    levels = sorted({group.point.ebn0_db for group in groups if group.point.ebn0_db is not None})
    kept = {level for level in levels if wanted is not None and np.isclose(level, wanted, atol=1e-6).any()}
    if not groups:
        raise DataError("These receivers have not done any frame yet. Choose others, or finish the run.")
    if wanted is not None and not kept:
        known = ", ".join(f"{level:g}" for level in levels) or "none"
        raise SettingsError(f"No frame lies at the levels that --ebn0 names. The levels are: {known}.")
    return [group for group in groups if wanted is None or group.point.ebn0_db in kept]


def leave_out_hit(groups: Sequence[Group]) -> list[Group]:
    for group in groups:
        if (group.frames["hit"][group.counted] == UNSCORED).any():
            raise DataError(
                f"The front end has not examined all of {group.point.source}, so nobody knows which frames "
                "were hit. Run a receiver on it with the front end on, or leave out --without-hit."
            )
    return [replace(group, without_hit=True) for group in groups]


def over_all_levels(points: Points) -> Points:
    return by_point((replace(at, ebn0_db=None, level="all"), group) for at in points for group in points[at])


def by_point(groups: Iterable[tuple[Point, Group]]) -> Points:
    points: Points = {}
    for point, group in groups:
        points.setdefault(point, []).append(group)
    return {point: points[point] for point in sorted(points, key=table_order)}


def table_order(point: Point) -> tuple[int, int, str, int, float, int, float]:
    modulation = ("bpsk", "qpsk", "16qam").index(point.modulation)
    kind = ("set", "measured", "none", "all").index(point.level)
    return modulation, point.antennas, point.source, point.users, point.rho or 0.0, kind, point.ebn0_db or 0.0

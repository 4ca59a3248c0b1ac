"""Joining groups: two runs on the same frames, and the frames of several captures."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import combinations, compress
from typing import Any

import numpy as np

from ...datasets.results.layout import band_columns
from ...datasets.storage.tables import Rows, row_count
from ...waveform.arrays import Ints
from ...waveform.errors import DataError
from ..running.groups import Group, Point, Source, take

_APART = "Pass --unpaired instead of --pool to list them apart."


def merged(runs: Sequence[Group]) -> list[Group]:
    """Several files' groups at one point of one capture, with each frame once.

    That is one group if each file began at the same frame. Otherwise there is one for each set of receivers
    that have done the same frames.
    """
    longest = max(runs, key=lambda run: len(run.indices))
    infos = {name: info for run in reversed(runs) for name, info in run.infos.items()}
    if all(np.array_equal(run.indices, longest.indices[: len(run.indices)]) for run in runs):
        receivers = {
            name: max((run.receivers[name] for run in runs if name in run.receivers), key=row_count)
            for name in infos
        }
        return [_with_findings(replace(longest, receivers=receivers, infos=infos), runs)]

    frames = _joined([run.frames for run in runs])
    verdicts = {
        name: _joined([run.receivers[name] | {"index": run.indices} for run in runs if name in run.receivers])
        for name in infos
    }

    def rows_of(table: Rows, wanted: Ints) -> Rows:
        return take(table, np.intersect1d(table["index"], wanted, return_indices=True)[1])

    indices = np.unique(frames["index"])
    has_done = np.stack([np.isin(indices, rows["index"]) for rows in verdicts.values()], axis=1)
    parts = []
    for who in np.unique(has_done[has_done.any(axis=1)], axis=0):
        own = indices[(has_done == who).all(axis=1)]
        receivers = {name: rows_of(verdicts[name], own) for name in compress(verdicts, who)}
        parts.append(replace(longest, frames=rows_of(frames, own), receivers=receivers, infos=infos))
    return [_with_findings(part, runs) for part in parts]


def _with_findings(group: Group, runs: Sequence[Group]) -> Group:
    """What the front end found in any file holds for every receiver."""
    band = {name: group.frames[name].copy() for name in band_columns(group.air_format)}
    for run in runs:
        _, here, there = np.intersect1d(group.indices, run.indices, return_indices=True)
        for name, values in band.items():
            values[here] = np.fmax(values[here], run.frames[name][there])  # over -1 and NaN, for "not seen"
    return replace(group, frames=group.frames | band)


def check_sorted_alike(groups: Sequence[Group]) -> None:
    """Every file of a capture must put a frame at the same point, and flag it alike."""
    places: dict[tuple[str, int], tuple[Point, int]] = {}
    for group in (group for group in groups if "index" in group.frames):
        for index, flags in zip(group.indices.tolist(), group.frames["flags"].tolist(), strict=True):
            if places.setdefault((group.point.source, index), (group.point, flags)) != (group.point, flags):
                raise DataError(
                    f"The result files of {group.point.source} disagree on frame {index}: it was damaged, or "
                    "measured differently, in one run. Process the capture once, with all the receivers."
                )


def _joined(tables: Sequence[Rows]) -> Rows:
    shared = [column for column in tables[0] if all(column in table for table in tables)]
    return {column: np.concatenate([table[column] for table in tables]) for column in shared}


def pooled(point: Point, groups: Sequence[Group], *receivers: str) -> Group | None:
    """One group of the frames that all these receivers have done, so that each frame stays paired."""
    parts = [group for group in groups if set(receivers) <= group.receivers.keys()]
    if not parts:
        return None
    done = [slice(min(row_count(part.receivers[name]) for name in receivers)) for part in parts]

    def joined(tables: list[Rows]) -> Rows:
        return _joined([take(table, rows) for table, rows in zip(tables, done, strict=True)])

    rates = {part.sample_rate for part in parts}
    return replace(
        parts[0],
        point=point,
        frames=joined([part.frames for part in parts]),
        receivers={name: joined([part.receivers[name] for part in parts]) for name in receivers},
        missing={name: sum(part.missing.get(name, 0) for part in parts) for name in receivers},
        origin="+".join(sorted({part.origin for part in parts})),
        sample_rate=rates.pop() if len(rates) == 1 else np.nan,
    )


def check_poolable(sources: Sequence[Source]) -> list[str]:
    """Refuse what would make a pooled rate meaningless or too sure of itself, and warn of the doubtful."""
    doubts: dict[str, str] = {}
    for first, second in combinations(sorted(sources, key=lambda source: str(source.path)), 2):
        if first.identity == second.identity:
            continue
        if first.path == second.path:
            raise DataError(
                f"{first.path} holds scores from two versions of the simulator, which cannot be pooled. "
                "Choose those of one with -r, or leave out --pool."
            )
        both = f"{first.path} and {second.path}"
        if unlike := "; ".join(dict.fromkeys(_format_differences(first, second))):
            raise DataError(f"{both} cannot be pooled, as their formats differ: {unlike}. {_APART}")
        origins = {first.groups[0].origin, second.groups[0].origin}
        if "hardware" in origins and origins & {"simulation", "virtual"}:
            raise DataError(f"{both} cannot be pooled, as only one of them comes from radios. {_APART}")
        if _share_frames(first, second):
            raise DataError(
                f"{both} hold some of the same frames, which --pool would count twice. Leave one out, or, "
                "for simulated or virtual frames, make each with a seed of its own."
            )
        ours, theirs = _conditions(first), _conditions(second)
        for name in ours.keys() & theirs.keys():
            if ours[name] != theirs[name]:
                doubts.setdefault(name, f"{both} are pooled although they differ in their {name}.")
    return sorted(doubts.values())


def _format_differences(first: Source, second: Source) -> Iterator[str]:
    """A sweep may hold several numbers of users, and those that both have are compared."""

    def formats(source: Source) -> dict[int, dict[str, Any]]:
        return {g.point.users: {**asdict(g.air_format), "antennas": g.point.antennas} for g in source.groups}

    ours, theirs = formats(first), formats(second)
    shared = [(ours[users], theirs[users]) for users in sorted(ours.keys() & theirs.keys())]
    for one, other in shared or [(ours[min(ours)], theirs[min(theirs)])]:
        for name in one:
            if one[name] != other[name]:
                label = "format seed" if name == "seed" else name.replace("_", " ")
                yield f"{label} {one[name]} and {other[name]}"


def _made_with(source: Source) -> dict[str, Any]:
    facts: dict[str, Any] = source.provenance.get("capture_provenance", source.provenance)
    return facts


def _share_frames(first: Source, second: Source) -> bool:
    """As when one is a part or a copy of the other, or both were simulated with one seed."""
    seeds = [
        _made_with(s).get("seed") if s.groups[0].origin == "simulation" else None for s in (first, second)
    ]
    same_seed = seeds[0] is not None and seeds[0] == seeds[1]

    def marks(source: Source) -> Iterator[tuple[object, ...]]:
        for group in source.groups:
            frames, at = group.frames, group.point
            for trigger, levels in zip(frames["trigger"], frames["measured_ebn0_db"], strict=True):
                if same_seed or np.isfinite(levels).any():
                    yield at.ebn0_db, at.users, at.rho, trigger, same_seed or levels.tobytes()

    return not set(marks(first)).isdisjoint(marks(second))


def _conditions(source: Source) -> dict[str, object]:
    channel = _made_with(source).get("channel")
    known = {
        "origin": source.groups[0].origin,
        "sample rate": source.provenance.get("sample_rate"),
        "centre frequency": source.provenance.get("centre_frequency"),
    }
    if isinstance(channel, dict):
        known |= {f"channel's {name}": value for name, value in channel.items()}
    return {name: value for name, value in known.items() if value is not None and value == value}

"""What a comparison calls its sources and its receivers. No name depends on the order of the files."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ...datasets.results.layout import ReceiverInfo, current_name
from ...datasets.storage.table_writer import to_json
from ...datasets.storage.tables import row_count
from ...waveform.errors import SettingsError
from ..running.groups import Group, Point, Source, take

_VERDICTS = ("status", "bit_errors", "codeword", "present")
_ESTIMATES = ("cfo_squared_error", "channel_squared_error", "phase_squared_error")


def source_names(sources: Sequence[Source]) -> dict[str, str]:
    """By identity: the capture's or sweep's name, after as many of its folders as tell it from the others."""
    places: dict[str, list[str]] = {}
    for source in sources:
        folders = re.split(r"[/\\]", str(source.provenance.get("capture") or source.path.resolve()))[:-1]
        place = [source.groups[0].point.source, *reversed(folders)]
        places[source.identity] = min(place, places.get(source.identity, place))
    names = {}
    for identity, place in places.items():
        others = [other for key, other in places.items() if key != identity]
        depth = next(n for n in count(1) if all(other[:n] != place[:n] or other == place for other in others))
        names[identity] = "/".join(reversed(place[:depth])) + f" {identity[:8]}" * (place in others)
    return names


@dataclass(frozen=True, eq=False)
class Run:
    """One receiver in one source."""

    source: Source
    info: ReceiverInfo

    def groups(self) -> dict[Point, Group]:
        """By point, whatever the source is called."""
        own = (group for group in self.source.groups if self.info.name in group.receivers)
        return {replace(group.point, source=""): group for group in own}


def name_receivers(sources: Sequence[Source]) -> tuple[dict[str, list[Run]], dict[str, str]]:
    """The runs that are one and the same receiver, by name; and a warning for each name that is in dispute.

    As within a file, the newest keeps a name that several claim, and the others get a number.
    """
    runs = [Run(source, info) for source in sources for info in source.receivers.values()]
    stored = {run.info.name for run in runs}
    named: dict[str, list[Run]] = {}
    for run in sorted(runs, key=_precedence, reverse=True):
        own = run.info.name
        alike = (name for name, known in named.items() if not any(_difference(run, other) for other in known))
        numbered = (name for n in count(1) if (name := f"{current_name(own)}@{n}") not in {*stored, *named})
        name = next(alike, None) or (next(numbered) if own in named else own)
        named.setdefault(name, []).append(run)

    named = {run.info.name: named[run.info.name] for run in runs if run.info.name in named} | named
    changed = {
        current_name(name) for name, known in named.items() if any(run.info.name != name for run in known)
    }
    return named, {name: _explanation(name, named) for name in sorted(changed)}


def _precedence(run: Run) -> tuple[bool, str, str, str, str]:
    """Those that a file has numbered already come first, so that they keep their numbers."""
    info, source = run.info, run.source
    made = source.provenance.get("made_utc", "")
    return current_name(info.name) != info.name, made, info.version, str(source.path.resolve()), info.name


def _difference(first: Run, second: Run) -> str:
    """Why two runs are not of one receiver; empty if they are."""
    if current_name(first.info.name) != current_name(second.info.name):
        return "another name"
    if first.info.front_end != second.info.front_end:
        return "the front end on in one and off in the other"
    if first.info.version != second.info.version:
        return "other code"
    if to_json(sorted(first.info.settings.items())) != to_json(sorted(second.info.settings.items())):
        return "other settings"
    if first.source is second.source:
        return "another run"
    # The first release gave all its built-in receivers one version, whatever their code.
    if first.source.identity == second.source.identity and not all(_agreements(first, second)):
        return "other results on the same frames"
    return ""


def _agreements(first: Run, second: Run) -> Iterator[bool]:
    ours, theirs = first.groups(), second.groups()
    for point in ours.keys() & theirs.keys():
        one, other = ours[point].receivers[first.info.name], theirs[point].receivers[second.info.name]
        done = ours[point].indices[: row_count(one)], theirs[point].indices[: row_count(other)]
        _, here, there = np.intersect1d(*done, return_indices=True)
        one, other = take(one, here), take(other, there)
        yield from (np.array_equal(one[name], other[name]) for name in _VERDICTS)
        yield from (np.allclose(one[name], other[name], rtol=0.01, equal_nan=True) for name in _ESTIMATES)


def _explanation(name: str, named: Mapping[str, list[Run]]) -> str:
    kin = {known: runs for known, runs in sorted(named.items()) if current_name(known) == name}
    first = next(iter(kin.values()))
    parts = []
    for known, runs in kin.items():
        reasons = (_difference(run, other) for run in runs for other in first if runs is not first)
        reason = next(filter(None, reasons), "")
        files = ", ".join(sorted({str(run.source.path) for run in runs}))
        parts.append(f"{known} is from {files}" + f" ({reason})" * bool(reason))
    if len(parts) == 1:
        return f"{parts[0]}, which store it under different names."
    return f"The files disagree on what {name} is, so its results are kept apart: {'; '.join(parts)}."


def find_name(text: str, names: Collection[str], role: str = "receiver") -> str:
    """The name that `text` means. Settings may be left off if only one receiver fits."""
    spelling = text.lower().replace("_", "-")
    for matches in (
        [name for name in names if name == text],
        [name for name in names if name.lower() in (text.lower(), spelling)],
        [name for name in names if name.lower().startswith((f"{text.lower()}:", f"{spelling}:"))],
    ):
        if len(matches) == 1:
            return matches[0]
    raise SettingsError(f"There is no {role} {text!r}. Choose from {', '.join(names)}.")


def choose_names(
    names: Collection[str], chosen: Sequence[str], removed: Sequence[str], rename: Mapping[str, str]
) -> dict[str, str]:
    """The receivers to keep, in order, each with the name to show. Either name chooses or removes one."""
    shown = {name: name for name in names} | {find_name(old, names): new for old, new in rename.items()}
    by_new_name = {new: old for old, new in shown.items() if new not in names}

    def find(text: str) -> str:
        return by_new_name.get(text) or find_name(text, names)

    unwanted = set(map(find, removed))
    kept = {name: shown[name] for name in map(find, chosen or list(names)) if name not in unwanted}
    if not kept:
        raise SettingsError(f"No receiver is left. Keep at least one of {', '.join(names)}.")
    for new in kept.values():
        if not new.strip():
            raise SettingsError("A receiver's new name cannot be empty. Write it like joint=Proposed.")
        if len(sharing := [old for old in kept if kept[old] == new]) > 1:
            raise SettingsError(
                f"{' and '.join(sharing)} would both be called {new}. Give each a name of its own."
            )
    return kept

"""What a file already holds, and whether a run may add to it."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...datasets.captures.reader import open_capture
from ...datasets.captures.records import FrameFlag
from ...datasets.captures.writer import CaptureWriter
from ...waveform.errors import DataError, SettingsError
from ..bench.settings import Bench
from ..triggers.payloads import Payloads

_MAY_CHANGE = ("wait", "delay", "period", "lead", "settle", "virtual.fault")


@dataclass
class Tally:
    frames: int = 0
    spoiled: int = 0
    by_level: Counter[float] = field(default_factory=Counter)
    flags: Counter[FrameFlag] = field(default_factory=Counter)

    def add(self, ebn0_db: float, flags: FrameFlag) -> None:
        self.frames += 1
        self.spoiled += bool(flags)
        self.flags.update(list(flags))
        if not math.isnan(ebn0_db):  # every NaN would be a key of its own
            self.by_level[ebn0_db] += 1


def plan_of(bench: Bench) -> dict[str, Any]:
    """The bench as it is stored in the file."""
    return bench.model_dump(mode="json")


def tally_of(path: Path, bench: Bench, payloads: Payloads) -> Tally:
    """Count the frames of a capture that was begun with this bench and these payloads."""
    with open_capture(path) as capture:
        plan = capture.header.provenance.get("bench")
        if not isinstance(plan, dict):
            raise DataError(f"{path} was not made by `idmalab capture`, so it cannot be resumed.")
        with suppress(ValueError):  # keys that are newer than the file take their defaults
            plan = plan_of(Bench.model_validate(plan))
        for key, old, new in _differences(plan, plan_of(bench)):
            if not key.startswith(_MAY_CHANGE):
                raise SettingsError(
                    f"{path} was begun with {key} = {old}, not {new}. Resume with the same bench file and "
                    "options, or record to a new file."
                )
        begun = capture.header.provenance.get("payload") or {}
        if begun.get("sha256") != (payloads.description or {}).get("sha256"):
            bits = f"the bits that {begun['name']} held then" if begun else "the test payloads"
            remedy = "Give that file with --payload" if begun else "Leave --payload out"
            raise SettingsError(f"{path} was begun with {bits}. {remedy}, or record to a new file.")
        tally = Tally()
        for ebn0_db, flags in zip(capture.column("ebn0_db"), capture.column("flags"), strict=True):
            tally.add(float(ebn0_db), FrameFlag(int(flags)))
    return tally


def check_same_radios(writer: CaptureWriter, radios: dict[str, dict[str, Any]]) -> None:
    """The file names its radios once, so that must stay true of every frame."""
    for key, old, new in _differences(writer.header.provenance.get("radios"), radios):
        if key.endswith("serial"):
            raise SettingsError(
                f"{writer.path} was begun with {key} = {old}, not {new}. Use the same radios, or record to a "
                "new file."
            )


def _differences(old: Any, new: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in new:
            yield from _differences(old.get(key), new[key], f"{path}.{key}" if path else key)
    elif path == "user" and isinstance(old, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, path=f"user[{index}]")
    elif old != new:
        yield path, old, new

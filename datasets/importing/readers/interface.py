"""What a reader is given, and which reader gets a file."""

import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from ....waveform.errors import DataError, SettingsError
from .sample_types import TypeGuess, type_name
from .sources import Recording, Source, Workspace, file_size, side_by_side

IF_HEADERLESS = "If it holds nothing but samples, pass --dtype with their type."
_HEAD_BYTES = 1 << 14


@dataclass(frozen=True)
class Request:
    """An open file, and the options that say how to read it. `declared` is the type that --dtype names."""

    path: Path
    file: IO[bytes]
    workspace: Workspace
    frame_length: int
    declared: np.dtype[Any] | None = None
    variable: str | None = None
    channel: int | None = None
    antennas: int | None = None
    rate: float = math.nan
    check_sum: bool = True

    @cached_property
    def head(self) -> bytes:
        return self.bytes_at(0, _HEAD_BYTES)

    @cached_property
    def size(self) -> int:
        return file_size(self.file)

    def bytes_at(self, offset: int, count: int) -> bytes:
        self.file.seek(min(offset, self.size))
        return self.file.read(count)

    def leave_out(self, count: int, where: str) -> None:
        """Account for bytes that are neither samples nor a known header."""
        if count > 0:
            self.workspace.warn(f"{self.path} has {count:,} bytes {where} that are not read.")

    def component(self, stated: np.dtype[Any]) -> np.dtype[Any]:
        """The type that a header states, unless --dtype overrules it."""
        if self.declared is None or self.declared == stated:
            return stated
        self.workspace.warn(
            f"{self.path} says that it holds {type_name(stated)}; --dtype {type_name(self.declared)} is used "
            "instead."
        )
        return self.declared

    def check_values(self, source: Source) -> None:
        if better := TypeGuess(source).contradiction():
            self.workspace.warn(
                f"The values in {self.path} look like {better}, not {type_name(source.component)}. "
                f"Try --dtype {better}."
            )

    def with_right_sign(self, reread: Callable[[np.dtype[Any]], Source], component: np.dtype[Any]) -> Source:
        """Bytes are often written with one sign and labelled with the other."""
        source = reread(component)
        if self.declared is not None or (other := TypeGuess(source).other_sign()) is None:
            return source
        self.workspace.warn(
            f"The bytes in {self.path} are {'signed' if other.kind == 'i' else 'unsigned'}, against its "
            f"header, and are read as {type_name(other)}. --dtype {type_name(component)} overrules that."
        )
        return reread(other)

    def one_or_all(self, parts: Mapping[str, Callable[[], Recording]]) -> Recording:
        """Of several recordings in one file, the one that --channel names, or all of them as antennas."""
        loads, count = list(parts.values()), len(parts)
        if count == 1:
            return loads[0]()
        if self.channel is not None and 0 <= self.channel < count:
            recording = loads[self.channel]()
            return replace(recording, details={**recording.details, "part": list(parts)[self.channel]})
        pick = f"Pass --channel with 0 to {count - 1} for one"
        if self.antennas != count or self.channel is not None:
            raise SettingsError(
                f"{self.path} holds {count} recordings: {', '.join(list(parts)[:20])}. {pick}, or --antennas "
                f"{count} if they are antennas."
            )
        recordings = [load() for load in loads]
        marks = [repr((each.source.component, each.sample_rate, each.segments[1:])) for each in recordings]
        if len(set(marks)) > 1:
            raise DataError(f"The recordings in {self.path} differ in type, rate or gaps. {pick}.")
        source = side_by_side([each.source for each in recordings])
        if any(len(each.source) > len(source) for each in recordings):
            self.workspace.warn(
                f"The recordings in {self.path} are cut to the shortest: {len(source):,} samples."
            )
        return replace(recordings[0], source=source, reread=None)


@dataclass(frozen=True)
class FileType:
    """A reader gets the files that it `recognises`, and those with its `endings` that no other does.

    precedence: the highest of several that recognise a file gets it.
    """

    read: Callable[[Request], Recording]
    endings: tuple[str, ...]
    recognises: Callable[[Request], bool]
    has_variables: bool = False
    precedence: int = 0


@cache
def _file_types() -> list[FileType]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    types = [import_module(f".{name}", __package__).FILE_TYPE for name in names if name.endswith("_files")]
    return sorted(types, key=lambda each: -each.precedence)


def read_recording(request: Request) -> Recording:
    """A file's first bytes count before its name. What nobody claims is taken for bare samples."""
    types = _file_types()
    chosen = next(each for each in types if each.recognises(request))
    named = next((each for each in types if request.path.name.lower().endswith(each.endings)), None)
    if named and chosen is types[-1] and not request.path.is_dir():
        if request.declared is None:
            chosen = named
        else:
            request.workspace.warn(f"{request.path} is not what its name says, and is read as bare samples.")
    if request.variable is not None and not chosen.has_variables:
        raise SettingsError(
            f"--variable picks an array of a .mat, .npz, HDF5 or text file, and {request.path} is none. "
            "Leave it out."
        )
    return chosen.read(request)

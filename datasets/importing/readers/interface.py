"""What a reader is given, and which reader gets a file."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from .sources import Recording, Workspace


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
    check_sum: bool = True


@dataclass(frozen=True)
class FileType:
    read: Callable[[Request], Recording]
    endings: tuple[str, ...]
    options: tuple[str, ...] = ()  # of `variable` and `channel`


def file_type_of(request: Request) -> FileType | None:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    types = [import_module(f".{name}", __package__).FILE_TYPE for name in names if name.endswith("_files")]
    return next((each for each in types if request.path.name.lower().endswith(each.endings)), None)

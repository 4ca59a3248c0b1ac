"""Bare I, Q pairs: what a file is taken for when no other reader claims it."""

from typing import Any

import numpy as np

from ....waveform.errors import DataError, SettingsError
from .interface import FileType, Request
from .sample_types import TypeGuess, component_type
from .sources import Recording, Source, interleaved, whole_samples
from .stated import in_name


def read_headerless(request: Request, problem: str | None = None) -> Recording:
    """`problem` says why a file that ought to tell its sample type does not."""
    path = request.path
    if path.is_dir():
        raise DataError(f"{path} is not an ordinary file, nor a Digital RF folder. Name one recording.")

    def reread(component: np.dtype[Any]) -> Source:
        return interleaved(request.file, 0, request.size // (2 * component.itemsize), component)

    component = request.declared
    if component is None and not problem:
        component = component_type(in_name(path.name).sample_type or path.suffix[1:])
    if component is None:
        problem = problem or f"The name {path.name} does not tell the sample type."
        raise SettingsError(f"{problem} {type_advice(reread(np.dtype('u1')))}")
    if problem:
        request.workspace.warn(f"{problem} Its samples are read as --dtype says.")
    whole_samples(request.size, 2 * component.itemsize, path, request.workspace)
    request.check_values(reread(component))
    return Recording(reread(component), reread=reread)


def type_advice(source: Source) -> str:
    likely = TypeGuess(source).ranking()
    return f"The values look like {likely[0]}: pass --dtype {likely[0]}." if likely else "Pass --dtype."


FILE_TYPE = FileType(read_headerless, (), lambda request: True, precedence=-100)

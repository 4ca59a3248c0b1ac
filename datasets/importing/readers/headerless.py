"""Bare I, Q pairs: what a file is taken for when no reader claims it."""

from typing import Any

import numpy as np

from ....waveform.errors import SettingsError
from .interface import Request
from .sample_types import TypeGuess, component_type, type_name
from .sources import Recording, Source, file_size, interleaved, whole_samples


def read_headerless(request: Request) -> Recording:
    path, file, declared, workspace = request.path, request.file, request.declared, request.workspace
    size = file_size(file)

    def reread(component: np.dtype[Any]) -> Source:
        return interleaved(file, 0, size // (2 * component.itemsize), component)

    component = declared if declared is not None else component_type(path.suffix[1:])
    if component is None:
        likely = TypeGuess(reread(np.dtype("u1"))).ranking()
        raise SettingsError(
            f"The name {path.name} does not tell the sample type. "
            + (f"The values look like {likely[0]}: pass --dtype {likely[0]}." if likely else "Pass --dtype.")
        )
    whole_samples(size, 2 * component.itemsize, path, workspace)
    if better := TypeGuess(reread(component)).contradiction():
        workspace.warn(
            f"The values in {path} do not look like {type_name(component)} but like {better}. "
            f"Try --dtype {better}."
        )
    return Recording(reread(component), reread=reread)

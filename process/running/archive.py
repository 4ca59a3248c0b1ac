"""Processing many captures, where one bad file must not stop the rest."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...datasets.captures.selection import FrameChoice
from ...datasets.storage.folders import HDF5_SUFFIXES, hdf5_files
from ...datasets.storage.outputs import PathLike
from ...datasets.storage.table_reader import RESULTS, file_kind
from ...waveform.errors import DataError, IdmalabError, SettingsError
from ..registry.lookup import ReceiverChoices
from .runner import Job
from .workers import Workers

RESULT_ENDING = ".results.h5"


@dataclass(frozen=True)
class ArchiveReport:
    """By capture: the result file that was written or was already complete, or why there is none.

    >>> process_archive("absent.h5").failed[Path("absent.h5")]
    'absent.h5 does not exist. Check the name and the folder.'
    """

    processed: dict[Path, Path] = field(default_factory=dict)
    skipped: dict[Path, Path] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)


def process_archive(
    sources: PathLike | Iterable[PathLike],
    output_folder: PathLike | None = None,
    receivers: ReceiverChoices = None,
    *,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[Path, int, int], None] | None = None,
    redo: str | Sequence[str] = (),
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
    front_end: bool = True,
) -> ArchiveReport:
    """`process_capture` for files and folders. NAME.h5 gives NAME.results.h5.

    Results lie beside their captures, or in `output_folder`, which repeats the captures' subfolders.
    `progress` is called with the capture, its frames done and their total.
    """
    paths = [Path(sources)] if isinstance(sources, str | os.PathLike) else [Path(path) for path in sources]
    outputs = _plan_outputs(paths, None if output_folder is None else Path(output_folder))
    job = Job(
        receivers, settings, force, redo, frames, ebn0_db, front_end
    )  # a misspelling is not each file's fault
    report = ArchiveReport()
    with Workers(jobs, scheduler) as workers:
        for capture, output in outputs.items():
            try:
                if output in outputs:
                    raise DataError(
                        f"Its output, {output}, is itself among the inputs. Rename or remove that."
                    )
                shown = partial(progress, capture) if progress else None
                worked = job.run(workers, capture, output, shown)
            except (IdmalabError, OSError, MemoryError) as error:
                report.failed[capture] = str(error) or "There is not enough memory for it."
            else:
                (report.processed if worked else report.skipped)[capture] = output
    return report


def default_output(capture: Path, folder: Path | None = None) -> Path:
    return (folder or capture.parent) / (capture.stem + RESULT_ENDING)


def _plan_outputs(sources: list[Path], output_folder: Path | None) -> dict[Path, Path]:
    if (
        output_folder
        and not output_folder.is_dir()
        and (output_folder.exists() or output_folder.suffix.lower() in HDF5_SUFFIXES)
    ):
        raise SettingsError(f"Each capture gets a result file, so -o must be a folder, not {output_folder}.")
    found = [path for source in sources for path in (hdf5_files(source) if source.is_dir() else [source])]
    unique = {os.path.abspath(path): path for path in found if not _is_result(path)}  # noqa: PTH100
    if not unique:
        raise DataError(
            f"There is no capture (.h5) in {', '.join(map(str, sources))}. Other recordings go through "
            "`idmalab import` first."
        )
    roots = [source if source.is_dir() else source.parent for source in sources]
    root = os.path.commonpath([os.path.abspath(path) for path in roots])  # noqa: PTH100
    outputs = {
        path: default_output(path, output_folder and output_folder / Path(absolute).parent.relative_to(root))
        for absolute, path in unique.items()
    }
    uses = Counter(str(output).lower() for output in outputs.values())
    return {
        path: output if uses[str(output).lower()] == 1 else output.with_name(path.name + RESULT_ENDING)
        for path, output in outputs.items()
    }


def _is_result(path: Path) -> bool:
    with suppress(DataError):
        return file_kind(path) == RESULTS
    return path.name.endswith(RESULT_ENDING) and path.exists()  # damaged: its capture's turn will say so

"""`process` and `edit`."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ..waveform.errors import DataError, SettingsError
from ..waveform.ranges import number_list
from .files import FrameRange, LevelRange
from .options import Json

app = typer.Typer()

_RECEIVERS, _WORKERS, _LIVE = "Receivers", "Workers", "Live"


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Keep the garbage collector off what is made here: searching numba's modules slows start and exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@app.command()
def process(
    captures: Annotated[list[Path], typer.Argument(help="Captures, or folders of them.", readable=False)],
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="The result file; for several captures, a folder.",
            show_default="NAME.results.h5 beside each capture",
        ),
    ] = None,
    receivers: Annotated[
        list[str] | None,
        typer.Option(
            "--receiver",
            "-r",
            metavar="NAME",
            help="full-csi, one-shot, sage-min-sum, sage-ecm, joint, or my_module:MyReceiver; with settings, "
            "sage-ecm:K=4,Z=5 or joint:antennas=0+1. Repeat it for several.",
            show_default="all that the capture allows",
            rich_help_panel=_RECEIVERS,
        ),
    ] = None,
    k: Annotated[
        int | None,
        typer.Option(
            "-K", "--K", help="The paper's K, for each receiver that has it.", rich_help_panel=_RECEIVERS
        ),
    ] = None,
    z: Annotated[
        int | None,
        typer.Option(
            "-Z", "--Z", help="The paper's Z, for each receiver that has it.", rich_help_panel=_RECEIVERS
        ),
    ] = None,
    early_stop: Annotated[
        bool, typer.Option(help="Stop iterating at a codeword.", rich_help_panel=_RECEIVERS)
    ] = True,
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", help="Processes.", show_default="one a core", rich_help_panel=_WORKERS),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.", rich_help_panel=_WORKERS),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Discard existing results and start afresh.")
    ] = False,
    redo: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run this receiver again, and keep the others' results. Repeat it for several.",
            rich_help_panel=_RECEIVERS,
        ),
    ] = None,
    frames: FrameRange = None,
    ebn0: LevelRange = None,
    front_end: Annotated[
        bool,
        typer.Option(
            help="Remove tones and carrier leak, and turn bursts down, before the search and the receivers.",
            rich_help_panel=_RECEIVERS,
        ),
    ] = True,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow",
            help="Decode one capture while it is recorded, at idle priority, and show running error rates.",
            rich_help_panel=_LIVE,
        ),
    ] = False,
    wait: Annotated[
        float, typer.Option(help="Seconds that --follow waits for a capture to begin.", rich_help_panel=_LIVE)
    ] = 600.0,
    as_json: Json = False,
) -> None:
    """Run receivers on captures. Run it again to resume, or to add a receiver."""
    single = len(captures) == 1 and not captures[0].is_dir()
    if follow:
        if not single:
            raise SettingsError("--follow takes one file, the one that `idmalab capture -o` names.")
        from ..process.running.priority import lower_priority

        lower_priority()  # before the imports, which take a second
    with _lasting_objects():
        from ..datasets.storage.table_writer import to_json
        from ..process.running.archive import default_output, process_archive
        from ..process.running.runner import process_capture
        from .progress import frame_progress, resume_hint

    given = {"K": k, "Z": z, "early_stop": None if early_stop else False}
    options: dict[str, Any] = {
        "settings": {name: value for name, value in given.items() if value is not None},
        "jobs": jobs,
        "scheduler": scheduler,
        "force": force,
        "redo": redo or (),
        "frames": frames,
        "front_end": front_end,
        "ebn0_db": None if ebn0 is None else number_list(ebn0, "--ebn0"),
    }
    interruptible = resume_hint(force=force, redo=bool(redo), all_saved=not follow)
    if single:
        capture, path = captures[0], Path(output) if output else None
        if path is None or path.is_dir() or str(output).endswith(("/", "\\")):
            path = default_output(capture, path)
        summary: dict[str, Any] = {"results": path}
        if follow:
            from ..process.following.follower import follow_capture
            from .live import live_rates

            with interruptible, live_rates() as update:
                summary = asdict(
                    follow_capture(capture, path, receivers, on_update=update, wait=wait, **options)
                )
        else:
            with interruptible, frame_progress() as show:
                process_capture(capture, path, receivers, progress=partial(show, capture.name), **options)
        print(f"Results are in {path}. See them with `idmalab compare`.", file=sys.stderr)
        if as_json:
            print(to_json(summary, indent=2))
        return

    with interruptible, frame_progress() as show:
        report = process_archive(captures, output, receivers, progress=show, **options)
    print(
        f"{len(report.processed)} processed, {len(report.skipped)} already done, "
        f"{len(report.failed)} failed.",
        file=sys.stderr,
    )
    if as_json:
        print(to_json(asdict(report), indent=2))
    if report.failed:
        listed = "".join(f"\n  {capture}: {cause}" for capture, cause in report.failed.items())
        raise DataError(f"These could not be processed:{listed}")


@app.command()
def edit(
    results: Annotated[Path, typer.Argument(help="A result file.", readable=False)],
    rename: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help="Rename a receiver. Repeat it for several.")
    ] = None,
    remove: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Delete a receiver's results. Repeat it for several."),
    ] = None,
) -> None:
    """Rename or remove receivers in a result file."""
    from ..datasets.results.editing import edit_results, split_renames
    from ..datasets.summary import printable

    held = edit_results(results)
    if not rename and not remove:
        raise SettingsError(
            f"Give --rename OLD=NEW or --remove NAME. {results} holds {printable(', '.join(held))}."
        )
    names = edit_results(results, rename=split_renames(rename or (), held), remove=remove or ())
    print(f"{results} now holds {printable(', '.join(names))}.", file=sys.stderr)

"""Commands that work with radios: init, doctor, capture and user."""

import dataclasses
import logging
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..waveform.errors import IdmalabError, RadioError, SettingsError
from .options import Force, Json, number_list

if TYPE_CHECKING:
    from ..capture.triggers.beacon_user import Answer

app = typer.Typer()
_log = logging.getLogger("idmalab.cli")

_BENCH_HELP = "A bench file (TOML), or a preset: virtual, virtual-paper."
BenchName = Annotated[str, typer.Argument(metavar="BENCH", help=_BENCH_HELP, show_default=False)]
TriggerName = Annotated[
    str | None,
    typer.Option(metavar="beacon|pps", help="How users are made to send.", show_default="the bench's"),
]


@app.command()
def init(
    path: Annotated[Path | None, typer.Argument(help="The file to write.", show_default="bench.toml")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", hidden=True)] = Path("bench.toml"),
    preset: Annotated[str, typer.Option(help="paper, virtual or virtual-paper.")] = "paper",
    force: Force = False,
) -> None:
    """Write a bench file to edit: by default the paper's three N210s."""
    from ..capture.bench.files import write_preset

    write_preset(path or output, preset, force=force)
    print(f"Wrote {path or output}. Edit it, then run: idmalab doctor {path or output}")


@app.command()
def doctor(
    bench: Annotated[str | None, typer.Argument(metavar="[BENCH]", help=_BENCH_HELP)] = None,
    trigger: TriggerName = None,
    user: Annotated[int | None, typer.Option(help="Check only this user's radio.")] = None,
    json: Json = False,
) -> None:
    """Check pyuhd and each radio, and say how to fix what is wrong. Nothing is transmitted."""
    from ..capture.doctor import diagnose
    from ..datasets.storage.table_writer import to_json

    findings = diagnose(bench, trigger=trigger, user=user)
    if json:
        print(to_json([dataclasses.asdict(finding) for finding in findings]))
    else:
        for finding in findings:
            print(f"{'ok  ' if finding.ok else 'FAIL'}  {finding.subject}: {finding.message}")
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


@app.command()
def capture(
    bench: BenchName,
    output: Annotated[Path, typer.Option("--output", "-o", help="The capture to write (HDF5).")],
    frames: Annotated[int | None, typer.Option(help="Frames per level.", show_default="the bench's")] = None,
    trigger: TriggerName = None,
    ebn0: Annotated[
        str | None, typer.Option(help="Levels in dB, such as 8,12.", show_default="the bench's")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="For a virtual bench.", show_default="the bench's")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted run.")] = False,
    force: Force = False,
    json: Json = False,
) -> None:
    """Balance the users, and record frames at each Eb/N0 level."""
    from ..capture.recording.loop import record_capture
    from ..capture.recording.progress import ProgressDisplay
    from ..datasets.storage.table_writer import to_json

    if resume and force:
        raise SettingsError("--resume keeps the frames in the file and --force discards them. Give only one.")
    levels = None if ebn0 is None else number_list(ebn0, "--ebn0")
    display = ProgressDisplay()
    try:
        with display:
            summary = record_capture(
                bench,
                output,
                frames=frames,
                trigger=trigger,
                ebn0_db=levels,
                seed=seed,
                resume=resume,
                force=force,
                on_saved=display,
            )
    except (KeyboardInterrupt, IdmalabError):
        if display.last:
            _log.info("Stopped. Saved %d frames in %s; add --resume to go on.", display.last.saved, output)
        raise
    causes = ", ".join(f"{count} {cause}" for cause, count in summary.flagged.items())
    spoiled = f"{summary.spoiled} spoiled ({causes})" if summary.spoiled else "none spoiled"
    print(
        to_json(dataclasses.asdict(summary))
        if json
        else f"{output} holds {summary.frames} frames, {spoiled}."
    )
    if summary.out_of_reach:
        levels_left = ", ".join(f"{level:g}" for level in summary.out_of_reach)
        raise RadioError(
            f"Out of reach, and so not recorded: Eb/N0 {levels_left} dB. The remedies are above."
        )


@app.command()
def user(
    bench: BenchName,
    user: Annotated[int, typer.Option(help="Which [[user]] of the bench file, from 0.", show_default=False)],
) -> None:
    """Run one user's radio on this computer, answering the base station's beacons until Ctrl-C."""
    from ..capture.link.station import flag_names
    from ..capture.remote_user import run_user

    answered, shown = 0, -math.inf

    def show(answer: "Answer") -> None:
        nonlocal answered, shown
        answered += 1
        if answer.flags:
            _log.warning("Trigger %d was spoiled here: %s.", answer.trigger, flag_names(answer.flags))
        elif time.monotonic() - shown >= 2:
            shown = time.monotonic()
            level = "silent" if answer.level_db is None else f"level {answer.level_db:.1f} dB"
            _log.info("%d beacons heard | %s | CFO %+.3f", answered, level, answer.cfo)

    try:
        run_user(bench, user, on_answer=show)
    except KeyboardInterrupt:
        _log.info("Stopped after %d beacons.", answered)

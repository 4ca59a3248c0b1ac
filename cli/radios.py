"""Commands that work with radios: init, doctor, capture and user."""

import dataclasses
import logging
import math
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..waveform.errors import IdmalabError, RadioError, SettingsError
from ..waveform.ranges import number_list
from .options import Force, Json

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
BenchModulation = Annotated[
    str | None,
    typer.Option(metavar="bpsk|qpsk|16qam", help="The payload's symbols.", show_default="the bench's"),
]
Payload = Annotated[
    Path | None,
    typer.Option(
        help="Bits to send: .npy of (frames, users, bits) or (users, bits), text, or packed bytes.",
        show_default="test payloads",
        readable=False,
    ),
]
Virtual = Annotated[
    bool, typer.Option("--virtual", help="Rehearse on virtual radios. Nothing is transmitted.")
]
Model = Annotated[
    str | None, typer.Option(metavar="n210|b210|x310|ideal", help="Rehearse on virtual radios of this model.")
]


@app.command()
def init(
    path: Annotated[Path | None, typer.Argument(help="The file to write.", show_default="bench.toml")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", hidden=True)] = Path("bench.toml"),
    preset: Annotated[str, typer.Option(help="paper, b210, x310, virtual or virtual-paper.")] = "paper",
    force: Force = False,
) -> None:
    """Write a bench file to edit: by default the paper's three N210s."""
    from ..capture.bench.files import write_preset

    write_preset(path := path or output, preset, force=force)
    print(f"Wrote {path}. Edit it, then run: idmalab doctor {shlex.quote(str(path))}")
    print(f"Or rehearse it without radios: idmalab capture {shlex.quote(str(path))} -o trial.h5 --virtual")


@app.command()
def doctor(
    bench: Annotated[str | None, typer.Argument(metavar="[BENCH]", help=_BENCH_HELP)] = None,
    trigger: TriggerName = None,
    user: Annotated[int | None, typer.Option(help="Check only this user's radio.")] = None,
    json: Json = False,
    transmit: Annotated[
        bool, typer.Option("--transmit", help="Also send, to measure each user's link.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the links to a .png, .pdf or .svg.")] = None,
    force: Force = False,
    modulation: BenchModulation = None,
    virtual: Virtual = False,
    model: Model = None,
) -> None:
    """Check pyuhd and each radio, and say how to fix what is wrong. Only --transmit sends anything."""
    from ..capture.doctor import diagnose
    from ..datasets.storage.table_writer import to_json

    findings = diagnose(
        bench,
        trigger=trigger,
        user=user,
        transmit=transmit,
        plot=plot,
        force=force,
        modulation=modulation,
        virtual=model or virtual,
    )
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
        str | None, typer.Option(help="Levels in dB, such as 8,12 or 4:2:8.", show_default="the bench's")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="For a virtual bench.", show_default="the bench's")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted run.")] = False,
    force: Force = False,
    json: Json = False,
    payload: Payload = None,
    modulation: BenchModulation = None,
    virtual: Virtual = False,
    model: Model = None,
) -> None:
    """Prove the link, balance the users, and record frames at each Eb/N0 level."""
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
                payload=payload,
                modulation=modulation,
                virtual=model or virtual,
            )
    except (KeyboardInterrupt, IdmalabError) as error:
        if display.last:
            command = ["idmalab", "capture", bench, "-o", output, *["--virtual"] * virtual]
            given = {"frames": frames, "trigger": trigger, "ebn0": ebn0, "seed": seed, "payload": payload}
            for name, value in (given | {"modulation": modulation, "model": model}).items():
                command += [] if value is None else [f"--{name}={value}"]
            again = shlex.join(map(str, [*command, "--resume"]))
            _log.info("Stopped. Saved %d frames in %s. To go on: %s", display.last.saved, output, again)
        elif isinstance(error, KeyboardInterrupt):
            _log.info("Stopped before any new frame was recorded. To go on, run the same command again.")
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
    payload: Payload = None,
    modulation: BenchModulation = None,
) -> None:
    """Run one user's radio on this computer, answering the base station's beacons until Ctrl-C."""
    from ..capture.link.faults import flag_names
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
        run_user(bench, user, on_answer=show, payload=payload, modulation=modulation)
    except KeyboardInterrupt:
        _log.info("Stopped after %d beacons.", answered)

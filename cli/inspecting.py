"""`inspect`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..waveform.errors import SettingsError
from .files import FrameRange, LevelRange
from .options import Force, Json, number_list

app = typer.Typer()


@app.command()
def inspect(
    capture: Annotated[Path, typer.Argument(help="A capture.", readable=False)],
    frame: Annotated[
        int | None, typer.Option(metavar="I", help="Only this frame, counting from 0; and draw it.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The picture: .png, .svg or .pdf.",
            show_default="NAME-frameI.png; none with --json",
        ),
    ] = None,
    receiver: Annotated[
        str, typer.Option("--receiver", "-r", metavar="NAME", help="Whose estimates to draw.")
    ] = "joint",
    as_json: Json = False,
    force: Force = False,
    frames: FrameRange = None,
    ebn0: LevelRange = None,
) -> None:
    """List each frame's start, CFOs and levels, and the bursts and tones around it, or draw one frame."""
    from ..datasets.storage.table_writer import to_json
    from ..process.analysis.inspection import inspect_capture
    from ..process.reporting.frame_tables import inspection_tables
    from ..process.reporting.text_table import print_tables

    if output and frame is None:
        raise SettingsError("A picture shows one frame. Choose it with --frame, counting from 0.")
    levels = None if ebn0 is None else number_list(ebn0, "--ebn0")
    rows = inspect_capture(capture, frame, frames=frames, ebn0_db=levels)
    if frame is not None and (output or not as_json):
        from ..process.reporting.frame_plot import plot_frame

        output = output or Path(f"{capture.stem}-frame{frame}.png")
        plot_frame(capture, frame, output, receiver=receiver, force=force)
        print(f"Wrote {output}.", file=sys.stderr)
    if as_json:
        print(to_json([asdict(row) for row in rows], indent=2))
    elif rows:
        print_tables(inspection_tables(rows))
    else:
        print(f"{capture} holds no frames.")

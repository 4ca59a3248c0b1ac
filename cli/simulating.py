"""`simulate` and `waveform`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..waveform.channel.settings import ChannelModel
from .channel_options import with_channel_options
from .options import Force, FormatSeed, InfoBits, Modulation, Spread, Users, number_list

app = typer.Typer()


@app.command()
@with_channel_options
def simulate(
    model: ChannelModel,
    output: Annotated[Path, typer.Option("--output", "-o", help="The capture to write.")],
    users: Users = 3,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    modulation: Modulation = "bpsk",
    ebn0: Annotated[str, typer.Option(metavar="DB,...", help="Eb/N0 levels; 8:2:20 is a range.")] = "8,12,16",
    frames: Annotated[int, typer.Option(help="Frames at each level.")] = 100,
    seed: Annotated[int, typer.Option(help="Picks channels and noise.")] = 0,
    force: Force = False,
) -> None:
    """Write a capture of the paper's channel, with the true parameters stored."""
    from ..datasets.captures.simulation import simulate_capture
    from ..waveform.air_format import AirFormat
    from .progress import frame_progress

    air_format = AirFormat(users, info_bits, spread, format_seed, modulation)
    levels = number_list(ebn0, "--ebn0")
    with frame_progress() as show:
        simulate_capture(
            output,
            air_format,
            levels,
            frames,
            model=model,
            seed=seed,
            force=force,
            progress=lambda done, total: show(output.name, done, total),
        )
    print(f"Wrote {frames * len(levels)} frames to {output}.", file=sys.stderr)


@app.command()
def waveform(
    output: Annotated[Path, typer.Option("--output", "-o", help="The .npy file to write.")],
    users: Users = 3,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    modulation: Modulation = "bpsk",
    user: Annotated[int, typer.Option(help="Whose frame, counting from 0.")] = 0,
    trigger: Annotated[int, typer.Option(help="The trigger number, which picks the payload.")] = 0,
    force: Force = False,
) -> None:
    """Write one user's clean frame as complex64 samples."""
    from ..datasets.captures.simulation import save_waveform
    from ..waveform.air_format import AirFormat

    air_format = AirFormat(users, info_bits, spread, format_seed, modulation)
    save_waveform(output, air_format, user, trigger, force=force)
    print(f"Wrote {air_format.frame_length} samples to {output}.", file=sys.stderr)

"""`simulate` and `waveform`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from . import channel_options as channel
from .options import Force, FormatSeed, InfoBits, Spread, Users, number_list

app = typer.Typer()


@app.command()
def simulate(
    context: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The capture to write.")],
    users: Users = 3,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    ebn0: Annotated[str, typer.Option(metavar="DB,DB,...", help="Eb/N0 levels.")] = "8,12,16",
    frames: Annotated[int, typer.Option(help="Frames at each level.")] = 100,
    seed: Annotated[int, typer.Option(help="Picks channels and noise.")] = 0,
    rho: Annotated[float, channel.channel_option("Each CFO is + or - this many subcarrier spacings.")] = 0.2,
    cfo: channel.Cfo = None,
    taps: channel.Taps = 4,
    fading: channel.Fading = True,
    max_delay: channel.MaxDelay = 9,
    fractional_delay: channel.FractionalDelay = False,
    phase_noise: channel.PhaseNoise = 0.0,
    clock_drift: channel.ClockDrift = False,
    clock_drift_ppm: channel.ClockDriftPpm = 0.0,
    dc_offset: channel.DcOffset = 0.0,
    droop_db: channel.DroopDb = 0.0,
    power_db: channel.PowerDb = None,
    force: Force = False,
) -> None:
    """Write a capture of the paper's channel, with the true parameters stored."""
    from ..datasets.captures.simulation import simulate_capture
    from ..waveform.air_format import AirFormat
    from .progress import frame_progress

    air_format, levels = AirFormat(users, info_bits, spread, format_seed), number_list(ebn0, "--ebn0")
    model = replace(channel.channel_model(context.params), rho=rho)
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
    user: Annotated[int, typer.Option(help="Whose frame, counting from 0.")] = 0,
    trigger: Annotated[int, typer.Option(help="The trigger number, which picks the payload.")] = 0,
    force: Force = False,
) -> None:
    """Write one user's clean frame as complex64 samples."""
    from ..datasets.captures.simulation import save_waveform
    from ..waveform.air_format import AirFormat

    air_format = AirFormat(users, info_bits, spread, format_seed)
    save_waveform(output, air_format, user, trigger, force=force)
    print(f"Wrote {air_format.frame_length} samples to {output}.", file=sys.stderr)

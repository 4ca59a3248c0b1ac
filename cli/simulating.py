"""`simulate` and `waveform`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from .options import Force, FormatSeed, InfoBits, Spread, Users, number_list

app = typer.Typer()


def _channel(text: str, **options: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Channel", **options)


@app.command()
def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The capture to write.")],
    users: Users = 3,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    ebn0: Annotated[str, typer.Option(metavar="DB,DB,...", help="Eb/N0 levels.")] = "8,12,16",
    frames: Annotated[int, typer.Option(help="Frames at each level.")] = 100,
    seed: Annotated[int, typer.Option(help="Picks channels and noise.")] = 0,
    rho: Annotated[float, _channel("Each CFO is + or - this many subcarrier spacings.")] = 0.2,
    cfo: Annotated[str | None, _channel("Each user's CFO, in place of --rho.", metavar="X,X,...")] = None,
    taps: Annotated[int, _channel("Rayleigh taps, with an exponential profile.")] = 4,
    fading: Annotated[bool, _channel("Without fading, one tap of unit gain.")] = True,
    max_delay: Annotated[int, _channel("Users after the first are up to this many samples late.")] = 9,
    fractional_delay: Annotated[bool, _channel("Add 0 to 1 sample of delay to each user.")] = False,
    phase_noise: Annotated[float, _channel("Random walk of the phase, in radians a block.")] = 0.0,
    clock_drift: Annotated[bool, _channel("Sample clocks err by the same fraction as the carrier.")] = False,
    clock_drift_ppm: Annotated[float, _channel("Sample clocks err by this much instead.")] = 0.0,
    dc_offset: Annotated[float, _channel("Power of a DC offset, as a multiple of one user's.")] = 0.0,
    droop_db: Annotated[float, _channel("Attenuation at the band's edges.")] = 0.0,
    power_db: Annotated[
        str | None, _channel("Each user's power relative to the level; -inf is silent.", metavar="DB,DB,...")
    ] = None,
    force: Force = False,
) -> None:
    """Write a capture of the paper's channel, with the true parameters stored."""
    from ..datasets.simulation import simulate_capture
    from ..waveform.air_format import AirFormat
    from ..waveform.channel import ChannelModel
    from .progress import frame_progress

    air_format, levels = AirFormat(users, info_bits, spread, format_seed), number_list(ebn0, "--ebn0")
    model = ChannelModel(
        rho=rho,
        cfo=None if cfo is None else number_list(cfo, "--cfo"),
        taps=taps,
        fading=fading,
        max_delay=max_delay,
        fractional_delay=fractional_delay,
        phase_noise=phase_noise,
        clock_drift=clock_drift,
        clock_drift_ppm=clock_drift_ppm,
        dc_offset=dc_offset,
        droop_db=droop_db,
        power_db=None if power_db is None else number_list(power_db, "--power-db"),
    )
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
    from ..datasets.simulation import save_waveform
    from ..waveform.air_format import AirFormat

    air_format = AirFormat(users, info_bits, spread, format_seed)
    save_waveform(output, air_format, user, trigger, force=force)
    print(f"Wrote {air_format.frame_length} samples to {output}.", file=sys.stderr)

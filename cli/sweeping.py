"""`sweep`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..waveform.channel.settings import ChannelModel
from .channel_options import with_channel_options
from .options import FormatSeed, InfoBits, Modulation, Spread, number_list, whole_number_list

app = typer.Typer()


@app.command()
@with_channel_options
def sweep(
    model: ChannelModel,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder that keeps the scores.")],
    ebn0: Annotated[str, typer.Option(metavar="DB,...", help="Eb/N0 levels; 8:2:20 is a range.")] = "8,12,16",
    users: Annotated[
        str, typer.Option(metavar="U,...", help="Numbers of users, 1 to 6; 2:1:4 is a range.")
    ] = "3",
    rho: Annotated[
        str, typer.Option(metavar="R,...", help="Each CFO is + or - this many subcarrier spacings.")
    ] = "0.2",
    receivers: Annotated[
        list[str] | None,
        typer.Option("--receiver", "-r", metavar="NAME", help="As for `process`.", show_default="all"),
    ] = None,
    frames: Annotated[int, typer.Option(help="The most frames at a point.")] = 1000,
    errors: Annotated[
        int | None, typer.Option(help="End a point once every receiver has failed in this many frames.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Picks channels and noise.")] = 0,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    modulation: Modulation = "bpsk",
    front_end: Annotated[
        bool, typer.Option(help="Remove tones and leak, and turn bursts down, before the receivers.")
    ] = True,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", help="Processes.", show_default="one a core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Discard the folder's sweep and start afresh.")
    ] = False,
) -> None:
    """Run receivers on simulated frames without storing them. Run it again to resume or extend it."""
    from ..process.analysis.comparison import compare_results
    from ..process.reporting.tables import rates_table
    from ..process.reporting.text_table import print_tables
    from ..process.running.sweep import run_sweep
    from .progress import frame_progress, resume_hint

    with resume_hint(force=force), frame_progress() as show:
        run_sweep(
            output,
            number_list(ebn0, "--ebn0"),
            users=whole_number_list(users, "--users"),
            rho=number_list(rho, "--rho"),
            receivers=receivers,
            frames=frames,
            errors=errors,
            info_bits=info_bits,
            spread=spread,
            format_seed=format_seed,
            model=model,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            force=force,
            progress=show,
            modulation=modulation,
            front_end=front_end,
        )
    print_tables([rates_table(compare_results(output).rows)])
    print(f"The scores are in {output}. `idmalab compare` and `idmalab report` read it.", file=sys.stderr)

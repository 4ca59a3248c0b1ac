"""`sweep`."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..waveform.errors import SettingsError
from . import channel_options as channel
from .options import FormatSeed, InfoBits, Spread, number_list

app = typer.Typer()

_MAX_VALUES = 1000


def _grid(text: str, option: str) -> list[float]:
    """The numbers in `4,6` or `8:2:20`, whose parts are first, step and last."""
    values: list[float] = []
    for item in text.split(","):
        first, *rest = (number_list(part, option)[0] for part in item.split(":"))
        if not rest:
            values.append(first)
        elif (
            len(rest) == 2
            and 0 < rest[0] < math.inf
            and 0 <= (steps := (rest[1] - first) / rest[0]) < _MAX_VALUES
        ):
            values += [round(first + rest[0] * step, 9) for step in range(math.floor(steps + 1e-9) + 1)]
        else:
            raise SettingsError(
                f"A range in {option} is FIRST:STEP:LAST, rising, such as 8:2:20, and has at most "
                f"{_MAX_VALUES} values; got {item!r}."
            )
    return values


@app.command()
def sweep(
    context: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder that keeps the scores.")],
    ebn0: Annotated[str, typer.Option(metavar="DB,...", help="Eb/N0 levels; 8:2:20 is a range.")] = "8,12,16",
    users: Annotated[str, typer.Option(metavar="U,...", help="Numbers of users, 1 to 6.")] = "3",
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
    from ..process.running.sweep import run_sweep
    from .progress import frame_progress

    counts = _grid(users, "--users")
    if not all(count.is_integer() for count in counts):
        raise SettingsError(f"--users takes whole numbers, such as 2,3,4; got {users!r}.")
    with frame_progress() as show:
        run_sweep(
            output,
            _grid(ebn0, "--ebn0"),
            users=[int(count) for count in counts],
            rho=_grid(rho, "--rho"),
            receivers=receivers,
            frames=frames,
            errors=errors,
            info_bits=info_bits,
            spread=spread,
            format_seed=format_seed,
            model=channel.channel_model(context.params),
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            force=force,
            progress=show,
        )
    print(rates_table(compare_results(output).rows))
    print(f"The scores are in {output}. `idmalab compare` and `idmalab report` read it.", file=sys.stderr)

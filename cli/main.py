"""The command's entry point. Command modules import their work on use, so that `--help` stays quick."""

import gc
import logging
import os
import sys
from typing import Annotated

import typer

from ..waveform.errors import IdmalabError
from . import analysis, files, importing, processing, radios, simulating

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for commands in (radios, simulating, importing, processing, analysis, files):
    app.add_typer(commands.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("idmalab"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Capture multiuser OFDM-IDMA frames with USRPs and compare receivers on them offline."""


def main() -> None:
    # Work is spread over frames, so a BLAS pool would only compete with it. Must precede NumPy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("idmalab").setLevel(logging.INFO)
    # The libraries' objects live to the end, and going through them as they load and at exit is slow.
    gc.set_threshold(100_000)
    try:
        app(prog_name="idmalab")
    except (IdmalabError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()

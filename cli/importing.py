"""`import`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .options import Force, FormatSeed, InfoBits, Modulation, Spread, Users

app = typer.Typer()

_FILE, _BITS = "Reading the file", "Bits sent"
_FORMAT_OPTIONS = ("users", "info_bits", "spread", "format_seed", "modulation")


def _hertz(help_text: str, default: str | bool = False) -> object:
    return typer.Option(help=help_text, metavar="HZ", show_default=default, rich_help_panel=_FILE)


@app.command("import")
def import_(
    context: typer.Context,
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="SigMF, NumPy, MATLAB, HDF5, WAV, GNU Radio, text, bare samples (.cfile, .sc16) and more.",
            readable=False,
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The capture to write.", readable=False)],
    users: Users = 3,
    info_bits: InfoBits = 2400,
    spread: Spread = None,
    format_seed: FormatSeed = 0,
    dtype: Annotated[
        str | None,
        typer.Option(
            help="Sample type: cf32, cf64, sc16, cs8, cu8, ...; add _be for big-endian.",
            show_default="from the file",
            rich_help_panel=_FILE,
        ),
    ] = None,
    rate: Annotated[float | None, _hertz("The recording's sample rate.", "from the file")] = None,
    frequency: Annotated[float | None, _hertz("The recording's centre frequency.", "from the file")] = None,
    air_rate: Annotated[
        float | None, _hertz("The transmitters' sample rate, to resample to.", "rate")
    ] = None,
    shift: Annotated[float, _hertz("Move the spectrum up: -1e6 for a signal 1 MHz above the centre.")] = 0.0,
    conjugate: Annotated[
        bool, typer.Option("--conjugate", help="Swap I and Q.", rich_help_panel=_FILE)
    ] = False,
    channel: Annotated[
        int | None, typer.Option(help="Take one channel of several, from 0.", rich_help_panel=_FILE)
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(help="The array to read, or two arrays or columns as I,Q.", rich_help_panel=_FILE),
    ] = None,
    payload: Annotated[
        Path | None,
        typer.Option(
            help="The bits sent: .npy of (frames, users, bits) or (users, bits), text, or packed bytes.",
            readable=False,
            rich_help_panel=_BITS,
        ),
    ] = None,
    first_trigger: Annotated[
        int, typer.Option(help="Where the search for test payloads begins.", rich_help_panel=_BITS)
    ] = 0,
    skip_checks: Annotated[
        bool, typer.Option("--skip-checks", help="Go on if a checksum fails or other options fit better.")
    ] = False,
    force: Force = False,
    modulation: Modulation = "bpsk",
    antennas: Annotated[
        int | None,
        typer.Option(
            help="Antennas in the file, to store together.",
            show_default="by the samples",
            rich_help_panel=_FILE,
        ),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            help="Of rows: windows or stream. Of antennas in one stream: interleaved or end-to-end.",
            show_default="by the samples",
            rich_help_panel=_FILE,
        ),
    ] = None,
) -> None:
    """Find the frames in another tool's recording and store them as a capture."""
    from ..datasets.importing.importer import import_recording
    from ..datasets.importing.options import ImportOptions
    from ..waveform.air_format import AirFormat
    from .progress import frame_progress

    sources = [context.get_parameter_source(name) for name in _FORMAT_OPTIONS]
    is_given = any(source is not None and source.name != "DEFAULT" for source in sources)
    options = ImportOptions(
        dtype=dtype,
        rate=rate,
        frequency=frequency,
        air_rate=air_rate,
        shift=shift,
        conjugate=conjugate,
        channel=channel,
        variable=variable,
        payload=payload,
        first_trigger=first_trigger,
        skip_checks=skip_checks,
        antennas=antennas,
        layout=layout,
    )
    air_format = AirFormat(users, info_bits, spread, format_seed, modulation) if is_given else None
    with frame_progress() as show:
        report = import_recording(path, output, air_format, options, force=force, progress=show)
    print(
        f"Wrote {report.frames} frames to {output}; the bits sent are known for {report.with_bits}.",
        file=sys.stderr,
    )
    if report.missing:
        print(f"Frames that were sent and are missing from it: {report.missing}.", file=sys.stderr)
    if not report.with_bits:
        print(
            "They can be decoded, but give no BER. If the bits are known, pass --payload; if they are test "
            "payloads, check --format-seed, --info-bits, --spread, --modulation and --first-trigger.",
            file=sys.stderr,
        )

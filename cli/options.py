"""Options that several commands share."""

from typing import Annotated

import typer

from ..waveform.ranges import number_list as number_list
from ..waveform.ranges import whole_number_list as whole_number_list

_FORMAT = "Air format"
Users = Annotated[int, typer.Option(help="Users in a frame, 1 to 6.", rich_help_panel=_FORMAT)]
InfoBits = Annotated[int, typer.Option(help="Info bits per user and frame.", rich_help_panel=_FORMAT)]
Spread = Annotated[
    int | None, typer.Option(help="Repetition factor.", show_default="users", rich_help_panel=_FORMAT)
]
FormatSeed = Annotated[int, typer.Option(help="Picks interleavers and payloads.", rich_help_panel=_FORMAT)]
Modulation = Annotated[
    str, typer.Option(metavar="bpsk|qpsk|16qam", help="The payload's symbols.", rich_help_panel=_FORMAT)
]
Antennas = Annotated[int, typer.Option(help="Receive antennas, 1 to 8.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite existing output.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]

"""Options that several commands share."""

from typing import Annotated

import typer

from ..waveform.errors import SettingsError

_FORMAT = "Air format"
Users = Annotated[int, typer.Option(help="Users in a frame, 1 to 6.", rich_help_panel=_FORMAT)]
InfoBits = Annotated[int, typer.Option(help="Info bits per user and frame.", rich_help_panel=_FORMAT)]
Spread = Annotated[
    int | None, typer.Option(help="Repetition factor.", show_default="users", rich_help_panel=_FORMAT)
]
FormatSeed = Annotated[int, typer.Option(help="Picks interleavers and payloads.", rich_help_panel=_FORMAT)]
Force = Annotated[bool, typer.Option("--force", help="Overwrite existing output.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


def number_list(text: str, option: str) -> tuple[float, ...]:
    """The numbers in an option such as `--ebn0 8,12`."""
    try:
        return tuple(float(item) for item in text.split(","))
    except ValueError:
        raise SettingsError(
            f"{option} takes numbers separated by commas, such as 8,12; got {text!r}."
        ) from None

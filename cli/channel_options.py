"""The options that describe a simulated channel."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .options import number_list

if TYPE_CHECKING:
    from ..waveform.channel.model import ChannelModel


def channel_option(text: str, **options: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Channel", **options)


Cfo = Annotated[str | None, channel_option("Each user's CFO, in place of --rho.", metavar="X,X,...")]
Taps = Annotated[int, channel_option("Rayleigh taps, with an exponential profile.")]
Fading = Annotated[bool, channel_option("Without fading, one tap of unit gain.")]
MaxDelay = Annotated[int, channel_option("Users after the first are up to this many samples late.")]
FractionalDelay = Annotated[bool, channel_option("Add 0 to 1 sample of delay to each user.")]
PhaseNoise = Annotated[float, channel_option("Random walk of the phase, in radians a block.")]
ClockDrift = Annotated[bool, channel_option("Sample clocks err by the same fraction as the carrier.")]
ClockDriftPpm = Annotated[float, channel_option("Sample clocks err by this much instead.")]
DcOffset = Annotated[float, channel_option("Power of a DC offset, as a multiple of one user's.")]
DroopDb = Annotated[float, channel_option("Attenuation at the band's edges.")]
PowerDb = Annotated[
    str | None,
    channel_option("Each user's power relative to the level; -inf is silent.", metavar="DB,DB,..."),
]


def channel_model(options: Mapping[str, Any]) -> "ChannelModel":
    """The model that a command's options describe. Each field but `rho` has an option of its name."""
    from ..waveform.channel.model import ChannelModel

    fields = {name: options[name] for name in ChannelModel.__dataclass_fields__ if name != "rho"}
    for name in ("cfo", "power_db"):
        if fields[name] is not None:
            fields[name] = number_list(fields[name], f"--{name.replace('_', '-')}")
    return ChannelModel(**fields)

"""The options that describe a simulated channel, made from the fields of `ChannelModel`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from typing import Annotated, Any

import typer

from ..waveform.channel.settings import ChannelModel
from .options import number_list


def with_channel_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `model` by an option for each field that it does not declare itself."""
    own = inspect.signature(command).parameters
    added = [field for field in fields(ChannelModel) if field.name not in own]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        model = ChannelModel(**{field.name: _value(field, options.pop(field.name)) for field in added})
        command(model=model, **options)

    parameters = [parameter for name, parameter in own.items() if name != "model"]
    parameters += map(_parameter, added)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _is_list(field: Field[Any]) -> bool:
    return bool(field.type == tuple[float, ...] | None)


def _parameter(field: Field[Any]) -> inspect.Parameter:
    option = typer.Option(
        help=field.metadata["help"], metavar="X,X,..." if _is_list(field) else None, rich_help_panel="Channel"
    )
    annotation = Annotated[str | None if _is_list(field) else field.type, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
    )


def _value(field: Field[Any], given: Any) -> Any:
    is_text = _is_list(field) and given is not None
    return number_list(given, f"--{field.name.replace('_', '-')}") if is_text else given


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


def channel_model(options: Mapping[str, Any]) -> ChannelModel:
    """The model that a command's options describe. Each field but `rho` has an option of its name."""
    fields = {
        name: options[name] for name in ChannelModel.__dataclass_fields__ if name in options and name != "rho"
    }
    for name in ("cfo", "power_db"):
        if fields[name] is not None:
            fields[name] = number_list(fields[name], f"--{name.replace('_', '-')}")
    return ChannelModel(**fields)

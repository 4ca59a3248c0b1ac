"""The options that describe a simulated channel, made from the fields of `ChannelModel`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Annotated, Any

import typer

from ..waveform.channel.settings import ChannelModel, FileSetting
from .options import number_list

_LISTS = (tuple[float, ...], tuple[float, ...] | None)
_WRITTEN_AS_TEXT: dict[object, str] = {**dict.fromkeys(_LISTS, "X,X,..."), FileSetting: "FILE"}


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


def _parameter(field: Field[Any]) -> inspect.Parameter:
    metavar = _WRITTEN_AS_TEXT.get(field.type)
    option = typer.Option(
        help=field.metadata["help"], metavar=metavar, rich_help_panel=field.metadata["panel"]
    )
    annotation = Annotated[str | None if metavar else field.type, option]  # type: ignore[valid-type]
    default = (
        ",".join(f"{each:g}" for each in field.default) if isinstance(field.default, tuple) else field.default
    )
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _value(field: Field[Any], given: Any) -> Any:
    is_list = field.type in _LISTS and given is not None
    return number_list(given, f"--{field.name.replace('_', '-')}") if is_list else given

"""The options that describe a simulated channel, made from the fields of `ChannelModel`."""

import functools
import inspect
from collections.abc import Callable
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

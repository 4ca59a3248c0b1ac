"""A receiver's settings: from text to its constructor's arguments, and from there to a result file."""

import dataclasses
import difflib
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ...datasets.storage.table_writer import to_json
from ...waveform.errors import SettingsError

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False, "none": None}


def parse_arguments(
    target: str, factory: Callable[..., Any], given: Mapping[str, str], common: Mapping[str, Any]
) -> dict[str, Any]:
    """The settings `given` as text, on top of those of `common` that the factory has."""
    parameters = _parameters(factory)
    arguments = {name: value for name, value in common.items() if name in parameters}
    for key, text in given.items():
        name = _parameter_name(target, key, parameters)
        arguments[name] = _parse_value(target, name, text, parameters.get(name))
    return arguments


def default_settings(factory: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for name, p in _parameters(factory).items() if p.default is not p.empty}


def changed_settings(kind: type, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that are not their defaults, as far as they can be typed."""
    parameters = _parameters(kind)
    return {
        name: value
        for name, value in settings.items()
        if name in parameters and isinstance(value, str | int | float) and value != parameters[name].default
    }


def receiver_text(target: str, arguments: Mapping[str, Any]) -> str:
    """The text that asks for this receiver."""
    shown = [
        f"{key}={str(value).lower() if isinstance(value, bool) else value}"
        for key, value in arguments.items()
    ]
    return f"{target}:{','.join(shown)}" if shown else target


def _parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        parameters = inspect.signature(factory).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        "**" if p.kind is p.VAR_KEYWORD else p.name: p for p in parameters if p.kind is not p.VAR_POSITIONAL
    }


def _parameter_name(target: str, key: str, parameters: Mapping[str, inspect.Parameter]) -> str:
    if key in parameters or "**" in parameters:
        return key
    for name in parameters:
        if name.lower() == key.lower().replace("-", "_"):
            return name
    raise SettingsError(
        f"{target} has no setting {key!r}.{suggest(key, parameters)} "
        f"It has {', '.join(parameters) or 'none'}."
    )


def _parse_value(target: str, name: str, text: str, parameter: inspect.Parameter | None) -> Any:
    """The text as a value of its default's type; without a default, as whatever it looks like."""
    kind = type(parameter.default) if parameter else None
    if kind is str:
        return text
    value: Any = _WORDS.get(text.lower(), text)
    for number in (float, int):
        try:
            value = number(text)
        except ValueError:
            break
    if kind is bool and value in (0, 1):
        return bool(value)
    expected = {bool: "true or false", int: "a number", float: "a number"}.get(kind) if kind else None
    if expected and value is not None and (kind is bool or type(value) not in (int, float)):
        raise SettingsError(f"The setting {name} of {target} must be {expected}, not {text!r}.")
    if parameter and parameter.annotation in (int, "int") and type(value) is not int:
        raise SettingsError(f"The setting {name} of {target} must be a whole number, not {text!r}.")
    return value


def settings_of(receiver: object) -> dict[str, Any]:
    if dataclasses.is_dataclass(receiver):
        return {item.name: getattr(receiver, item.name) for item in dataclasses.fields(receiver) if item.init}
    return {key: value for key, value in getattr(receiver, "__dict__", {}).items() if not key.startswith("_")}


def storable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a result file gives them back. A long one, such as a table of weights, becomes its hash."""
    stored = {}
    for key, value in settings.items():
        text = re.sub(r" at 0x[0-9a-f]+", "", to_json(value))
        stored[key] = json.loads(text) if len(text) < 1000 else hashlib.sha256(text.encode()).hexdigest()
    return stored


def suggest(word: str, known: Iterable[str]) -> str:
    return "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(word, list(known), n=1))

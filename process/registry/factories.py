"""From what a user types after -r to a receiver: `sage-ecm:K=4,Z=5`, `my_module:MyReceiver`, a plug-in."""

import re
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from ...waveform.errors import SettingsError
from ..receivers.interface import InformedReceiver, Receiver
from .builtin import BENCHMARK_RECEIVERS, BUILTIN_RECEIVERS
from .importing import import_own
from .settings import (
    suggest,
)
from .versions import own_changes

ENTRY_POINT_GROUP = "idmalab.receivers"
NAMED_RECEIVERS = {**BUILTIN_RECEIVERS, **BENCHMARK_RECEIVERS}

AnyReceiver = Receiver | InformedReceiver


def split_text(text: str) -> tuple[str, dict[str, str]]:
    match = re.fullmatch(r"((?:[A-Za-z]:\\)?[^:=]+(?::[^:=]+)?)(?::([^:=]+=.*))?", text.strip())
    items = [item.partition("=") for item in match[2].split(",")] if match and match[2] else []
    given = {key.strip(): value.strip() for key, _, value in items}
    if not match or len(given) < len(items) or not all(key and value for key, value in given.items()):
        raise SettingsError(
            f"Cannot read the receiver {text!r}. Write it like sage-ecm, sage-ecm:K=4,Z=5 or "
            "my_module:MyReceiver:setting=1, each setting once."
        )
    target = match[1].strip()
    spelling = target.lower().replace("_", "-")
    return spelling if ":" not in target and spelling in NAMED_RECEIVERS else target, given


def find_factory(target: str, folder: str) -> tuple[Callable[..., Any], str]:
    """What makes the receiver, and a hash of its files."""
    if ":" not in target or target.endswith(".py"):
        if target in NAMED_RECEIVERS:
            return NAMED_RECEIVERS[target], ""
        if "," in target:
            raise SettingsError(f"{target!r} is not one receiver. Repeat -r for each.")
        plugins = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
        if target not in plugins:
            if target.endswith(".py") or Path(folder, f"{target}.py").is_file():
                module, _ = import_own(target, folder)
                raise SettingsError(f"Name the receiver's class too. {_offer(target, module)}")
            known = [*NAMED_RECEIVERS, *plugins]
            raise SettingsError(
                f"There is no receiver {target!r}.{suggest(target, known)} Choose from {', '.join(known)}, "
                "or name your own as my_module:MyReceiver."
            )
        target = f"{plugins[target].module}:{plugins[target].attr}"
    module_name, attribute = (part.strip() for part in target.rsplit(":", 1))
    if module_name in NAMED_RECEIVERS and "-" in module_name:
        raise SettingsError(f"Cannot read the receiver {target!r}. Write settings like {module_name}:K=4.")
    module, files = import_own(module_name, folder)
    try:
        factory: Callable[..., Any] = attrgetter(attribute)(module)
    except AttributeError:
        hint = suggest(attribute, dir(module)) or f" {_offer(module_name, module)}"
        raise SettingsError(f"The module {module_name} has no {attribute}.{hint}") from None
    if not callable(factory):
        raise SettingsError(f"{target} is not a class. Name the receiver's class.")
    return factory, files


def _offer(target: str, module: ModuleType) -> str:
    found = [
        f"-r {target}:{name}"
        for name, kind in vars(module).items()
        if isinstance(kind, type) and not name.startswith("_") and not kind.__module__.startswith("idmalab.")
        if issubclass(kind, Receiver | InformedReceiver)
    ]
    return (
        f"Try {' or '.join(found)}." if found else f"{target} has no class with a method decode(observation)."
    )


def construct(target: str, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> AnyReceiver:
    try:
        with own_changes([factory]):
            receiver = factory(**arguments)
    except SettingsError:
        raise
    except (Exception, SystemExit) as error:
        raise SettingsError(f"Cannot make the receiver {target}: {type(error).__name__}: {error}") from error
    return checked_receiver(receiver, target)


def checked_receiver(receiver: object, name: str) -> AnyReceiver:
    if isinstance(receiver, type) or not isinstance(receiver, Receiver | InformedReceiver):
        raise SettingsError(
            f"{name} is not a receiver, which is an object with a method decode(observation)."
        )
    return receiver

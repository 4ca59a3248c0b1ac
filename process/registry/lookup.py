"""From what a user types after -r to a receiver: `sage-ecm:K=4,Z=5`, `my_module:MyReceiver`, a plug-in."""

import dataclasses
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from operator import attrgetter
from pathlib import Path
from typing import Any

from ...datasets.results.layout import ReceiverInfo
from ...waveform.errors import SettingsError
from ..receivers.interface import InformedReceiver, Receiver
from .builtin import BENCHMARK_RECEIVERS, BUILTIN_RECEIVERS
from .settings import (
    changed_settings,
    default_settings,
    parse_arguments,
    receiver_text,
    settings_of,
    storable,
    suggest,
)
from .versions import code_version, import_own, object_version

ENTRY_POINT_GROUP = "idmalab.receivers"
_BUILTIN = {**BUILTIN_RECEIVERS, **BENCHMARK_RECEIVERS}

AnyReceiver = Receiver | InformedReceiver


@dataclass(frozen=True, eq=False)
class ReceiverSpec:
    """A checked recipe for a receiver, which can be sent to another process.

    info: the name under which its results are stored, all its settings, and the version of its code.
    folder: where a module of the user's own is looked for.
    """

    info: ReceiverInfo
    target: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    folder: str = ""
    instance: AnyReceiver | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker build it only once

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def informed(self) -> bool:
        return self.info.told_truth

    def build(self) -> AnyReceiver:
        if self.instance is not None:
            return self.instance
        factory, version = _find_factory(self.target, self.folder)
        if version != self.info.version:
            raise SettingsError(
                f"The receiver {self.name} is {self.info.version} where the run began, but {version} in a "
                "worker. Give every worker the same software, and leave it unchanged during a run."
            )
        return _construct(self.target, factory, self.arguments)


ReceiverChoice = str | AnyReceiver | ReceiverSpec
ReceiverChoices = ReceiverChoice | Sequence[ReceiverChoice] | Mapping[str, ReceiverChoice] | None


def find_receiver(text: str, common: Mapping[str, Any] | None = None) -> ReceiverSpec:
    """Look up NAME[:SETTINGS] or MODULE:CLASS[:SETTINGS]. Of `common`, it takes the settings that it has."""
    target, given = _split(text)
    folder = str(Path.cwd())
    factory, version = _find_factory(target, folder)
    arguments = parse_arguments(target, factory, given, common or {})
    receiver = _construct(target, factory, arguments)
    settings = (
        settings_of(receiver) if dataclasses.is_dataclass(factory) else default_settings(factory) | arguments
    )
    informed = isinstance(receiver, InformedReceiver)
    info = ReceiverInfo(receiver_text(target, arguments), storable(settings), version, informed)
    return ReceiverSpec(info, target, arguments, folder)


def choose_receivers(
    choices: ReceiverChoices,
    *,
    has_truth: bool,
    common: Mapping[str, Any] | None = None,
    antennas: int = 1,
    modulation: str = "bpsk",
) -> list[ReceiverSpec]:
    """Check what a caller asked for; a mapping gives the names. None is every built-in one that can run."""
    if (antennas, modulation) != (1, "bpsk"):
        raise SettingsError("Only BPSK on one antenna can be processed yet.")
    if isinstance(choices, str | ReceiverSpec | Receiver | InformedReceiver):
        choices = [choices]
    named = list(choices.items()) if isinstance(choices, Mapping) else [(None, c) for c in choices or ()]
    if not named:
        specs = [find_receiver(name, common) for name in BUILTIN_RECEIVERS]
        return [spec for spec in specs if has_truth or not spec.informed]

    chosen: dict[str, ReceiverSpec] = {}
    for name, choice in named:
        spec = find_receiver(choice, common) if isinstance(choice, str) else _as_spec(choice)
        if name is not None:
            spec = dataclasses.replace(spec, info=dataclasses.replace(spec.info, name=name))
        if spec.informed and not has_truth:
            raise SettingsError(
                f"{spec.name} needs the true channel, which only simulated and virtual captures hold. "
                "Choose other receivers."
            )
        if chosen.setdefault(spec.name, spec).info != spec.info:
            raise SettingsError(f"Two different receivers are called {spec.name}. Name them in a dict.")
    if unused := [key for key in common or () if not any(key in s.arguments for s in chosen.values())]:
        raise SettingsError(f"None of {', '.join(chosen)} has the setting {unused[0]}. Leave it out.")
    return list(chosen.values())


def _split(text: str) -> tuple[str, dict[str, str]]:
    match = re.fullmatch(r"([^:=]+(?::[^:=]+)?)(?::([^:=]+=.*))?", text.strip())
    items = [item.partition("=") for item in match[2].split(",")] if match and match[2] else []
    given = {key.strip(): value.strip() for key, _, value in items}
    if not match or len(given) < len(items) or not all(key and value for key, value in given.items()):
        raise SettingsError(
            f"Cannot read the receiver {text!r}. Write it like sage-ecm, sage-ecm:K=4,Z=5 or "
            "my_module:MyReceiver:setting=1, each setting once."
        )
    target = match[1].strip()
    spelling = target.lower().replace("_", "-")
    return spelling if ":" not in target and spelling in _BUILTIN else target, given


def _find_factory(target: str, folder: str) -> tuple[Callable[..., Any], str]:
    """What makes the receiver, and the version of its code."""
    if ":" not in target:
        if target in _BUILTIN:
            return _BUILTIN[target], code_version(__name__)
        if "," in target:
            raise SettingsError(f"{target!r} is not one receiver. Repeat -r for each.")
        plugins = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
        if target not in plugins:
            raise SettingsError(
                f"There is no receiver {target!r}.{suggest(target, [*_BUILTIN, *plugins])} Choose from "
                f"{', '.join([*_BUILTIN, *plugins])}, or name your own as my_module:MyReceiver."
            )
        target = f"{plugins[target].module}:{plugins[target].attr}"
    module_name, attribute = (part.strip() for part in target.split(":"))
    if module_name in _BUILTIN and "-" in module_name:
        raise SettingsError(f"Cannot read the receiver {target!r}. Write settings like {module_name}:K=4.")
    module = import_own(module_name, folder)
    try:
        factory: Callable[..., Any] = attrgetter(attribute)(module)
    except AttributeError:
        raise SettingsError(
            f"The module {module_name} has no {attribute}.{suggest(attribute, dir(module))}"
        ) from None
    if not callable(factory):
        raise SettingsError(f"{target} is not a class. Name the receiver's class.")
    return factory, code_version(module.__name__)


def _construct(target: str, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> AnyReceiver:
    try:
        receiver = factory(**arguments)
    except SettingsError:
        raise
    except (Exception, SystemExit) as error:
        raise SettingsError(f"Cannot make the receiver {target}: {type(error).__name__}: {error}") from error
    return _checked(receiver, target)


def _checked(receiver: object, name: str) -> AnyReceiver:
    if isinstance(receiver, type) or not isinstance(receiver, Receiver | InformedReceiver):
        raise SettingsError(
            f"{name} is not a receiver, which is an object with a method decode(observation)."
        )
    return receiver


def _as_spec(receiver: AnyReceiver | ReceiverSpec) -> ReceiverSpec:
    if isinstance(receiver, ReceiverSpec):
        return receiver
    kind = type(_checked(receiver, repr(receiver)))
    settings = settings_of(receiver)
    name = kind.__name__
    if kind.__module__.startswith("idmalab."):
        name = next((key for key, known in _BUILTIN.items() if known is kind), name)
    informed = isinstance(receiver, InformedReceiver)
    version = object_version(receiver)
    info = ReceiverInfo(
        receiver_text(name, changed_settings(kind, settings)), storable(settings), version, informed
    )
    return ReceiverSpec(info, instance=receiver)

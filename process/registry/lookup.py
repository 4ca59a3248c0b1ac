"""From what a user types after -r to a receiver: `sage-ecm:K=4,Z=5`, `my_module:MyReceiver`, a plug-in."""

import dataclasses
import logging
import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from ...datasets.results.layout import ReceiverInfo
from ...waveform.errors import SettingsError
from ..receivers.interface import InformedReceiver, Receiver
from .abilities import antennas_used, modulations_of, takes_several_antennas
from .builtin import BENCHMARK_RECEIVERS, BUILTIN_RECEIVERS
from .importing import import_own
from .settings import (
    changed_settings,
    default_settings,
    parse_arguments,
    receiver_text,
    settings_of,
    storable,
    suggest,
)
from .versions import UNKNOWN, own_changes, receiver_version, shared_code

_log = logging.getLogger(__name__)

ENTRY_POINT_GROUP = "idmalab.receivers"
_BUILTIN = {**BUILTIN_RECEIVERS, **BENCHMARK_RECEIVERS}

AnyReceiver = Receiver | InformedReceiver

_seen: set[tuple[object, str, str]] = set()  # by this process: a factory, its files' hash, a version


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
    modulation: str = "bpsk"
    travelled: bool = False
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker build it only once

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def informed(self) -> bool:
        return self.info.told_truth

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes its own from the text, so that such a receiver need not be picklable."""
        return vars(self) | {"instance": None if self.target else self.instance, "travelled": True}

    def build(self) -> AnyReceiver:
        """The receiver. A worker may have loaded other code than `info` names, and so checks it."""
        factory, files, receiver = None, "", self.instance
        if receiver is None:
            factory, files = _find_factory(self.target, self.folder)
            receiver = _construct(self.target, factory, self.arguments)
        version = self.info.version
        if not self.travelled or UNKNOWN in version or (factory or type(receiver), files, version) in _seen:
            return receiver
        if (found := _version(receiver, factory, files, shared_code())) != version:
            raise SettingsError(
                f"The receiver {self.name} is {version} where the run began, but {found} in a worker. Give "
                "every worker the same software, leave it unchanged during a run, and restart Python after "
                "an edit."
            )
        return receiver


def _version(receiver: object, factory: object, files: str, shared: str) -> str:
    version = receiver_version(receiver, factory, shared, files)
    _seen.add((factory or type(receiver), files, version))
    return version


ReceiverChoice = str | AnyReceiver | ReceiverSpec
ReceiverChoices = ReceiverChoice | Sequence[ReceiverChoice] | Mapping[str, ReceiverChoice] | None


def find_receiver(text: str, common: Mapping[str, Any] | None = None, shared: str = "") -> ReceiverSpec:
    """Look up NAME[:SETTINGS] or MODULE:CLASS[:SETTINGS]. Of `common`, it takes the settings that it has."""
    target, given = _split(text)
    folder = str(Path.cwd())
    factory, files = _find_factory(target, folder)
    arguments = parse_arguments(target, factory, given, common or {})
    receiver = _construct(target, factory, arguments)
    is_dataclass = dataclasses.is_dataclass(factory)
    settings = settings_of(receiver) if is_dataclass else default_settings(factory) | arguments
    version = _version(receiver, factory, files, shared or shared_code())
    informed = isinstance(receiver, InformedReceiver)
    info = ReceiverInfo(receiver_text(target, arguments), storable(settings), version, informed)
    return ReceiverSpec(info, target, arguments, folder, receiver)


def choose_receivers(
    choices: ReceiverChoices,
    *,
    has_truth: bool,
    common: Mapping[str, Any] | None = None,
    antennas: int | None = 1,
    modulation: str = "bpsk",
    front_end: bool = True,
) -> list[ReceiverSpec]:
    """Check what a caller asked for; a mapping gives the names. None is every built-in one that can run.

    With `antennas` None the frames are not known yet, and `fit_receivers` is left to the caller.
    """
    if isinstance(choices, str | ReceiverSpec | Receiver | InformedReceiver):
        choices = [choices]
    named = list(choices.items()) if isinstance(choices, Mapping) else [(None, c) for c in choices or ()]
    shared = shared_code()
    chosen: dict[str, ReceiverSpec] = {}
    for name, choice in named or [(None, name) for name in BUILTIN_RECEIVERS]:
        spec = find_receiver(choice, common, shared) if isinstance(choice, str) else _as_spec(choice, shared)
        info = dataclasses.replace(spec.info, name=spec.name if name is None else name, front_end=front_end)
        spec = dataclasses.replace(spec, info=info)
        if chosen.setdefault(spec.name, spec).info != spec.info:
            raise SettingsError(f"Two different receivers are called {spec.name}. Name them in a dict.")
    if unused := [key for key in common or () if not any(key in s.arguments for s in chosen.values())]:
        raise SettingsError(f"None of {', '.join(chosen)} has the setting {unused[0]}. Leave it out.")
    specs = [spec for spec in chosen.values() if named or has_truth or not spec.informed]
    if antennas is None:
        return specs
    return fit_receivers(specs, has_truth=has_truth, antennas=antennas, modulation=modulation)


def fit_receivers(
    specs: Iterable[ReceiverSpec], *, has_truth: bool, antennas: int, modulation: str
) -> list[ReceiverSpec]:
    """Refuse receivers that cannot take such frames, and note which antennas the others will use."""
    fitted = []
    for spec in specs:
        if spec.informed and not has_truth:
            raise SettingsError(
                f"{spec.name} needs the true channel, which only simulated and virtual captures hold. "
                "Choose other receivers."
            )
        receiver = spec.build()
        if modulation not in (known := modulations_of(receiver)):
            raise SettingsError(
                f"These frames are {modulation}, and {spec.name} knows only {', '.join(known)}, so its error "
                "rate would mean nothing. Choose other receivers or, if it follows air_format.modulation, "
                f"give its class the line: modulations = {(*known, modulation)}"
            )
        used = antennas_used(receiver, antennas)
        if antennas > 1 and not takes_several_antennas(receiver):
            _log.warning("%s takes one antenna, so it gets only the first of %d.", spec.name, antennas)
        info = dataclasses.replace(spec.info, antennas=None if used == tuple(range(antennas)) else used)
        fitted.append(dataclasses.replace(spec, info=info, modulation=modulation))
    return fitted


def _split(text: str) -> tuple[str, dict[str, str]]:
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
    return spelling if ":" not in target and spelling in _BUILTIN else target, given


def _find_factory(target: str, folder: str) -> tuple[Callable[..., Any], str]:
    """What makes the receiver, and a hash of its files."""
    if ":" not in target or target.endswith(".py"):
        if target in _BUILTIN:
            return _BUILTIN[target], ""
        if "," in target:
            raise SettingsError(f"{target!r} is not one receiver. Repeat -r for each.")
        plugins = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
        if target not in plugins:
            if target.endswith(".py") or Path(folder, f"{target}.py").is_file():
                module, _ = import_own(target, folder)
                raise SettingsError(f"Name the receiver's class too. {_offer(target, module)}")
            raise SettingsError(
                f"There is no receiver {target!r}.{suggest(target, [*_BUILTIN, *plugins])} Choose from "
                f"{', '.join([*_BUILTIN, *plugins])}, or name your own as my_module:MyReceiver."
            )
        target = f"{plugins[target].module}:{plugins[target].attr}"
    module_name, attribute = (part.strip() for part in target.rsplit(":", 1))
    if module_name in _BUILTIN and "-" in module_name:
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


def _construct(target: str, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> AnyReceiver:
    try:
        with own_changes([factory]):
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


def _as_spec(receiver: AnyReceiver | ReceiverSpec, shared: str) -> ReceiverSpec:
    if isinstance(receiver, ReceiverSpec):
        return receiver
    kind = type(_checked(receiver, repr(receiver)))
    settings = settings_of(receiver)
    name = next((key for key, known in _BUILTIN.items() if known is kind), kind.__name__)
    informed = isinstance(receiver, InformedReceiver)
    version = _version(receiver, None, "", shared)
    info = ReceiverInfo(
        receiver_text(name, changed_settings(kind, settings)), storable(settings), version, informed
    )
    return ReceiverSpec(info, instance=receiver)

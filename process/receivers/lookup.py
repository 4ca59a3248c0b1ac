"""From what a user types after -r to a receiver: `sage-ecm:K=4,Z=5`, `my_module:MyReceiver`, a plug-in."""

import dataclasses
import difflib
import hashlib
import importlib
import inspect
import json
import re
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from ...datasets.result_layout import ReceiverInfo
from ...datasets.table_writer import software_version, to_json
from ...waveform.errors import SettingsError
from .interface import InformedReceiver, Receiver

ENTRY_POINT_GROUP = "idmalab.receivers"

AnyReceiver = Receiver | InformedReceiver

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False, "none": None}
_loaded_sources: dict[str, str] = {}  # by module name, the hash of the code that this process runs


@dataclass(frozen=True, eq=False)
class ReceiverSpec:
    """A checked recipe for a receiver, which can be sent to another process.

    info: the name under which its results are stored, all its settings, and the version of its code.
    informed: it needs the true channel. folder: where a module of the user's own is looked for.
    """

    info: ReceiverInfo
    informed: bool
    target: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    folder: str = ""
    instance: AnyReceiver | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker build it only once

    @property
    def name(self) -> str:
        return self.info.name

    def build(self) -> AnyReceiver:
        if self.instance is not None:
            return self.instance
        factory = _find_factory(self.target, self.folder)
        if (version := _version(factory)) != self.info.version:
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
    factory = _find_factory(target, folder)
    parameters = _parameters(factory)
    arguments = {name: value for name, value in (common or {}).items() if name in parameters}
    for key, value in given.items():
        name = _parameter_name(target, key, parameters)
        arguments[name] = _parse_value(target, name, value, parameters.get(name))
    receiver = _construct(target, factory, arguments)

    defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    settings = _fields(receiver) if dataclasses.is_dataclass(factory) else defaults | arguments
    shown = ",".join(f"{key}={_show(value)}" for key, value in arguments.items())
    info = ReceiverInfo(f"{target}:{shown}" if shown else target, _stored(settings), _version(factory))
    return ReceiverSpec(info, isinstance(receiver, InformedReceiver), target, arguments, folder)


def choose_receivers(
    choices: ReceiverChoices,
    *,
    has_truth: bool,
    common: Mapping[str, Any] | None = None,
) -> list[ReceiverSpec]:
    """Check what a caller asked for; a mapping gives the names. None is every built-in one that can run."""
    if isinstance(choices, str | ReceiverSpec | Receiver | InformedReceiver):
        choices = [choices]
    named = list(choices.items()) if isinstance(choices, Mapping) else [(None, c) for c in choices or ()]
    if not named:
        specs = [find_receiver(name, common) for name in _builtin(benchmarks=False)]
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


def _builtin(*, benchmarks: bool) -> Mapping[str, Callable[..., Any]]:
    from .builtin import BENCHMARK_RECEIVERS, BUILTIN_RECEIVERS

    return {**BUILTIN_RECEIVERS, **(BENCHMARK_RECEIVERS if benchmarks else {})}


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
    return spelling if ":" not in target and spelling in _builtin(benchmarks=True) else target, given


def _find_factory(target: str, folder: str) -> Callable[..., Any]:
    if ":" not in target:
        builtin = _builtin(benchmarks=True)
        if target in builtin:
            return builtin[target]
        plugins = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
        if target not in plugins:
            raise SettingsError(
                f"There is no receiver {target!r}.{_suggest(target, [*builtin, *plugins])} Choose from "
                f"{', '.join([*builtin, *plugins])}, or name your own as my_module:MyReceiver."
            )
        target = f"{plugins[target].module}:{plugins[target].attr}"
    module_name, attribute = (part.strip() for part in target.split(":"))
    if module_name in _builtin(benchmarks=True) and not attribute.isidentifier():
        raise SettingsError(f"Cannot read the receiver {target!r}. Write settings like {module_name}:K=4.")
    module = _import(module_name, folder)
    try:
        factory: Callable[..., Any] = attrgetter(attribute)(module)
    except AttributeError:
        raise SettingsError(
            f"The module {module_name} has no {attribute}.{_suggest(attribute, dir(module))}"
        ) from None
    if not callable(factory):
        raise SettingsError(f"{target} is not a class. Name the receiver's class.")
    return factory


def _import(name: str, folder: str) -> ModuleType:
    if name.endswith(".py"):
        path = Path(folder, name)
        name, folder = path.stem, str(path.parent)
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that no file lying there can shadow a library
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name)
        source = _source_hash(module)
        if _loaded_sources.get(name, source) != source:  # edited since a notebook or a worker loaded it
            module = importlib.reload(module)
    except (Exception, SystemExit) as error:
        raise SettingsError(
            f"Cannot import the receiver's module {name}: {type(error).__name__}: {error}. It must lie in "
            "the working directory or be installed, and run without error."
        ) from error
    _loaded_sources[name] = source
    return module


def _source_hash(module: ModuleType | None) -> str:
    try:
        return hashlib.sha256(Path(getattr(module, "__file__", None) or "").read_bytes()).hexdigest()[:12]
    except OSError:
        return "unknown"


def _version(factory: Callable[..., Any]) -> str:
    module = getattr(factory, "__module__", None) or ""
    if module.startswith("idmalab."):
        return f"idmalab {software_version()}"
    return f"idmalab {software_version()}, {module} {_source_hash(sys.modules.get(module))}"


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
        f"{target} has no setting {key!r}.{_suggest(key, parameters)} "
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
    settings = _fields(receiver)
    name = kind.__name__
    if kind.__module__.startswith("idmalab."):
        name = next((key for key, known in _builtin(benchmarks=True).items() if known is kind), name)
    changed = [f"{key}={_show(value)}" for key, value in settings.items() if _differs(kind, key, value)]
    version = _version(kind)
    if version.endswith("unknown") or kind.__module__ == "__main__":  # as in a notebook
        version = f"idmalab {software_version()}, code {_methods_hash(kind)}"
    info = ReceiverInfo(f"{name}:{','.join(changed)}" if changed else name, _stored(settings), version)
    return ReceiverSpec(info, isinstance(receiver, InformedReceiver), instance=receiver)


def _methods_hash(kind: type) -> str:
    def describe(value: Any) -> Any:
        code = getattr(value, "__code__", value)
        if inspect.iscode(code):
            return code.co_code, code.co_names, [describe(constant) for constant in code.co_consts]
        return value if isinstance(value, str | int | float) else None

    members = [(key, describe(value)) for base in kind.__mro__[:-1] for key, value in vars(base).items()]
    return hashlib.sha256(repr(members).encode()).hexdigest()[:12]


def _differs(kind: type, name: str, value: Any) -> bool:
    parameter = _parameters(kind).get(name)
    return parameter is not None and isinstance(value, str | int | float) and value != parameter.default


def _fields(receiver: object) -> dict[str, Any]:
    if dataclasses.is_dataclass(receiver):
        return {item.name: getattr(receiver, item.name) for item in dataclasses.fields(receiver) if item.init}
    return {key: value for key, value in getattr(receiver, "__dict__", {}).items() if not key.startswith("_")}


def _stored(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a result file gives them back. A long one, such as a table of weights, becomes its hash."""
    stored = {}
    for key, value in settings.items():
        text = re.sub(r" at 0x[0-9a-f]+", "", to_json(value))
        stored[key] = json.loads(text) if len(text) < 1000 else hashlib.sha256(text.encode()).hexdigest()
    return stored


def _show(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _suggest(word: str, known: Iterable[str]) -> str:
    return "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(word, list(known), n=1))

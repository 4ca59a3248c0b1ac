"""The receivers of a run: their names, settings and versions, and whether they can take its frames."""

import dataclasses
import logging
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...datasets.results.layout import ReceiverInfo
from ...waveform.errors import SettingsError
from ..receivers.interface import InformedReceiver, Receiver
from .abilities import antennas_used, modulations_of, takes_several_antennas
from .builtin import BUILTIN_RECEIVERS
from .factories import NAMED_RECEIVERS, checked_receiver, construct, find_factory, split_text
from .factories import AnyReceiver as AnyReceiver
from .settings import (
    changed_settings,
    default_settings,
    parse_arguments,
    receiver_text,
    settings_of,
    storable,
)
from .versions import UNKNOWN, receiver_version, shared_code

_log = logging.getLogger(__name__)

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
    antennas: int = 1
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
            factory, files = find_factory(self.target, self.folder)
            receiver = construct(self.target, factory, self.arguments)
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
    target, given = split_text(text)
    folder = str(Path.cwd())
    factory, files = find_factory(target, folder)
    arguments = parse_arguments(target, factory, given, common or {})
    receiver = construct(target, factory, arguments)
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
        fitted.append(dataclasses.replace(spec, info=info, modulation=modulation, antennas=antennas))
    return fitted


def _as_spec(receiver: AnyReceiver | ReceiverSpec, shared: str) -> ReceiverSpec:
    if isinstance(receiver, ReceiverSpec):
        return receiver
    kind = type(checked_receiver(receiver, repr(receiver)))
    settings = settings_of(receiver)
    name = next((key for key, known in NAMED_RECEIVERS.items() if known is kind), kind.__name__)
    informed = isinstance(receiver, InformedReceiver)
    version = _version(receiver, None, "", shared)
    info = ReceiverInfo(
        receiver_text(name, changed_settings(kind, settings)), storable(settings), version, informed
    )
    return ReceiverSpec(info, instance=receiver)

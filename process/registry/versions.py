"""Telling one version of a receiver from another."""

import importlib
import logging
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...datasets.storage.table_writer import software_version
from ...waveform.compiled.fingerprint import UnknownCode, fingerprint
from .settings import settings_of

_log = logging.getLogger(__name__)

UNKNOWN = "unknown-"

# What every receiver's results pass through, whether it names them or not: the search, and the scoring.
_ALWAYS_RUN = "idmalab.process.running.scoring"

_before_running: dict[str, str] = {}  # by the hash that some code had after it ran


def shared_code() -> str:
    return fingerprint(importlib.import_module(_ALWAYS_RUN).score_frames)


def receiver_version(receiver: object, factory: object, shared: str, files: str = "") -> str:
    """idmalab's version, and a hash of the code behind a receiver. `factory` made it; None if the user did.

    Then its state counts too, which may be private. shared: `shared_code()`. files: a hash of its package.
    """
    kind = type(receiver)
    try:
        parts: list[object] = [shared, files, *map(_code, dict.fromkeys([kind, factory or kind]))]
        if factory is None and (state := _state(receiver)):
            parts.append(fingerprint(state, package=_package(kind)))
        code = fingerprint(*parts)
    except UnknownCode as error:
        _log.info("%s is taken for a new version in every run, since %s.", kind.__name__, error)
        code = UNKNOWN + uuid.uuid4().hex[:8]
    return f"idmalab {software_version()}, code {code}"


@contextmanager
def own_changes(roots: Iterable[object]) -> Iterator[None]:
    """What these classes or functions do to their globals meanwhile, such as fill a cache, is no edit."""
    before = {}
    for root in roots:
        if _package(root) != "idmalab":
            with suppress(UnknownCode):
                before[root] = _code(root)
    try:
        yield
    finally:
        for root, code in before.items():
            with suppress(UnknownCode):
                _before_running[fingerprint(root, package=_package(root))] = code


def _code(root: object) -> str:
    code = fingerprint(root, package=_package(root))
    return _before_running.get(code, code)


def _package(root: object) -> str:
    return (getattr(root, "__module__", None) or "").partition(".")[0]


def _state(receiver: Any) -> object:
    """All that it holds, but for the plain settings, which are stored beside the version."""
    try:
        state = receiver.__getstate__()
    except Exception as error:
        raise UnknownCode(f"its state cannot be read ({error})") from error
    if not isinstance(state, dict):
        return [] if state is None else [state]
    plain = {key for key, value in settings_of(receiver).items() if isinstance(value, str | int | None)}
    return {key: value for key, value in state.items() if key not in plain}

"""A hash of what some code does: of all that can be reached from it, as this process has it loaded.

Files alone would not do. A module may have been edited since it was imported, a constant may have been set
from outside, and a notebook has no file. So functions are followed through the names that they use.
"""

import copyreg
import dataclasses
import hashlib
import importlib
import importlib.util
import inspect
import logging
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from .bytecode import names_used, nested_code

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_MACHINERY = ("numpy", "scipy", "numba", "llvmlite")  # an upgrade of these is no new receiver
_STATELESS = (logging.Logger, np.random.Generator, np.random.RandomState, random.Random)
_BOOKKEEPING = ("_abc_impl", "_is_protocol", "_is_runtime_protocol")
_SLOTS = (GetSetDescriptorType, MemberDescriptorType)
_MISSING = type(dataclasses.MISSING)
_IMMUTABLE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE

_sources: dict[str, tuple[object, bytes, frozenset[CodeType]]] = {}  # by module, with the spec of its import


class UnknownCode(Exception):
    """Something that the code depends on cannot be looked into."""


def fingerprint(*roots: object, package: str = "", common: tuple[ModuleType, ...] = ()) -> str:
    """12 hex digits. Installed libraries count by name and version, apart from idmalab and `package`.

    All that the `common` modules hold counts too, as it was when they were first named.
    """
    walk = _walked(package, common).copy()
    try:
        reached = walk.digest(roots, None)
    except RecursionError:
        raise UnknownCode("its data are nested too deeply") from None
    return _joined([reached, *sorted(walk.sources)]).hex()[:12]


@cache
def _walked(package: str, modules: tuple[ModuleType, ...]) -> "_Walk":
    walk = _Walk({"idmalab", "__main__", "__mp_main__", "", package})
    for module in modules:
        members = {name: value for name, value in vars(module).items() if not name.startswith("__")}
        walk.sources.add(walk.digest(members, module.__name__))
    return walk


def file_of(module: object) -> Path | None:
    name = getattr(module, "__dict__", {}).get("__file__")
    return Path(name) if isinstance(name, str) else None


def _joined(parts: Iterable[bytes | str]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        digest.update(len(data).to_bytes(8) + data)
    return digest.digest()


def _source(name: str) -> tuple[bytes, frozenset[CodeType]]:
    """The hash of a module's file when it was first seen, and the code that this file compiles to."""
    module = sys.modules.get(name)
    if (spec := getattr(module, "__spec__", None)) is None or name in ("__main__", "__mp_main__"):
        return b"", frozenset()
    if name not in _sources or _sources[name][0] is not spec:
        if (file := file_of(module)) is None:
            return b"", frozenset()
        text, codes = b"", frozenset[CodeType]()
        with suppress(OSError, SyntaxError, ValueError, ImportError, AttributeError):
            text = file.read_bytes().replace(b"\r\n", b"\n")
            # Our own files' bytecode is at hand. A user's may lag behind an edit.
            code = spec.loader.get_code(name) if name.startswith("idmalab.") else None
            codes = frozenset(nested_code(code or compile(text, file, "exec", dont_inherit=True)))
        _sources[name] = spec, _joined([text]), codes
    return _sources[name][1:]


class _Walk:
    """`home` is the module whose file shows how a value was made, if there is one."""

    def __init__(self, followed: set[str]):
        self.sources: set[bytes] = set()
        self._followed = followed
        self._seen: dict[int, tuple[object, bytes]] = {}

    def copy(self) -> "_Walk":
        other = _Walk(self._followed)
        other.sources, other._seen = self.sources.copy(), self._seen.copy()
        return other

    def digest(self, value: Any, home: str | None) -> bytes:
        if type(value) in _SCALARS:
            return repr(value).encode()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"cycle"
            self._seen[id(value)] = value, _joined(self._parts(value, home))
        return self._seen[id(value)][1]

    def _parts(self, value: Any, home: str | None) -> Iterator[bytes | str]:
        kind = type(value)
        if isinstance(value, ModuleType):
            yield from self._module(value, ())
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_exceptiontable, repr((value.co_names, value.co_varnames)))
            yield self.digest(value.co_consts, None)
        elif kind in (tuple, list, set, frozenset):
            ordered = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
            yield kind.__name__
            yield from (self.digest(item, home) for item in ordered)
        elif kind in (dict, MappingProxyType):
            yield from (self.digest(item, home) for pair in list(value.items()) for item in pair)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield repr((value.dtype, value.shape))
            # The last bits of our own tables depend on the processor that computed them.
            is_table = value.dtype.kind in "fc" and (home or "").startswith("idmalab.")
            yield (value.astype(np.complex64) if is_table else value).tobytes()
        else:
            yield self.digest(kind, home)
            yield self.digest(self._contents(value, home), home)

    def _contents(self, value: Any, home: str | None) -> object:
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return value.func
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        if isinstance(value, Enum):
            return value.name, value.value
        state = getattr(value, "__dict__", {})
        if wrapped := state.get("py_func") or state.get("__wrapped__"):  # compiled, cached or decorated
            return wrapped, None if self._library(type(value).__module__) else state
        if any(
            str(base.__module__).startswith(("numba.core.types", "llvmlite")) for base in type(value).__mro__
        ):
            return str(value)  # their state holds serial numbers
        if type(value).__module__ == "typing":
            return None
        if isinstance(value, _STATELESS if home else logging.Logger):
            return None
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            if home or value is sys.stdout or value is sys.stderr:
                return None
            raise UnknownCode(f"it holds a {type(value).__name__}") from error
        if isinstance(recipe, str):  # a global of a compiled module
            self._note_source(getattr(value, "__module__", None) or "", recipe)
            return recipe
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]

    def _library(self, module: str) -> str | None:
        """The name and version of the installed library that has this module; None for code to follow."""
        top = module.partition(".")[0]
        return None if top in self._followed else _installed_library(top)

    def _note_source(self, module: str, name: str) -> str | None:
        """Count the file that defines `name`, and return its module. A local function travels without."""
        is_local = "<" in name and not module.startswith("idmalab.")
        if is_local or self._library(module) or not (source := _source(module)[0]):
            return None
        self.sources.add(source)
        return module

    def _module(
        self, module: ModuleType, names: Iterable[str], path: tuple[str, ...] = ()
    ) -> Iterator[bytes]:
        """A module, with those of its members that are among `names`."""
        if library := self._library(module.__name__):
            yield _joined([library, module.__name__])
            return
        # A package's own file only lists names, which may load on first use.
        is_ours = module.__name__.startswith("idmalab") and hasattr(module, "__path__")
        home = None if is_ours else self._note_source(module.__name__, "")
        for name in names:
            if name in vars(module) or name in vars(module).get("__all__", ()):
                yield from self._named(name, getattr(module, name), names, home, (*path, module.__name__))

    def _named(
        self, name: str, value: object, names: Iterable[str], home: str | None, path: tuple[str, ...] = ()
    ) -> Iterator[bytes]:
        if isinstance(value, ModuleType):
            yield from () if value.__name__ in path else self._module(value, names, path)
        elif not name.startswith("__"):
            yield from (name.encode(), self.digest(value, home))

    def _function(self, function: FunctionType) -> Iterator[bytes | str]:
        code, scope = function.__code__, function.__globals__
        module = scope.get("__name__") or ""
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                cells.append(cell.cell_contents)
        if library := self._library(module):
            yield from (library, code.co_qualname)
            yield self.digest([cell for cell in cells if callable(cell)], module)  # what it decorates
            return
        home = self._note_source(module, code.co_qualname)
        # The source stands for the code where the two agree, as it is the same in every version of Python.
        yield code.co_qualname if home and code in _source(home)[1] else self.digest(code, None)
        names, globals_read, imports = names_used(code)
        for value in (function.__defaults__, function.__kwdefaults__, vars(function), *cells):
            yield from self._named("", value, names, home)
        for name in globals_read:
            if name in scope:
                yield from self._named(name, scope[name], names, home)
            elif name in ("eval", "exec", "globals") and not home:
                raise UnknownCode(f"{function.__name__} calls {name}")
        for name in imports:
            yield from self._imported(name, scope.get("__package__"), names)

    def _imported(self, name: str, package: str | None, names: list[str]) -> Iterator[bytes | str]:
        try:
            name = importlib.util.resolve_name(name, package)
            module = self._library(name) or importlib.import_module(name)
        except Exception:  # the function will meet the same, or `name` is no module but a member of one
            return
        yield from [module] if isinstance(module, str) else self._module(module, names)

    def _class(self, kind: type) -> Iterator[bytes | str]:
        yield kind.__name__
        if kind.__flags__ & _IMMUTABLE:  # written in C, and so with nothing to follow
            self._note_source(str(kind.__module__), "")
            return
        # What `exec` makes in an empty namespace claims to be built in.
        is_stray = kind.__module__ == "builtins" and FunctionType in map(type, vars(kind).values())
        if not is_stray and (library := self._library(kind.__module__)):
            yield library
            return
        is_global = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
        home = self._note_source(kind.__module__, "") if is_global else None
        yield self.digest(kind.__bases__, home)
        if dataclasses.is_dataclass(kind):
            for field in dataclasses.fields(kind):
                # By type, since a class that was sent to a worker has a copy of MISSING.
                given = [
                    part for part in (field.default, field.default_factory) if type(part) is not _MISSING
                ]
                yield self.digest((field.name, given), home)
        for name, member in sorted(vars(kind).items()):
            if name.startswith("_") and name.endswith("_"):  # most are Python's own, and vary with it
                wanted = self._is_handwritten(member)
            else:
                wanted = name not in _BOOKKEEPING and not isinstance(member, _SLOTS)
            if wanted:
                yield from (name, self.digest(member, home))

    def _is_handwritten(self, member: Any) -> bool:
        function = inspect.unwrap(member) if isinstance(member, FunctionType | staticmethod) else None
        if not isinstance(function, FunctionType) or function.__code__.co_qualname.startswith(
            "__create_fn__"
        ):
            return False  # a dataclass's methods follow from its fields
        return not self._library(function.__globals__.get("__name__") or "")


@cache
def _installed_library(top: str) -> str | None:
    if top in _MACHINERY:
        return top
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    if not place:
        return None
    if {"site-packages", "dist-packages"}.isdisjoint(Path(place).parts):
        return top if top in sys.stdlib_module_names else None
    try:
        return f"{top} {metadata.version(top)}"
    except metadata.PackageNotFoundError:
        return " ".join([top, *map(metadata.version, metadata.packages_distributions().get(top, ()))])

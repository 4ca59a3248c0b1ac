"""Importing a user's own receiver, and telling one version of its code from another."""

import ast
import hashlib
import importlib
import inspect
import os
import pickle
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from ...datasets.results.fingerprint import fingerprint
from ...datasets.storage.table_writer import software_version
from ...waveform.errors import SettingsError

# A notebook or a cluster's worker outlives edits and changes of folder, so each import notes what it got.
_imported: dict[str, tuple[str, set[Path], str]] = {}  # by module: the folder, its source files, their hash
_added_folders: list[str] = []


def import_own(name: str, folder: str) -> ModuleType:
    """A module, or a file ending in .py, as it now stands; from `folder` unless it is installed."""
    if name.endswith(".py"):
        path = Path(folder, name)
        if not path.is_file():
            raise SettingsError(f"The receiver's file {path} does not exist. Check the name and the folder.")
        name, folder = path.stem, str(path.parent)
    _look_in(folder)
    _forget_if_stale(name, folder)
    try:
        module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise SettingsError(
            f"Cannot import the receiver's module {name}: {type(error).__name__}: {error}. It must lie in "
            "the working directory or be installed, and run without error."
        ) from error
    meant, found = Path(folder, f"{name}.py"), _file_of(module)
    if meant.is_file() and not (found and found.is_file() and meant.samefile(found)):
        raise SettingsError(f"{meant} has the name of another module ({found or 'built in'}). Rename it.")
    files = _source_files(module)
    _imported[name] = folder, files, _files_hash(files)
    return module


def _look_in(folder: str) -> None:
    sys.path[:] = [entry for entry in sys.path if entry not in _added_folders]
    _added_folders[:] = [] if folder in sys.path else [folder]
    sys.path.extend(_added_folders)  # last, so that no file lying there can shadow a library
    importlib.invalidate_caches()


def _forget_if_stale(name: str, folder: str) -> None:
    old_folder, files, old_hash = _imported.get(name, (folder, set(), _files_hash(set())))
    moved = old_folder != folder and any(file.is_relative_to(old_folder) for file in files)
    if moved or _files_hash(files) != old_hash:
        for key, module in list(sys.modules.items()):
            if _file_of(module) in files:
                del sys.modules[key]


def _file_of(module: object) -> Path | None:
    name = getattr(module, "__dict__", {}).get("__file__")
    return Path(name) if isinstance(name, str) else None


def _source_files(module: ModuleType | None) -> set[Path]:
    """All of the module's package; for a lone module, itself and what it imports from beside it."""
    if module is None or (file := _file_of(module)) is None:
        return set()
    package = _file_of(sys.modules.get(module.__name__.partition(".")[0]))
    if package and package.name == "__init__.py":
        return {file, *package.parent.rglob("*.py")}
    files, unread = set(), [file]
    while unread:
        files.add(file := unread.pop())
        beside = [file.with_name(f"{name}.py") for name in _imported_names(file)]
        unread += [path for path in beside if path.is_file() and path not in files]
    return files


def _imported_names(file: Path) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (OSError, SyntaxError, ValueError):
        return []
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return names + [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]


def _files_hash(files: set[Path]) -> str:
    return _short_hash(b"".join(file.read_bytes() for file in sorted(files) if file.is_file()))


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def modules_version(*names: str) -> str:
    """idmalab's version, and a hash of all the code that is reached from these modules, as it is loaded."""
    members = [vars(importlib.import_module(name)) for name in names]
    roots = [{key: value for key, value in scope.items() if callable(value)} for scope in members]
    return f"idmalab {software_version()}, code {fingerprint(*roots)}"


def code_version(module_name: str) -> str:
    """idmalab's version and, for a module from elsewhere, a hash of its source."""
    version = f"idmalab {software_version()}"
    if module_name.startswith("idmalab."):
        return version
    return f"{version}, {module_name} {_files_hash(_source_files(sys.modules.get(module_name)))}"


def object_version(receiver: object) -> str:
    """`code_version` for a receiver that is already made, with a hash of its methods and its state.

    Its source may have changed since it was loaded, or not be in a file, and its settings may be private.
    """
    kind = type(receiver)
    if kind.__module__.startswith("idmalab."):
        return code_version(kind.__module__)
    members = [(key, _code_of(value)) for base in kind.__mro__[:-1] for key, value in vars(base).items()]
    methods = repr([member for member in members if member[1] is not None]).encode()
    try:
        state = pickle.dumps(getattr(receiver, "__dict__", None))
    except (pickle.PicklingError, AttributeError, TypeError):
        state = os.urandom(8)  # unknown, so never taken for the same
    return f"{code_version(kind.__module__)}-{_short_hash(methods + state)}"


def _code_of(value: Any) -> Any:
    code = getattr(value, "__code__", value)
    if inspect.iscode(code):
        return code.co_code, code.co_names, [_code_of(constant) for constant in code.co_consts]
    return value if isinstance(value, str | int | float) else None

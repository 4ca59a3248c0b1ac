"""Importing a user's own receiver as its files now stand."""

import ast
import hashlib
import importlib
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from ...waveform.compiled.fingerprint import file_of
from ...waveform.errors import SettingsError

# A notebook or a cluster's worker outlives edits and changes of folder, so each import notes what it got.
_imported: dict[str, tuple[str, set[Path], str]] = {}  # by module: the folder, its source files, their hash
_added_folders: list[str] = []


def import_own(name: str, folder: str) -> tuple[ModuleType, str]:
    """A module, or a file ending in .py, from `folder` unless it is installed; and a hash of its files."""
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
    meant, found = Path(folder, f"{name}.py"), file_of(module)
    if meant.is_file() and not (found and found.is_file() and meant.samefile(found)):
        raise SettingsError(f"{meant} has the name of another module ({found or 'built in'}). Rename it.")
    files = _source_files(module)
    _imported[name] = folder, files, _files_hash(files)
    return module, _imported[name][2]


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
            if file_of(module) in files:
                del sys.modules[key]
                # Python would trust its bytecode after an edit of the same length within the same second.
                with suppress(OSError):
                    Path(vars(module).get("__cached__") or "").unlink()


def _source_files(module: ModuleType) -> set[Path]:
    """All of the module's package; for a lone module, itself and what it imports from beside it."""
    if module.__name__.startswith("idmalab.") or (file := file_of(module)) is None:
        return set()
    package = file_of(sys.modules.get(module.__name__.partition(".")[0]))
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
    data = b"".join(file.read_bytes() for file in sorted(files) if file.is_file())
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()

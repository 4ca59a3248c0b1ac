"""Renaming and removing the receivers in a result file."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from ...waveform.errors import SettingsError
from ..storage.outputs import PathLike, write_errors, writer_lock
from ..storage.table_reader import RESULTS
from .reader import OldResults
from .rewriting import contents_of, rewrite


def edit_results(
    path: PathLike, *, rename: Mapping[str, str] | None = None, remove: str | Iterable[str] = ()
) -> list[str]:
    """Rename receivers, from their old names to new ones, and remove others. Returns the names that remain.

    Names are given in full. All else in the file stays, and a failure leaves it as it was.
    """
    path, rename = Path(path), rename or {}
    removed = [remove] if isinstance(remove, str) else list(remove)
    OldResults(path, RESULTS).close()  # before a lock is made beside what may not exist
    with writer_lock(path), write_errors(path), OldResults(path, RESULTS) as old:
        contents = contents_of(old)
        held = [entry.info.name for entry in contents.entries]
        for name in (*rename, *removed):
            if name not in held:
                raise SettingsError(f"{path} holds no receiver {name!r}. Choose from {', '.join(held)}.")
            if name in rename and name in removed:
                raise SettingsError(f"{name} cannot be both renamed and removed. Choose one.")
        entries = [
            replace(entry, info=replace(entry.info, name=rename.get(name, name)))
            for name, entry in zip(held, contents.entries, strict=True)
            if name not in removed
        ]
        names = [entry.info.name for entry in entries]
        if not names:
            raise SettingsError(f"That would leave {path} without a receiver. Delete the file instead.")
        for name in rename.values():
            if not name.strip() or not name.isprintable():
                raise SettingsError(f"A receiver's name must be printable and not empty, unlike {name!r}.")
            if names.count(name) > 1:
                raise SettingsError(f"Two receivers would be called {name}. Rename or remove the other too.")
        if names != held:
            rewrite(path, replace(contents, entries=entries), old)
    return names


def split_renames(texts: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Read OLD=NEW. Names may hold an equals sign, so OLD is the longest of `names` that fits.

    >>> split_renames(["sage-ecm:K=4=quick"], ["sage-ecm", "sage-ecm:K=4"])
    {'sage-ecm:K=4': 'quick'}
    """
    renames = {}
    for text in texts:
        if not (fitting := [name for name in names if text.startswith(f"{name}=")]):
            raise SettingsError(f"--rename takes OLD=NEW, not {text!r}, with OLD one of {', '.join(names)}.")
        if (old := max(fitting, key=len)) in renames:
            raise SettingsError(f"{old} is renamed twice. Give it one name.")
        renames[old] = text[len(old) + 1 :]
    return renames

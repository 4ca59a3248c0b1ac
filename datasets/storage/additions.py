"""Carrying what a user has added to a file over to its copy, or to the file that replaces it."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .hdf5_writing import writing_hdf5

# By the path of each group and dataset that idmalab wrote: its new path, and the attributes that it owns.
Moves = Mapping[str, tuple[str, Collection[str]]]


def copy_additions(old: h5py.Group, path: Path, moves: Moves) -> list[str]:
    """Copy all that `moves` does not name into the file at `path`, and keep links and references true.

    Returns the old paths of the groups, datasets and links that were found beside idmalab's.
    """
    ours = {old[name]: place for name, place in moves.items()}
    attributes = [(node, name) for node, (_, own) in ours.items() for name in node.attrs if name not in own]
    members = [
        (node, name)
        for parent in moves
        if isinstance(node := old[parent], h5py.Group)
        for name in node
        if _join(parent, name) not in moves
    ]
    if attributes or members:
        with writing_hdf5(path, "r+", newest="latest") as (new, check_disk):
            copier = _Copier(old, new, moves, attributes)
            for group, name in members:
                copier.copy_member(group, name)
                check_disk()
            copier.finish()
    return [_join(group.name, name) for group, name in members]


def _join(parent: str, name: str | bytes) -> str:
    return f"{parent.rstrip('/')}/{name if isinstance(name, str) else name.decode(errors='surrogateescape')}"


def _holds_references(identifier: Any) -> bool:
    return bool(identifier.get_type().detect_class(h5py.h5t.REFERENCE))


class _Copier:
    def __init__(self, old: h5py.Group, new: h5py.File, moves: Moves, attributes: list[tuple[Any, str]]):
        self._old, self._new, self._moves, self._attributes = old, new, moves, attributes
        self._places = {old[name]: place for name, (place, _) in moves.items()}
        self._referring: list[h5py.Dataset] = []

    def _twin(self, node: Any) -> Any:
        """A group stands in for what was removed, to hold what was attached to it."""
        place = self._places[node]
        return self._new[place] if place in self._new else self._new.create_group(place)

    def copy_member(self, group: h5py.Group, name: str) -> None:
        link, twin, new_name = group.get(name, getlink=True), self._twin(group), name
        while twin.get(new_name, getlink=True) is not None:  # idmalab now needs the name
            new_name += "_"
        if isinstance(link, h5py.SoftLink):
            twin[new_name] = h5py.SoftLink(self._moved(link.path))
        elif isinstance(link, h5py.ExternalLink):
            twin[new_name] = link
        elif (node := group[name]) in self._places:
            twin[new_name] = self._twin(node)
        else:
            self._places[node] = _join(self._places[group], new_name)
            self._attributes += [(node, attribute) for attribute in node.attrs]
            if isinstance(node, h5py.Group):
                twin.create_group(new_name)
                for child in node:
                    self.copy_member(node, child)
            else:
                twin.copy(node, new_name, without_attrs=True)
                if isinstance(node, h5py.Dataset) and node.size and _holds_references(node.id):
                    self._referring.append(node)

    def _moved(self, path: str) -> str:
        head = path
        while head and head not in self._moves:
            head = head.rpartition("/")[0]
        return self._moves[head][0] + path[len(head) :] if head else path

    def finish(self) -> None:
        """Attributes and references come last, when all that they may point at exists."""
        for dataset in self._referring:
            self._twin(dataset)[...] = self._repointed(np.array(dataset[...], dataset.dtype))
        for node, name in self._attributes:
            source, twin = node.attrs.get_id(name), self._twin(node)
            new_name = source.name + b"_" * (name in twin.attrs)
            if source.shape is not None and _holds_objects(source):
                value = self._repointed(np.array(node.attrs[name], source.dtype))
                twin.attrs.create(new_name, value, source.shape, source.dtype)
                continue
            kind = source.get_type().copy()  # byte for byte, so that a string keeps its padding
            target = h5py.h5a.create(twin.id, new_name, kind, source.get_space())
            if source.shape is not None:
                data = np.zeros(source.shape, f"V{kind.get_size()}")
                source.read(data, kind)
                target.write(data, kind)

    def _repointed(self, value: Any) -> Any:
        if isinstance(value, h5py.Reference) and value:
            try:
                twin = self._twin(self._old[value])
            except (KeyError, ValueError, OSError):  # it pointed at nothing already
                return type(value)()
            if isinstance(value, h5py.RegionReference) and isinstance(twin, h5py.Dataset):
                region = h5py.h5r.get_region(value, self._old.id)
                return h5py.h5r.create(twin.id, b".", h5py.h5r.DATASET_REGION, region)
            return type(value)() if isinstance(value, h5py.RegionReference) else twin.ref
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            for field in value.dtype.names or ():
                self._repointed(value[field])
            for index in () if value.dtype.names else np.ndindex(value.shape):
                value[index] = self._repointed(value[index])
        return value


def _holds_objects(attribute: Any) -> bool:
    with suppress(TypeError):  # a type that NumPy lacks
        return bool(attribute.dtype.hasobject)
    return False

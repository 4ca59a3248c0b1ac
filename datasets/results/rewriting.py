"""Making a result file anew with other receivers or more room, and all that it is to keep."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ...waveform.arrays import Ints
from ..captures.layout import FRAMES, header_attributes, header_version
from ..captures.records import CaptureHeader
from ..storage.additions import Moves, copy_additions
from ..storage.outputs import replacing
from ..storage.table_reader import RESULTS
from ..storage.table_writer import Attributes, Offsets, TableWriter, file_attributes, lay_out, to_json
from ..storage.tables import COUNT, Columns, with_checksum
from .layout import (
    BAND_GROUP,
    CAPTURE_GROUP,
    CHOSEN_COLUMNS,
    CHOSEN_GROUP,
    Entry,
    band_columns,
    frame_columns,
    receiver_group,
    receiver_table,
)
from .reader import OldResults

_REMOVED_GROUP = "removed"


@dataclass(frozen=True, eq=False)
class Contents:
    """What a result file is to hold: a row for each of the capture's frames in `indices`.

    capture_length: the frames that `capture_hash` covers. made: attributes that replace the usual ones of /.
    examined: the rows that the front end's table keeps; None for no such table.
    """

    header: CaptureHeader
    capture_hash: str
    capture_path: str
    capture_length: int
    indices: Ints
    entries: list[Entry]
    examined: int | None
    made: Attributes = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return len(self.indices) == self.capture_length

    def groups(self) -> dict[str, Entry]:
        return {receiver_group(index): entry for index, entry in enumerate(self.entries)}

    def tables(self) -> dict[str, Columns]:
        return {
            FRAMES: frame_columns(self.header.air_format),
            **({} if self.examined is None else {BAND_GROUP: band_columns(self.header.air_format)}),
            **({} if self.is_whole else {CHOSEN_GROUP: CHOSEN_COLUMNS}),
            **{group: receiver_table(self.header, entry.info) for group, entry in self.groups().items()},
        }

    def attributes(self) -> dict[str, Attributes]:
        # A reader of version 1 would take row i for frame i, and pair it with the wrong one.
        version = header_version(self.header) if self.is_whole else 2
        origin = {"content_hash": self.capture_hash, "path": self.capture_path}
        attributes: dict[str, Attributes] = {
            "/": {**file_attributes(RESULTS, version), "receiver_count": len(self.entries), **self.made},
            CAPTURE_GROUP: {**header_attributes(self.header), **origin},
            **({} if self.is_whole else {CHOSEN_GROUP: {"capture_length": self.capture_length}}),
        }
        for group, entry in self.groups().items():
            info = entry.info
            attributes[group] = {
                "name": info.name,
                "settings": to_json(info.settings),
                "version": info.version,
                "told_truth": int(info.told_truth),
                "front_end": int(info.front_end),
                **({} if info.antennas is None else {"antennas": to_json(info.antennas)}),
            }
        return attributes


def contents_of(results: OldResults) -> Contents:
    return Contents(
        results.header,
        results.capture_hash,
        results.capture_path,
        results.capture_length,
        results.frame_indices,
        results.entries,
        results.examined,
        {"created_utc": results.created_utc, "software": to_json(results.software)},
    )


def rewrite(path: Path, contents: Contents, old: OldResults | None) -> Mapping[str, Offsets]:
    """Replace the file whole or not at all, and close `old`. The caller holds the lock."""
    tables = contents.tables()
    with replacing(path) as partial:
        offsets = lay_out(partial, contents.attributes(), tables, len(contents.indices))
        kept = {group: (entry.old_name, entry.done) for group, entry in contents.groups().items()}
        kept[FRAMES] = None, max(entry.done for entry in contents.entries)
        with closing(TableWriter(partial, tables, offsets)) as table:
            counts = {group: done for group, (_, done) in kept.items()}
            if not contents.is_whole:
                table.write(CHOSEN_GROUP, 0, {"index": contents.indices})
                counts[CHOSEN_GROUP] = len(contents.indices)
            if old is not None and contents.examined:
                table.write(BAND_GROUP, 0, old.band_rows(contents.examined))
                counts[BAND_GROUP] = contents.examined
            for group, (name, done) in kept.items():
                for start, rows in old.blocks(name, done) if old is not None and done else ():
                    table.write(group, start, rows)
            table.commit(counts)
        if old is not None:
            with old:
                copy_additions(old.root, partial, _moves(old.root, contents_of(old), contents))
    return offsets


def _moves(root: Mapping[str, object], old: Contents, new: Contents) -> Moves:
    """Where each of idmalab's groups and datasets goes. Notes on what is dropped go under /removed."""
    places = {entry.old_name: group for group, entry in new.groups().items()}
    names = {group: entry.info.name for group, entry in old.groups().items()}
    own = old.attributes()
    moves: dict[str, tuple[str, Attributes]] = {"/receivers": ("/receivers", {})}
    moves |= {"/": ("/", own["/"]), f"/{CAPTURE_GROUP}": (f"/{CAPTURE_GROUP}", own[CAPTURE_GROUP])}
    for group, columns in old.tables().items():
        place = places.get(names[group]) if group in names else group if group in new.tables() else None
        if place is None:
            place = f"{_REMOVED_GROUP}/{names.get(group, group).replace('/', '_')}"
            while place in root:
                place += "_"
        moves[f"/{group}"] = f"/{place}", own.get(group, {})
        for column in map(PurePosixPath, (*with_checksum(columns), COUNT)):
            for part in (column, *column.parents[:-1]):
                moves[f"/{group}/{part}"] = f"/{place}/{part}", {}
    return moves

"""A table of text, and how it fits a terminal."""

import os
import shutil
import sys
import textwrap
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...datasets.summary import printable

_TEXT_COLUMNS = [
    "source",
    "receiver",
    "flag",
    "flags",
    "trouble",
    "kind",
    "which",
    "message",
    "remarks",
    "settings",
    "version",
    "item",
    "value",
]
_GAP = "  "
_PROSE_WIDTH = 110


@dataclass(frozen=True)
class Table:
    """The last three say how to narrow it, each by the columns' names.

    headings: may become the headings of sections, with the words that go before each value.
    keys: are repeated if the table must be cut into blocks of columns. attached: never begin a block.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)
    keys: Collection[str] = ()
    attached: Collection[str] = ()

    def is_text(self, column: int) -> bool:
        return self.header[column] in (*_TEXT_COLUMNS, *self.headings)

    def __str__(self) -> str:
        return self.text()

    def text(self, width: int | None = None) -> str:
        """In at most `width` columns, as far as a row's name and one figure fit."""
        prose = min(width or _PROSE_WIDTH, _PROSE_WIDTH)
        blocks = ["\n\n".join(self._blocks(width))] if self.rows else []
        notes = [textwrap.fill(printable(note), prose, subsequent_indent=_GAP) for note in self.notes]
        return "\n".join([textwrap.fill(printable(self.title), prose), *blocks, *notes])

    def _blocks(self, width: int | None) -> Iterator[str]:
        every = range(len(self.header))
        if width is None or self._width(every) <= width:
            yield self._lines(every)
        elif moved := [column for column in every if self.header[column] in self.headings]:
            sections: dict[str, list[list[str]]] = {}
            for row in self.rows:
                parts = [self.headings[self.header[i]] + row[i] for i in moved if row[i]]
                sections.setdefault(", ".join(parts), []).append([row[i] for i in every if i not in moved])
            header = [name for name in self.header if name not in self.headings]
            for heading, rows in sections.items():
                section = replace(self, title=f"{heading}:", header=header, rows=rows, notes=[], headings={})
                yield section.text(width)
        else:
            for place, block in enumerate(self._column_blocks(width)):
                own = [column for column in block if self.header[column] not in self.keys]
                if rows := [row for row in self.rows if place == 0 or any(row[column] for column in own)]:
                    yield replace(self, rows=rows)._lines(block)

    def _column_blocks(self, width: int) -> list[list[int]]:
        keys = [column for column, name in enumerate(self.header) if name in self.keys]
        units: list[list[int]] = []
        for column in (column for column in range(len(self.header)) if column not in keys):
            if (
                units
                and self.header[column] in self.attached
                and self._width([*keys, *units[-1], column]) <= width
            ):
                units[-1].append(column)
            else:
                units.append([column])
        blocks: list[list[int]] = []
        for unit in units:
            if blocks and self._width([*blocks[-1], *unit]) <= width:
                blocks[-1] += unit
            else:
                blocks.append([*keys, *unit])
        return blocks or [keys]

    def _cells(self, column: int) -> list[str]:
        return [printable(row[column]) for row in (self.header, *self.rows)]

    def _width(self, columns: Sequence[int]) -> int:
        return sum(max(map(len, self._cells(column))) + len(_GAP) for column in columns) - len(_GAP)

    def _lines(self, columns: Sequence[int]) -> str:
        aligned = []
        for column in columns:
            (name, *cells), size = self._cells(column), self._width([column])
            align = str.ljust if self.is_text(column) else str.rjust
            aligned.append([align(cell, size) for cell in (name, "-" * size, *cells)])
        return "\n".join(_GAP.join(row).rstrip() for row in zip(*aligned, strict=True))


def number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def print_tables(tables: Iterable[Table]) -> None:
    """Fitted to the terminal, or to COLUMNS. In a pipe or a file, each row stays on one line."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() or "COLUMNS" in os.environ else None
    print("\n\n".join(table.text(width) for table in tables))

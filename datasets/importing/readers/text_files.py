"""Text with I and Q in columns."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError, SettingsError
from .arrays import StoredArray, array_recording, to_pairs
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Recording, interleaved, read_values
from .stated import in_values
from .text_tables import TextTable, encoding_of

_STORED = np.dtype("<f4")
_MOST_COLUMNS = 64  # with more, the samples run along the lines
_MOST_JUMPS = 10_000
_I, _Q = r"i|re|real|in ?-?phase", r"q|im|imag|imaginary|quadrature"
_POLAR = r"(?<![a-z])(mag|magnitude|abs|amplitude|angle|(?<!in[ -])phase|dbm?)(?![a-z])"


def _recognises(request: Request) -> bool:
    text = request.head.decode(encoding_of(request.head), "replace")[:-1]
    controls = re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f\x7f]", text)
    return (
        not controls and sum(map(str.isascii, text)) > 0.7 * len(text) and bool(re.search(r"\d\W+\d", text))
    )


def _read(request: Request) -> Recording:
    if not _recognises(request):
        raise DataError(f"{request.path} is not text with numbers in it. {IF_HEADERLESS}")
    table = TextTable(request)
    rows = table.first_rows
    names = _column_names(table)
    if (
        table.header
        and re.search(r"(^|[,;|\t])[\s\"]*[-+]?[\d.]+[\s\"]*($|[,;|\t])", table.header[-1])
        and names
    ):
        request.workspace.warn(
            f"The line {table.header[-1]!r:.60} of {request.path} is taken as a header, not a sample."
        )
    counters = 0  # leading columns that count samples or time
    while len(rows) >= 8 and counters < rows.shape[1] - 1 and _rises(rows[:, counters]):
        counters += 1
    columns = _columns(names, counters, rows, request)
    if 1 < len(columns) < rows.shape[1] or request.variable:
        shown = ", ".join(names[each] if names else str(each + 1) for each in columns)
        request.workspace.notes.append(f"The samples are the columns {shown} of {request.path}.")

    file, joins, count = request.workspace.scratch(), list[int](), 0
    step = float(np.median(np.diff(rows[:, 0].real))) if counters else 0.0
    before = rows[:1, 0].real - step
    for block in table:
        if counters and len(block):
            jumps = np.flatnonzero(np.diff(block[:, 0].real, prepend=before) > 1.75 * step)
            joins += (count + jumps[: max(_MOST_JUMPS - len(joins), 0)]).tolist()
            before = block[-1:, 0].real
        with np.errstate(over="ignore"):
            file.write(to_pairs(block[:, columns]).astype(_STORED).tobytes())
        count += len(block)

    is_complex = rows.dtype.kind == "c"
    if not is_complex and 1 < len(columns) <= _MOST_COLUMNS:
        recording = Recording(interleaved(file, 0, count, _STORED, len(columns) // 2))
    else:
        size = count * len(columns)
        read = (
            interleaved(file, 0, size, _STORED).read if is_complex else partial(read_values, file, 0, _STORED)
        )
        array = StoredArray((count, len(columns)), False, _STORED, is_complex, read, size)
        declared = None if request.declared is None else _STORED
        recording = array_recording(array, str(request.path), replace(request, declared=declared))
    values = list(_header_values(table.header))
    if counters and names and not joins and re.search(r"(?i)^t(ime)?\W*_?(s|sec|seconds)\W*$", names[0]):
        values.append(("fs", float(f"{(len(rows) - 1) / (rows[-1, 0] - rows[0, 0]).real:.5g}")))
    return in_values(values).fill(replace(recording, joins=joins if is_complex + len(columns) > 1 else ()))


def _rises(column: NDArray[Any]) -> bool:
    return bool((np.diff(column.real) >= 0).all() and column[-1] != column[0])


def _column_names(table: TextTable) -> list[str]:
    """From the nearest line above the numbers that has a word for each column, or for all but an index."""
    width = table.first_rows.shape[1]
    for line in reversed(table.header[-3:]):
        for separator in (r"[,;|\t]", r"\s+"):
            names = [name.strip("\"' \ufeff\xa0") for name in re.split(separator, line.lstrip("#%/ "))]
            names = [name for name in names if name]
            if len(names) in (width, width - 1) and sum(_part(name) != "" for name in names) >= 2:
                return [""] * (width - len(names)) + names
    last = [name.strip("\"' ") for name in re.split(r"[,;|\t]", table.header[-1])] if table.header else []
    return last if len(last) == width else []


def _part(name: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]*\b)", " ", name).lower().replace("in phase", "i")
    found = [
        part
        for part, pattern in (("I", _I), ("Q", _Q))
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", words)
    ]
    return found[0] if len(found) == 1 else ""


def _columns(names: list[str], counters: int, rows: NDArray[Any], request: Request) -> list[int]:
    """In the order I, Q, I, Q."""
    path, width = request.path, rows.shape[1]
    if request.variable is not None:
        known = {
            **{str(index + 1): index for index in range(width)},
            **{name: i for i, name in enumerate(names)},
        }
        wanted = [known.get(name.strip()) for name in request.variable.split(",")]
        columns = [each for each in wanted if each is not None]
        if len(columns) == len(wanted) and (len(columns) % 2 == 0 or rows.dtype.kind == "c"):
            return columns
    elif rows.dtype.kind == "c" or width > _MOST_COLUMNS:
        return list(range(counters if width <= _MOST_COLUMNS else 0, width))
    else:
        named = [
            [each for each in range(counters, len(names)) if _part(names[each]) == part] for part in "IQ"
        ]
        if named[0] and len(named[0]) == len(named[1]):
            return [column for pair in zip(*named, strict=True) for column in pair]
        if any(re.search(_POLAR, name.lower()) for name in names):
            raise DataError(f"The columns of {path} are {', '.join(names)}. Save I and Q instead.")
        if width - counters == 1 or (width - counters) % 2 == 0:
            return list(range(counters, width))
    raise SettingsError(
        f"{path} has {width} columns. Name those of I and Q, counting from 1, as in --variable "
        f"{width - 1},{width}."
    )


def _header_values(lines: list[str]) -> Iterator[tuple[str, float | str]]:
    """Lines such as `XDelta, 2.5e-7` and `# fs = 4e6`. A value with a unit other than Hz stays text."""
    for line in lines:
        if match := re.fullmatch(
            r"[#%/\s\"]*([A-Za-z][\w ()\[\]]*?)[\s\",;:=]+([-+\d].*?)[\s\",;]*", line[:300]
        ):
            try:
                yield match[1], float(re.sub(r"\s*Hz$", "", match[2]).replace(",", "."))
            except ValueError:
                yield match[1], match[2]


FILE_TYPE = FileType(_read, (".csv", ".tsv", ".txt"), _recognises, has_variables=True, precedence=-2)

"""A table of numbers in text, as programs, people and spreadsheets write it."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .interface import Request

_LONGEST_LINE = 1 << 26
_BATCH_CHARACTERS = 1 << 20
_LONGEST_HEADER = 2000
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
          codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}  # fmt: skip
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", **dict.fromkeys(";|\t", " "), **dict.fromkeys("\"'’=[]\xa0\u202f\ufeff\x1a")}
)
_NUMBERS = re.compile(r"([-+\d.,\s()eEijIJ]|nan|NaN|NAN|[iI]nf)*")


def encoding_of(head: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return name
    return "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8"


class TextTable:
    """header: the lines above the numbers. first_rows: enough of these to tell what the columns are."""

    def __init__(self, request: Request):
        self._request, self._number = request, 0
        request.file.seek(0)
        self._text = io.TextIOWrapper(request.file, encoding_of(request.head), "replace")
        batches = self._batches()
        lines = next(batches, [])
        sample = "".join(line[:4000].rstrip() + "\n" for line in lines[:4000] if _is_numeric(line[:4000]))
        self._is_complex = bool(re.search(r"[\d.][ijIJ]\b", sample))
        self._decimal_comma = _has_decimal_comma(sample)
        self._check_grouping(sample)
        skipped, self._width = self._find_numbers(lines)
        self.header = [line.strip() for line in lines[:skipped] if line.strip()]
        self._number, self._footer = skipped, list[tuple[int, str]]()
        self._rows = map(self._parse_batch, chain([lines[skipped:]], batches))
        self.first_rows = next(self._rows)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        yield self.first_rows
        yield from self._rows
        if self._footer:
            number, line = self._footer[0]
            self._request.workspace.warn(
                f"The end of {self._request.path}, from line {number:,} ({line!r:.40}), holds no samples and "
                "is left out."
            )

    def _batches(self) -> Iterator[list[str]]:
        lines, size = [], 0
        while line := self._text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise DataError(f"{self._request.path} has a line that is too long. Save one sample a line.")
            lines.append(line)
            if (size := size + len(line)) > _BATCH_CHARACTERS:
                yield lines
                lines, size = [], 0
        yield lines

    def _check_grouping(self, sample: str) -> None:
        """1.234 among whole numbers, and never 0.123 or 1.23, is a thousand and more."""
        numbers = re.findall(r"\d+(?:\.\d+)*", self._plain(sample))
        marked = [number for number in numbers if "." in number]
        if 0 < len(marked) < len(numbers) - 20 and all(
            re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", each) for each in marked
        ):
            raise DataError(
                f"{self._request.path} has numbers such as {marked[0]} among whole ones, so the mark may "
                "separate thousands. Save it without separators of thousands."
            )

    def _plain(self, text: str) -> str:
        """With nothing but spaces between numbers that NumPy reads."""
        if self._decimal_comma:
            if '"' in text:
                text = (
                    re.sub(
                        r'"([^"\n]*)"|,', lambda match: match[1].replace(",", ".") if match[1] else " ", text
                    )
                    if '",' in text or ',"' in text
                    else text
                )
            text = text.replace(",", ".")
        text = text.translate(_PLAIN).replace(",", " ")
        if self._is_complex:
            text = re.sub(r"(?<=[\d.])[iIJ]\b", "j", re.sub(r" *([+-]) +(?=[\d.])", r"\1", text))
            return re.sub(r"(?<=[\d.]) +(?=[+-][\d.]+(e[+-]?\d+)?j)", "", text)
        # (1,2) is a pair, but (1) is an accountant's minus, which must not pass.
        return re.sub(r"\( *([^() \n]+ +[^() \n]+) *\)", r" \1 ", text) if "(" in text else text

    def _parse(self, lines: list[str]) -> NDArray[Any] | None:
        """None unless the lines are a table of numbers. Blank lines and comments are no rows."""
        kind = np.complex128 if self._is_complex else np.float64
        text = re.sub(r"(?m)^ *(#|%|//).*", "", self._plain("".join(lines)))
        try:
            return (
                np.loadtxt(text.splitlines(), kind, comments=None, ndmin=2)
                if text.strip()
                else np.empty((0, 0), kind)
            )
        except ValueError:
            return None

    def _find_numbers(self, lines: list[str]) -> tuple[int, int]:
        """Where three rows of one width begin, or two at the file's end, or one of many numbers."""
        parsed = ((index, self._parse([line])) for index, line in enumerate(islice(lines, _LONGEST_HEADER)))
        widths = ((index, 0 if row is None else row.size) for index, row in parsed if row is None or row.size)
        first, width, run, skipped = 0, 0, 0, 0
        for index, each in widths:
            if each != width:
                skipped += run * (width > 1)
                first, width, run = index, each, 0
            run += 1
            if width and (run == 3 or width > 64):
                break
        if not width:
            raise DataError(
                f"{self._request.path} is text, but no table of numbers. Save I and Q as its only columns, "
                "one sample a line."
            )
        if skipped:
            self._request.workspace.warn(
                f"The first {first} lines of {self._request.path} are taken as its header."
            )
        return first, width

    def _parse_batch(self, lines: list[str]) -> NDArray[Any]:
        rows = self._parse(lines)
        if rows is not None and rows.size and rows.shape[1] == self._width and self._footer:
            number, line = self._footer[0]
            raise DataError(
                f"Line {number:,} of {self._request.path} is not {self._width} numbers like the others: "
                f"{line!r:.60}. Correct it; to delete a sample would shift the rest."
            )
        if rows is not None and (rows.shape[1] == self._width or not rows.size):
            self._number += len(lines)
            return rows.reshape(-1, self._width)
        if len(lines) > 1:
            half = len(lines) // 2
            return np.concatenate([self._parse_batch(lines[:half]), self._parse_batch(lines[half:])])
        self._number += 1
        self._footer.append((self._number, lines[0].strip()))
        if len(self._footer) > _LONGEST_HEADER:
            raise DataError(
                f"{self._request.path} is no table of numbers from line {self._footer[0][0]:,} on. Cut it "
                "there."
            )
        return np.empty((0, self._width))


def _is_numeric(line: str) -> bool:
    return bool(re.search(r"\d", line) and _NUMBERS.fullmatch(line.translate(_PLAIN)))


def _has_decimal_comma(sample: str) -> bool:
    """Commas stand between digits, and something else separates the columns."""
    if "." in sample or "(" in sample or not re.search(r"\d,\d", sample):
        return False
    return bool(
        re.search(r'[\dij]"?[ \t]*[;|\t ][ \t]*"?[-+−\d]|"[-+−]?\d+,\d+(e[-+]?\d+)?"', sample, re.IGNORECASE)
    )

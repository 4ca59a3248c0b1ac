"""A table of numbers in text, as programs, people and spreadsheets write it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice, zip_longest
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
_INVISIBLE = str.maketrans("", "", "\xa0\u202f\ufeff\u200b")
_PLAIN = str.maketrans("−–;|\t", "--   ", "\"'’=[]\x1a")
_ROW = re.compile(r'[\s"(+-]*[\d.][\d.,eE+-]*[")]*[ ,;|\t]+["(+-]*[\d.][\d.,eE+-]*[")]*([ ,;|\t]|$)')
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
        self._request = request
        request.file.seek(0)
        self._text = io.TextIOWrapper(request.file, encoding_of(request.head), "replace")
        batches = self._batches()
        lines = next(batches, [])
        if without_words := _word_remover(lines):
            lines, batches = without_words(lines), map(without_words, batches)
        sample = "".join(line[:4000].rstrip() + "\n" for line in lines[:4000] if _is_numeric(line[:4000]))
        self._is_complex = bool(re.search(r"[\d.][ijIJ]\b", sample))
        self._decimal_comma = _has_decimal_comma(sample)
        self._check_grouping(sample)
        skipped, self._width = self._find_numbers(lines)
        self.header = [line.strip() for line in lines[:skipped] if line.strip()]
        if len(self.header) > 1:
            request.workspace.notes.append(f"The samples of {request.path} begin in line {skipped + 1}.")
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
            lines.append(
                line if line.isascii() else unicodedata.normalize("NFKC", line.translate(_INVISIBLE))
            )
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
            if '",' in text or ',"' in text:  # only the commas within quotes are decimal
                text = re.sub(r'"([^"\n]*)"|,', lambda match: match[1] or " ", text)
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
        first, width, run = 0, 0, 0
        for index, each in widths:
            if each != width:
                first, width, run = index, each, 0
            run += 1
            if width and (run == 3 or width > 64):
                break
        # What begins like a row of samples is no header, even if it is no good.
        damaged = (index for index, line in enumerate(lines[:first] if width else lines) if _ROW.match(line))
        if (begins := next(damaged, None)) is not None and (width != 1 or first > 1):
            bad = (index for index in range(begins, len(lines)) if self._parse([lines[index]]) is None)
            index = next(bad, begins)
            if index < first or not width or sum(map(bool, map(_ROW.match, lines[:first]))) > 1:
                raise self._bad_line(index + 1, lines[index].strip())
        if not width:
            raise DataError(
                f"{self._request.path} is text, but no table of numbers. Save I and Q as columns, one sample "
                "a line."
            )
        return first, width

    def _bad_line(self, number: int, line: str) -> DataError:
        return DataError(
            f"Line {number:,} of {self._request.path} is not a whole row of plain numbers: {line!r:.60}. "
            "Correct it; to delete a sample would shift the rest."
        )

    def _parse_batch(self, lines: list[str]) -> NDArray[Any]:
        rows = self._parse(lines)
        if rows is not None and rows.size and rows.shape[1] == self._width and self._footer:
            raise self._bad_line(*self._footer[0])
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


def _word_remover(lines: list[str]) -> Callable[[list[str]], list[str]] | None:
    """For a table with columns of notes or dates, what takes those out of lines."""
    probe = [line for line in lines[-200:][-(len(lines) // 2) - 1 :] if line.strip() and len(line) < 4000]
    if all(map(_is_numeric, probe)):
        return None
    delimiter = next((each for each in ";\t|," if 2 * sum(each in line for line in probe) > len(probe)), ",")

    def cells(line: str) -> list[str]:
        return next(csv.reader([line[:100_000].replace("\0", "")], delimiter=delimiter), [])

    kinds = [
        [_is_numeric(cell) and not re.match(r"\s*\d+[-.]\d+[-.]\d", cell) for cell in column if cell.strip()]
        for column in zip_longest(*map(cells, probe), fillvalue="")
    ]
    words = {index for index, each in enumerate(kinds) if 2 * sum(each) < len(each) > 1}
    if not words or sum(2 * sum(each) > len(probe) for each in kinds) < 2:
        return None

    def kept(line: str) -> str:
        row = cells(line)
        is_row = len(row) >= len(kinds) - len(words) and (len(row) > 2 or min(words) >= len(row))
        return (
            ";".join(cell for index, cell in enumerate(row) if index not in words) + "\n" if is_row else line
        )

    return lambda batch: list(map(kept, batch))


def _has_decimal_comma(sample: str) -> bool:
    """Commas stand between digits, and something else separates the columns."""
    if "." in sample or "(" in sample or not re.search(r"\d,\d", sample):
        return False
    return bool(
        re.search(r'[\dij]"?[ \t]*[;|\t ][ \t]*"?[-+−\d]|"[-+−]?\d+,\d+(e[-+]?\d+)?"', sample, re.IGNORECASE)
    )

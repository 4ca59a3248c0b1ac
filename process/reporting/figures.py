"""What all plots share: sizes, text and saving."""

import io
import math
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from ...datasets.storage.kinds import OTHER
from ...datasets.storage.outputs import PathLike, atomic_output, check_output
from ...datasets.summary import printable
from ...waveform.errors import SettingsError

SizeChoice = str | float | tuple[float, float] | None

_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None},
}
_JOURNAL_WIDTHS = {"column": 3.5, "page": 7.16}  # IEEE's, in inches
_INCHES = {"": 1, "in": 1, "cm": 1 / 2.54, "mm": 1 / 25.4}
_LIMITS = (2, 40)  # inches
_WIDEST_PAPER = 7.5
_TALLEST_STACK = 3  # panels that fit above each other in a column, with a legend and a caption
_MOST_IN_A_COLUMN = 8


@dataclass(frozen=True)
class Layout:
    """A grid of panels, in inches. Unless the height is fixed, the legend adds to it."""

    columns: int
    lines: int
    width: float
    height: float
    font_size: float
    fixed_height: bool = False

    @property
    def panel_width(self) -> float:
        return self.width / self.columns

    def fitting_characters(self, inches: float) -> int:
        return int(inches * 72 / (0.56 * self.font_size))


def lay_out(size: SizeChoice, panels: int, side_by_side: int, output: PathLike | None = None) -> Layout:
    """Wrap the panels into the size. side_by_side: so many belong on one line, if they fit.

    Without a size, a PDF is a journal's column, or its page for very many panels; others suit a screen.
    """
    if size is None and output is not None and Path(output).suffix.lower() == ".pdf":
        size = "column" if panels <= _MOST_IN_A_COLUMN else "page"
    width, height = _inches(size)
    on_paper = width is not None and width <= _WIDEST_PAPER
    fitting = 3 if width is None else max(1, int(width / (2.3 if on_paper else 3.3)))
    if width is not None and height is not None:  # the grid whose panels are nearest to 5:4
        sides = {n: min(width / n / 1.25, height / math.ceil(panels / n)) for n in range(1, panels + 1)}
        fitting = max(sides, key=sides.__getitem__)
    elif fitting == 1 and panels > _TALLEST_STACK:
        fitting = 2
    lines = math.ceil(panels / (side_by_side if 1 < side_by_side <= fitting and not height else fitting))
    columns = math.ceil(panels / lines)
    width = width or max(4.6 * columns, 6.4)
    panel_width = width / columns
    font_size = 10 if not on_paper else 8 if panel_width > 2 else 7
    panel_height = 4.2 if not on_paper else max(min(0.72 * panel_width, 3.6), min(1.1 * panel_width, 2.2))
    return Layout(columns, lines, width, height or lines * panel_height, font_size, height is not None)


def _inches(size: SizeChoice) -> tuple[float | None, float | None]:
    text = "x".join(map(str, size)) if isinstance(size, tuple | list) else str(size).lower().replace(" ", "")
    if size is None or text == "screen":
        return None, None
    if text in _JOURNAL_WIDTHS:
        return _JOURNAL_WIDTHS[text], None
    if match := re.fullmatch(r"(\d+\.?\d*)(?:[x,](\d+\.?\d*))?(in|cm|mm|)", text):
        width, height = (float(side) * _INCHES[match[3]] if side else None for side in match.groups()[:2])
        if all(_LIMITS[0] <= side <= _LIMITS[1] for side in (width, height) if side is not None):
            return width, height
    raise SettingsError(
        f"--size takes column, page, screen, or a width with or without a height, such as 3.5x2.5 or 88mm, "
        f"from {_LIMITS[0]} to {_LIMITS[1]} inches; got {size!r}."
    )


def label_text(text: str, width: int = 60) -> str:
    """Text in lines of about `width` characters. What stands between $ signs is mathematics, if it parses."""
    parts = re.split(r"(\$[^$]+\$)", printable(text)[:400])
    formulas = iter([part if _is_mathematics(part) else part.replace("$", r"\$") for part in parts[1::2]])
    stand_in = "\0" * 4  # so that no line breaks inside a formula
    plain = stand_in.join(part.replace("$", r"\$") for part in parts[::2])
    wrapped = textwrap.fill(plain, max(width, 10), break_on_hyphens=False)
    return " " * text.startswith("_") + re.sub("\0(?:\n?\0){3}", lambda _: next(formulas), wrapped)


def _is_mathematics(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def check_figure_path(path: PathLike, *, force: bool, inputs: Iterable[PathLike] = ()) -> None:
    check_output(path, force=force, inputs=inputs, kind=OTHER)
    if Path(path).suffix.lower().lstrip(".") not in _METADATA:
        raise SettingsError(f"Plots save as .png, .svg or .pdf, so give {path} one of these extensions.")


def save_figure(figure: Figure, path: PathLike, *, force: bool = False) -> None:
    check_figure_path(path, force=force)
    picture = render(figure, Path(path).suffix.lower().lstrip("."))
    with atomic_output(path, force=force) as partial:
        partial.write_bytes(picture)


def render(figure: Figure, kind: str) -> bytes:
    """The same bytes for the same figure, with fonts that journals accept."""
    picture = io.BytesIO()
    dpi = max(130, round(1050 / figure.get_figwidth()))  # 300 for a journal's column
    with matplotlib.rc_context({"svg.hashsalt": "idmalab", "pdf.fonttype": 42}):
        figure.savefig(picture, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return picture.getvalue()

"""What all plots share: each receiver's look, and saving."""

import io
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ...datasets.storage.outputs import PathLike, atomic_output, check_output
from ...datasets.summary import printable
from ...waveform.errors import SettingsError

Styles = dict[str, dict[str, Any]]

# Okabe and Ito's colours for colour-blind readers. Markers and dashes tell the curves apart in grey.
_BUILTIN_STYLES = {
    "full-csi": ("#000000", "x", ":"),
    "one-shot": ("#E69F00", "^", "-."),
    "sage-min-sum": ("#009E73", "s", "--"),
    "sage-ecm": ("#0072B2", "o", "-"),
    "joint": ("#D55E00", "D", "-"),
    "joint-true-channel": ("#777777", "+", "--"),
}
_SPARE_COLOURS = ("#CC79A7", "#56B4E9", "#882255", "#999933", "#332288", "#8C510A", "#44AA99")
_SPARE_MARKERS = ("P", "*", "X", "p", "<", ">", "h", "d")
_SPARE_STYLES = len(_SPARE_COLOURS) * len(_SPARE_MARKERS)
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None},
}


def receiver_styles(names: Iterable[str]) -> Styles:
    """Line properties by receiver. They follow from its name, unless another in the plot already has them."""
    styles, taken = {}, list[int]()
    wanted = dict.fromkeys(names)
    for name in {name: None for name in _BUILTIN_STYLES if name in wanted} | wanted:
        if name in _BUILTIN_STYLES:
            colour, marker, dashes = _BUILTIN_STYLES[name]
        else:
            first = zlib.crc32(name.encode(errors="replace"))
            place = min(range(first, first + _SPARE_STYLES), key=lambda place: _clashes(place, taken))
            taken.append(place)
            colour, marker = (spare[place % len(spare)] for spare in (_SPARE_COLOURS, _SPARE_MARKERS))
            dashes = "--"
        styles[name] = {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 6}
        if name == "full-csi":  # it often lies right under joint
            styles[name] |= {"zorder": 3}
        if name == "sage-min-sum":  # it often lies right under sage-ecm
            styles[name] |= {"markersize": 8, "markerfacecolor": "none"}
    return styles


def _clashes(place: int, taken: list[int]) -> int:
    sizes = (len(_SPARE_COLOURS), len(_SPARE_MARKERS))
    return sum((place - other) % size == 0 for other in taken for size in sizes)


def label_text(text: str, limit: int = 60) -> str:
    """Text that Matplotlib draws as it is, and that fits."""
    text = printable(text)
    shortened = text if len(text) <= limit else f"{text[: limit // 2]}…{text[-limit // 2 :]}"
    return (" " * text.startswith("_") + shortened).replace("$", r"\$")


def check_figure_path(path: PathLike, *, force: bool, inputs: Iterable[PathLike] = ()) -> None:
    if Path(path).suffix.lower().lstrip(".") not in _METADATA:
        raise SettingsError(f"Plots save as .png, .svg or .pdf, so give {path} one of these extensions.")
    check_output(path, force=force, inputs=inputs)


def save_figure(figure: Figure, path: PathLike, *, force: bool = False) -> None:
    check_figure_path(path, force=force)
    picture = render(figure, Path(path).suffix.lower().lstrip("."))
    with atomic_output(path, force=force) as partial:
        partial.write_bytes(picture)


def render(figure: Figure, kind: str) -> bytes:
    """The same bytes for the same figure, with fonts that journals accept."""
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "idmalab", "pdf.fonttype": 42}):
        figure.savefig(picture, format=kind, dpi=130, metadata=_METADATA[kind])
    return picture.getvalue()

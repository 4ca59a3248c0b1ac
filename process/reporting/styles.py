"""Each curve's colour, marker and dashes."""

import hashlib
from collections.abc import Iterable
from typing import Any

Style = dict[str, Any]

# Okabe and Ito's colours for colour-blind readers. Markers and dashes tell the curves apart in grey.
_BUILTIN = {
    "full-csi": ("#000000", "x", ":"),
    "one-shot": ("#E69F00", "^", "-."),
    "sage-min-sum": ("#009E73", "s", "--"),
    "sage-ecm": ("#0072B2", "o", "-"),
    "joint": ("#D55E00", "D", "-"),
    "joint-true-channel": ("#777777", "+", "--"),
}
_OWN_COLOURS = (
    *("#CC79A7", "#56B4E9", "#882255", "#999933", "#332288", "#8C510A"),
    *("#44AA99", "#AA33CC", "#117733", "#EE3377", "#7788EE"),
)
_OWN_MARKERS = ("P", "*", "X", "p", "<", ">", "h", "d")
_MODULATION_COLOURS = {"bpsk": "#0072B2", "qpsk": "#009E73", "16qam": "#D55E00"}
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))


def receiver_styles(names: Iterable[str]) -> dict[str, Style]:
    """Line properties by receiver. The colour follows from its name alone, so it is the same in every plot.

    So do the marker and the dashes, unless two receivers of one colour would share them.
    """
    styles: dict[str, Style] = {}
    wanted = list(dict.fromkeys(names))
    for name in sorted(wanted):
        if name in _BUILTIN:
            styles[name] = _style(*_BUILTIN[name])
            continue
        digest = hashlib.sha256(name.encode(errors="replace")).digest()
        colour = _OWN_COLOURS[digest[0] % len(_OWN_COLOURS)]
        alike = [style for style in styles.values() if style["color"] == colour]
        marker = _first_free(_OWN_MARKERS, digest[1], [style["marker"] for style in alike])
        styles[name] = _style(
            colour, marker, _first_free(_DASHES[1:], digest[2], [s["linestyle"] for s in alike])
        )
    if "full-csi" in styles:  # it often lies right under joint
        styles["full-csi"]["zorder"] = 3
    if "sage-min-sum" in styles:  # it often lies right under sage-ecm
        styles["sage-min-sum"] |= {"markersize": 8, "markerfacecolor": "none"}
    return {name: styles[name] for name in wanted}


def numbered_style(number: int, colour: str | None = None) -> Style:
    """For one of the settings that share a panel."""
    colours = (*_MODULATION_COLOURS.values(), *_OWN_COLOURS)
    colour = colour or colours[number % len(colours)]
    return _style(colour, _MARKERS[number % len(_MARKERS)], _DASHES[number % len(_DASHES)])


def format_style(modulation: str, antennas: int) -> Style:
    """For one receiver on several formats: the modulation's colour, and a line for the antennas."""
    return numbered_style((1, 2, 4, 8, 3, 5, 6, 7).index(antennas), _MODULATION_COLOURS[modulation])


def _style(colour: str, marker: str, dashes: object) -> Style:
    return {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 6}


def _first_free(choices: tuple[Any, ...], start: int, taken: list[Any]) -> Any:
    return min((choices[(start + step) % len(choices)] for step in range(len(choices))), key=taken.count)

"""The names of headerless sample types, and which of them a file's values look like."""

import re
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import SettingsError
from .sources import Source

_ALIASES = {
    **dict.fromkeys(("cfile", "fc32", "complex64", "float", "float32", "gr_complex"), "cf32"),
    **dict.fromkeys(("fc64", "complex128", "double", "float64"), "cf64"),
    **dict.fromkeys(("sc16", "cs16", "short", "int16"), "ci16"),
    **dict.fromkeys(("sc8", "cs8", "int8"), "ci8"),
    **dict.fromkeys(("sc32", "cs32", "int32"), "ci32"),
    "uint8": "cu8",
}
_SHOWN = {"ci16": "sc16", "ci8": "cs8"}
_COMMON = ("cf32", "sc16", "cf64", "cs8", "cu8", "cf32_be", "sc16_be", "cf64_be", "cu16", "ci32")
_PIECES, _PIECE_BYTES, _GROUP_BYTES = 24, 1 << 14, 1024
_CLEARLY_WORSE = 0.04


def component_type(name: str) -> np.dtype[Any] | None:
    """The type of I and of Q for a name such as `sc16`, `fc32` or SigMF's `ci16_be`."""
    base, order = re.fullmatch(r"(?s)(.*?)(_[lb]e)?", name.strip().lower()).groups()  # type: ignore[union-attr]
    match = re.fullmatch(r"c(f(?=32|64)|[iu](?=8|16|32))(8|16|32|64)", _ALIASES.get(base, base))
    return np.dtype(f"{'>' if order == '_be' else '<'}{match[1]}{int(match[2]) // 8}") if match else None


def declared_type(name: str) -> np.dtype[Any]:
    component = component_type(name)
    if component is None:
        raise SettingsError(
            f"--dtype {name} is not a complex sample type. Use cf32 (fc32), cf64 (fc64), sc16, cs8, cu8, "
            "cu16, ci32 or cu32, with _be after it for big-endian."
        )
    return component


def type_name(component: np.dtype[Any]) -> str:
    name = f"c{component.kind}{8 * component.itemsize}"
    return _SHOWN.get(name, name) + ("_be" if component.str[0] == ">" else "")


class TypeGuess:
    """Ranks sample types by how well the bytes compress when read as Gaussian values of that type.

    Read as the wrong type, low bytes pass for high ones and the values look like random bits.
    """

    def __init__(self, source: Source):
        self._component, sample_bytes = source.component, 2 * source.component.itemsize
        length = min(len(source) * sample_bytes, _PIECE_BYTES) // _GROUP_BYTES * _GROUP_BYTES // sample_bytes
        firsts = np.unique(np.linspace(0, len(source) - length, _PIECES).astype(int) // 8 * 8).tolist()
        middle = source.read(len(source) // 2, min(len(source) // 2 + 256, len(source)))
        source = source.channel(
            int(np.argmax([len(np.unique(each)) for each in middle.T[::2]]))
        )  # a live one
        pieces = [source.read(first, first + length).astype(source.component).tobytes() for first in firsts]
        groups = np.frombuffer(b"".join(pieces), np.uint8).reshape(-1, _GROUP_BYTES)
        self._groups = groups[(groups[:, 16:] != groups[:, :-16]).mean(axis=1) > 0.1]  # not padding
        self._cost = cache(self._bits_needed)

    def ranking(self) -> list[str]:
        """The common types, likeliest first; none if the file holds nothing to judge by."""
        return sorted(_COMMON, key=lambda name: self._cost(declared_type(name))) if len(self._groups) else []

    def contradiction(self) -> str | None:
        """A type that fits clearly better than the source's own."""
        best = next(iter(self.ranking()), None)
        if best and self._cost(self._component) > self._cost(declared_type(best)) + _CLEARLY_WORSE:
            return best
        return None

    def other_sign(self) -> np.dtype[Any] | None:
        """For bytes that are clearly signed and read as unsigned, or the reverse, their real type."""
        other = np.dtype("i1" if self._component.kind == "u" else "u1")
        is_judged = self._component.itemsize == 1 and len(self._groups)
        return (
            other if is_judged and self._cost(self._component) > self._cost(other) + _CLEARLY_WORSE else None
        )

    def _bits_needed(self, component: np.dtype[Any]) -> float:
        """Per bit stored."""
        stored, width = self._groups.view(component), 8 * component.itemsize
        with np.errstate(all="ignore"):
            values: NDArray[Any] = stored.astype(float) - (2.0 ** (width - 1) if component.kind == "u" else 0)
            step = np.abs(np.spacing(stored)).astype(float) if component.kind == "f" else 1.0
            sigma = np.median(np.nan_to_num(np.abs(values), nan=np.inf), axis=1, keepdims=True) / 0.6745
            sigma = np.maximum(sigma, 0.5 if component.kind != "f" else 0)
            bits = np.log2(np.sqrt(2 * np.pi) * sigma / step) + 0.5 * np.log2(np.e) * (values / sigma) ** 2
            if component.kind == "f":
                bits[(sigma < 1e-20)[:, 0] | (sigma > 1e20)[:, 0]] = np.nan
        return float(np.fmin(bits, width + 4).mean()) / width

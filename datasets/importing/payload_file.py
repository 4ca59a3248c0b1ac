"""The bits that were sent, from the user's own file."""

from pathlib import Path

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits
from ...waveform.errors import DataError
from .readers.sources import Workspace, file_size

MAX_PAYLOAD_BYTES = 1 << 30
_SEPARATORS = b" ,;\t\r\n"
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def read_payloads(path: Path, air_format: AirFormat, workspace: Workspace) -> Bits:
    """Packed bits, shape (rows, users, ceil(info_bits / 8)), from .npy, text of 0 and 1, or packed bytes."""
    file = workspace.open(path)
    if file_size(file) > MAX_PAYLOAD_BYTES:
        raise DataError(f"{path} is larger than the limit of 1 GiB for payloads. Split the recording.")
    file.seek(0)
    shape = (air_format.users, air_format.info_bits)
    if path.suffix.lower() == ".npy":
        bits = _read_array(path, shape)
    else:
        data = file.read()
        digits = data.removeprefix(_BYTE_ORDER_MARK).translate(None, _SEPARATORS)
        if not digits.translate(None, b"01"):
            bits = np.frombuffer(digits, np.uint8) - np.uint8(ord("0"))
        elif path.suffix.lower() in (".txt", ".csv"):
            raise DataError(f"{path} must hold only 0, 1, commas and white space, in ASCII or UTF-8.")
        elif not data.translate(None, b"\0\1"):
            bits = np.frombuffer(data, np.uint8)
        else:
            return _whole_rows(np.frombuffer(data, np.uint8), (shape[0], -(-shape[1] // 8)), "bytes", path)
    return np.packbits(_whole_rows(bits, shape, "bits", path), axis=2)


def _read_array(path: Path, shape: tuple[int, int]) -> Bits:
    try:
        bits = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError) as error:
        raise DataError(f"{path} is not a whole .npy array of numbers ({error}). Save it again.") from None
    if bits.ndim > 1 and bits.shape[-2:] != shape and (shape[0] > 1 or bits.shape[-1] != shape[1]):
        raise DataError(f"{path} has the shape {bits.shape}. Payloads are (frames, users, bits) or {shape}.")
    if bits.dtype.kind not in "biuf" or ((bits != 0) & (bits != 1)).any():
        raise DataError(f"{path} holds values other than 0 and 1. Save one bit per element.")
    return np.asarray(bits, np.uint8)


def _whole_rows(values: Bits, shape: tuple[int, int], unit: str, path: Path) -> Bits:
    if not values.size or values.size % (shape[0] * shape[1]):
        raise DataError(
            f"{path} holds {values.size:,} {unit}, which is not a whole number of frames of {shape[0]} users "
            f"x {shape[1]} {unit}. Check the file, --users and --info-bits."
        )
    return values.reshape(-1, *shape)

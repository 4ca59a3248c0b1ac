"""How a capture's header and frames map to HDF5 attributes and rows. docs/files.md is the contract."""

import hashlib
import math
import struct
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.arrays import Bools
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.channel_state import ChannelState
from ...waveform.errors import SettingsError
from ..storage.table_reader import StoredFile
from ..storage.table_writer import Attributes, to_json
from ..storage.tables import CHECKSUM, Columns, Rows, blank_rows, column
from .records import CaptureHeader, Frame, FrameFlag

FRAMES = "frames"
DIGEST = "sha256"
MAX_WINDOW_LENGTH = 1 << 24
NO_SOURCE_INDEX = -(2**63)

_SOURCES = ("hardware", "virtual", "simulation", "import")
_SCALARS = ("ticks", "utc_ns", "trigger", "ebn0_db")


def packed_bits_column(air_format: AirFormat) -> np.dtype[Any]:
    return column("u1", air_format.users, -(-air_format.info_bits // 8))


def antenna_axis(antennas: int) -> tuple[int, ...]:
    """The start of a shape. One antenna has no axis."""
    return (antennas,) if antennas > 1 else ()


def state_columns(air_format: AirFormat, real: str, complex_: str, antennas: int = 1) -> Columns:
    """A ChannelState, field by field."""
    each = antenna_axis(antennas)
    return {
        "start": column("<i8"),
        "cfo": column("<f8", air_format.users),
        "response": column(complex_, *each, air_format.users, FFT_SIZE),
        "phase": column(real, air_format.users, air_format.blocks),
        "clock_drift": column("<f8", air_format.users),
        "noise_variance": column("<f8", *each),
        "dc_offset": column("<c16", *each),
    }


def truth_columns(air_format: AirFormat, antennas: int) -> Columns:
    return state_columns(air_format, "<f8", "<c16", antennas)


STATE_FIELDS = tuple(truth_columns(AirFormat(1, 16), 1))


def capture_columns(header: CaptureHeader) -> Columns:
    window, air_format = (*antenna_axis(header.antennas), header.window_length), header.air_format
    columns = {
        "samples": column("<i2", *window, 2) if header.sample_type == "int16" else column("<c8", *window),
        "ticks": column("<i8"),
        "utc_ns": column("<i8"),
        "trigger": column("<i8"),
        "source_index": column("<i8"),
        "ebn0_db": column("<f8"),
        "measured_ebn0_db": column("<f8", air_format.users),
        "flags": column("<u4"),
        "has_bits": column("u1"),
        "bits": packed_bits_column(air_format),
    }
    if header.has_truth:
        columns["truth/known"] = column("u1")
        columns |= {
            f"truth/{name}": dtype for name, dtype in truth_columns(air_format, header.antennas).items()
        }
    return {**columns, DIGEST: column("u1", 32)}


def check_header(header: CaptureHeader) -> None:
    if not 1 <= header.window_length <= MAX_WINDOW_LENGTH:
        raise SettingsError(f"A window has 1 to {MAX_WINDOW_LENGTH:,} samples, not {header.window_length:,}.")
    if header.antennas not in range(1, MAX_ANTENNAS + 1):
        raise SettingsError(f"A capture has 1 to {MAX_ANTENNAS} antennas, not {header.antennas}.")
    if header.sample_type not in ("int16", "complex64"):
        raise SettingsError(f"Samples are stored as int16 or complex64, not {header.sample_type!r}.")
    if header.source not in _SOURCES:
        raise SettingsError(f"A capture's source is one of {', '.join(_SOURCES)}, not {header.source!r}.")
    if not 0 < header.scale < math.inf:
        raise SettingsError(f"The samples' scale must be a positive number, not {header.scale}.")
    if header.sample_rate <= 0 or math.isinf(header.sample_rate):
        raise SettingsError(f"The sample rate must be a positive number, not {header.sample_rate}.")


def header_version(header: CaptureHeader) -> int:
    """The oldest format version that holds such a capture."""
    return 1 if (header.antennas, header.air_format.modulation) == (1, "bpsk") else 2


def header_digest(header: CaptureHeader) -> bytes:
    """SHA-256 of the part of the header that decoding depends on."""
    form = header.air_format
    numbers = (form.users, form.info_bits, form.spread, form.seed, header.window_length, header.scale)
    packed = struct.pack("<5qd", *numbers)
    if header_version(header) > 1:
        packed += struct.pack("<q", header.antennas) + form.modulation.encode()
    return hashlib.sha256(packed).digest()


def header_attributes(header: CaptureHeader) -> Attributes:
    modulation = header.air_format.modulation
    added: Attributes = {"modulation": modulation, "antennas": int(header.antennas)}
    return {
        **(added if header_version(header) > 1 else {}),
        "air_format_version": 1 if modulation == "bpsk" else 2,
        "users": header.air_format.users,
        "info_bits": header.air_format.info_bits,
        "spread": header.air_format.spread,
        "format_seed": header.air_format.seed,
        "window_length": int(header.window_length),
        "sample_type": header.sample_type,
        "source": header.source,
        "scale": float(header.scale),
        "sample_rate": float(header.sample_rate),
        "centre_frequency": float(header.centre_frequency),
        "has_truth": int(header.has_truth),
        "provenance": to_json(header.provenance),
        "header_sha256": header_digest(header).hex(),
    }


def read_header(file: StoredFile, group: str = "/") -> CaptureHeader:
    if not 1 <= (version := file.integer("air_format_version", group)) <= file.format_version:
        raise ValueError(f"format version {file.format_version} knows no air format version {version}")
    form: list[Any] = [file.integer(name, group) for name in ("users", "info_bits", "spread", "format_seed")]
    if version > 1:
        form.append(file.text("modulation", group))
    has_antennas = file.format_version > 1 and file.has_attribute("antennas", group)
    header = CaptureHeader(
        AirFormat(*form),
        window_length=file.integer("window_length", group),
        sample_type=cast(Any, file.text("sample_type", group)),
        source=cast(Any, file.text("source", group)),
        scale=file.number("scale", group),
        sample_rate=file.number("sample_rate", group),
        centre_frequency=file.number("centre_frequency", group),
        has_truth=bool(file.integer("has_truth", group)),
        provenance=file.mapping("provenance", group),
        antennas=file.integer("antennas", group) if has_antennas else 1,
    )
    check_header(header)
    if file.text("header_sha256", group) != header_digest(header).hex():
        raise ValueError("its air format, antennas or scale was changed after it was written")
    return header


def row_digest(rows: Rows, index: int) -> bytes:
    """SHA-256 of one row's bytes, column after column, up to the digest itself."""
    digest = hashlib.sha256()
    for name, values in rows.items():
        if name not in (DIGEST, CHECKSUM):
            digest.update(values[index : index + 1].data)
    return digest.digest()


def frame_to_row(frame: Frame, header: CaptureHeader, columns: Columns) -> Rows:
    if frame.raw.dtype != header.sample_type:
        raise SettingsError(f"This capture stores {header.sample_type} samples, not {frame.raw.dtype}.")
    values: dict[str, Any] = {name: getattr(frame, name) for name in _SCALARS}
    values["samples"] = frame.raw
    values["flags"] = int(frame.flags)
    values["source_index"] = NO_SOURCE_INDEX if frame.source_index is None else frame.source_index
    if frame.measured_ebn0_db is not None:
        values["measured_ebn0_db"] = frame.measured_ebn0_db
    if frame.bits is not None:
        shape = (header.air_format.users, header.air_format.info_bits)
        if frame.bits.shape != shape or ((frame.bits != 0) & (frame.bits != 1)).any():
            raise SettingsError(f"The bits sent must be 0 or 1, in the shape {shape}.")
        values |= {"has_bits": 1, "bits": np.packbits(frame.bits != 0, axis=-1)}
    if frame.truth is not None:
        if not header.has_truth:
            raise SettingsError("A frame comes with its true channel, but the header has no room for that.")
        values["truth/known"] = 1
        for name in STATE_FIELDS:
            values[f"truth/{name}"] = getattr(frame.truth, name)
        if np.ndim(frame.truth.dc_offset) == 0:  # as by default
            values["truth/dc_offset"] = np.full(antenna_axis(header.antennas), frame.truth.dc_offset)

    row = blank_rows(columns, 1)
    for name, value in values.items():
        if np.shape(value) != columns[name].shape:
            raise SettingsError(
                f"A frame's {name} must have shape {columns[name].shape}, not {np.shape(value)}."
            )
        row[name][0] = value
    row[DIGEST][0] = np.frombuffer(row_digest(row, 0), np.uint8)
    return row


def rows_to_frames(rows: Rows, header: CaptureHeader, intact: Bools) -> Iterator[Frame]:
    values = {name: each.tolist() if each.ndim == 1 else each for name, each in rows.items()}
    scalars = {name: values[name] for name in _SCALARS}
    truths = {name: values[f"truth/{name}"] for name in STATE_FIELDS if header.has_truth}
    unmeasured = np.asarray(np.isnan(rows["measured_ebn0_db"]).all(axis=1))
    bits = np.unpackbits(rows["bits"], axis=-1, count=header.air_format.info_bits)
    for index, is_intact in enumerate(intact.tolist()):
        if not is_intact:  # any field may be the wrong one, so none is passed on as fact
            yield Frame(values["samples"][index], flags=FrameFlag.DAMAGED)
            continue
        truth, source_index = None, values["source_index"][index]
        if truths and values["truth/known"][index]:
            truth = ChannelState(**{name: each[index] for name, each in truths.items()})
        yield Frame(
            values["samples"][index],
            **{name: each[index] for name, each in scalars.items()},
            source_index=None if source_index == NO_SOURCE_INDEX else source_index,
            measured_ebn0_db=None if unmeasured[index] else values["measured_ebn0_db"][index],
            flags=FrameFlag(values["flags"][index]),
            bits=bits[index] if values["has_bits"][index] else None,
            truth=truth,
        )

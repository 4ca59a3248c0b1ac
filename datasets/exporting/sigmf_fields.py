"""A capture's header and frames as SigMF fields in the `idmalab` namespace, and back."""

import base64
import math
import re
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import AirFormat
from ...waveform.channel_state import ChannelState
from ...waveform.sequences import trigger_payloads
from ..captures.layout import header_version, truth_columns
from ..captures.records import UNKNOWN, CaptureHeader, Frame, FrameFlag

EXTENSION = {"name": "idmalab", "version": "1.0.0", "optional": True}
READABLE_VERSIONS = ("1.", "2.")
HEADER_KEY = "idmalab:capture"
FRAME_KEY = "idmalab:frame"
_TEST_PAYLOADS = "test"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Fields = dict[str, Any]


def format_time(utc_ns: int) -> str:
    seconds, nanoseconds = divmod(utc_ns, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{nanoseconds:09d}Z"


def parse_time(text: str) -> int:
    """An ISO 8601 time in nanoseconds since 1970, or UNKNOWN. Without a zone it is UTC."""
    fraction = re.search(r"[.,](\d+)", text)
    try:
        moment = datetime.fromisoformat((text.replace(fraction[0], "") if fraction else text).upper())
        seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    except (ValueError, OverflowError):
        return UNKNOWN
    utc_ns = seconds * 10**9 + (int(fraction[1][:9].ljust(9, "0")) if fraction else 0)
    return utc_ns if 0 <= utc_ns < 2**63 else UNKNOWN


def _number(value: float) -> float | str:
    """JSON has no NaN or infinity, so these go as the text that `float` reads back."""
    return float(value) if math.isfinite(value) else str(float(value))


def extension_of(header: CaptureHeader) -> Fields:
    return {**EXTENSION, "version": f"{header_version(header)}.0.0"}


def header_fields(header: CaptureHeader) -> Fields:
    numbers = {name: _number(getattr(header, name)) for name in ("sample_rate", "centre_frequency")}
    fields = {**asdict(header), "air_format": header.air_format.identity(), **numbers}
    if header_version(header) == 1:  # whose readers refuse a key that they do not know
        del fields["antennas"]
    return fields


def header_from(fields: Fields) -> CaptureHeader:
    numbers = {name: float(fields[name]) for name in ("scale", "sample_rate", "centre_frequency")}
    return CaptureHeader(
        AirFormat(**fields["air_format"]),
        window_length=int(fields["window_length"]),
        sample_type=fields["sample_type"],
        source=fields["source"],
        has_truth=bool(fields["has_truth"]),
        provenance=dict(fields["provenance"]),
        antennas=int(fields.get("antennas", 1)),
        **numbers,
    )


def _truth_type(air_format: AirFormat, antennas: int) -> np.dtype[Any]:
    return np.dtype(list(truth_columns(air_format, antennas).items()))


def frame_fields(frame: Frame, air_format: AirFormat) -> Fields:
    fields: Fields = {name: getattr(frame, name) for name in ("ticks", "utc_ns", "trigger", "source_index")}
    fields |= {"flags": int(frame.flags), "ebn0_db": _number(frame.ebn0_db)}
    if frame.measured_ebn0_db is not None:
        fields["measured_ebn0_db"] = [_number(level) for level in frame.measured_ebn0_db]
    if frame.bits is not None:
        is_test = frame.trigger >= 0 and np.array_equal(
            frame.bits, trigger_payloads(air_format, frame.trigger)
        )
        fields["bits"] = _TEST_PAYLOADS if is_test else np.packbits(frame.bits, axis=1).tobytes().hex()
    if frame.truth is not None:
        record = np.zeros((), _truth_type(air_format, frame.antennas))
        for name in record.dtype.names or ():
            record[name] = getattr(frame.truth, name)
        fields["truth"] = base64.b64encode(record.tobytes()).decode()
    return fields


def frame_from(fields: Fields, raw: NDArray[Any], air_format: AirFormat) -> Frame:
    bits = truth = None
    if fields.get("bits") == _TEST_PAYLOADS:
        bits = trigger_payloads(air_format, int(fields["trigger"]))
    elif "bits" in fields:
        packed = np.frombuffer(bytes.fromhex(fields["bits"]), np.uint8)
        packed = packed.reshape(air_format.users, -(-air_format.info_bits // 8))
        bits = np.unpackbits(packed, axis=1, count=air_format.info_bits)
    if "truth" in fields:
        truth_type = _truth_type(air_format, Frame(raw).antennas)
        (record,) = np.frombuffer(base64.b64decode(fields["truth"]), truth_type)
        values = {name: record[name] for name in record.dtype.names}
        truth = ChannelState(**{name: each if each.ndim else each.item() for name, each in values.items()})
    measured, source_index = fields.get("measured_ebn0_db"), fields["source_index"]
    return Frame(
        raw,
        **{name: np.int64(fields[name]).item() for name in ("ticks", "utc_ns", "trigger")},
        source_index=None if source_index is None else np.int64(source_index).item(),
        ebn0_db=float(fields["ebn0_db"]),
        measured_ebn0_db=None if measured is None else np.array([float(level) for level in measured]),
        flags=FrameFlag(np.uint32(fields["flags"]).item()),
        bits=bits,
        truth=truth,
    )

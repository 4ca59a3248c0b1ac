"""The value types of `uhd.types`, with the defaults and the gaps of UHD 4.3."""

import enum
import math
import operator
from dataclasses import dataclass, field

StreamMode = enum.Enum("StreamMode", "start_cont stop_cont num_done num_more")
RXMetadataErrorCode = enum.Enum(
    "RXMetadataErrorCode", "none timeout late broken_chain overflow alignment bad_packet"
)
TXMetadataEventCode = enum.Enum(
    "TXMetadataEventCode",
    "burst_ack underflow seq_error time_error underflow_in_packet seq_error_in_packet user_payload",
)


class TimeSpec:
    """Whole and fractional seconds. Like the real one, it cannot be compared."""

    def __init__(self, seconds: float, fraction: float = 0.0):
        whole = math.floor(seconds)
        carry, self._fraction = divmod(seconds - whole + fraction, 1.0)
        self._whole = whole + int(carry)

    @staticmethod
    def from_ticks(ticks: int, rate: float) -> "TimeSpec":
        numerator, denominator = float(rate).as_integer_ratio()
        whole, rest = divmod(operator.index(ticks) * denominator, numerator)
        return TimeSpec(whole, rest / numerator)

    def to_ticks(self, rate: float) -> int:
        return self._whole * int(rate) + round(self._whole * (rate % 1) + self._fraction * rate)

    def get_real_secs(self) -> float:
        return self._whole + self._fraction

    def __add__(self, other: "TimeSpec") -> "TimeSpec":
        return TimeSpec(self._whole + other._whole, self._fraction + other._fraction)

    def __sub__(self, other: "TimeSpec") -> "TimeSpec":
        return TimeSpec(self._whole - other._whole, self._fraction - other._fraction)


class StreamCMD:
    def __init__(self, mode: StreamMode):
        self.mode = mode
        self.stream_now = True
        self.time_spec = TimeSpec(0.0)
        self._num_samps = 0

    @property
    def num_samps(self) -> int:
        return self._num_samps

    @num_samps.setter
    def num_samps(self, count: int) -> None:
        self._num_samps = operator.index(count)


@dataclass(slots=True)
class TXMetadata:
    has_time_spec: bool = False
    time_spec: TimeSpec = field(default_factory=lambda: TimeSpec(0.0))
    start_of_burst: bool = False
    end_of_burst: bool = False


@dataclass(slots=True)
class RXMetadata(TXMetadata):
    error_code: RXMetadataErrorCode = RXMetadataErrorCode.none
    out_of_sequence: bool = False


@dataclass(slots=True)
class TXAsyncMetadata:
    event_code: TXMetadataEventCode = TXMetadataEventCode.burst_ack


@dataclass
class TuneRequest:
    target_freq: float = 0.0
    lo_offset: float = 0.0


@dataclass(frozen=True)
class TuneResult:
    target_rf_freq: float
    actual_rf_freq: float


@dataclass(frozen=True)
class MetaRange:
    _start: float
    _stop: float

    def start(self) -> float:
        return self._start

    def stop(self) -> float:
        return self._stop


@dataclass(frozen=True)
class SensorValue:
    _locked: bool

    def to_bool(self) -> bool:
        return self._locked


class DeviceAddr(str):
    def to_dict(self) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in self.split(",") if pair.strip())
        return {key.strip(): value.strip() for key, _, value in pairs}

    def number(self, key: str, default: float) -> float:
        try:
            return float(self.to_dict().get(key, default))
        except ValueError:
            raise RuntimeError(f"ValueError: cannot cast {key} to a number") from None


@dataclass(slots=True)
class StreamArgs:
    cpu_format: str
    otw_format: str
    args: str = ""
    channels: list[int] = field(default_factory=list)

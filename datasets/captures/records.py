"""What a capture holds: one header, and a record for each frame."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits, Reals
from ...waveform.channel_state import ChannelState

UNKNOWN = -1  # ticks, time or trigger that the source did not give


class FrameFlag(enum.IntFlag):
    """Why a frame is spoiled. Any flag sets it apart from the error rates. The values are stored.

    >>> FrameFlag.CLIPPED in FrameFlag(1025)
    True
    """

    OVERFLOW = 1 << 0
    TIMEOUT = 1 << 1
    LATE_COMMAND = 1 << 2
    SHORT_READ = 1 << 3
    SEQUENCE_GAP = 1 << 4
    TX_UNDERFLOW = 1 << 5
    TX_LATE = 1 << 6
    MISSED_BEACON = 1 << 7
    LO_UNLOCKED = 1 << 8
    REFERENCE_UNLOCKED = 1 << 9
    CLIPPED = 1 << 10
    NOT_FINITE = 1 << 11
    DAMAGED = 1 << 12  # set on reading, when the checksum fails
    STREAM_ERROR = 1 << 13
    TX_ERROR = 1 << 14
    NO_PPS = 1 << 15
    START_LOST = 1 << 16  # a transmitter lost the start of its burst


@dataclass(frozen=True)
class CaptureHeader:
    """What is the same for every frame.

    sample_type: int16 windows have shape (window_length, 2); complex64 ones (window_length,).
    scale: a stored value times this is the sample.
    sample_rate, centre_frequency: in Hz, NaN when unknown.
    provenance: anything JSON can hold: settings as read back, serials, the source file, the channel model.
    antennas: with several, every window has a leading axis for them.

    >>> CaptureHeader(AirFormat(users=2), 25_000, "int16", "hardware", scale=1 / 32767).antennas
    1
    """

    air_format: AirFormat
    window_length: int
    sample_type: Literal["int16", "complex64"]
    source: Literal["hardware", "virtual", "simulation", "import"]
    scale: float = 1.0
    sample_rate: float = math.nan
    centre_frequency: float = math.nan
    has_truth: bool = False
    provenance: dict[str, Any] = field(default_factory=dict)
    antennas: int = 1


@dataclass(frozen=True, eq=False)
class Frame:
    """One window and what is known of it.

    raw: the samples as they came; see `CaptureHeader.sample_type`.
    ticks: the device's sample count at the window's first sample. utc_ns: nanoseconds since 1970.
    source_index: where the window's first sample lies in an imported stream.
    ebn0_db: the level aimed at, NaN if none. measured_ebn0_db: (users,).
    bits: (users, info_bits), the bits sent. truth: in scaled units, for simulated and virtual frames.

    >>> Frame(np.array([[2, -4], [0, 6]], np.int16)).samples(scale=0.5).tolist()
    [(1-2j), 3j]
    """

    raw: NDArray[np.int16] | NDArray[np.complex64]
    ticks: int = UNKNOWN
    utc_ns: int = UNKNOWN
    trigger: int = UNKNOWN
    source_index: int | None = None
    ebn0_db: float = math.nan
    measured_ebn0_db: Reals | None = None
    flags: FrameFlag = FrameFlag(0)  # noqa: RUF009
    bits: Bits | None = None
    truth: ChannelState | None = None

    @property
    def antennas(self) -> int:
        return len(self.raw) if self.raw.ndim == 2 + (self.raw.dtype == np.int16) else 1

    def samples(self, scale: float) -> NDArray[np.complex64]:
        """The window as complex numbers, given the header's scale: (N,), or (antennas, N) with several."""
        if self.raw.dtype == np.int16:
            samples = self.raw.astype(np.float32, order="C").view(np.complex64)[..., 0]
        else:
            samples = np.ascontiguousarray(self.raw).view(np.complex64)
        return samples if scale == 1 else samples * np.float32(scale)

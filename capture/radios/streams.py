"""Timed receiving and sending on one radio, with every fault turned into a flag."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.captures.records import FrameFlag
from ...waveform.arrays import Samples
from .radio import Radio

FULL_SCALE = 32767  # UHD's own scale for sc16
ROUNDING_NOISE = 1 / (6 * FULL_SCALE**2)  # the variance that int16 adds to a complex sample
BURST_PADDING = 64  # zeros either side of a burst, while the amplifier settles and the filters empty
_CLIPPING = 0.95 * FULL_SCALE  # the filters after the converter round its flat tops off
_PATIENCE = 0.5  # seconds for a packet that is due
_GLANCE = 0.02  # seconds for one call to wait
_EVENT_PATIENCE = 0.02
_LATEST_STAMP = 256  # samples after the commanded time; a B2xx's first can be 42 late
_EARLIEST_STAMP = 16
_STEPS = 16  # stamps are compared in these fractions of a sample
_LONGEST_READ = 1 << 18
_RX_FLAGS = {"overflow": FrameFlag.OVERFLOW, "late": FrameFlag.LATE_COMMAND, "timeout": FrameFlag.TIMEOUT}
_TX_FLAGS = {
    "underflow": FrameFlag.TX_UNDERFLOW,
    "underflow_in_packet": FrameFlag.TX_UNDERFLOW,
    "time_error": FrameFlag.TX_LATE,
}


@dataclass(frozen=True, eq=False)
class Window:
    """Samples from tick `ticks` on: int16 I and Q, shape (length, 2), with zeros where none came."""

    ticks: int
    raw: NDArray[np.int16]
    flags: FrameFlag

    def samples(self) -> Samples:
        """complex64, with full scale at 1."""
        return (self.raw * np.float32(1 / FULL_SCALE)).view(np.complex64).ravel()


class Receiver:
    """A radio's one receive streamer. Each receive begins `settle` seconds early, and drops those samples."""

    def __init__(self, radio: Radio):
        self.radio = radio
        self.settle = 0.0
        self._types = radio.driver.uhd.types
        with radio.named_errors():
            # sc16 on the host too: the samples are kept exactly as they came.
            self._streamer = radio.usrp.get_rx_stream(radio.driver.uhd.usrp.StreamArgs("sc16", "sc16"))
            self._packet = self._streamer.get_max_num_samps()
        self._next_stamp: int | None = None
        self._inside_packet = False
        self._early = 0

    @property
    def head_start(self) -> int:
        """Samples by which a receive begins before its window."""
        return max(_LATEST_STAMP, round(self.settle * self.radio.rate))

    def request(self, ticks: int, length: int, not_before: int | None = None) -> None:
        """Ask for a window, which `collect` then reads. `not_before` may cut the settling time short."""
        self._next_stamp, self._early = None, self.head_start
        if not_before is not None:
            self._early = max(_LATEST_STAMP, min(self._early, ticks - not_before))
        command = self._types.StreamCMD(self._types.StreamMode.num_done)
        command.num_samps, command.stream_now = int(self._early + length + _EARLIEST_STAMP), False
        command.time_spec = self.radio.time_spec(ticks - self._early)
        with self.radio.named_errors():
            self._streamer.issue_stream_cmd(command)

    def collect(self, ticks: int, length: int) -> Window:
        """Read the window asked for. Samples are placed by their timestamps, so a gap shifts nothing.

        An N210 or a B2xx sends as many samples as were asked for, but from a little after the time asked
        for. So the first stamp may fall anywhere before the window, and the count shows a loss before it.
        """
        driver, begin, asked = self.radio.driver, ticks - self._early, self._early + length + _EARLIEST_STAMP
        window, scratch = np.zeros(length, np.uint32), np.empty(min(asked, _LONGEST_READ), np.uint32)
        flags, received, origin, reached = FrameFlag(0), 0, None, begin
        due = driver.now() + max(0, begin - self.radio.ticks()) / self.radio.rate
        deadline = due + 2 * asked / self.radio.rate + 20 * _PATIENCE
        while (left := asked - (0 if origin is None else reached - origin)) > 0 and driver.now() < deadline:
            count, first, fault, ended = self._read(scratch[:left], due)
            first = reached if first is None else first
            if count and first + count <= begin - _EARLIEST_STAMP:
                continue  # left over from an earlier window
            if count:
                if origin is None:
                    origin = reached = min(first, ticks)
                flags |= FrameFlag.SEQUENCE_GAP if first != reached else FrameFlag(0)
                low, high = max(first, ticks), min(first + count, ticks + length)
                if low < high:
                    window[low - ticks : high - ticks] = scratch[low - first : high - first]
                received, reached = received + count, max(reached, first + count)
            if fault == FrameFlag.TIMEOUT and (received or flags):
                break
            flags |= fault
            if ended or fault in _RX_FLAGS.values():  # no more of this window will come
                break
        if received < asked or reached < ticks + length:
            flags = flags or (FrameFlag.SHORT_READ if reached < ticks + length else FrameFlag.SEQUENCE_GAP)
            self.stop()
        raw = window.view(np.int16).reshape(length, 2)
        if raw.max() >= _CLIPPING or raw.min() <= -_CLIPPING:
            flags |= FrameFlag.CLIPPED
        return Window(ticks, raw, flags)

    def stream(self, length: int) -> Generator[Window, None, None]:
        """Receive from now on, in gapless pieces of at most `length`, until closed or the samples stop."""
        self._next_stamp = None
        with self.radio.named_errors():
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.start_cont))
        try:
            while True:
                self.radio.driver.pause()
                piece = np.empty(length, np.uint32)
                count, first, fault, _ = self._read(piece, due=0)
                if count and first is not None:
                    yield Window(first, piece[:count].view(np.int16).reshape(count, 2), fault)
                if fault == FrameFlag.TIMEOUT:
                    return
        finally:
            self.stop()

    def stop(self) -> None:
        """End any streaming, and drop what is still on its way."""
        scratch = np.empty(1 << 16, np.uint32)
        metadata, deadline = self._types.RXMetadata(), self.radio.driver.now() + 4 * _PATIENCE
        with suppress(RuntimeError):  # a radio that is gone is named by the next call to it
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
            while self.radio.driver.now() < deadline:
                if not self._streamer.recv(scratch, metadata, 0.01) and metadata.error_code.name == "timeout":
                    break

    def _read(self, buffer: NDArray[np.uint32], due: float) -> tuple[int, int | None, FrameFlag, bool]:
        """One read: the count, the first sample's tick, the fault, and whether the burst has ended."""
        driver, metadata = self.radio.driver, self._types.RXMetadata()
        wait = max(0.0, due - driver.now())
        # An RFNoC radio reports a late command only when `recv` times out, so no call is left to wait long.
        for timeout in (wait + _GLANCE, *[_GLANCE] * round(_PATIENCE / _GLANCE)):
            with self.radio.named_errors():
                count = self._streamer.recv(buffer, metadata, timeout)
            if count or metadata.error_code.name != "timeout":
                break
        error = metadata.error_code.name
        sound = error == "none" or (count and error == "timeout")
        fault = FrameFlag(0) if sound else _RX_FLAGS.get(error, FrameFlag.STREAM_ERROR)
        if metadata.out_of_sequence:  # UHD calls a lost packet an overflow too
            fault = FrameFlag.SEQUENCE_GAP
        first = self._first_tick(metadata, count) if count else None
        self._inside_packet = count == len(buffer)
        return count, first, fault, bool(count and metadata.end_of_burst)

    def _first_tick(self, metadata: Any, count: int) -> int | None:
        """Stamps may lie between ticks, where rounding each on its own would invent gaps of one sample."""
        stamp = expected = self._next_stamp
        if metadata.has_time_spec:
            stamp = metadata.time_spec.to_ticks(self.radio.rate * _STEPS)
            # UHD 4.3 can stamp the rest of a half-read packet too early.
            slack = _STEPS * self._packet if self._inside_packet else _STEPS // 2
            if expected is not None and -slack < stamp - expected < _STEPS // 2:
                stamp = expected
        if stamp is None:
            return None
        self._next_stamp = stamp + _STEPS * count
        return (stamp + _STEPS // 2) // _STEPS


class Transmitter:
    """A radio's one transmit streamer."""

    def __init__(self, radio: Radio):
        self.radio = radio
        self._types = radio.driver.uhd.types
        self._acknowledges = False  # not every device does
        self._end = 0.0
        arguments = radio.driver.uhd.usrp.StreamArgs("fc32", "sc16")
        # By default the rest of a late or broken burst would go out at the wrong time.
        arguments.args = self._types.DeviceAddr("underflow_policy=next_burst")
        with radio.named_errors():
            self._streamer = radio.usrp.get_tx_stream(arguments)

    def transmit(self, samples: Samples, ticks: int) -> FrameFlag:
        """Send a burst whose first sample leaves at `ticks`, and return once it has ended."""
        flags = self.radio.unlocked()
        if FrameFlag.LO_UNLOCKED in flags:
            return flags  # it could go out on any frequency
        return flags | (self._send(samples, ticks) or self._outcome()) | self.radio.unlocked()

    def _send(self, samples: Samples, ticks: int) -> FrameFlag:
        burst = np.zeros(len(samples) + 2 * BURST_PADDING, np.complex64)
        burst[BURST_PADDING:-BURST_PADDING] = samples
        np.clip(burst.view(np.float32), -1, 1, out=burst.view(np.float32))  # beyond that, sc16 may wrap
        metadata = self._types.TXMetadata()
        metadata.has_time_spec = metadata.start_of_burst = metadata.end_of_burst = True
        metadata.time_spec = self.radio.time_spec(ticks - BURST_PADDING)
        self._events(until=0)  # any still there belong to an earlier burst

        wait = (ticks - BURST_PADDING - self.radio.ticks()) / self.radio.rate
        self._end = self.radio.driver.now() + wait + len(burst) / self.radio.rate
        if wait <= 0:
            return FrameFlag.TX_LATE
        with self.radio.named_errors():
            while len(burst):
                count = self._streamer.send(burst, metadata, wait + _PATIENCE)
                metadata.has_time_spec = metadata.start_of_burst = False
                if count == 0:
                    self._streamer.send(np.zeros(1, np.complex64), metadata, _PATIENCE)  # ends the burst
                    return FrameFlag.TX_ERROR
                burst = burst[count:]
        return FrameFlag(0)

    def _outcome(self) -> FrameFlag:
        """Wait for the burst to end, and gather the device's reports of it."""
        patience = _PATIENCE if self._acknowledges else _EVENT_PATIENCE
        flags, acknowledged = self._events(until=self._end + patience)
        if self._acknowledges and not acknowledged and not flags:
            flags = FrameFlag.TX_ERROR
        self._acknowledges |= acknowledged
        return flags

    def _events(self, until: float) -> tuple[FrameFlag, bool]:
        flags, event = FrameFlag(0), self._types.TXAsyncMetadata()
        with self.radio.named_errors():
            while self._streamer.recv_async_msg(event, max(0.0, until - self.radio.driver.now())):
                if event.event_code.name != "burst_ack":
                    flags |= _TX_FLAGS.get(event.event_code.name, FrameFlag.TX_ERROR)
                    until = min(until, self._end + _EVENT_PATIENCE)  # a broken burst may get no ack
                elif until:
                    return flags, True
        return flags, False

"""Timed receiving and sending on one radio, with every fault turned into a flag."""

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.captures.records import FrameFlag
from ...waveform.arrays import Samples
from .radio import Radio

FULL_SCALE = 32767  # UHD's own scale for sc16
ROUNDING_NOISE = 1 / (6 * FULL_SCALE**2)  # the variance that int16 adds to a complex sample
BURST_PADDING = 64  # the fewest zeros before a burst
BURST_TAIL = 256  # zeros after it, which keep the amplifier on until the filters have emptied
_CLIPPING = 0.95 * FULL_SCALE  # the filters after the converter round its flat tops off
_PATIENCE = 0.5  # seconds for a packet that is due
_GLANCE = 0.02  # seconds for one call to wait
_EVENT_PATIENCE = 0.02
_NOTICE = 0.05  # seconds by which a command that is in no hurry precedes its time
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
    """int16 I and Q from tick `ticks` on, shape ([antennas,] length, 2), with zeros where none came."""

    ticks: int
    raw: NDArray[np.int16]
    flags: FrameFlag

    def samples(self) -> Samples:
        """complex64 of shape (antennas, length), with full scale at 1."""
        return np.atleast_2d((self.raw * np.float32(1 / FULL_SCALE)).view(np.complex64)[..., 0])


class Receiver:
    """A radio's one receive streamer, for all its channels.

    Each receive begins `settle` seconds early, and those samples are dropped.
    """

    def __init__(self, radio: Radio, settle: float = 0.0):
        self.radio, self.settle = radio, settle
        self._types = radio.driver.uhd.types
        self._streamer = radio.open_stream("rx", "sc16")  # the samples are kept exactly as they came
        self._antennas = len(radio.channels)
        with radio.named_errors():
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
        window = np.zeros((self._antennas, length), np.uint32)
        flags, received, origin, reached = FrameFlag(0), 0, None, begin
        due = driver.now() + max(0, begin - self.radio.ticks()) / self.radio.rate
        deadline = due + 2 * asked / self.radio.rate + 20 * _PATIENCE
        while (left := asked - (0 if origin is None else reached - origin)) > 0 and driver.now() < deadline:
            piece, first, fault, ended = self._read(min(left, _LONGEST_READ), due)
            count, first = piece.shape[1], reached if first is None else first
            if count and first + count <= begin - _EARLIEST_STAMP:
                continue  # left over from an earlier window
            if count:
                if origin is None:
                    origin = reached = min(first, ticks)
                flags |= FrameFlag.SEQUENCE_GAP if first != reached else FrameFlag(0)
                low, high = max(first, ticks), min(first + count, ticks + length)
                if low < high:
                    window[:, low - ticks : high - ticks] = piece[:, low - first : high - first]
                received, reached = received + count, max(reached, first + count)
            if fault == FrameFlag.TIMEOUT and (received or flags):
                break
            flags |= fault
            if ended or fault in _RX_FLAGS.values():  # no more of this window will come
                break
        if received < asked or reached < ticks + length:
            flags = flags or (FrameFlag.SHORT_READ if reached < ticks + length else FrameFlag.SEQUENCE_GAP)
            self.stop()
        raw = _pairs(window)
        if raw.max() >= _CLIPPING or raw.min() <= -_CLIPPING:
            flags |= FrameFlag.CLIPPED
        return Window(ticks, raw, flags)

    def listen(self, length: int) -> Window:
        """A window as soon as one can be had."""
        ticks = self.radio.ticks() + round(_NOTICE * self.radio.rate) + self.head_start
        self.request(ticks, length)
        return self.collect(ticks, length)

    def stream(self, length: int) -> Generator[Window, None, None]:
        """Receive from now on, in gapless pieces of at most `length`, until closed or the samples stop.

        Each piece is read on another thread while the caller works on the one before, since a B2xx's host
        buffer holds only about 8 ms.
        """
        driver, unsettled, self._next_stamp = self.radio.driver, self.head_start, None
        with self.radio.named_errors():
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.start_cont))
        reading = driver.spawn(partial(self._read_piece, length))
        try:
            while True:
                driver.join(reading)
                driver.pause()
                piece, first, fault = reading.result()
                if fault == FrameFlag.TIMEOUT:
                    return
                reading = driver.spawn(partial(self._read_piece, length))
                if piece.shape[1] > unsettled and first is not None:
                    yield Window(first + unsettled, _pairs(piece[:, unsettled:]), fault)
                unsettled = max(0, unsettled - piece.shape[1])
        finally:
            driver.join(reading)
            self.stop()

    def stop(self) -> None:
        """End any streaming, and drop what is still on its way."""
        scratch = np.empty((self._antennas, 1 << 16), np.uint32)
        metadata, deadline = self._types.RXMetadata(), self.radio.driver.now() + 4 * _PATIENCE
        with suppress(RuntimeError):  # a radio that is gone is named by the next call to it
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
            while self.radio.driver.now() < deadline:
                if (
                    not self._streamer.recv(_for_uhd(scratch), metadata, 0.01)
                    and metadata.error_code.name == "timeout"
                ):
                    break

    def _read_piece(self, length: int) -> tuple[NDArray[np.uint32], int | None, FrameFlag]:
        """`length` samples, or fewer at a fault or a gap. One read may stop short for no reason."""
        piece, first, fault, _ = self._read(length)
        while first is not None and piece.shape[1] < length and not fault:
            more, at, fault, _ = self._read(length - piece.shape[1])
            if at != first + piece.shape[1]:
                break  # the next piece's stamp shows the gap
            piece = np.hstack([piece, more])
        return piece, first, fault

    def _read(self, most: int, due: float = 0.0) -> tuple[NDArray[np.uint32], int | None, FrameFlag, bool]:
        """One read: the samples, the first one's tick, the fault, and whether the burst has ended.

        UHD aligns the channels, and reports a fault on any of them as the streamer's.
        """
        buffer = np.empty((self._antennas, most), np.uint32)  # pyuhd takes a slice's rows wrongly
        driver, metadata = self.radio.driver, self._types.RXMetadata()
        wait = max(0.0, due - driver.now())
        # An RFNoC radio reports a late command only when `recv` times out, so no call is left to wait long.
        for timeout in (wait + _GLANCE, *[_GLANCE] * round(_PATIENCE / _GLANCE)):
            with self.radio.named_errors():
                count = self._streamer.recv(_for_uhd(buffer), metadata, timeout)
            if count or metadata.error_code.name != "timeout":
                break
        error = metadata.error_code.name
        sound = error == "none" or (count and error == "timeout")
        fault = FrameFlag(0) if sound else _RX_FLAGS.get(error, FrameFlag.STREAM_ERROR)
        if metadata.out_of_sequence:  # UHD calls a lost packet an overflow too
            fault = FrameFlag.SEQUENCE_GAP
        first = self._first_tick(metadata, count) if count else None
        self._inside_packet = count == most
        return buffer[:, :count], first, fault, bool(count and metadata.end_of_burst)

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


def _for_uhd(rows: NDArray[Any]) -> NDArray[Any]:
    """A view of a row for each channel, which for one channel is a plain vector."""
    return rows if len(rows) > 1 else rows.reshape(-1)


def _pairs(words: NDArray[np.uint32]) -> NDArray[np.int16]:
    """I and Q from (antennas, length) words. One antenna has no axis."""
    pairs = np.ascontiguousarray(words).view(np.int16).reshape(len(words), -1, 2)
    return pairs if len(words) > 1 else pairs[0]


class Transmitter:
    """A radio's one transmit streamer."""

    def __init__(self, radio: Radio):
        self.radio = radio
        self._types = radio.driver.uhd.types
        self._acknowledges = False  # not every device does
        self._end = 0.0
        # By default the rest of a late or broken burst would go out at the wrong time.
        self._streamer = radio.open_stream("tx", "fc32", "underflow_policy=next_burst")

    def transmit(self, samples: Samples, ticks: int, lead: float = 0.0) -> FrameFlag:
        """Send `lead` seconds of zeros, then samples whose first leaves at `ticks`. Returns at their end."""
        flags = self.radio.unlocked()
        if FrameFlag.LO_UNLOCKED in flags:
            return flags  # it could go out on any frequency
        zeros = max(BURST_PADDING, math.ceil(round(lead * self.radio.rate, 6)))
        burst = np.zeros((self.radio.sending_rows, zeros + len(samples) + BURST_TAIL), np.complex64)
        burst[0, zeros:-BURST_TAIL] = samples
        np.clip(burst.view(np.float32), -1, 1, out=burst.view(np.float32))  # beyond that, sc16 may wrap
        return flags | (self._send(burst, ticks - zeros) or self._outcome()) | self.radio.unlocked()

    def _send(self, burst: Samples, ticks: int) -> FrameFlag:
        metadata = self._types.TXMetadata()
        metadata.has_time_spec = metadata.start_of_burst = metadata.end_of_burst = True
        metadata.time_spec = self.radio.time_spec(ticks)
        self._events(until=0)  # any still there belong to an earlier burst

        wait = (ticks - self.radio.ticks()) / self.radio.rate
        self._end = self.radio.driver.now() + wait + burst.shape[1] / self.radio.rate
        if wait <= 0:
            return FrameFlag.TX_LATE
        with self.radio.named_errors():
            while burst.size:
                count = self._streamer.send(_for_uhd(burst), metadata, wait + _PATIENCE)
                metadata.has_time_spec = metadata.start_of_burst = False
                if count == 0:
                    ending = np.zeros((len(burst), 1), np.complex64)
                    self._streamer.send(_for_uhd(ending), metadata, _PATIENCE)
                    return FrameFlag.TX_ERROR
                burst = np.ascontiguousarray(burst[:, count:])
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

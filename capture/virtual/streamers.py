"""pyuhd's streamers, with their rules and their faults."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..radios.streams import FULL_SCALE
from .air import Air, Burst
from .board import Board
from .uhd_types import (
    RXMetadata,
    RXMetadataErrorCode,
    StreamCMD,
    StreamMode,
    TimeSpec,
    TXAsyncMetadata,
    TXMetadata,
    TXMetadataEventCode,
)

PACKET = 363  # samples, as on an N210
_MOST_AT_ONCE = 90 * PACKET  # a real call may also return early with no error
_HOST_BUFFER = 1 << 19  # samples that can wait for `recv`
_DEVICE_BUFFER = 1 << 18  # samples that can wait to be sent
_COMMAND_QUEUE = 16
_FOR_EVER = 1 << 62
_ITEM_BYTES = {"fc32": 8, "sc16": 4}


class _Streamer:
    def __init__(self, board: Board, air: Air, cpu_format: str):
        if cpu_format not in _ITEM_BYTES:
            raise RuntimeError(f"LookupError: KeyError: Cannot find a conversion routine for {cpu_format}")
        self._board, self._air, self._timeline = board, air, board.timeline
        self._item_bytes = _ITEM_BYTES[cpu_format]

    def get_max_num_samps(self) -> int:
        return PACKET

    def get_num_channels(self) -> int:
        return 1


@dataclass
class _Order:
    """A stream command under way. `next` is the tick of the next sample to hand over."""

    next: int
    end: int
    late: bool
    packet_start: int
    fresh: bool = True
    break_at: int | None = None
    error: RXMetadataErrorCode = RXMetadataErrorCode.none
    lost_packet: bool = False


class RXStreamer(_Streamer):
    def __init__(self, board: Board, air: Air, cpu_format: str):
        super().__init__(board, air, cpu_format)
        self._orders: deque[_Order] = deque()

    def issue_stream_cmd(self, command: StreamCMD) -> None:
        if self._board.vanished:
            raise RuntimeError("RuntimeError: fifo ctrl timed out looking for acks")
        now = self._board.tick_at(self._timeline.now)
        if command.mode is StreamMode.stop_cont:
            self._orders.clear()
        elif len(self._orders) < _COMMAND_QUEUE:  # beyond that, commands are dropped without a word
            first = now + 1 if command.stream_now else command.time_spec.to_ticks(self._board.rate["rx"])
            end = _FOR_EVER if command.mode is StreamMode.start_cont else first + command.num_samps
            self._orders.append(_Order(first, end, late=first <= now, packet_start=first))

    def recv(self, np_array: NDArray[Any], metadata: RXMetadata, timeout: float = 0.1) -> int:
        RXMetadata.__init__(metadata)
        board, order = self._board, self._orders[0] if self._orders else None
        if order and (order.late or board.has("late_command")):
            self._orders.popleft()
            metadata.error_code = RXMetadataErrorCode.late
            return 0
        deadline = self._timeline.now + timeout
        if order and (board.vanished or board.has("timeout")):
            self._orders.popleft()
        elif order and board.instant_of_tick(min(order.end, order.next + PACKET)) <= deadline:
            return self._hand_over(order, np_array, metadata)
        self._timeline.sleep_until(deadline)
        metadata.error_code = RXMetadataErrorCode.timeout
        return 0

    def _hand_over(self, order: _Order, buffer: NDArray[Any], metadata: RXMetadata) -> int:
        board = self._board
        self._plan_break(order)
        if order.next == order.break_at:
            return self._report_break(order, metadata)
        count = min(buffer.shape[-1], _MOST_AT_ONCE, min(order.end, order.break_at or order.end) - order.next)
        self._timeline.sleep_until(board.instant_of_tick(order.next + count))
        pairs = self._air.receive(board, order.next, count)
        data = pairs if self._item_bytes == 4 else pairs * np.float32(1 / FULL_SCALE)
        if buffer.flags.c_contiguous:  # the real binding fills a copy of any other, and never checks the type
            target = buffer.reshape(-1).view(np.uint8)[: data.nbytes]
            target[:] = data.reshape(-1).view(np.uint8)[: len(target)]
        stamp = order.next - (order.next - order.packet_start) % PACKET  # also for the rest of a packet
        metadata.has_time_spec, metadata.time_spec = True, TimeSpec.from_ticks(stamp, board.rate["rx"])
        order.next += count
        if count < buffer.shape[-1]:
            order.packet_start = order.next
        if order.next == order.end:
            metadata.end_of_burst = True
            self._orders.popleft()
        return int(count)

    def _plan_break(self, order: _Order) -> None:
        """Faults strike in the middle of a window. An overflow is reported after the samples before it."""
        board, middle = self._board, order.next + min(order.end - order.next, _MOST_AT_ONCE) // 2
        if order.fresh and board.has("short_read"):
            order.end = middle
        elif order.fresh and board.has("bad_packet"):
            order.break_at, order.error, order.lost_packet = middle, RXMetadataErrorCode.bad_packet, True
        elif order.fresh and (board.has("overflow") or board.has("sequence_gap")):
            order.break_at, order.error = middle, RXMetadataErrorCode.overflow
            order.lost_packet = board.has("sequence_gap")
        elif order.break_at is None and order.next + _HOST_BUFFER < min(
            order.end, board.tick_at(self._timeline.now)
        ):
            order.break_at, order.error = order.next + _HOST_BUFFER, RXMetadataErrorCode.overflow
            order.lost_packet = False
        order.fresh = False

    def _report_break(self, order: _Order, metadata: RXMetadata) -> int:
        metadata.error_code, order.break_at = order.error, None
        metadata.out_of_sequence = order.lost_packet and order.error is RXMetadataErrorCode.overflow
        order.next += PACKET
        if not order.lost_packet:  # only a continuous stream starts again after an overflow
            restart = max(order.next, self._board.tick_at(self._timeline.now))
            order.next = restart if order.end == _FOR_EVER else order.end
        order.packet_start = order.next
        if order.next >= order.end:
            self._orders.popleft()
        return 0


class TXStreamer(_Streamer):
    def __init__(self, board: Board, air: Air, cpu_format: str):
        super().__init__(board, air, cpu_format)
        self._events: deque[tuple[float, TXMetadataEventCode]] = deque(maxlen=1000)
        self._burst: Burst | None = None
        self._dropping = False

    def send(self, np_array: NDArray[Any], metadata: TXMetadata, timeout: float = 0.1) -> int:
        if self._board.vanished or not self._await_room(timeout):
            self._timeline.sleep_until(self._timeline.now + timeout)
            return 0
        count = min(np_array.shape[-1], _MOST_AT_ONCE)
        if not self._dropping:
            self._play(self._converted(np_array, count), metadata)
        if metadata.end_of_burst and count == np_array.shape[-1]:
            if self._burst:
                self._events.append((self._burst.end, TXMetadataEventCode.burst_ack))
            self._burst, self._dropping = None, False
        return int(count)

    def recv_async_msg(self, async_metadata: TXAsyncMetadata, timeout: float = 0.1) -> bool:
        deadline = self._timeline.now + timeout
        if self._burst and self._burst.end <= deadline:  # never ended, so it runs dry
            self._fail(TXMetadataEventCode.underflow, self._burst.end)
        if not self._events or self._events[0][0] > deadline or self._board.vanished:
            self._timeline.sleep_until(deadline)
            return False
        instant, async_metadata.event_code = self._events.popleft()
        self._timeline.sleep_until(instant)
        return True

    def _await_room(self, timeout: float) -> bool:
        if self._burst and len(self._burst.samples) + _MOST_AT_ONCE > _DEVICE_BUFFER:
            room = self._burst.end - (_DEVICE_BUFFER - _MOST_AT_ONCE) / self._board.rate["tx"]
            if room > self._timeline.now + timeout:
                return False
            self._timeline.sleep_until(room)
        return True

    def _converted(self, buffer: NDArray[Any], count: int) -> NDArray[np.complex64]:
        data = np.ascontiguousarray(buffer).tobytes()[: count * self._item_bytes]
        data = data.ljust(count * self._item_bytes, b"\0")
        if self._item_bytes == 4:
            steps = np.frombuffer(data, np.int16).astype(np.float32)
        else:
            steps = np.rint(np.frombuffer(data, np.float32).clip(-1, 1) * np.float32(FULL_SCALE))
        return (steps * np.float32(1 / FULL_SCALE)).view(np.complex64)

    def _play(self, samples: NDArray[np.complex64], metadata: TXMetadata) -> None:
        board, now = self._board, self._timeline.now
        start = board.instant_of(metadata.time_spec) if metadata.has_time_spec else now
        if metadata.has_time_spec and (
            start < (self._burst.end if self._burst else now) or board.has("tx_late")
        ):
            self._fail(TXMetadataEventCode.time_error, now)
        elif self._burst and self._burst.end < now:
            self._fail(TXMetadataEventCode.underflow, self._burst.end)
        elif self._burst:
            self._burst.samples = np.concatenate([self._burst.samples, samples])
            self._burst.arrivals.clear()
        elif board.has("tx_underflow") or board.has("tx_sequence_error"):
            cut = self._air.launch(board, start, samples[: len(samples) // 2])
            underflow = board.has("tx_underflow")
            self._fail(TXMetadataEventCode.underflow if underflow else TXMetadataEventCode.seq_error, cut.end)
        else:
            self._burst = self._air.launch(board, start, samples)

    def _fail(self, event: TXMetadataEventCode, instant: float) -> None:
        """Report, and drop everything up to the end of the burst."""
        self._events.append((instant, event))
        self._burst, self._dropping = None, True

"""pyuhd's streamers, with their rules and their faults."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveform.arrays import Samples
from ..radios.streams import FULL_SCALE
from .air import Air, Burst
from .board import Board
from .uhd_types import (
    DeviceAddr,
    RXMetadata,
    RXMetadataErrorCode,
    StreamArgs,
    StreamCMD,
    StreamMode,
    TXAsyncMetadata,
    TXMetadata,
    TXMetadataEventCode,
)

_MOST_AT_ONCE = 32_670  # samples; a real call may also return early with no error
_DEVICE_BUFFER = 1 << 18  # samples that can wait to be sent
_COMMAND_QUEUE = 16
_FAULT_BEFORE_END = 1500  # samples
_UNDERFLOW_SECONDS = 1e-3
_FOR_EVER = 1 << 62
_ITEM_BYTES = {"fc32": 8, "sc16": 4}


class _Streamer:
    def __init__(self, board: Board, air: Air, args: StreamArgs):
        if args.cpu_format not in _ITEM_BYTES:
            raise RuntimeError(
                f"LookupError: KeyError: Cannot find a conversion routine for {args.cpu_format}"
            )
        self._board, self._air, self._timeline = board, air, board.timeline
        self._item_bytes, self._packet = _ITEM_BYTES[args.cpu_format], board.model.packet
        self._channels = len(args.channels) or 1

    def get_max_num_samps(self) -> int:
        return self._packet

    def get_num_channels(self) -> int:
        return self._channels

    def _rows(self, buffer: NDArray[Any]) -> NDArray[Any]:
        rows = np.atleast_2d(buffer)
        if len(rows) < self._channels or buffer.ndim > 2:
            raise RuntimeError(
                f"RuntimeError: {self._channels} channels do not fit an array of {buffer.shape}"
            )
        return rows[: self._channels]


@dataclass
class _StreamOrder:
    """A stream command under way. `next` is the tick of the next sample to hand over.

    The down-converter starts at tick `start`, and its samples come out `fraction` of a tick off the ticks.
    """

    start: int
    fraction: float
    next: int
    end: int
    late: bool
    packet_start: int
    fresh: bool = True
    break_at: int | None = None
    error: RXMetadataErrorCode = RXMetadataErrorCode.none
    lost_packet: bool = False


class RXStreamer(_Streamer):
    """`host_buffer` is how many samples can wait for `recv`."""

    def __init__(self, board: Board, air: Air, args: StreamArgs, host_buffer: int):
        super().__init__(board, air, args)
        self._host_buffer = host_buffer
        self._orders: deque[_StreamOrder] = deque()

    def issue_stream_cmd(self, command: StreamCMD) -> None:
        if self._board.vanished:
            raise RuntimeError("RuntimeError: fifo ctrl timed out looking for acks")
        now = self._board.tick_at(self._timeline.now)
        if command.mode is StreamMode.stop_cont:
            self._orders.clear()
        elif command.stream_now and self._channels > 1:
            raise RuntimeError("RuntimeError: several channels cannot stream now, as they would not align")
        elif len(self._orders) < _COMMAND_QUEUE:  # beyond that, commands are dropped without a word
            start = now + 1 if command.stream_now else command.time_spec.to_ticks(self._board.rate("rx"))
            lateness = self._board.late_stamp()
            first = start + round(lateness)
            fraction = min(max(lateness - round(lateness), -0.49), 0.49)  # the nearest tick is never in doubt
            end = _FOR_EVER if command.mode is StreamMode.start_cont else first + command.num_samps
            self._orders.append(_StreamOrder(start, fraction, first, end, start <= now, packet_start=first))

    def recv(self, np_array: NDArray[Any], metadata: RXMetadata, timeout: float = 0.1) -> int:
        RXMetadata.__init__(metadata)
        board, order = self._board, self._orders[0] if self._orders else None
        rows, deadline = self._rows(np_array), self._timeline.now + timeout
        if order and (order.late or board.has("late_command")):
            self._orders.popleft()
            if board.model.is_rfnoc:  # it looks for the cause only once it has given up waiting
                self._timeline.sleep_until(deadline)
            metadata.error_code = RXMetadataErrorCode.late
            return 0
        if order and (board.vanished or board.has("timeout")):
            self._orders.popleft()
        elif order and board.instant_of_sample(min(order.end, order.next + self._packet)) <= deadline:
            return self._hand_over(order, rows, metadata)
        self._timeline.sleep_until(deadline)
        metadata.error_code = RXMetadataErrorCode.timeout
        return 0

    def _hand_over(self, order: _StreamOrder, buffer: NDArray[Any], metadata: RXMetadata) -> int:
        board = self._board
        board.stream_start, board.tick_fraction = order.start, order.fraction
        self._plan_break(order)
        if order.next == order.break_at:
            return self._report_break(order, metadata)
        count = min(buffer.shape[-1], _MOST_AT_ONCE, min(order.end, order.break_at or order.end) - order.next)
        self._timeline.sleep_until(board.instant_of_sample(order.next + count))
        pairs = self._air.receive(board, order.next, count)
        data = pairs if self._item_bytes == 4 else pairs * np.float32(1 / FULL_SCALE)
        if buffer.flags.c_contiguous:  # the real binding fills a copy of any other, and never checks the type
            target = buffer.view(np.uint8)[:, : data[0].nbytes]
            target[:] = data.reshape(len(data), -1).view(np.uint8)[:, : target.shape[1]]
        stamp = order.next - (order.next - order.packet_start) % self._packet  # also for the rest of a packet
        metadata.has_time_spec, metadata.time_spec = True, board.time_of_sample(stamp)
        order.next += count
        if count < buffer.shape[-1]:
            order.packet_start = order.next
        if order.next == order.end:
            metadata.end_of_burst = True
            self._orders.popleft()
        return int(count)

    def _plan_break(self, order: _StreamOrder) -> None:
        """Faults strike late in a window, past any settling. An overflow follows the samples before it."""
        board, place = self._board, order.end - min((order.end - order.next) // 2, _FAULT_BEFORE_END)
        if order.end == _FOR_EVER:
            place = order.next + _MOST_AT_ONCE // 2
        if order.fresh and board.has("short_read"):
            order.end = place
        elif order.fresh and board.has("bad_packet"):
            order.break_at, order.error, order.lost_packet = place, RXMetadataErrorCode.bad_packet, True
        elif order.fresh and (board.has("overflow") or board.has("sequence_gap")):
            order.break_at, order.error = place, RXMetadataErrorCode.overflow
            order.lost_packet = bool(board.has("sequence_gap"))
        elif order.break_at is None and order.next + self._host_buffer < min(
            order.end, board.tick_at(self._timeline.now)
        ):
            order.break_at, order.error = order.next + self._host_buffer, RXMetadataErrorCode.overflow
            order.lost_packet = False
        order.fresh = False

    def _report_break(self, order: _StreamOrder, metadata: RXMetadata) -> int:
        metadata.error_code, order.break_at = order.error, None
        metadata.out_of_sequence = order.lost_packet and order.error is RXMetadataErrorCode.overflow
        order.next += self._packet
        if not order.lost_packet:  # only a continuous stream starts again after an overflow
            restart = max(order.next, self._board.tick_at(self._timeline.now))
            order.next = restart if order.end == _FOR_EVER else order.end
        order.packet_start = order.next
        if order.next >= order.end:
            self._orders.popleft()
        return 0


class TXStreamer(_Streamer):
    """Only the first of its channels has an antenna."""

    def __init__(self, board: Board, air: Air, args: StreamArgs):
        super().__init__(board, air, args)
        policy = DeviceAddr(args.args).to_dict().get("underflow_policy")
        self._drops_broken_bursts = policy == "next_burst" and not board.model.is_rfnoc
        self._events: deque[tuple[float, TXMetadataEventCode]] = deque(maxlen=1000)
        self._burst: Burst | None = None
        self._dropping = False

    def send(self, np_array: NDArray[Any], metadata: TXMetadata, timeout: float = 0.1) -> int:
        row = self._rows(np_array)[0]
        if self._board.vanished or not self._await_room(timeout):
            self._timeline.sleep_until(self._timeline.now + timeout)
            return 0
        count = min(np_array.shape[-1], _MOST_AT_ONCE)
        if not self._dropping:
            self._play(self._converted(row, count), metadata)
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
            room = self._burst.end - (_DEVICE_BUFFER - _MOST_AT_ONCE) / self._board.rate("tx")
            if room > self._timeline.now + timeout:
                return False
            self._timeline.sleep_until(room)
        return True

    def _converted(self, buffer: NDArray[Any], count: int) -> Samples:
        data = np.ascontiguousarray(buffer).tobytes()[: count * self._item_bytes]
        data = data.ljust(count * self._item_bytes, b"\0")
        if self._item_bytes == 4:
            steps = np.frombuffer(data, np.int16).astype(np.float32)
        else:
            steps = np.rint(np.frombuffer(data, np.float32).clip(-1, 1) * np.float32(FULL_SCALE))
        return (steps * np.float32(1 / FULL_SCALE)).view(np.complex64)

    def _play(self, samples: Samples, metadata: TXMetadata) -> None:
        board, now = self._board, self._timeline.now
        start = board.instant_of(metadata.time_spec) if metadata.has_time_spec else now
        if metadata.has_time_spec and (
            start < (self._burst.end if self._burst else now) or board.has("tx_late")
        ):
            self._fail(TXMetadataEventCode.time_error, now, samples[self._packet :])
        elif self._burst and self._burst.end < now:
            self._fail(TXMetadataEventCode.underflow, self._burst.end, samples)
        elif self._burst:
            self._burst.samples = np.concatenate([self._burst.samples, samples])
            self._burst.arrivals.clear()
        elif board.has("tx_underflow") or board.has("tx_sequence_error"):
            cut = self._air.launch(board, start, samples[: len(samples) // 2])
            event = TXMetadataEventCode["underflow" if board.has("tx_underflow") else "seq_error"]
            self._fail(event, cut.end, samples[len(samples) // 2 :])
        else:
            self._burst = self._air.launch(board, start, samples)

    def _fail(self, event: TXMetadataEventCode, instant: float, rest: Samples | None = None) -> None:
        """Report. The `rest` of the burst is dropped, or else goes out at the wrong time."""
        self._events.append((instant, event))
        self._burst, self._dropping = None, self._drops_broken_bursts
        if not self._dropping and rest is not None and len(rest):
            self._burst = self._air.launch(
                self._board, max(instant + _UNDERFLOW_SECONDS, self._timeline.now), rest
            )

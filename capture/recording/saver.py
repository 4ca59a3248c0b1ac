"""Writing frames on a thread of their own, so that a slow disk never holds up a receive."""

import queue
import threading
from collections.abc import Callable
from typing import Self

from ...datasets.captures.records import Frame
from ...datasets.captures.writer import CaptureWriter

_QUEUE_BYTES = 32 << 20
_QUEUE_FRAMES = (2, 64)


class Saver:
    """A context manager that saves every frame put to it, unless the disk fails.

    The queue is bounded. When it is full, `put` waits, which delays the next trigger and spoils nothing.
    """

    def __init__(self, writer: CaptureWriter):
        self._writer = writer
        fewest, most = _QUEUE_FRAMES
        depth = min(most, max(fewest, _QUEUE_BYTES // (4 * writer.header.window_length)))
        self._queue: queue.Queue[tuple[Frame, Callable[[], None]] | None] = queue.Queue(depth)
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._save_all, name="idmalab-saver", daemon=True)

    def put(self, frame: Frame, on_saved: Callable[[], None]) -> None:
        """`on_saved` is called, on the saver's thread, once the frame is safely on disk."""
        if self._error:
            raise self._error
        self._queue.put((frame, on_saved))

    def _save_all(self) -> None:
        for frame, on_saved in iter(self._queue.get, None):
            if self._error is None:  # after a failure, keep emptying the queue so that `put` cannot hang
                try:
                    self._writer.append(frame)
                    on_saved()
                except BaseException as error:
                    self._error = error

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        self._queue.put(None)
        self._thread.join()
        if self._error and kind in (None, KeyboardInterrupt):
            raise self._error

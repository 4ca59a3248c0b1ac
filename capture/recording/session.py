"""Getting a driver for a bench, and stopping it cleanly."""

import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ..bench.settings import Bench
from ..radios.binding import load_uhd
from ..radios.driver import Driver
from ..triggers.payloads import Payloads
from ..virtual.driver import VirtualDriver


@contextmanager
def open_driver(bench: Bench, first_frame: int = 0, payloads: Payloads | None = None) -> Iterator[Driver]:
    """Inside, Ctrl-C and SIGTERM raise KeyboardInterrupt only where no burst or window is under way."""
    driver = VirtualDriver(bench, first_frame, payloads) if bench.virtual else Driver(load_uhd())
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    handlers = {number: signal.signal(number, lambda *_: driver.stopping.set()) for number in numbers}
    try:
        with closing(driver):
            yield driver
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

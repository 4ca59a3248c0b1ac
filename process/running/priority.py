"""Taking only the processor time that nothing else wants."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_NICEST = 19
_WINDOWS_IDLE_CLASS = 0x40
_AUTOGROUP = Path("/proc/self/autogroup")
_AUTOGROUP_TURN_SECONDS = 0.1  # Linux takes one change in this time from all ordinary users together
_AUTOGROUP_TURNS = 300


def lower_priority() -> None:
    """For good, and for the threads and processes that the caller starts. A system that refuses is left."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), _WINDOWS_IDLE_CLASS)
        return
    with suppress(OSError):
        os.nice(2 * _NICEST + 1)
    if sys.platform == "linux":  # unlike a nice task, an idle one gives way the moment another wakes
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def when_idle(function: Callable[[Task], Result], task: Task) -> Result:
    """Run a task in a worker, which is at the lowest priority from then on."""
    _step_back(os.getpid())
    return function(task)


@cache
def _step_back(process: int) -> None:
    # Linux shares the processor evenly between sessions, such as two terminals, and heeds priorities only
    # within each. The session that we came from may hold the capture too, so a new one is made and lowered.
    if sys.platform == "linux" and _AUTOGROUP.exists():
        with suppress(OSError):
            os.setsid()
            for _ in range(_AUTOGROUP_TURNS):
                with suppress(BlockingIOError):
                    _AUTOGROUP.write_text(str(_NICEST))
                    break
                time.sleep(_AUTOGROUP_TURN_SECONDS)
    lower_priority()

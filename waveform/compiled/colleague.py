"""A second process that fills the kernels' cache. It only saves time, so it may fail."""

import subprocess
import sys
from collections.abc import Callable
from subprocess import DEVNULL


def start_colleague(function: Callable[[], None]) -> "subprocess.Popen[bytes]":
    """Call a module's function in a process of its own, which imports from where this one does."""
    module, name = function.__module__, function.__name__
    code = f"import sys; sys.path[:] = {sys.path!r}; import {module}; {module}.{name}()"
    return subprocess.Popen([sys.executable, "-c", code], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)

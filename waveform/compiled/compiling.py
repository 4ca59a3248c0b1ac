"""How kernels are compiled, and where the machine code is kept."""

import logging
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.core.caching
import numba.core.event
from numpy.typing import NDArray

from .colleague import start_colleague
from .fingerprint import UnknownCode, fingerprint

_Function = TypeVar("_Function", bound=Callable[..., Any])
_log = logging.getLogger(__name__)

# Without numba's runtime a kernel cannot allocate, and passing an array costs no reference count.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the result on disk where possible."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = _CacheOnFirstCall(dispatcher)
    return cast(_Function, dispatcher)


class _CacheOnFirstCall(numba.core.caching.NullCache):  # type: ignore[misc]
    """Keeps a kernel in a folder named after all that is frozen into it: code, and the values of constants.

    Numba itself notices edits to the kernel's own file only. What it draws on is known once it is called.
    """

    def __init__(self, dispatcher: Any):
        self._dispatcher = dispatcher

    def load_overload(self, signature: object, context: object) -> object:
        from . import lane_math, lanes  # no kernel names the operators, which are registered with numba

        if (parent := _cache_folder()) is None:
            return None
        try:
            frozen = fingerprint(self._dispatcher.py_func, inline, common=(lanes, lane_math))
        except UnknownCode:
            return None
        # Other code in the process keeps its own setting.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(parent / frozen)
        try:
            self._dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual
        return self._dispatcher._cache.load_overload(signature, _WithoutRefresh(context))


class _WithoutRefresh:
    """Numba's context, but it does not import all that compiling would need, which takes most of a start."""

    def __init__(self, context: Any):
        self._context = context

    def refresh(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def inline(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """For a kernel that is handed both kinds of array, since numba would compile it once for each."""
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


def uncached(compiled: Any) -> Any:
    """A kernel to be compiled afresh, since numba shows the assembly of no other."""
    return numba.njit(**_OPTIONS)(compiled.py_func)


@cache
def _cache_folder() -> Path | None:
    for parent in _cache_parents(Path(__file__).resolve().parent):
        folder = parent / "idmalab-kernels"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_parents(here: Path) -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield here / "__pycache__"
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home_cache.is_absolute():
        yield home_cache / "idmalab"
    if hasattr(os, "getuid"):
        # Cached code is executed, so a folder in shared space must be ours alone.
        try:
            private = Path(tempfile.gettempdir()) / f"idmalab-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _CompileNotice(numba.core.event.Listener):  # type: ignore[misc]
    def __init__(self, colleague: Callable[[], None] | None) -> None:
        self.given, self._colleague = False, colleague
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, event: object) -> None:
        if not self.given:
            self.given = True
            lasting = "later runs reuse them" if _cache_folder() else "set NUMBA_CACHE_DIR to keep them"
            _log.info("Compiling the kernels, which takes under a minute; %s.", lasting)
            if self._colleague and _cache_folder() and usable_cores() > 1:
                with suppress(OSError):
                    self.process = start_colleague(self._colleague)

    def on_end(self, event: object) -> None:
        pass


@contextmanager
def loading_kernels(colleague: Callable[[], None] | None = None) -> Iterator[None]:
    """Say so if kernels have to be compiled meanwhile.

    Another process then calls `colleague`, and this one finds on disk whatever that has compiled first.
    """
    notice = _CompileNotice(colleague)
    try:
        with numba.core.event.install_listener("numba:compile", notice):
            yield
    finally:
        if notice.process:
            notice.process.kill()  # numba puts each file in place whole
            notice.process.wait()

"""The one place that decides whether a file may be written, and makes it appear whole or not at all."""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from ...waveform.errors import DataError
from .kinds import CAPTURE, OTHER, RESULTS, SWEEP, UNRECOGNISABLE, kind_of

PathLike = str | os.PathLike[str]
LockState = Literal["free", "held", "abandoned"]

WRITING = "lock"
PREPARING = "preparing.lock"  # held by a run that will make or replace the file once its radios are ready

_GLANCE_SECONDS = 0.05
_MOST_GLANCES = 200

_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some space, or write to another disk.",
    errno.EFBIG: "Write fewer frames to one file, or use a file system that allows larger ones.",
}
_NOUNS = {CAPTURE: "capture", RESULTS: "result file", SWEEP: "sweep's file"}
_BY_HAND = "Choose another output, or delete the file yourself."


def check_output(
    path: PathLike, *, force: bool = False, inputs: Iterable[PathLike] = (), kind: str | None = None
) -> Path:
    """Refuse to overwrite anything without `force`, and one of `inputs` even with it.

    Given the `kind` that is to be written, also refuse now what `replacing` would refuse after the work.
    """
    path = Path(path)
    with write_errors(path):
        if not path.exists():
            return path
    if not path.is_file():
        what = "a folder" if path.is_dir() else "not an ordinary file"
        raise DataError(f"{path} is {what}. Give the name of a file to write.")
    if any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise DataError(f"{path} is also an input, and an input is never overwritten. Choose another output.")
    found = _check_kind(path, kind)
    if not force:
        unsure = "" if kind or found == OTHER else f" with another {_NOUNS[found]}"
        raise DataError(
            f"{path} already exists. Choose another name, or pass --force to overwrite it{unsure}."
        )
    return path


def _check_kind(path: Path, kind: str | None) -> str:
    """The rule that no flag lifts: what idmalab stores gives way only to its own kind."""
    try:
        found = kind_of(path)
    except FileNotFoundError:
        return OTHER
    except OSError as error:
        raise DataError(
            f"{path} exists and cannot be read ({error.strerror}), so it might be a capture. {_BY_HAND}"
        ) from error
    if found == UNRECOGNISABLE:
        raise DataError(f"{path} is a damaged HDF5 file, which might be a capture. {_BY_HAND}")
    if found != OTHER and kind not in (None, found):
        raise DataError(
            f"{path} is a {_NOUNS[found]}, which idmalab never overwrites with another kind of file, even "
            "with --force. Choose another output."
        )
    return found


@contextmanager
def atomic_output(
    path: PathLike, *, force: bool = False, inputs: Iterable[PathLike] = (), kind: str | None = None
) -> Iterator[Path]:
    """Yield a hidden path with the same suffix to write to. It becomes `path` if the block succeeds."""
    inputs = tuple(inputs)
    path = check_output(path, force=force, inputs=inputs, kind=kind)
    with writer_lock(path):
        check_output(path, force=force, inputs=inputs, kind=kind)  # another writer may have just finished
        with replacing(path) as partial:
            yield partial


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """`atomic_output` for a caller that has made the checks and holds the lock.

    Every output passes through here, and is judged by what was really written.
    """
    partial = _hidden_beside(path, f"partial{path.suffix}")
    try:
        with write_errors(path, only=partial):
            partial.unlink(missing_ok=True)  # left by a killed run
            yield partial
            with partial.open("r+b") as written:
                sync_to_disk(written.fileno())
            if path.is_file():
                _check_kind(path, kind_of(partial))
            partial.replace(path.resolve())
        _sync_folder(partial.parent)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def write_errors(path: Path, only: Path | None = None) -> Iterator[None]:
    """Name the output and the remedy in an OSError, unless it is about a file other than `only`."""
    try:
        yield
    except OSError as error:
        if only is not None and error.filename not in (None, only, str(only)):
            raise
        remedy = _REMEDIES.get(error.errno or 0, "Choose an output in a folder that you can write to.")
        raise DataError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


@contextmanager
def writer_lock(path: Path, role: str = WRITING) -> Iterator[None]:
    """Keep other writers off `path`. The system drops the lock when its holder dies.

    The lock is on a file beside it, since one on the file itself would shut out plain HDF5 readers.
    """
    lock_path = _hidden_beside(path, role)
    with write_errors(path):
        if not lock_path.parent.exists():
            lock_path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = _open_locked(lock_path, path)
    try:
        yield
    finally:
        with suppress(OSError):
            lock_path.unlink()
        os.close(descriptor)


def _open_locked(lock_path: Path, path: Path) -> int:
    while True:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor, path)
        except DataError:
            os.close(descriptor)
            raise
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_path.stat()):
                return descriptor
        os.close(descriptor)  # the last holder removed it meanwhile


def _lock(descriptor: int, path: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            _lock_behind_onlookers(descriptor)
    except (BlockingIOError, PermissionError):
        raise DataError(
            f"Another run is writing {path}. Wait for it to end, or choose another output."
        ) from None
    except OSError as error:
        if os.environ.get("HDF5_USE_FILE_LOCKING", "").upper() not in ("FALSE", "0"):
            raise DataError(
                f"Cannot lock {path}: {error.strerror}. Some network drives have no file locks. Write to a "
                "local disk, or set HDF5_USE_FILE_LOCKING=FALSE and see that only one run writes the file."
            ) from error


def _lock_behind_onlookers(descriptor: int) -> None:
    """`lock_state` shares a free lock for an instant, which must not pass for another writer."""
    import fcntl

    for _ in range(_MOST_GLANCES):
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)  # only a writer refuses this
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        time.sleep(_GLANCE_SECONDS)
    raise BlockingIOError


def lock_state(path: Path, role: str = WRITING) -> LockState:
    """Whether a run holds `writer_lock`. One that ends removes the lock's file; one that dies leaves it."""
    lock_path = _hidden_beside(path, role)
    if (state := _glance(lock_path)) != "abandoned":
        return state
    time.sleep(5 * _GLANCE_SECONDS)  # it also looks so just as it is taken or given up
    return _glance(lock_path)


def _glance(lock_path: Path) -> LockState:
    try:
        with lock_path.open("rb", buffering=0) as file:
            if sys.platform == "win32":
                file.read(1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:  # also where the drive has no locks, so that only the file's removal tells
        return "held" if os.path.lexists(lock_path) else "free"
    return "abandoned"


def _hidden_beside(path: Path, ending: str) -> Path:
    path = Path(os.path.realpath(path))
    name = os.fsencode(path.name)
    stem = path.name if len(name) < 200 else hashlib.sha256(name).hexdigest()
    return path.with_name(f".{stem}.{ending}")


def sync_to_disk(descriptor: int) -> None:
    """Return once what was written would survive a power cut."""
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's own cache
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):  # as on a network drive
                raise
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(descriptor)
        finally:
            os.close(descriptor)

import errno
import io
import multiprocessing
import os
import sys
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import CaptureHeader, Frame
from idmalab.datasets.captures.writer import CaptureWriter, write_capture
from idmalab.datasets.storage import table_writer
from idmalab.datasets.storage.outputs import atomic_output
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError

HEADER = CaptureHeader(AirFormat(1, 16), 20_000, "int16", "virtual")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and flock")


def frame(index):
    return Frame(np.full((HEADER.window_length, 2), index + 1, np.int16), trigger=index)


def whole_frames(path):
    with open_capture(path) as capture:
        for index, found in enumerate(capture):
            assert (found.trigger, found.flags) == (index, 0)
        with h5py.File(path) as plain:
            last = len(capture) - 1
            assert plain["frames/count"][()] >= len(capture)
            assert last < 0 or (plain["frames/samples"][last] == last + 1).all()
        return len(capture)


def record_for_ever(path, saved, started):
    started.release()
    writer = CaptureWriter.resume(path) if path.exists() else CaptureWriter(path, HEADER, capacity=5000)
    while len(writer) < 5000:
        writer.append(frame(len(writer)))
        saved.value = len(writer)


@posix
def test_sixty_kills_at_random_moments_lose_no_saved_frame(tmp_path):
    context, rng = multiprocessing.get_context("fork"), np.random.default_rng(0)
    total = 0
    for run in range(12):
        path, saved = tmp_path / f"{run}.h5", context.RawValue("q", 0)
        for kill in range(5):
            started = context.Semaphore(0)
            child = context.Process(target=record_for_ever, args=(path, saved, started))
            child.start()
            started.acquire()
            before = saved.value
            while kill % 2 and saved.value == before and child.is_alive():  # so that some fall among appends
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.02))
            child.kill()
            child.join()
            assert child.exitcode == -9
            found = whole_frames(path) if path.exists() else 0
            assert saved.value <= found <= saved.value + 1
            saved.value = found
        total += found
    assert total >= 24


class Disk(io.FileIO):
    """Logs writes and takes only `room` bytes more of data."""

    def __init__(self, path, room):
        super().__init__(path, "r+")
        self.room, self.log = room, []

    def write(self, data):
        if self.room == 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.log.append(self.tell())
        self.room -= (written := super().write(data[: self.room]))
        return written


def on_disk(writer, room):
    writer._table._file.close()
    writer._table._file = Disk(writer.path, room)
    return writer._table._file


@pytest.mark.parametrize("room", [0, 1000, 80_020, 80_200, 200_000])
def test_a_full_disk_keeps_the_saved_frames_and_the_run_resumes(tmp_path, room):
    path = tmp_path / "c.h5"
    with pytest.raises(DataError, match=r"No space.*Free"), CaptureWriter(path, HEADER, capacity=5) as writer:
        on_disk(writer, room)
        for index in range(5):
            writer.append(frame(index))
    assert whole_frames(path) == len(writer) == room // 80_100
    with CaptureWriter.resume(path) as writer:
        for index in range(len(writer), writer.capacity):
            writer.append(frame(index))
    assert whole_frames(path) == 5


def test_the_count_is_written_between_two_syncs(tmp_path, monkeypatch):
    with CaptureWriter(tmp_path / "c.h5", HEADER, capacity=5) as writer:
        disk = on_disk(writer, 10**6)
        monkeypatch.setattr(table_writer, "sync_to_disk", lambda descriptor: disk.log.append("sync"))
        writer.append(frame(0))
    with h5py.File(tmp_path / "c.h5") as file:
        assert disk.log[-3:] == ["sync", file["frames/count"].id.get_offset(), "sync"]


@posix
@pytest.mark.parametrize("refusal", [None, errno.ENOTSUP, errno.EIO])
def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch, refusal):
    calls = []

    def fcntl(descriptor, command):
        calls.append(command)
        if refusal:
            raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", fcntl)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    if refusal == errno.EIO:  # a failing disk must not pass for a drive that lacks the call
        with pytest.raises(DataError, match="Cannot write"):
            write_capture(tmp_path / "c.h5", HEADER, [frame(0)], 1)
    else:  # the rows, their count, the file and its folder
        write_capture(tmp_path / "c.h5", HEADER, [frame(0)], 1)
        assert calls == ([51, "fsync"] if refusal else [51]) * 4


def test_a_capture_is_readable_while_written(tmp_path):
    path = tmp_path / "c.h5"
    with CaptureWriter(path, HEADER, capacity=9) as writer, open_capture(path) as early:
        for index in range(3):
            writer.append(frame(index))
            assert whole_frames(path) == index + 1
        assert len(early) == 0


def test_a_second_writer_is_refused(tmp_path):
    path = tmp_path / "c.h5"
    with CaptureWriter(path, HEADER, capacity=9) as writer:
        writer.append(frame(0))
        with pytest.raises(DataError, match="Another run"):
            CaptureWriter.resume(path)
        with pytest.raises(DataError, match="Another run"):
            CaptureWriter(path, HEADER, capacity=9, force=True)
    assert whole_frames(path) == 1


def test_a_failed_overwrite_leaves_the_old_file(tmp_path):
    path = tmp_path / "c.h5"
    path.write_text("old")

    def interrupted():
        yield frame(0)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_capture(path, HEADER, interrupted(), 2, force=True)
    with pytest.raises(DataError, match="No space"), atomic_output(path, force=True) as partial:
        partial.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_what_is_never_overwritten(tmp_path):
    source, link = tmp_path / "source", tmp_path / "link"
    source.write_text("evidence")
    link.symlink_to(source)
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    os.mkfifo(tmp_path / "pipe")
    for path, options, cause in [
        (source, {}, "--force"),
        (link, {"force": True, "inputs": [source]}, "also an input"),
        (tmp_path, {"force": True}, "a folder"),
        (tmp_path / "pipe", {"force": True}, "not an ordinary file"),
        (source / "below", {}, "Cannot write"),
        (tmp_path / "loop", {}, "Cannot write"),
        (tmp_path / ("x" * 300), {}, "Cannot write"),
    ]:
        with pytest.raises(DataError, match=cause), atomic_output(path, **options):
            pass
    assert source.read_text() == "evidence"


@posix
def test_a_drive_without_locks_names_a_remedy_that_works(tmp_path, monkeypatch):
    def no_locks(descriptor, operation):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with pytest.raises(DataError, match="HDF5_USE_FILE_LOCKING=FALSE"):
        CaptureWriter(tmp_path / "c.h5", HEADER, capacity=1)
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
    with CaptureWriter(tmp_path / "c.h5", HEADER, capacity=1) as writer:
        writer.append(frame(0))
    assert whole_frames(tmp_path / "c.h5") == 1


@pytest.mark.parametrize("room", [0, 3000, 200_000])
def test_a_file_that_cannot_be_laid_out_leaves_nothing(tmp_path, room):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    header = replace(HEADER, provenance={"notes": "x" * 70_000})
    with pytest.raises(DataError, match="Cannot write"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            CaptureWriter(tmp_path / "c.h5", header, capacity=5)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())

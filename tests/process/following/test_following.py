"""A capture's part is played by a generator, which takes a step each time the follower has to wait."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from idmalab.capture.recording import loop
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.captures.writer import CaptureWriter
from idmalab.datasets.results import writer as result_writer
from idmalab.datasets.results.reader import open_results
from idmalab.datasets.storage import outputs
from idmalab.datasets.storage.outputs import PREPARING, lock_state, writer_lock
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.following import follower, session
from idmalab.process.following.follower import follow_capture
from idmalab.process.running import priority
from idmalab.process.running.runner import process_capture
from idmalab.process.running.workers import Workers
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, RadioError, SettingsError

BOTH = ["own:Signs", "own:Signs:offset=1"]
LIVE = Path("live.h5")


@pytest.fixture
def bench(lab, monkeypatch):
    """The frames of c.h5, one of them spoiled, and `follow(script)`."""
    # At idle priority, they would starve beside other tests.
    monkeypatch.setattr(follower, "Workers", lambda jobs, scheduler, yielding: Workers(jobs or 1))
    monkeypatch.setattr(priority, "lower_priority", lambda: None)
    monkeypatch.setattr(session, "_ROUND_SECONDS", 0)
    monkeypatch.setattr(outputs, "_GLANCE_SECONDS", 0.005)
    with open_capture("c.h5") as capture:
        header, frames = capture.header, list(capture)
    frames[3] = replace(frames[3], flags=FrameFlag.OVERFLOW)
    updates = []

    def play(script):
        steps = iter(script)
        clock = SimpleNamespace(sleep=lambda seconds: next(steps), monotonic=follower.time.monotonic)
        monkeypatch.setattr(follower, "time", clock)

    def follow(script=(), receivers=BOTH, **options):
        play(script)
        return follow_capture(LIVE, "r.h5", receivers, **{"on_update": updates.append, **options})

    def begin(count=0, frames=frames):
        writer = CaptureWriter(LIVE, header, capacity=len(frames), force=True)
        for frame in frames[:count]:
            writer.append(frame)
        return writer

    def rest(writer, stop=12, stride=3):
        with writer:
            while len(writer) < stop:
                for frame in frames[len(writer) : stop][:stride]:
                    writer.append(frame)
                if len(writer) < stop:
                    yield
        yield

    return SimpleNamespace(frames=frames, updates=updates, play=play, follow=follow, begin=begin, rest=rest)


@pytest.fixture
def check_as_plain(contents):
    def check(last, receivers=BOTH, **options):
        process_capture(LIVE, "plain.h5", receivers, jobs=1, force=True, **options)
        np.testing.assert_equal(contents("r.h5"), contents("plain.h5"))
        untimed = partial(replace, search_ms=None)
        assert list(map(untimed, last.rows)) == list(map(untimed, compare_results("r.h5").rows))
        before = Path("r.h5").read_bytes(), calls()
        process_capture(LIVE, "r.h5", receivers, jobs=1, **options)
        assert (Path("r.h5").read_bytes(), calls()) == before

    return check


def calls():
    return len(Path("calls").read_text().split())


def test_each_frame_counts_before_the_next_is_saved_and_is_decoded_once(bench, check_as_plain):
    def script():
        yield  # no file yet
        with writer_lock(LIVE, PREPARING):
            yield
            writer = bench.begin()
        yield  # no frame yet
        for _ in bench.rest(writer, stride=1):
            yield
            assert bench.updates[-1].decoded == len(writer)

    last = bench.follow(script(), jobs=2)
    assert (last.state, last.saved, last.decoded, calls()) == ("finished", 12, 12, 24)
    assert {update.decoded for update in bench.updates} >= set(range(1, 13))
    assert [row.spoiled for row in last.rows] == [1, 1, 0, 0]
    check_as_plain(last)


def test_the_result_file_is_made_anew_ever_more_seldom_and_memory_is_bounded(
    bench, check_as_plain, monkeypatch
):
    sizes, rewrite = [], result_writer.rewrite
    monkeypatch.setattr(result_writer, "rewrite", lambda *a: sizes.append(len(a[1].indices)) or rewrite(*a))
    monkeypatch.setattr(session, "_GROWTH", 3)
    monkeypatch.setattr(session, "_MOST_WAITING_BYTES", 1)
    last = bench.follow(bench.rest(bench.begin(1), stride=1))
    assert sizes == [1, 3, 9, 12]
    assert calls() == 2 * (12 + 4 + 1)  # of the frames between two rounds, only the first could wait
    check_as_plain(last)


def test_a_follower_that_is_behind_shows_the_current_level_first(bench, check_as_plain, monkeypatch):
    monkeypatch.setattr(session, "_TURN_SECONDS", 0)
    writer, seen = bench.begin(6), []

    def on_update(status):
        seen.append({row.ebn0_db: row.frames + row.spoiled for row in status.rows})
        while len(writer) < 11:
            writer.append(bench.frames[len(writer)])

    monkeypatch.setattr(session, "_AHEAD_SECONDS", 1e-9)
    last = bench.follow(bench.rest(writer), on_update=on_update)
    assert next(counts for counts in seen if 25 in counts) == {15: 1, 25: 1}
    assert calls() == 24
    check_as_plain(last)


def test_a_killed_writer_is_told_from_one_that_stopped_and_uncommitted_rows_do_not_count(
    bench, check_as_plain, caplog
):
    bench.begin(6).close()
    with h5py.File(LIVE, "r+") as file:
        file["frames/count"][()] = 5
    assert (bench.follow().state, "stopped early: it holds 5 of 12" in caplog.text) == ("stopped", True)

    code = "from fcntl import *; flock(f := open('.live.h5.lock', 'w'), LOCK_EX); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-Sc", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as held:
        held.stdout.readline()
        last = bench.follow(act() for act in (lambda: None, lambda: (held.kill(), held.wait())))
    assert (last.state, last.saved, bench.updates[-1].state) == ("died", 5, "died") and "died" in caplog.text
    check_as_plain(last)


def test_an_interrupted_follower_goes_on_with_another_receiver_and_a_resumed_capture(bench, check_as_plain):
    def interrupted():
        yield from bench.rest(bench.begin(1), 7, stride=1)

    def interrupt(status):
        if status.decoded == 6:
            raise KeyboardInterrupt

    script = interrupted()
    with pytest.raises(KeyboardInterrupt):
        bench.follow(script, BOTH[:1], on_update=interrupt)
    list(script)
    resumed = []

    def resume(status):
        if status.state == "stopped" and not resumed:
            resumed.append(CaptureWriter.resume(LIVE))

    def script():
        yield from bench.rest(resumed[0])

    Path("calls").write_text("")
    last = bench.follow(script(), on_update=resume)
    assert (last.state, calls()) == ("finished", 24 - 5)
    check_as_plain(last)


def test_a_file_that_a_calibrating_run_will_replace_is_passed_over(bench, check_as_plain):
    simulate_capture(LIVE, AirFormat(2, 96), [3], 2)

    def script(fails):
        with writer_lock(LIVE, PREPARING):
            yield
            yield
            writer = None if fails else bench.begin()
        yield from [None] if fails else bench.rest(writer)

    next(failing := script(fails=True))
    with pytest.raises(DataError, match="ended before its first frame"):
        bench.follow(failing)
    assert not Path("r.h5").exists()
    next(working := script(fails=False))
    last = bench.follow(working)
    assert last.saved == 12
    check_as_plain(last)


def test_capture_makes_itself_known_before_it_has_a_file(lab, monkeypatch):
    def open_driver(*arguments):
        raise RadioError(lock_state(LIVE, PREPARING))

    monkeypatch.setattr(loop, "open_driver", open_driver)
    with pytest.raises(RadioError, match="held"):
        loop.record_capture("virtual", LIVE)
    assert lock_state(LIVE, PREPARING) == "free"


@pytest.mark.parametrize("force", [False, True])
def test_a_capture_that_is_replaced_is_never_mixed_with_its_successor(bench, check_as_plain, force):
    def script():
        with bench.begin(4):
            yield
        bench.begin(12, bench.frames[::-1]).close()
        yield

    if force:
        check_as_plain(bench.follow(script(), force=True))
    else:
        with pytest.raises(DataError, match=r"replaced by another capture.*--force"):
            bench.follow(script())
        with open_results("r.h5") as results:
            assert len(results) == 4


@pytest.mark.parametrize("choice", [{"ebn0_db": [25]}, {"frames": "1:3:100"}])
def test_a_choice_of_frames_may_lie_ahead(bench, check_as_plain, choice):
    check_as_plain(bench.follow(bench.rest(bench.begin(1)), **choice), **choice)


def test_redo_happens_once_and_a_broken_receiver_is_refused_only_at_the_end(bench, check_as_plain):
    writer = bench.begin(2)
    Path("broken").touch()
    with pytest.raises(DataError, match=r"failed on every frame.*weights"):
        bench.follow(bench.rest(writer, 5), "own:Fussy")
    assert bench.updates[-1].decoded == 5
    Path("broken").unlink()
    Path("calls").write_text("")
    last = bench.follow(bench.rest(CaptureWriter.resume(LIVE)), None, redo="own:Fussy")
    assert calls() == 12
    check_as_plain(last, "own:Fussy")


def test_the_command_shows_rates_in_a_log_and_prints_only_json(bench, command, capsys, monkeypatch):
    from idmalab.cli.main import app

    monkeypatch.setattr("idmalab.cli.live._LOG_SECONDS", 0)
    bench.play(bench.rest(bench.begin(1)))
    app(["process", str(LIVE), "--follow", "-r", BOTH[0], "--json"], standalone_mode=False)
    printed = capsys.readouterr()
    last = json.loads(printed.out)
    assert (last["state"], last["results"], len(last["rows"])) == ("finished", "live.results.h5", 2)
    assert "Decoded 7 of 7 saved frames; 12 are planned. Recording at 25 dB." in printed.err
    assert "\x1b" not in printed.err
    final = printed.err.rpartition("Decoded 12")[2].split()
    assert final[final.index("15") :][:7] == [
        "15",
        "5",
        "1",
        "FER",
        "1.000",
        "BER",
        f"{last['rows'][0]['ber']:.1e}",
    ]

    with pytest.raises(SettingsError, match="one file"):
        command("process", ".", "--follow")
    with pytest.raises(DataError, match="No capture began"):
        command("process", "absent.h5", "--follow", "--wait", 0, "-r", BOTH[0])
    shutil.copy("c.h5", "d.h5")
    assert json.loads(command("process", "c.h5", "d.h5", "-r", BOTH[0], "-j1", "--json"))["failed"] == {}


def test_a_look_at_the_lock_does_not_keep_a_writer_out(tmp_path):
    with (tmp_path / ".c.h5.lock").open("w") as stale:
        fcntl.flock(stale, fcntl.LOCK_SH)
        threading.Timer(0.1, stale.close).start()
        with writer_lock(tmp_path / "c.h5"):
            assert lock_state(tmp_path / "c.h5") == "held"


def standing(_):
    group = []  # also for a process that is still in the first session, whose file is empty
    with suppress(OSError):
        group = Path("/proc/self/autogroup").read_text().split()
    return os.sched_getscheduler(0), os.nice(0), group


@pytest.mark.skipif(sys.platform != "linux", reason="the scheduler is Linux's")
def test_the_workers_yield_even_to_another_terminal_and_the_caller_keeps_its_priority(monkeypatch, caplog):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    before = standing(None)
    with Workers(yielding=True) as workers:
        ((policy, nice, group),) = workers.map(standing, [None])
        assert (workers.count, policy, nice) == (1, os.SCHED_IDLE, 19)
    assert standing(None) == before and not caplog.text
    with Workers(2, yielding=True):
        assert "no core is left free" in caplog.text
    assert not group or (group[-1] == "19" and group[0] not in before[2])

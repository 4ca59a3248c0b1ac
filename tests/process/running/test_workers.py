import contextlib
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.results.reader import open_results
from idmalab.process.receivers.interface import Decoded
from idmalab.process.running import cluster
from idmalab.process.running.pool import WorkerError
from idmalab.process.running.runner import process_capture
from idmalab.process.running.workers import Workers
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import SettingsError

SLOW = "own:Signs:pause=0.04,patience=80"  # a run is held at its 80th frame until the file `hold` goes


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def callers():
    return Path("calls").read_text().split() if Path("calls").exists() else []


def wait_until_held(run):
    wait_for(lambda: len(callers()) > 80 or run.poll() is not None)
    assert run.poll() is None, run.communicate()[1]


@contextlib.contextmanager
def running(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def long_run(lab, contents):
    """What long.h5 must give."""
    simulate_capture("long.h5", AirFormat(2, 48), [20], 100)
    process_capture("long.h5", "expected.h5", {SLOW: "own:Signs"}, jobs=1)
    Path("calls").unlink()
    Path("hold").touch()
    return contents("expected.h5")


@pytest.mark.parametrize("jobs", [1, 3])
def test_the_map_is_ordered_and_draws_tasks_lazily(jobs):
    tasks = iter(range(-1000, 0))
    with Workers(jobs) as workers, contextlib.closing(workers.map(abs, tasks)) as results:
        assert [next(results) for _ in range(50)] == list(range(1000, 950, -1))
    assert next(tasks) < -930


@pytest.mark.parametrize("jobs", [1, 2])
def test_blas_has_one_thread_in_a_worker(lab, contents, jobs):
    process_capture("c.h5", "r.h5", "own:Threads", jobs=jobs)
    assert not contents("r.h5")["own:Threads"]["status"].any()


def test_a_worker_that_dies_is_reported_and_replaced(lab):
    with pytest.raises(WorkerError, match="worker process died"):
        process_capture("c.h5", "r.h5", "own:Crash", jobs=2)
    with Workers(2) as workers:
        with pytest.raises(WorkerError):
            list(workers.map(os._exit, [1]))
        assert list(workers.map(abs, [-1])) == [1]


def test_a_worker_killed_while_it_answers_is_no_hang():
    with Workers(2) as workers, pytest.raises(WorkerError):
        results = workers.map(bytes, [10**7] * 20)
        next(results)
        time.sleep(0.3)  # each is now stuck in mid-answer
        for worker in workers._backend._workers:
            worker.process.kill()
        list(results)


def test_a_tasks_error_reaches_the_caller_and_the_workers_go_on():
    with Workers(2) as workers:
        with pytest.raises(ValueError, match="'x'"):
            list(workers.map(int, "12x456789"))
        assert list(workers.map(int, "321")) == [3, 2, 1]


def test_a_receiver_that_cannot_be_sent_to_workers_still_runs(lab, contents, caplog):
    lock = threading.Lock()

    class Local:
        def decode(self, observation):
            with lock:
                return Decoded(np.ones((2, 96)))

    process_capture("c.h5", "r.h5", Local(), jobs=2)
    assert contents("r.h5")["Local"]["bits"].all() and "one core" in caplog.text


def test_receivers_from_a_notebook_or_a_function_run_in_spawned_workers(lab, contents, monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none=False: "spawn")
    cell = {"__name__": "__main__", "Decoded": Decoded, "np": np, "os": os}
    exec(
        "def helper(): return Decoded(np.ones((2, 96)), iterations=[os.getpid()] * 2)\n"
        "class Cell:\n    def decode(self, observation): return helper()",
        cell,
    )

    class Local(cell["Cell"]):
        pass

    process_capture("c.h5", "r.h5", [cell["Cell"](), Local()], jobs=2)
    for name in ("Cell", "Local"):
        rows = contents("r.h5")[name]
        assert rows["bits"].all() and os.getpid() not in rows["iterations"]


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert Workers(200).count == 60


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_leaves_no_worker_and_resumes(long_run, contents, how):
    command = ("idmalab.cli", "process", "long.h5", "-o", "r.h5", "-r", SLOW, "--jobs", 2)
    with running(*command, stderr=subprocess.PIPE) as run:
        wait_until_held(run)
        workers = [psutil.Process(int(pid)) for pid in set(callers())]
        run.send_signal(how)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode != 0 and len(workers) == 2

    def gone(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(lambda: all(map(gone, workers)))
    with open_results("r.h5") as results:
        done = len(results)
    assert 0 < done <= 80
    Path("hold").unlink()
    Path("calls").unlink()
    process_capture("long.h5", "r.h5", SLOW, jobs=2)
    assert len(callers()) == 100 - done
    np.testing.assert_equal(contents("r.h5"), long_run)


def test_a_cluster_gives_the_same_results_though_worker_and_scheduler_are_killed(long_run, lab, contents):
    distributed = pytest.importorskip("distributed")
    (lab / "elsewhere").mkdir()
    quiet = {"cwd": lab / "elsewhere", "stderr": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    local += ("--scheduler-file", lab / "scheduler.json")
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(
            running("distributed.cli.dask_scheduler", "--port", 0, *local, **quiet)
        )
        worker = ("distributed.cli.dask_worker", "--no-nanny", "--nthreads", 1, "--local-directory", ".")
        workers = [stack.enter_context(running(*worker, *local, **quiet)) for _ in range(2)]
        with distributed.Client(scheduler_file=lab / "scheduler.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address

        receivers = ("-r", SLOW, "-r", "sage-ecm")
        command = ("idmalab.cli", "process", "long.h5", "-o", "r.h5", *receivers, "--scheduler", address)
        run = stack.enter_context(running(*command, stderr=subprocess.PIPE))
        wait_until_held(run)
        assert set(callers()) == {str(worker.pid) for worker in workers}
        next(worker for worker in workers if str(worker.pid) == callers()[-1]).kill()  # in mid-task
        Path("hold").unlink()
        stderr = run.communicate(timeout=300)[1]
        assert run.returncode == 0, stderr

        Path("calls").unlink()
        Path("hold").touch()
        run = stack.enter_context(running(*command, "-o", "cut.h5", stderr=subprocess.PIPE))
        wait_until_held(run)
        scheduler.kill()
        assert "run the same command to go on" in run.communicate(timeout=120)[1]
        Path("hold").unlink()
    process_capture("long.h5", "cut.h5", [SLOW, "sage-ecm"], jobs=2)
    np.testing.assert_equal(contents("cut.h5"), contents("r.h5"))
    process_capture("long.h5", "expected.h5", "sage-ecm", jobs=1)
    np.testing.assert_equal(contents("r.h5"), contents("expected.h5"))


def test_impossible_workers_are_explained(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", " "):
            with pytest.raises(WorkerError, match="Cannot reach"):
                Workers(scheduler=address)
    for jobs in (0, 10**6):
        with pytest.raises(SettingsError, match="--jobs"):
            Workers(jobs)

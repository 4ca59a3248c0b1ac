import importlib.util
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from idmalab.capture.bench.settings import Bench
from idmalab.capture.recording.loop import record_capture
from idmalab.datasets.captures.reader import open_capture

RADIO = {"rx_gain": 40, "tx_gain": 20}


@pytest.fixture(scope="session")
def make_bench():
    """A virtual bench with short frames. `base` and `each_user` add keys to those tables."""

    def make(users=2, virtual=(), base=(), each_user=(), remote=(), **settings):
        table = {
            "frequency": 2.462e9,
            "ebn0": [15],
            "frames": 5,
            **({} if {"model", "dc_settling"} & set(dict(virtual)) else {"settle": 0}),  # which is quicker
            "format": {"info_bits": 1024, "spread": 1},
            "base": {"args": "name=base", **RADIO, **dict(base)},
            "user": [
                {"args": f"name=user{user}", "remote": user in remote, **RADIO, **dict(each_user)}
                for user in range(users)
            ],
            "virtual": dict(virtual),
        }
        return Bench.model_validate(table | settings)

    return make


@pytest.fixture
def record(make_bench, tmp_path):
    """Record on `make_bench(**settings)`, and return the frames."""

    def run(**settings):
        record_capture(make_bench(**settings), tmp_path / "capture.h5", force=True)
        with open_capture(tmp_path / "capture.h5") as capture:
            return list(capture)

    return run


@pytest.fixture
def brief_trial(monkeypatch):
    """For tests of what follows the link trial, which is therefore cut short."""
    monkeypatch.setattr("idmalab.capture.link.trial._PROBES", 1)
    monkeypatch.setattr("idmalab.capture.link.trial._UserTrial._time_start_up", lambda *given: None)
    monkeypatch.setattr("idmalab.capture.link.station._NOISE_PROBES", 3)
    monkeypatch.setattr("idmalab.capture.link.levels._PROBES", (4, 8))


@pytest.fixture(scope="session")
def simulators(tmp_path_factory):
    """Three of UHD's device simulators, at 127.0.0.1 to 3. Gives the folder that is their air."""
    if not all(importlib.util.find_spec(name) for name in ("uhd", "usrp_mpm")):
        pytest.skip("pyuhd or its simulator is not installed here; use `make test-uhd`")
    links = subprocess.run(["ip", "-o", "link", "show", "up"], capture_output=True, text=True, check=True)
    if [line.split()[1] for line in links.stdout.splitlines()] != ["lo:"]:
        pytest.skip("UHD's discovery would broadcast on a real network; use `make test-uhd`")

    folder, launch = tmp_path_factory.mktemp("air"), Path(__file__).parent / "uhd_simulator" / "launch.py"
    logs, processes = [folder / f"{number}.log" for number in (1, 2, 3)], []
    try:
        for number, log in enumerate(logs, 1):
            with log.open("w") as output:
                command = [sys.executable, "-B", launch, folder, str(number)]
                processes.append(subprocess.Popen(command, stdout=output, stderr=output, process_group=0))
        deadline = time.monotonic() + 90
        for process, log in zip(processes, logs, strict=True):
            while "RPC server ready" not in log.read_text():
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
        time.sleep(0.5)
        yield folder
    finally:
        for process in processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

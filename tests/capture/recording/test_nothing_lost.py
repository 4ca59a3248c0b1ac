"""`idmalab capture` in real processes that are killed, interrupted, or run out of disk."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from idmalab.capture.recording.loop import record_capture
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, SettingsError
from idmalab.waveform.sequences import trigger_payloads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals and namespaces")

BENCH = """
frequency = "2.462 GHz"
ebn0 = [20, 25]
frames = 5000
settle = 0
lead = 0
trigger = "pps"
format = {info_bits = 512}
base = {args = "name=base", rx_gain = 40, tx_gain = 20}
user = [{args = "name=user", rx_gain = 40, tx_gain = 20}]
[virtual]
"""

# Runs the command once for each line of input, in a forked process, which spares importing it every time.
FORKING = """
import json, os, sys
import idmalab.capture.recording.loop, idmalab.capture.recording.progress
from idmalab.cli.main import main
idmalab.capture.recording.progress.LINE_INTERVAL = 0
from idmalab.capture.link import listening, station, trial  # which is cut short, as by brief_trial
listening._LISTENING_WINDOWS, station._NOISE_PROBES, trial._PROBES = 0, 2, 1
trial._UserTrial._time_start_up = lambda *given: None
for line in sys.stdin:
    if (pid := os.fork()) == 0:
        sys.argv[1:] = json.loads(line)
        print(os.getpid(), file=sys.stderr, flush=True)
        main()
    print("exit", os.waitstatus_to_exitcode(os.wait()[1]), file=sys.stderr, flush=True)
"""


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "bench.toml").write_text(BENCH)
    return tmp_path / "bench.toml"


@pytest.fixture
def interrupt():
    """Start the command, wait for a first frame if asked, then `delay` more, and send it a signal."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", FORKING], **pipes) as server:

        def run(arguments, number, delay, once_saving):
            print(json.dumps(list(map(str, arguments))), file=server.stdin, flush=True)
            pid, log = int(server.stderr.readline()), ""
            while once_saving and "Saved" not in log:
                log += server.stderr.readline()
                assert "\nexit" not in f"\n{log}", log
            time.sleep(delay)
            os.kill(pid, number)
            while not (ended := re.search(r"exit (-?\d+)\n", log)):
                log += server.stderr.readline()
            assert "Traceback" not in log, log
            return int(ended[1]), log

        yield run


def reported(log):
    return max(map(int, re.findall(r"Saved (\d+)[/ ]", log)), default=0)


def check_whole(path, at_least, start=0):
    """The frames from `start` on pass their checksums, have no hole, and hold their own trigger's bits."""
    with open_capture(path) as capture:
        assert len(capture) >= at_least
        for index, frame in enumerate(capture.read(start, len(capture)), start):
            assert (frame.trigger, frame.flags) == (index, 0) and frame.raw.any(axis=1).mean() > 0.999
            np.testing.assert_array_equal(frame.bits, trigger_payloads(capture.header.air_format, index))
        return len(capture)


def test_60_kills_at_random_moments_lose_no_saved_frame(idmalab, interrupt, bench, tmp_path):
    rng, total = random.Random(0), 0
    for kill in range(60):
        path = tmp_path / f"{kill // 10}.h5"
        held = check_whole(path, 0) if path.exists() else 0
        once_saving = kill % 10 >= 2  # the others strike during start-up, and while the file is made
        delay = rng.uniform(0, 0.06 if once_saving else 0.25)
        status, log = interrupt(
            ["capture", bench, "-o", path, "--resume"], signal.SIGKILL, delay, once_saving
        )
        assert status == -signal.SIGKILL, log
        if path.exists() or held or reported(log):
            total += check_whole(path, max(held, reported(log)), held) - held
    assert total >= 48
    assert json.loads(idmalab("info", path, "--json").stdout)["frames"] == check_whole(path, 8)
    idmalab("verify", path)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_saves_what_was_received_and_says_how_to_go_on(interrupt, bench, tmp_path, number):
    status, log = interrupt(["capture", bench, "-o", tmp_path / "c.h5"], number, 0.1, once_saving=True)
    assert status == 130 and f"To go on: idmalab capture {bench} -o {tmp_path / 'c.h5'} --resume" in log
    assert check_whole(tmp_path / "c.h5", 1) == reported(log)


def test_a_full_disk_stops_the_run_and_a_resume_finishes_it(bench, tmp_path):
    (small := tmp_path / "small").mkdir()
    isolated = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=700k none {small}"
    if not shutil.which("unshare") or subprocess.run([*isolated, mount], capture_output=True).returncode:
        pytest.skip("no small file system can be mounted here")
    capture = f"{sys.executable} -m idmalab.cli capture {bench} --frames 40 -o {small}/c.h5"
    script = f"{mount}; {capture}; status=$?; cp {small}/c.h5 {tmp_path}; exit $status"
    done = subprocess.run([*isolated, script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "No space left" in done.stderr and "Traceback" not in done.stderr
    assert 10 < check_whole(tmp_path / "c.h5", 0) == reported(done.stderr) < 80

    assert record_capture(bench, tmp_path / "c.h5", frames=40, resume=True).frames == 80
    assert check_whole(tmp_path / "c.h5", 80) == 80


def stop_after(frames):
    def on_saved(progress):
        if progress.saved == frames:
            signal.raise_signal(signal.SIGINT)

    return on_saved


def test_a_resumed_run_fills_each_level_with_new_noise(bench, tmp_path):
    path = tmp_path / "c.h5"
    with pytest.raises(KeyboardInterrupt):
        record_capture(bench, path, frames=80, on_saved=stop_after(3))
    assert check_whole(path, 3) < 160
    for _ in range(2):  # the second finds nothing left to do
        assert record_capture(bench, path, frames=80, resume=True).frames == 160
    with open_capture(path) as capture:
        assert list(capture.column("ebn0_db")) == [20] * 80 + [25] * 80
        assert len({frame.raw[:100].tobytes() for frame in capture}) == check_whole(path, 160)


def test_a_capture_in_progress_can_be_read_but_not_written(idmalab, bench, tmp_path):
    path, seen = tmp_path / "c.h5", []

    def look(progress):
        if progress.saved == 3:
            seen.append(json.loads(idmalab("info", path, "--json").stdout)["frames"])
            with pytest.raises(DataError, match="Another run"):
                record_capture(bench, path, frames=3, resume=True)
        check_whole(path, progress.saved)

    record_capture(bench, path, frames=3, on_saved=look)
    assert seen == [3]


def test_nothing_is_overwritten_or_resumed_by_mistake(bench, tmp_path):
    record_capture(bench, path := tmp_path / "c.h5", frames=1)
    before = path.read_bytes()
    with pytest.raises(DataError, match="already exists"):
        record_capture(bench, path)
    with pytest.raises(SettingsError, match="begun with frames = 1, not 2"):
        record_capture(bench, path, frames=2, resume=True)
    with pytest.raises(DataError, match="also an input"):
        record_capture(bench, bench, force=True)
    bench.write_text(BENCH.replace("tx_gain = 20}]", "tx_gain = 21}]"))
    with pytest.raises(SettingsError, match=r"user\[0\]\.tx_gain = 20"):
        record_capture(bench, path, frames=1, resume=True)
    assert path.read_bytes() == before

    simulate_capture(tmp_path / "s.h5", AirFormat(1, 512), [10], 1)
    with pytest.raises(DataError, match="not made by `idmalab capture`"):
        record_capture(bench, tmp_path / "s.h5", resume=True)


def test_memory_is_flat_over_1000_frames(bench, tmp_path):
    resident = {}

    def measure(progress):
        if progress.saved % 200 == 0:
            resident[progress.saved] = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf(
                "SC_PAGESIZE"
            )

    assert record_capture(bench, tmp_path / "c.h5", frames=500, on_saved=measure).frames == 1000
    assert resident[1000] - resident[200] < 3e6  # the frames in between hold 11 MB
    (tmp_path / "c.h5").unlink()

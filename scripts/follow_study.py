"""Count the frames that a capture spoils beside other work. See docs/processing.md.

The virtual bench is made to keep real time: its waits are slept, and its clock also runs on for as long as
the system keeps it from a core. The time that it computes is not counted, since most of it is the radios'.
Run it on an idle computer, with the kernels compiled: python scripts/follow_study.py [FRAMES]
"""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from idmalab.capture import record_capture
from idmalab.capture.virtual.timeline import Timeline
from idmalab.datasets import simulate_capture
from idmalab.waveform import AirFormat

PROCESS = [sys.executable, "-m", "idmalab.cli", "process", "--force", "-o", "results.h5"]
SLOW_RECEIVERS = ["-r", "sage-ecm:K=60,early_stop=false", "-r", "joint"]  # so that it never catches up
BESIDE = {
    "nothing": None,
    "`--follow`": ["live.h5", "--follow"],
    "`--follow --jobs 2`": ["live.h5", "--follow", "--jobs", "2"],
    "a plain `process`": ["other.h5"],
}
SHORTEST_SLEEP = 1e-3


def keep_real_time():
    state = {"now": 0.0, "off_core": None}

    def advance(timeline, instant):
        gap, state["now"] = instant - state["now"], instant
        if gap > SHORTEST_SLEEP:
            before = state["off_core"] or time.monotonic() - time.process_time()
            time.sleep(gap)
            state["off_core"] = time.monotonic() - time.process_time()
            state["now"] += max(0, state["off_core"] - before - gap)

    Timeline.now = property(lambda timeline: state["now"], advance)


def spoiled_beside(arguments, frames):
    with tempfile.TemporaryDirectory() as folder:
        simulate_capture(Path(folder, "other.h5"), AirFormat(), [12], frames)
        other = arguments and subprocess.Popen(  # in a session of its own, as in a second terminal
            [*PROCESS, *SLOW_RECEIVERS, *arguments],
            cwd=folder,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            keep_real_time()
            return record_capture(
                "virtual-paper", Path(folder, "live.h5"), frames=frames, ebn0_db=[6]
            ).spoiled
        finally:
            if other:
                other.send_signal(signal.SIGINT)
                other.wait()


if __name__ == "__main__":
    frames = int(sys.argv[1]) if sys.argv[1:] else 120
    print("| beside the capture | spoiled frames |\n|---|---|")
    for name, arguments in BESIDE.items():
        print(f"| {name} | {spoiled_beside(arguments, frames)} of {frames} |", flush=True)

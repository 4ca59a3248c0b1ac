"""Speed and memory, as ratios within one run. Prints the tables of docs/performance.md. Needs Linux.

python scripts/benchmark.py                  # ten minutes, and 2 GB of temporary files
python scripts/benchmark.py --full scaling   # up to 30,000 frames, and 10 GB
python scripts/benchmark.py --other .venv-0.1.0/bin/python against_other
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path

import benchmark_kernels
import numpy as np
import scipy.fft
from benchmark_streams import write_stream
from markdown_tables import Table, choose_parts, print_table

from idmalab.datasets import open_capture, open_results
from idmalab.waveform import AirFormat

FORMAT = AirFormat(3)
CURVE = "0,2,4,6,8,10,12"
FOUR_QPSK = ("--users", 4, "--info-bits", 2560, "--spread", 1, "--modulation", "qpsk")
TWO_16QAM = ("--users", 2, "--info-bits", 2560, "--spread", 1, "--modulation", "16qam")


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float  # which other work on the machine disturbs less
    peak_megabytes: float  # of its largest process


def idmalab(*arguments: object, python: str = sys.executable, **environment: str) -> Run:
    command = [python, "-m", "idmalab.cli", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        child = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | environment)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            output.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{output.read()}")
    return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3)


def frame_fft_seconds() -> float:
    """The unit of speed, at its best, which makes every ratio to it a cautious one."""
    blocks = np.ones((FORMAT.blocks, 64), np.complex64)
    return min(timeit.repeat(lambda: scipy.fft.fft(blocks, workers=1), number=100, repeat=50)) / 100


@dataclass(frozen=True)
class Benchmark:
    folder: Path
    full: bool
    other: str | None
    seed: int

    def capture(self, frames: int, ebn0_db: object = 12, *options: object) -> Path:
        path = self.folder / f"{'_'.join(map(str, (frames, ebn0_db, *options)))}.h5"
        if not path.exists():
            idmalab(
                "simulate", "-o", path, "--frames", frames, "--ebn0", ebn0_db, "--seed", self.seed, *options
            )
        return path

    def process(
        self,
        capture: Path,
        receiver: str,
        jobs: int = 1,
        output: str = "results.h5",
        python: str = sys.executable,
    ) -> Run:
        options = "-r", receiver, "--jobs", jobs, "--force"
        return idmalab("process", capture, "-o", self.folder / output, *options, python=python)

    def bits(self, receiver: str) -> bytes:
        idmalab("export", self.folder / "results.h5", self.folder / "bits.npy", "-r", receiver, "--force")
        return (self.folder / "bits.npy").read_bytes()

    def receivers(self) -> Table:
        """The whole `process` command on one core, start-up included"""
        yield (
            "receiver",
            "frames",
            "Eb/N0, dB",
            "count",
            "ms a frame",
            "frame-FFTs a frame",
            "times the air time",
        )
        for receiver, kind, ebn0_db, frames, options in (
            ("joint", "usual", 12, 3000, ()),
            ("joint", "usual", CURVE, 300, ()),
            ("joint", "2 antennas", 12, 1000, ("--antennas", 2)),
            ("joint", "8 antennas", 12, 300, ("--antennas", 8)),
            ("joint", "4 QPSK users, 2 antennas", 8, 1000, (*FOUR_QPSK, "--antennas", 2)),
            ("joint", "2 16-QAM users", 16, 2000, TWO_16QAM),
            ("one-shot", "usual", 16, 1000, ()),
            ("sage-min-sum", "usual", 16, 1000, ()),
            ("sage-ecm", "usual", 16, 1000, ()),
            ("sage-ecm", "usual", CURVE, 40, ()),
        ):
            self.process(self.capture(1, 12, *options), receiver)  # fills the kernel cache
            capture, before = self.capture(frames, ebn0_db, *options), frame_fft_seconds()
            with open_capture(capture) as opened:
                count, air_seconds = len(opened), opened.header.air_format.frame_length / 4e6
            each = self.process(capture, receiver).cpu_seconds / count
            unit = min(before, frame_fft_seconds())
            levels = "0 to 12" if ebn0_db == CURVE else ebn0_db
            yield (
                f"`{receiver}`",
                kind,
                levels,
                count,
                f"{each * 1e3:.1f}",
                round(each / unit),
                f"{each / air_seconds:.1f}",
            )

    def against_other(self) -> Table:
        """Whole commands on one core, against another installation; and the user-frames that each loses"""
        yield "work", "frames", "other, s", "this, s", "times faster", "both lose", "only other", "only this"
        if self.other is None:
            raise SystemExit("Name the other installation's Python with --other.")
        pythons = {"other.h5": self.other, "this.h5": sys.executable}
        for receiver, ebn0_db, frames in (
            ("joint", CURVE, 300),
            ("joint", 12, 3000),
            ("sage-ecm", CURVE, 50),
            ("sage-min-sum", CURVE, 50),
        ):
            for output, python in pythons.items():
                self.process(self.capture(1), receiver, 1, output, python)  # fills its kernel cache
            capture, lost = self.capture(frames, ebn0_db), []
            runs = race(*(partial(self.process, capture, receiver, 1, *each) for each in pythons.items()))
            for output in pythons:
                with open_results(self.folder / output) as results:
                    lost.append(results.receiver_rows(receiver, "bit_errors")["bit_errors"] > 0)
            counts = (int(each.sum()) for each in (lost[0] & lost[1], lost[0] & ~lost[1], lost[1] & ~lost[0]))
            work = f"`{receiver}`, {'0 to 12' if ebn0_db == CURVE else ebn0_db} dB"
            yield work, len(lost[0]), *_times(*runs), *counts
        for frames in (3, 2000):  # the short stream fills the kernel caches
            command = "import", write_stream(self.folder / f"{frames}.cf32", frames, seed=self.seed)
            runs = race(
                *(
                    partial(
                        idmalab,
                        *command,
                        "-o",
                        self.folder / f"imported-{output}",
                        "--rate",
                        4e6,
                        "--force",
                        python=python,
                    )
                    for output, python in pythons.items()
                )
            )
        yield "`import` of a stream, 12 dB", frames, *_times(*runs), "", "", ""

    def cores(self) -> Table:
        """Two cores against one"""
        yield "receiver", "frames", "speed-up", "of two separate runs at once", "same bits"
        capture = self.capture(3000)
        for receiver in ("joint", "sage-ecm"):
            one, one_bits = self.process(capture, receiver).seconds, self.bits(receiver)
            two, two_bits = self.process(capture, receiver, jobs=2).seconds, self.bits(receiver)
            # What the machine itself can give: its cores may share caches or execution units.
            with ThreadPoolExecutor(2) as pool:
                pair = [pool.submit(self.process, capture, receiver, 1, name) for name in ("a.h5", "b.h5")]
            ceiling = 2 * one / max(run.result().seconds for run in pair)
            same = "yes" if one_bits == two_bits else "NO"
            yield f"`{receiver}`", 3000, f"{one / two:.2f}", f"{ceiling:.2f}", same

    def scaling(self) -> Table:
        """`joint` on one core, against as many samples in captures of 300 frames of 2400 bits"""
        yield "frames", "info bits", "time a sample, relative", "peak memory, MB"
        yield 300, 2400, "1.00", round(self.process(self.capture(300), "joint").peak_megabytes)
        for frames, info_bits in [(3000, 2400), *[(30_000, 2400)] * self.full, (300, 24_000)]:
            capture = self.capture(frames, 12, *("--info-bits", info_bits) * (info_bits != 2400))
            (archive := self.folder / f"like-{capture.stem}").mkdir()
            for copy in range(frames // 300 * info_bits // 2400):
                os.link(self.capture(300), archive / f"{copy}.h5")
            run, usual = race(
                partial(self.process, capture, "joint"), partial(self.process, archive, "joint", 1, "archive")
            )
            yield frames, info_bits, f"{run.cpu_seconds / usual.cpu_seconds:.2f}", round(run.peak_megabytes)

    def start_up(self) -> Table:
        """Start-up, the median of 7 runs but for the last"""
        yield "command", "seconds", "times Python's import of NumPy and h5py"
        imports = [sys.executable, "-c", "import numpy, h5py"]
        unit = statistics.median(
            timeit.repeat(lambda: subprocess.run(imports, check=True), number=1, repeat=7)
        )
        process = ("process", self.capture(1), "-o", self.folder / "results.h5", "--force")

        def median(*arguments: object) -> float:
            return statistics.median(idmalab(*arguments).seconds for _ in range(7))

        for name, seconds in {
            "`--help`": median("--help"),
            "`info`, 3000 frames": median("info", self.capture(3000)),
            "`process`, one frame, every receiver": median(*process),
            "the same, compiling": idmalab(*process, NUMBA_CACHE_DIR=str(self.folder / "cache")).seconds,
        }.items():
            yield name, f"{seconds:.2f}", f"{seconds / unit:.1f}"


def race(slow: Callable[[], Run], quick: Callable[[], Run]) -> tuple[Run, Run]:
    """The mean run of each. The quick one repeats while the slow one runs on the same core, so that both
    meet the same changes in the machine's speed.
    """
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with ThreadPoolExecutor(1) as pool:
            running, runs = pool.submit(slow), [quick()]
            while not running.done():
                runs.append(quick())
    finally:
        os.sched_setaffinity(0, cores)
    shared = runs[:-1] or runs  # the last ended alone
    return running.result(), Run(*np.mean([astuple(run) for run in shared], axis=0))


def _times(other: Run, this: Run) -> tuple[str, ...]:
    seconds = other.cpu_seconds, this.cpu_seconds
    return f"{seconds[0]:.1f}", f"{seconds[1]:.1f}", f"{seconds[0] / seconds[1]:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", action="store_true", help="add 30,000 frames to the scaling table")
    parser.add_argument("--other", help="the Python of another installation, for the part against_other")
    parser.add_argument("--seed", type=int, default=0, help="picks the frames")
    usual = ("receivers", "cores", "scaling", "start_up", "decoders", "assembly")
    arguments = choose_parts(parser, usual, on_request=("against_other",))
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), arguments.full, arguments.other, arguments.seed)
        idmalab(
            "process", benchmark.capture(1), "-o", benchmark.folder / "results.h5"
        )  # fills the kernel cache
        for name in arguments.parts:
            print_table(getattr(benchmark, name, None) or getattr(benchmark_kernels, name))


if __name__ == "__main__":
    main()

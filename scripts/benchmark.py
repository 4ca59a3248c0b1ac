"""Speed and memory, as ratios within one run. Prints the tables of docs/performance.md. Needs Linux or macOS.

python scripts/benchmark.py                  # a few minutes, and 2 GB of temporary files
python scripts/benchmark.py --full scaling   # up to 30,000 frames, and 10 GB
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import benchmark_kernels
import numpy as np
import scipy.fft
from markdown_tables import Table, choose_parts, print_table

from idmalab.waveform import AirFormat

FORMAT = AirFormat(3)


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_megabytes: float  # of its largest process


def idmalab(*arguments: object, **environment: str) -> Run:
    command = [sys.executable, "-m", "idmalab.cli", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        child = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | environment)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            output.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{output.read()}")
    return Run(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))


def frame_fft_seconds() -> float:
    """The unit of speed, at its best, which makes every ratio to it a cautious one."""
    blocks = np.ones((FORMAT.blocks, 64), np.complex64)
    return min(timeit.repeat(lambda: scipy.fft.fft(blocks, workers=1), number=100, repeat=50)) / 100


@dataclass(frozen=True)
class Benchmark:
    folder: Path
    full: bool

    def capture(self, frames: int, ebn0_db: int = 12, info_bits: int = 2400) -> Path:
        path = self.folder / f"{frames}-{ebn0_db}-{info_bits}.h5"
        if not path.exists():
            idmalab("simulate", "-o", path, "--frames", frames, "--ebn0", ebn0_db, "--info-bits", info_bits)
        return path

    def process(self, capture: Path, receiver: str, jobs: int = 1, output: str = "results.h5") -> Run:
        return idmalab(
            "process", capture, "-o", self.folder / output, "-r", receiver, "--jobs", jobs, "--force"
        )

    def bits(self, receiver: str) -> bytes:
        idmalab("export", self.folder / "results.h5", self.folder / "bits.npy", "-r", receiver, "--force")
        return (self.folder / "bits.npy").read_bytes()

    def receivers(self) -> Table:
        """The whole `process` command on one core, start-up included; the best of three runs"""
        yield "receiver", "Eb/N0, dB", "frames", "ms a frame", "frame-FFT, µs", "frame-FFTs a frame"
        for receiver, ebn0_db, frames in (
            ("joint", 12, 3000),
            ("one-shot", 16, 1000),
            ("sage-min-sum", 16, 1000),
            ("sage-ecm", 16, 1000),
            ("sage-ecm:early_stop=false", 16, 200),
        ):
            capture = self.capture(frames, ebn0_db)
            before = frame_fft_seconds()
            each = min(self.process(capture, receiver).seconds for _ in range(3)) / frames
            unit = min(before, frame_fft_seconds())
            yield (
                f"`{receiver}`",
                ebn0_db,
                frames,
                f"{each * 1e3:.1f}",
                f"{unit * 1e6:.0f}",
                round(each / unit),
            )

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
        """`joint` on one core, with start-up taken off"""
        yield "frames", "info bits", "time a sample, relative", "peak memory, MB"
        start_up, usual = self.process(self.capture(1), "joint").seconds, None
        for frames, info_bits in [(3000, 2400), (300, 2400), *[(30_000, 2400)] * self.full, (300, 24_000)]:
            run = self.process(self.capture(frames, info_bits=info_bits), "joint")
            each = (run.seconds - start_up) / (frames * AirFormat(3, info_bits).frame_length)
            usual = usual or each
            yield frames, info_bits, f"{each / usual:.2f}", round(run.peak_megabytes)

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", action="store_true", help="add 30,000 frames to the scaling table")
    arguments = choose_parts(parser, ("receivers", "cores", "scaling", "start_up", "decoders", "assembly"))
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), arguments.full)
        idmalab(
            "process", benchmark.capture(1), "-o", benchmark.folder / "results.h5"
        )  # fills the kernel cache
        for name in arguments.parts:
            print_table(getattr(benchmark, name, None) or getattr(benchmark_kernels, name))


if __name__ == "__main__":
    main()

"""Remake the ten result figures of Wang and Liew's paper, with their tables. See docs/paper.md.

    python scripts/reproduce_paper.py                        # quick: 20 frames a point
    python scripts/reproduce_paper.py --full -o docs/paper   # the paper's 3000 frames a point

Every measurement is an ordinary `idmalab` command, so an interrupted run goes on where it stopped.
"""

import argparse
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from idmalab.process import Comparison, RateRow, compare_results, plot_curves
from idmalab.process.analysis.rates import summarise
from idmalab.process.reporting.table_files import to_csv
from idmalab.process.running.groups import take
from idmalab.process.running.sweep_folder import SweepFolder

SAGE = ("sage-min-sum", "sage-ecm")
ALL = ("full-csi", "one-shot", *SAGE, "joint")
NEAR_IDEAL = ("full-csi", "joint")
EXPERIMENT = ("one-shot", "sage-ecm", "joint")
VARIANTS = ("", ":decoder_iterations=5", ":restart=false", ":noise_estimate=residual", ":K=1", ":Z=2")

METRICS = {"ber": "ber", "cfo-mse": "cfo_mse", "channel-mse": "channel_mse", "phase-mse": "phase_mse"}
TARGETS = (("fer", 0.1), ("fer", 0.02), ("fer", 0.01), ("ber", 1e-2), ("ber", 1e-3), ("ber", 1e-5))
RATE_COLUMNS = (
    "source users rho ebn0_db receiver frames bit_errors ber ber_low ber_high frame_errors fer fer_low "
    "fer_high not_found spoiled codewords wrong_codewords wrongly_absent cfo_mse channel_mse phase_mse"
)
REFERENCES = {"full-csi", "one-shot", "sage-ecm"}  # gains are tabled against these
QUICK_FRAMES = 20
FIRST_FRAMES = 50  # tabled apart, for the tests to run again


@dataclass(frozen=True)
class Sweep:
    folder: str
    options: str
    receivers: tuple[str, ...]
    frames: int = 3000


# Each receiver runs where its curve is informative: a level at which all frames fail costs the most.
SWEEPS = (
    Sweep("ebn0", "--users 2,3,4 --ebn0 8,12,16", ALL),
    Sweep("ebn0", "--users 2,3,4 --ebn0 20", ALL[1:]),
    Sweep("ebn0", "--users 2,3,4 --ebn0 4,6,10", NEAR_IDEAL),
    Sweep("ebn0", "--users 2,3,4 --ebn0 28", ("one-shot",)),
    Sweep("rho", "--ebn0 16 --rho 0,0.1,0.3,0.4,0.5", ALL[1:]),
    Sweep(
        "one-path", "--users 2 --info-bits 4096 --spread 1 --taps 1 --cfo 0.06,0.11 --ebn0 4:6:28", EXPERIMENT
    ),
    Sweep("variants", "--ebn0 12", tuple(name + variant for variant in VARIANTS for name in SAGE), 1000),
    Sweep("floor", "--ebn0 28 --rho 0", ("one-shot",), 1000),
    Sweep("floor", "--ebn0 12:4:28", ("one-shot:restart=true",), 1000),
)
BENCH_LEVELS, BENCH_FRAMES = "1,1.5,2,3,4,4.5,5,5.5,6,7,8,8.5,9,9.5,10,11", 500


def commands(most_frames: int, only: list[str] | None = None) -> list[list[str]]:
    def named(receivers: tuple[str, ...]) -> list[str]:
        return [word for name in receivers if not only or name.split(":")[0] in only for word in ("-r", name)]

    lines = [
        [
            "sweep",
            "-o",
            sweep.folder,
            *sweep.options.split(),
            "--frames",
            str(min(sweep.frames, most_frames)),
            *chosen,
        ]
        for sweep in SWEEPS
        if (chosen := named(sweep.receivers))
    ]
    if chosen := named(EXPERIMENT):
        frames = str(min(BENCH_FRAMES, most_frames))
        lines += [
            [
                "capture",
                "virtual-paper",
                "-o",
                "bench.h5",
                "--ebn0",
                BENCH_LEVELS,
                "--frames",
                frames,
                "--resume",
            ],
            ["process", "bench.h5", "-o", "bench-results.h5", *chosen],
        ]
    return lines


def measure(lines: list[list[str]], work: Path, workers: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    for line in lines:
        print("idmalab", shlex.join(line), file=sys.stderr)
        command = [sys.executable, "-m", "idmalab.cli", *line, *(workers if line[0] != "capture" else [])]
        if status := subprocess.run(command, cwd=work, stdout=subprocess.DEVNULL).returncode:
            sys.exit(status)


def draw_figures(results: dict[str, Comparison], output: Path) -> None:
    against_ebn0 = results["ebn0"].rows
    at_16_db = [
        row for row in against_ebn0 if (row.users, row.ebn0_db) == (3, 16) and row.receiver != "full-csi"
    ]
    against_rho = [*results["rho"].rows, *(replace(row, source="rho") for row in at_16_db)]
    experiment = [
        *(replace(row, source="Virtual bench (no radio)") for row in results["bench"].rows),
        *(replace(row, source="Simulated, one Rayleigh path") for row in results["one-path"].rows),
    ]
    figures = [
        *((f"{name}-ebn0", against_ebn0, [metric]) for name, metric in METRICS.items()),
        *((f"{name}-rho", against_rho, [metric]) for name, metric in METRICS.items()),
        *((f"{metric}-experiment", experiment, [metric]) for metric in ("ber", "fer")),
        ("headline", [row for row in against_ebn0 if row.users == 3], ["ber", "fer"]),
    ]
    for name, rows, metrics in figures:
        plot_curves(rows, output / f"{name}.png", metrics=metrics, force=True)


def write_tables(results: dict[str, Comparison], work: Path, output: Path) -> None:
    def rates(rows: Iterable[RateRow]) -> list[dict[str, object]]:
        return [{column: getattr(row, column) for column in RATE_COLUMNS.split()} for row in rows]

    pairs = [row for name in ("ebn0", "rho", "variants") for row in results[name].pairs()]
    curves = (compare_results([work / "ebn0", work / "floor"]), results["bench"], results["one-path"])
    gains = [row for comparison in curves for at in TARGETS for row in comparison.gains(*at)]
    tables = {
        "rates": rates(row for comparison in results.values() for row in comparison.rows),
        "first-frames": rates(first_frames(work / "ebn0")),
        "pairs": [asdict(row) for row in pairs if row.receiver.replace("ecm", "min-sum") == row.baseline],
        "gains": [asdict(row) for row in gains if {row.receiver, row.baseline} & REFERENCES],
    }
    for name, records in tables.items():
        (output / f"{name}.csv").write_text(to_csv(records, digits=4), encoding="utf-8")


def first_frames(sweep: Path) -> Iterator[RateRow]:
    for group in SweepFolder.open(sweep).as_source().groups:
        firsts = {name: take(rows, slice(FIRST_FRAMES)) for name, rows in group.receivers.items()}
        yield from (summarise(replace(group, receivers=firsts), name) for name in firsts)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="3000 frames a point")
    parser.add_argument("-o", "--output", type=Path, help="for figures and tables; default: the work folder")
    parser.add_argument("--work", type=Path, help="for scores and the capture; default: build/paper-MODE")
    parser.add_argument(
        "--only", action="append", choices=ALL, help="run only this receiver, and draw nothing"
    )
    parser.add_argument("--jobs", help="processes; default: one a core")
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    options = parser.parse_args()
    work = options.work or Path("build", f"paper-{'full' if options.full else 'quick'}")
    output = options.output or work
    workers = [f"--{name}={value}" for name in ("jobs", "scheduler") if (value := getattr(options, name))]

    lines = commands(sys.maxsize if options.full else QUICK_FRAMES, options.only)
    measure(lines, work, workers)
    if options.only:
        return
    results = {sweep.folder: compare_results(work / sweep.folder) for sweep in SWEEPS}
    results["bench"] = compare_results(work / "bench-results.h5")
    output.mkdir(parents=True, exist_ok=True)
    draw_figures(results, output)
    write_tables(results, work, output)
    (output / "commands.txt").write_text("".join(f"idmalab {shlex.join(line)}\n" for line in lines))
    print(f"The figures and tables are in {output}.", file=sys.stderr)


if __name__ == "__main__":
    main()

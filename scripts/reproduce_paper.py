"""Remake the ten result figures of Wang and Liew's paper, with their tables. See docs/paper.md.

    python scripts/reproduce_paper.py                        # quick: 20 frames a point
    python scripts/reproduce_paper.py --full -o docs/paper   # the paper's 3000 frames a point
    python scripts/reproduce_paper.py --full -o docs/paper --part rho     # the other parts' rows stay
    python scripts/reproduce_paper.py --full -o docs/paper --only joint   # the other receivers' rows stay

Every measurement is an ordinary `idmalab` command, so an interrupted run goes on where it stopped.
"""

import argparse
import csv
import json
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

from idmalab.process import RateRow, compare_results, plot_curves
from idmalab.process.analysis.rates import summarise
from idmalab.process.reporting.table_files import to_csv
from idmalab.process.running.groups import take
from idmalab.process.running.sweep_folder import SweepFolder

Record = dict[str, Any]

SAGE = ("sage-min-sum", "sage-ecm")
ALL = ("full-csi", "one-shot", *SAGE, "joint")
NEAR_IDEAL = ("full-csi", "joint")
EXPERIMENT = ("one-shot", "sage-ecm", "joint")
STRONGER_SAGE = "sage-ecm:strongest_first=true,pilot_blocks=5"
ONE_PATH = "--users 2 --info-bits 4096 --spread 1 --taps 1 --cfo 0.06,0.11"
RESTARTED = "one-shot:restart=true"
VARIANTS = ("", ":decoder_iterations=5", ":restart=false", ":noise_estimate=residual", ":K=1", ":Z=2")

METRICS = {"ber": "ber", "cfo-mse": "cfo_mse", "channel-mse": "channel_mse", "phase-mse": "phase_mse"}
TARGETS = (("fer", 0.1), ("fer", 0.02), ("fer", 0.01), ("ber", 1e-2), ("ber", 1e-3), ("ber", 1e-5))
RATE_COLUMNS = (
    "source users rho ebn0_db receiver frames bit_errors ber ber_low ber_high frame_errors fer fer_low "
    "fer_high not_found spoiled codewords wrong_codewords wrongly_absent cfo_mse channel_mse phase_mse "
    "told_truth origin"
)
COLUMNS = {
    "rates": RATE_COLUMNS,
    "first-frames": RATE_COLUMNS,
    "pairs": "receiver baseline ebn0_db level users rho source frames both_fail only_receiver_fails "
    "only_baseline_fails p_value",
    "gains": "receiver baseline metric target level users rho source receiver_ebn0_db receiver_from_db "
    "receiver_to_db baseline_ebn0_db baseline_from_db baseline_to_db gain_db gain_low_db gain_high_db "
    "receiver_told_truth baseline_told_truth",
}
REFERENCES = {
    "full-csi",
    "one-shot",
    "sage-ecm",
    STRONGER_SAGE,
}  # gains are tabled against these; joint's are in its study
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
    Sweep("one-path", f"{ONE_PATH} --ebn0 4:6:28", EXPERIMENT),
    Sweep("variants", "--ebn0 12", tuple(name + variant for variant in VARIANTS for name in SAGE), 1000),
    Sweep("floor", "--ebn0 28 --rho 0", ("one-shot",), 1000),
    Sweep("floor", "--ebn0 12:4:28", (RESTARTED,), 1000),
    Sweep("stronger", "--ebn0 8:2:16", (STRONGER_SAGE,), 2000),
    Sweep("stronger", "--ebn0 12", ("sage-ecm", "sage-ecm:pilot_blocks=5"), 2000),
    Sweep("order", f"{ONE_PATH} --ebn0 28", ("sage-ecm", "sage-ecm:strongest_first=true"), 1000),
)
# What each part of the work writes. Its first output names its gains and pairs.
PARTS = {
    "ebn0": ("ebn0", "floor"),
    **{name: (name,) for name in ("rho", "one-path", "variants", "stronger", "order")},
    "bench": ("bench-results.h5", "bench.h5"),
}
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


def read_table(path: Path) -> list[Record]:
    def value(text: str) -> Any:
        try:
            return json.loads(text.lower()) if text else None
        except ValueError:
            return text

    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        return [{key: value(text) for key, text in record.items()} for record in csv.DictReader(file)]


def draw_figures(output: Path) -> None:
    """From the table, so that a figure needs no run of the parts that are already in it."""
    untabled: Record = {field.name: None for field in fields(RateRow) if field.default is MISSING}
    rows = [
        RateRow(**untabled | {"level": "set", "raised": 0, "scored_frames": record["frames"]} | record)
        for record in read_table(output / "rates.csv")
    ]

    def of(source: str, title: str | None = None) -> list[RateRow]:
        return [replace(row, source=title or source) for row in rows if row.source == source]

    three_users = [row for row in of("ebn0") if row.users == 3]
    at_16_db = [row for row in three_users if row.ebn0_db == 16 and row.receiver != "full-csi"]
    against_rho = [*of("rho"), *(replace(row, source="rho") for row in at_16_db)]
    experiment = [*of("bench.h5", "Flat channel"), *of("one-path", "One Rayleigh path")]
    readings = [*of("floor", "ebn0"), *of("stronger", "ebn0")]
    headline = [*three_users, *(row for row in readings if row.receiver in (RESTARTED, STRONGER_SAGE))]
    figures = [
        *((f"{name}-ebn0", of("ebn0"), [metric]) for name, metric in METRICS.items()),
        *((f"{name}-rho", against_rho, [metric]) for name, metric in METRICS.items()),
        *((f"{metric}-experiment", experiment, [metric]) for metric in ("ber", "fer")),
        ("headline", headline, ["ber", "fer"]),
    ]
    for name, drawn, metrics in figures:
        if drawn:
            plot_curves(drawn, output / f"{name}.png", metrics=metrics, force=True)


def part_rows(part: str, work: Path) -> dict[str, Iterable[Any]]:
    """The rows that one part adds to each table."""
    paths = [work / name for name in PARTS[part] if name != "bench.h5" and (work / name).exists()]
    if not paths:
        return {name: [] for name in COLUMNS}
    each, together = [compare_results(path) for path in paths], compare_results(paths)
    gains = [row for at in TARGETS for row in together.gains(*at)]
    return {
        "rates": [row for comparison in each for row in comparison.rows],
        "first-frames": first_frames(paths[0]) if part == "ebn0" else [],
        "pairs": [
            row
            for row in each[0].pairs()
            if row.receiver.replace("ecm", "min-sum") == row.baseline
            or (part in ("stronger", "order") and "sage-ecm" in (row.receiver, row.baseline))
        ],
        "gains": [
            row
            for row in gains
            if (names := {row.receiver, row.baseline}) & REFERENCES and "joint" not in names
        ],
    }


def write_tables(parts: Sequence[str], work: Path, output: Path, only: list[str] | None) -> None:
    fresh = [part_rows(part, work) for part in parts]
    replaced = {name for part in parts for name in PARTS[part]}

    def is_replaced(record: Record) -> bool:
        names = {record["receiver"], record.get("baseline", record["receiver"])}
        return record["source"] in replaced and (
            not only or {name.split(":")[0] for name in names} <= {*only}
        )

    for name, columns in COLUMNS.items():
        path = output / f"{name}.csv"
        kept = [record for record in read_table(path) if not is_replaced(record)]
        new = [{key: getattr(row, key) for key in columns.split()} for rows in fresh for row in rows[name]]
        path.write_text(to_csv([*kept, *filter(is_replaced, new)], digits=4), encoding="utf-8")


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
    parser.add_argument("--only", action="append", choices=ALL, help="run only this receiver")
    parser.add_argument("--part", action="append", choices=PARTS, help="run only this part of the work")
    parser.add_argument("--jobs", help="processes; default: one a core")
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    options = parser.parse_args()
    work = options.work or Path("build", f"paper-{'full' if options.full else 'quick'}")
    output = options.output or work
    workers = [f"--{name}={value}" for name in ("jobs", "scheduler") if (value := getattr(options, name))]

    most_frames = sys.maxsize if options.full else QUICK_FRAMES
    parts = options.part or list(PARTS)
    outputs = {name for part in parts for name in PARTS[part]}
    lines = commands(most_frames, options.only)
    measure([line for line in lines if line[line.index("-o") + 1] in outputs], work, workers)
    output.mkdir(parents=True, exist_ok=True)
    write_tables(parts, work, output, options.only)
    draw_figures(output)
    (output / "commands.txt").write_text(
        "".join(f"idmalab {shlex.join(line)}\n" for line in commands(most_frames))
    )
    print(f"The figures and tables are in {output}.", file=sys.stderr)


if __name__ == "__main__":
    main()

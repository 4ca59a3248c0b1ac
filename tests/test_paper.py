"""The committed tables of docs/paper must be what today's code gives."""

import csv
import runpy
import shlex
from pathlib import Path

import pytest

from idmalab.process import compare_results, run_sweep

ROOT = Path(__file__).resolve().parents[1]
TABLES = ROOT / "docs" / "paper"


def table(name, users, ebn0_db):
    with (TABLES / name).open(encoding="utf-8") as file:
        wanted = ("ebn0", str(users), str(float(ebn0_db)))
        rows = csv.DictReader(file)
        return {
            row["receiver"]: row for row in rows if (row["source"], row["users"], row["ebn0_db"]) == wanted
        }


@pytest.mark.parametrize(("users", "ebn0_db"), [(2, 8), (3, 12), (4, 4)])
def test_a_points_first_frames_run_again(tmp_path, users, ebn0_db):
    first, whole = (table(name, users, ebn0_db) for name in ("first-frames.csv", "rates.csv"))
    frames = int(first["joint"]["frames"])
    run_sweep(tmp_path / "s", [ebn0_db], users=[users], receivers=list(first), frames=frames, jobs=1)
    rows = compare_results(tmp_path / "s").rows
    assert {row.receiver for row in rows} == whole.keys()
    for row in rows:
        # Another CPU's rounding can tip the odd frame that is on the edge of decoding.
        assert row.frame_errors == pytest.approx(int(first[row.receiver]["frame_errors"]), abs=2, rel=0.1)
        assert row.channel_mse == pytest.approx(float(first[row.receiver]["channel_mse"]), abs=1e-9, rel=0.25)
        assert row.fer_low <= float(whole[row.receiver]["fer"]) <= row.fer_high


def test_the_committed_commands_are_the_scripts():
    commands = runpy.run_path(str(ROOT / "scripts" / "reproduce_paper.py"))["commands"](3000)
    assert [shlex.split(line)[1:] for line in (TABLES / "commands.txt").read_text().splitlines()] == commands

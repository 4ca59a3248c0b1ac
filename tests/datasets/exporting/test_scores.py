"""`info`, `verify` and `export` on stored results and sweeps."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from idmalab.datasets.results.reader import open_results
from idmalab.datasets.summary import verify_file
from idmalab.waveform.errors import DataError, SettingsError

DATA = Path(__file__).parents[2] / "data"
POINT = "users2_rho0.2_ebn0+4.0.npz"


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "sweep-v1", "sweep")
    shutil.copy(DATA / "results-v1.h5", "r.h5")


def exported(command, *arguments):
    command("export", *arguments, "-o", "x.json", "--force")
    command("export", *arguments, "-o", "x.csv", "--force")
    table = json.loads(Path("x.json").read_text())
    with Path("x.csv").open(newline="") as file:
        as_text = [{k: "" if v is None else str(v) for k, v in row.items()} for row in table["rows"]]
        assert list(csv.DictReader(file)) == as_text
    return table


def test_results_export_chosen_frames_and_levels(command):
    whole = exported(command, "r.h5")
    assert (whole["frames"], whole["missing"], whole["source"]) == (4, 0, "simulation")
    part = exported(command, "r.h5", "--frames", "1:2", "--ebn0", "15:5:20")
    assert part["rows"] == [row for row in whole["rows"] if row["frame"] == 1] != []
    command("export", "r.h5", "x.npy", "-r", "joint", "--frames", "1:2:3")
    with open_results("r.h5") as results:
        np.testing.assert_equal(np.load("x.npy"), results.bits("joint")[1::2])


def test_a_receiver_that_was_told_the_truth_is_marked(command, small_capture):
    command("process", small_capture, "-o", "told.h5", "-r", "full-csi", "-r", "one-shot", "-j", 1)
    table = exported(command, "told.h5")
    assert {(row["receiver"], row["told_truth"]) for row in table["rows"]} == {
        ("full-csi", 1),
        ("one-shot", 0),
    }
    assert [info["told_truth"] for info in table["receivers"]] == [True, False]
    assert command("info", "told.h5").count("told the true channel") == 1


def test_a_sweep_exports_its_scores(command):
    whole = exported(command, "sweep")["rows"]
    errors = [
        sum(row["bit_errors"] for row in whole if (row["receiver"], row["ebn0_db"]) == (name, level))
        for level in (4, 10)
        for name in ("one-shot", "joint")
    ]
    assert errors == [470, 93, 142, 0]
    assert {(row["users"], row["rho"], row["source"]) for row in whole} == {(2, 0.2, "simulation")}
    part = exported(command, "sweep/sweep.json", "-r", "joint", "--ebn0", 4, "--frames", "6:")["rows"]
    assert part == [r for r in whole if (r["receiver"], r["ebn0_db"]) == ("joint", 4) and r["frame"] >= 6]
    assert len(part) == 4
    for line, cause in [("x.npy", "no bits"), ("x.mat", "compare --mat"), ("y.csv -r nobody", "joint")]:
        with pytest.raises(SettingsError, match=cause):
            command("export", "sweep", *line.split())


def test_info_describes_a_sweep_and_lists_it_in_a_folder(command):
    summary = json.loads(command("info", "sweep", "--json"))
    assert (summary["kind"], summary["frames"], summary["unfinished_points"]) == ("sweep", 16, [])
    assert [(point["ebn0_db"], point["receivers"]["joint"]) for point in summary["points"]] == [
        (4, 8),
        (10, 8),
    ]
    assert "4 (8), 10 (8)" in command("info", "sweep")
    Path("sweep.json").write_text('{"of": "another program"}')
    assert [entry["kind"] for entry in json.loads(command("info", ".", "--json"))] == ["results", "sweep"]
    assert "one-shot, joint" in command("info", ".")


def test_verify_notices_any_changed_score(command):
    assert "sweep: all 16 frames are intact" in command("verify", ".")
    path = Path("sweep", POINT)
    data = path.read_bytes()
    with np.load(path) as arrays:
        original = dict(arrays)
    noticed = 0
    for position in range(0, len(data), 97):
        path.write_bytes(data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :])
        if (found := verify_file("sweep")).damaged_files:
            assert found.frames == 8 and POINT in found.damaged_files[0]
            noticed += 1
        else:  # a date, or a field that zip repeats
            with np.load(path) as arrays:
                np.testing.assert_equal(dict(arrays), original)
    assert noticed > 40
    path.write_bytes(data[:-30])
    with pytest.raises(DataError, match=r"4\.0\.npz is damaged"):
        command("verify", "sweep")

import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from idmalab.cli.main import app
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.summary import describe_file, verify_file
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.receivers.interface import Decoded
from idmalab.process.running.runner import process_capture
from idmalab.process.running.sweep import run_sweep
from idmalab.process.running.sweep_folder import SweepFolder
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel import model
from idmalab.waveform.errors import DataError, SettingsError

BOTH = ["one-shot", "sage-ecm"]


def sweep(folder, levels=(10,), **options):
    defaults = {"users": [2], "info_bits": 160, "receivers": BOTH, "frames": 20, "jobs": 1}
    return figures(run_sweep(folder, levels, **defaults | options))


def figures(path):
    rows = compare_results(path).rows
    return [replace(row, source="", rho=None, decode_ms=None, search_ms=None) for row in rows]


def test_a_sweep_equals_simulate_and_process(tmp_path):
    capture = simulate_capture(tmp_path / "c.h5", AirFormat(2, 160), [10], 20, seed=3)
    assert sweep(tmp_path / "s", seed=3) == figures(process_capture(capture, tmp_path / "r.h5", BOTH, jobs=1))


def test_a_point_ends_on_the_frame_that_gives_the_last_receiver_its_errors(tmp_path):
    rows = sweep(tmp_path / "one", frames=500, errors=4)
    (group,) = SweepFolder.open(tmp_path / "one").as_source().groups
    failed = {name: (rows["bit_errors"] > 0).any(axis=1) for name, rows in group.receivers.items()}
    assert rows[0].frames == rows[1].frames < 500
    assert failed["one-shot"].sum() > failed["sage-ecm"].sum() == 4
    assert failed["sage-ecm"][-1]
    assert sweep(tmp_path / "two", frames=500, errors=4, jobs=2) == rows

    sweep(tmp_path / "steps", frames=500, errors=2, receivers=["one-shot"])
    sweep(tmp_path / "steps", frames=500, errors=1)
    assert sweep(tmp_path / "steps", frames=500, errors=4) == rows


def test_a_sweep_gains_frames_points_and_receivers_without_redoing_any(tmp_path):
    sweep(tmp_path / "grown", frames=7, receivers=["one-shot"])
    before = SweepFolder.open(tmp_path / "grown").as_source().groups[0].receivers["one-shot"]["seconds"]
    assert sweep(tmp_path / "grown", [10, 14]) == sweep(tmp_path / "whole", [10, 14])
    after = SweepFolder.open(tmp_path / "grown").as_source().groups[0].receivers["one-shot"]["seconds"]
    np.testing.assert_array_equal(after[:7], before)
    assert sweep(tmp_path / "grown", frames=3, progress=pytest.fail) == figures(tmp_path / "whole")


def test_a_killed_sweep_resumes(tmp_path, command):
    options = ["--users", 1, "--info-bits", 160, "--ebn0", "0:1:9", "--frames", 30, "-r", "one-shot"]
    line = [sys.executable, "-m", "idmalab.cli", "sweep", "-o", tmp_path / "killed", *map(str, options)]
    with subprocess.Popen([*line, "-j", "1"], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("killed/users*")):
            time.sleep(0.01)
        process.kill()
    assert 0 < len(figures(tmp_path / "killed")) < 10
    for folder in ("killed", "whole"):
        command("sweep", "-o", tmp_path / folder, *options, "-j", 1)
    assert figures(tmp_path / "killed") == figures(tmp_path / "whole")


def test_a_cluster_gives_the_same_figures(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **settings) as cluster:
        remote = sweep(tmp_path / "remote", [8, 10], errors=3, jobs=None, scheduler=cluster.scheduler_address)
    assert remote == sweep(tmp_path / "local", [8, 10], errors=3)


def test_a_changed_receiver_starts_again_beside_its_past(tmp_path):
    (old,) = sweep(tmp_path / "s", receivers={"mine": "one-shot"})
    past, new = sweep(tmp_path / "s", receivers={"mine": "sage-ecm"})
    assert past == replace(old, receiver="mine@1")
    assert new.receiver == "mine"
    assert new.fer < old.fer


def test_an_undone_edit_takes_up_its_old_scores(tmp_path):
    sweep(tmp_path / "s", receivers={"mine": "one-shot"}, frames=2)
    sweep(tmp_path / "s", receivers={"mine": "sage-ecm"}, frames=3)
    rows = sweep(tmp_path / "s", receivers={"mine": "one-shot"}, frames=2, progress=pytest.fail)
    assert [(row.receiver, row.frames) for row in rows] == [("mine", 2), ("mine@1", 3)]


def done(folder):
    """For each simulator's frames, how many each receiver has done."""
    return [
        {name: len(rows["status"]) for name, rows in source.groups[-1].receivers.items()}
        for source in SweepFolder.open(folder).as_sources()
    ]


def test_a_changed_simulator_starts_again_and_is_not_paired_with_the_past(tmp_path, monkeypatch):
    sweep(tmp_path / "s", frames=2)
    with monkeypatch.context() as patch:
        patch.setattr(model, "_LEAD_RANGE", (128, 200))
        sweep(tmp_path / "s", frames=3, receivers=["one-shot"])
    assert done(tmp_path / "s") == [{"one-shot@1": 2, "sage-ecm": 2}, {"one-shot": 3}]
    assert [(pair.receiver, pair.baseline) for pair in compare_results(tmp_path / "s").pairs()] == [
        ("sage-ecm", "one-shot@1")
    ]
    sweep(tmp_path / "s", frames=4)
    assert done(tmp_path / "s") == [{"one-shot": 4, "sage-ecm": 4}, {"one-shot@1": 3}]


def test_a_sweep_of_the_first_release_is_extended_beside_its_past(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "data" / "sweep-v1", tmp_path / "s")
    old, files = figures(folder), {file: file.read_bytes() for file in folder.glob("*.npz")}
    rows = sweep(folder, [4, 10], info_bits=64, frames=9, receivers=["one-shot"])
    assert done(folder) == [{"one-shot@1": 8, "joint": 8}, {"one-shot": 9}]
    assert all(file.read_bytes() == content for file, content in files.items())
    assert [(row.ebn0_db, row.bit_errors) for row in rows if row.receiver != "one-shot"] == [
        (row.ebn0_db, row.bit_errors) for row in old
    ]
    assert describe_file(folder)["format_version"] == 2


class NeedsWeights:
    """Raises without its file; with an empty one, on about half of the frames."""

    def decode(self, observation):
        if not Path("weights").read_text() and observation.samples[0].real > 0:
            raise ValueError("half trained")
        return Decoded(np.zeros((2, 160), np.uint8))


def test_failed_frames_are_tried_again_and_failing_on_all_is_loud(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"receivers": [NeedsWeights(), "one-shot"], "frames": 8}

    def statuses():
        groups = SweepFolder.open("s").as_source().groups
        return [set(group.receivers["NeedsWeights"]["status"].tolist()) for group in groups]

    for _ in range(2):  # and it does not count as done
        with pytest.raises(
            DataError, match=r"NeedsWeights failed on every frame: FileNotFoundError.*weights"
        ):
            sweep("s", [10, 20], **options)
    assert done("s") == [{"NeedsWeights": 8, "one-shot": 8}]
    Path("weights").touch()
    sweep("s", [10, 20], **options)
    assert statuses() == [{0, 2}, {0, 2}]
    Path("weights").write_text("trained")
    assert sweep("s", [10, 20], **options) == sweep("fresh", [10, 20], **options)
    assert statuses() == [{0}, {0}]


def test_an_unfinished_sweep_is_called_so_wherever_it_is_read(tmp_path, command, caplog):
    def interrupt(title, done, total):
        if "20 dB" in title and done:
            raise KeyboardInterrupt

    def warnings():
        readers = [["info"], ["verify"], ["compare"], ["export", "-o", tmp_path / "x.csv", "--force"]]
        counts = []
        for reader in readers:
            caplog.clear()
            command(*reader, tmp_path / "s")
            counts.append(caplog.text.count("is unfinished at 2 of its 3 points"))
        return counts

    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "s", [10, 20, 30], frames=2, progress=interrupt)
    assert warnings() == [1, 1, 1, 1]
    assert done(tmp_path / "s") == [{"one-shot": 1, "sage-ecm": 1}]
    sweep(tmp_path / "s", [10], frames=3)
    assert warnings() == [1, 1, 1, 1]
    sweep(tmp_path / "s", [20, 30], frames=1)  # asking for less finishes it too
    sweep(tmp_path / "s", [0], frames=500, errors=2)
    assert not describe_file(tmp_path / "s")["unfinished_points"]


def test_ctrl_c_says_how_to_resume(tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("idmalab.process.running.sweep.run_sweep", interrupt)
    ended = CliRunner().invoke(app, ["sweep", "-o", str(tmp_path / "s"), "--force"])
    assert ended.exit_code and "same command" in ended.output and "without --force" in ended.output


def test_a_point_from_another_sweep_is_noticed(tmp_path):
    for seed in (0, 1):
        sweep(tmp_path / str(seed), frames=1, seed=seed)
    shutil.copy(next(tmp_path.glob("1/*.npz")), tmp_path / "0")
    assert "other settings" in verify_file(tmp_path / "0").damaged_files[0]


def test_qam_on_two_antennas_equals_simulate_and_process(tmp_path, command):
    receivers = ["full-csi", "full-csi:antennas=1"]
    line = "--users 2 --info-bits 160 --ebn0 4 --frames 6 --modulation qpsk --antennas 2"
    chosen = ["-j", 1, "-r", receivers[0], "-r", receivers[1]]
    command("sweep", "-o", tmp_path / "s", *line.split(), *chosen)
    command("simulate", "-o", tmp_path / "c.h5", *line.split())
    command("process", tmp_path / "c.h5", "-o", tmp_path / "r.h5", *chosen)
    both, one = figures(tmp_path / "s")
    assert [both, one] == figures(tmp_path / "r.h5")
    assert both.bit_errors < one.bit_errors
    summary = describe_file(tmp_path / "s")
    assert (summary["format_version"], summary["modulation"], summary["antennas"]) == (2, "qpsk", 2)
    assert [(each["told_truth"], each["antennas"]) for each in summary["receivers"]] == [
        (True, None),
        (True, [1]),
    ]
    with pytest.raises(DataError, match="modulation is qpsk, not bpsk; antennas is 2, not 1"):
        sweep(tmp_path / "s")


def test_the_front_end_is_recorded_and_its_findings_serve_every_receiver(tmp_path, command):
    line = "--users 2 --info-bits 160 --ebn0 20 --no-fading --burst-db 20 --burst-us 50,100 --frames"
    chosen = ["-r", "one-shot", "-j", 1]

    def rows(path):
        command("export", path, tmp_path / "x.json", "--force")
        found = json.loads((tmp_path / "x.json").read_text())["rows"]
        return [
            {key: row[key] for key in ("receiver", "front_end", "hit", "bursts", "bit_errors")}
            for row in found
        ]

    command("sweep", "-o", tmp_path / "s", *line.split(), 4, *chosen, "--no-front-end")
    assert {(row["front_end"], row["hit"]) for row in rows(tmp_path / "s")} == {(0, None)}
    assert "no front end" in command("info", tmp_path / "s")
    command("sweep", "-o", tmp_path / "s", *line.split(), 8, *chosen)
    command("simulate", "-o", tmp_path / "c.h5", *line.split(), 8)
    command("process", tmp_path / "c.h5", "-o", tmp_path / "r.h5", *chosen)
    swept = rows(tmp_path / "s")
    raw, cleaned = swept[:8], swept[8:]
    assert cleaned == rows(tmp_path / "r.h5")
    assert {(row["receiver"], row["front_end"]) for row in raw} == {("one-shot@1", 0)}
    assert [row["hit"] for row in raw] == [row["hit"] for row in cleaned[:8]]
    assert sum(row["bit_errors"] for row in raw) != sum(row["bit_errors"] for row in cleaned[:8])
    hit = sum(row["hit"] for row in cleaned) // 2
    assert 0 < hit < 8
    for path in ("s", "r.h5"):
        assert f"{hit} of the 8 frames examined" in command("info", tmp_path / path)


def test_a_measured_file_counts_by_its_content(tmp_path):
    def run(name, echo):
        tones = np.r_[-28:0, 1:29]
        responses = np.tile(1 + echo * np.exp(-0.2j * tones), (40, 1))
        np.savez(tmp_path / name, H=responses, subcarrier=tones)
        return sweep(tmp_path / "s", frames=2, model=model.ChannelModel(measured_channels=tmp_path / name))

    assert run("room.npz", 0.5) == run("renamed.npz", 0.5)
    with pytest.raises(DataError, match="measured_channels_sha256 is"):
        run("room.npz", 0.6)
    with pytest.raises(DataError, match=r"measured_channels_sha256 is .*, not None"):
        sweep(tmp_path / "s")


def test_the_command_covers_the_grid(command, tmp_path):
    grid = ["--users", "1,2", "--rho", "0:0.1:0.3", "--ebn0", "20", "--info-bits", 32, "--frames", 1]
    command("sweep", "-o", tmp_path / "s", *grid, "--taps", 1, "-r", "one-shot", "-j", 1)
    rows = json.loads(command("compare", tmp_path / "s", "--json"))
    assert [(row["users"], row["rho"]) for row in rows] == [
        (u, r) for u in (1, 2) for r in (0, 0.1, 0.2, 0.3)
    ]
    assert SweepFolder.open(tmp_path / "s").settings["channel"]["taps"] == 1


@pytest.mark.parametrize(
    "options",
    [
        "--ebn0 8:20",
        "--ebn0 8:0:20",
        "--ebn0 8,nan",
        "--users 2.5",
        "--users 2,7",
        "--rho 0.2,9",
        "--frames 0",
        "--errors 0",
        "--seed -1",
        "--users 2,3 --cfo 0.1,0.2",
        "--rho 0,0.1 --cfo 0,0,0",
        "-r nobody",
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(command, tmp_path, options):
    with pytest.raises(SettingsError):
        command("sweep", "-o", tmp_path / "s", *options.split())
    assert not (tmp_path / "s").exists()


def test_other_settings_and_other_peoples_folders_are_refused(tmp_path):
    first = sweep(tmp_path / "s", frames=2)
    with pytest.raises(DataError, match="seed is 0, not 1"):
        sweep(tmp_path / "s", seed=1)
    with pytest.raises(DataError, match="neither empty nor a sweep"):
        sweep(tmp_path)
    with pytest.raises(DataError, match="not a sweep"):
        compare_results(tmp_path)
    assert figures(tmp_path / "s") == first
    assert [row.ebn0_db for row in sweep(tmp_path / "s", [12], frames=2, seed=1, force=True)] == [12, 12]


@pytest.mark.parametrize("name", ["sweep.json", "users2_rho0.2_ebn0+10.0.npz"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_is_named(tmp_path, name, kept):
    sweep(tmp_path / "s", frames=2)
    content = (tmp_path / "s" / name).read_bytes()
    (tmp_path / "s" / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(DataError, match="is damaged") as raised:
        compare_results(tmp_path / "s")
    assert name in str(raised.value)

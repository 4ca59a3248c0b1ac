import json

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

from idmalab.cli.main import app
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.simulation import simulate_capture, simulate_frame
from idmalab.datasets.summary import describe_file
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.errors import IdmalabError

SMALL = AirFormat(2, 48)


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def test_simulate_passes_on_every_option_of_the_channel(tmp_path):
    options = (
        "--users 2 --info-bits 48 --spread 1 --format-seed 4 --ebn0 8,-2.5 --frames 2 --seed 3 --rho 0.1 "
        "--cfo 0.06,-0.11 --taps 2 --no-fading --max-delay 3 --fractional-delay --phase-noise 0.05 "
        "--clock-drift --clock-drift-ppm 10 --dc-offset 1 --droop-db 6 --power-db 0,-inf"
    )
    model = ChannelModel(0.1, (0.06, -0.11), 2, False, 3, True, 0.05, True, 10, 1, 6, (0, -np.inf))
    assert all(value != getattr(ChannelModel(), name) for name, value in model.identity().items())
    assert run("simulate", "-o", tmp_path / "c.h5", *options.split()).exit_code == 0
    with open_capture(tmp_path / "c.h5") as capture:
        assert [frame.ebn0_db for frame in capture] == [8, 8, -2.5, -2.5]
        np.testing.assert_equal(capture[3].raw, simulate_frame(AirFormat(2, 48, 1, 4), model, -2.5, 3, 3).raw)
        assert capture.header.provenance["channel"]["power_db"] == [0, "-inf"]


def test_simulate_defaults_to_the_papers_channel(tmp_path):
    run("simulate", "-o", tmp_path / "c.h5", "--users", 2, "--info-bits", 48, "--ebn0", 9, "--frames", 2)
    same = simulate_capture(tmp_path / "same.h5", SMALL, [9], 2)
    other = simulate_capture(tmp_path / "other.h5", SMALL, [9], 2, seed=1)
    hashes = [describe_file(path)["content_hash"] for path in (tmp_path / "c.h5", same, other)]
    assert hashes[0] == hashes[1] != hashes[2]


def test_seed_and_index_fix_the_channel_at_any_level():
    low, high, later = (
        simulate_frame(SMALL, ChannelModel(), *key) for key in [(5, 1, 7), (25, 1, 7), (5, 1, 8)]
    )
    np.testing.assert_equal(low.truth.response, high.truth.response)
    assert not np.allclose(low.truth.response, later.truth.response)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--frames 0", "at least 1"),
        ("--frames 99999999999", "10,000,000"),
        ("--frames 3000000 --info-bits 240000", "room for"),
        ("--ebn0 8,nan", "Eb/N0"),
        ("--seed -1", "seed"),
        ("--cfo 0.1", "3 values"),
    ],
)
def test_impossible_simulations_leave_nothing(tmp_path, options, cause):
    with pytest.raises(IdmalabError, match=cause):
        run("simulate", "-o", tmp_path / "c.h5", *options.split())
    assert not list(tmp_path.iterdir())


def test_waveform_equals_the_reference(tmp_path, outside_data):
    options = ["--users", 3, "--info-bits", 48, "--format-seed", 5, "--user", 2, "--trigger", 7]
    run("waveform", *options, "-o", tmp_path / "x.npy")
    with np.load(outside_data / "reference" / "waveforms.npz") as reference:
        np.testing.assert_allclose(np.load(tmp_path / "x.npy"), reference["users3"][2], atol=1e-5)


def test_info_of_a_file_and_a_folder(capture_path, tmp_path):
    summary = json.loads(run("info", capture_path, "--json").stdout)
    assert summary["frames"] == 6 and summary["centre_frequency"] is None
    assert summary["levels"] == [{"ebn0_db": 10, "frames": 3}, {"ebn0_db": 20, "frames": 3}]
    assert "10 (3), 20 (3)" in run("info", capture_path).stdout

    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "bad\x1b[2J.H5").write_text("not HDF5")
    (tmp_path / "notes.txt").touch()
    listed = json.loads(run("info", tmp_path, "--json").stdout)
    assert [entry["kind"] for entry in listed] == ["capture", None]
    table = run("info", tmp_path).stdout
    assert "not an HDF5 file" in table and r"bad\x1b[2J" in table


def test_verify_names_the_damaged_frames(capture_path, idmalab):
    assert "all 6 frames are intact" in run("verify", capture_path.parent).stdout
    with h5py.File(capture_path, "r+") as file:
        file["frames/samples"][[1, 5], 3] = 0
    assert "frame 1, 5." in idmalab("verify", capture_path, ok=False).stdout
    assert json.loads(idmalab("verify", capture_path, "--json", ok=False).stdout)["damaged"] == [1, 5]


def test_a_capture_exports_its_samples_and_no_results(capture_path, tmp_path):
    run("export", capture_path, tmp_path / "x.npy")
    with open_capture(capture_path) as capture:
        np.testing.assert_equal(np.load(tmp_path / "x.npy"), [frame.raw for frame in capture])
    run("export", capture_path, tmp_path / "x.sigmf-meta")
    assert len(json.loads((tmp_path / "x.sigmf-meta").read_text())["annotations"]) == 6
    with pytest.raises(IdmalabError, match="idmalab process"):
        run("export", capture_path, tmp_path / "bits.npy", "-r", "joint")

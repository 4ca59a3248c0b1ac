"""No command replaces a capture, a result file or a sweep's file with another kind of file."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from idmalab.datasets.storage.kinds import CAPTURE, OTHER, RESULTS, SWEEP, UNRECOGNISABLE, kind_of
from idmalab.datasets.storage.outputs import atomic_output, check_output, replacing
from idmalab.waveform.errors import DataError

DATA = Path(__file__).parents[2] / "data"
STORED = {
    "capture-v1.h5": CAPTURE,
    "results-v1.h5": RESULTS,
    "sweep-v1/sweep.json": SWEEP,
    "sweep-v1/users2_rho0.2_ebn0+4.0.npz": SWEEP,
}
SMALL = "--users 1 --info-bits 16"
# Each writes OUT with this extension, and that kind of file.
COMMANDS = [
    ("init OUT", ".toml", OTHER),
    (f"waveform {SMALL} -o OUT", ".npy", OTHER),
    ("report results-v1.h5 -o OUT", ".html", OTHER),
    ("compare results-v1.h5 --csv OUT", ".csv", OTHER),
    ("compare results-v1.h5 --plot OUT", ".svg", OTHER),
    ("export results-v1.h5 OUT", ".json", OTHER),
    ("export sweep-v1 OUT", ".csv", OTHER),
    ("export capture-v1.h5 OUT", ".npy", OTHER),
    ("export capture-v1.h5 OUT", ".sigmf", OTHER),
    ("export capture-v1.h5 out.sigmf-meta", ".sigmf-data", OTHER),
    ("export capture-v1.h5 out.sigmf-data", ".sigmf-meta", OTHER),
    ("export capture-v1.h5 OUT", ".h5", CAPTURE),
    (f"simulate {SMALL} --frames 1 -o OUT", ".h5", CAPTURE),
    ("capture virtual --frames 1 -o OUT", ".h5", CAPTURE),
    ("process capture-v1.h5 -r one-shot -j 1 -o OUT", ".h5", RESULTS),
]


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "archive"))


@pytest.mark.parametrize(("line", "suffix", "kind"), COMMANDS)
def test_no_command_replaces_another_kind(archive, command, line, suffix, kind):
    victim = shutil.copy("results-v1.h5" if kind == CAPTURE else "virtual-v1.h5", f"out{suffix}")
    before = snapshot()
    with pytest.raises(DataError, match="never overwrites"):
        command(*line.replace("OUT", victim).split(), "--force")
    assert snapshot() == before


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


def unlabelled(path):
    with h5py.File(path, "r+") as file:
        del file.attrs["format"]


def truncated(path):
    os.truncate(path, path.stat().st_size // 2)


def headless(path):
    path.write_bytes(bytes(600) + path.read_bytes()[600:])


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("change", [None, newer, unlabelled, truncated, headless])
def test_a_changed_or_damaged_file_is_still_known(archive, name, change):
    path = Path(name)
    if change and (path.suffix == ".h5" or change in (truncated, headless)):
        change(path)
    before = path.read_bytes()
    assert kind_of(path) == STORED[name]
    with pytest.raises(DataError, match="never overwrites"), replacing(path) as partial:
        partial.write_text("a report")
    assert path.read_bytes() == before
    with atomic_output(path, force=True) as partial:
        shutil.copy(DATA / name, partial)
    assert path.read_bytes() == (DATA / name).read_bytes()


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_is_no_way_round(archive, name, link):
    link(name, "notes.txt")
    with (
        pytest.raises(DataError, match="never overwrites"),
        atomic_output("notes.txt", force=True) as partial,
    ):
        partial.write_text("notes")
    assert Path("notes.txt").read_bytes() == (DATA / name).read_bytes()


def test_what_cannot_be_told_is_left_to_the_user(archive, monkeypatch):
    os.truncate("virtual-v1.h5", 40)
    assert kind_of(Path("virtual-v1.h5")) == UNRECOGNISABLE
    with pytest.raises(DataError, match=r"might be a capture.*delete the file yourself"):
        check_output("virtual-v1.h5", force=True, kind=CAPTURE)

    def denied(path, *arguments, **options):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(DataError, match="might be a capture"):
        patch.setattr(Path, "open", denied)
        check_output("capture-v1.h5", force=True)


def test_force_is_suggested_only_where_it_would_work(archive):
    with pytest.raises(DataError, match=r"even with --force\. Choose another output\.$"):
        check_output("capture-v1.h5", kind=OTHER)
    with pytest.raises(DataError, match="--force to overwrite it with another capture"):
        check_output("capture-v1.h5")


def test_other_files_still_give_way_to_force(archive):
    with h5py.File("mine.h5", "w") as file:
        file["frames"] = np.arange(3)
    Path("notes.txt").write_text('format is "idmalab-capture", or {"format": "idmalab-sweep"}')
    Path("sweep.json").write_text('{"learning_rate": 0.1}')
    for name in ("mine.h5", "notes.txt", "sweep.json"):
        with atomic_output(name, force=True) as partial:
            partial.write_text("new")
        assert Path(name).read_text() == "new"


@pytest.mark.parametrize("name", ["sweep.json", "users2_rho0.2_ebn0+10.0.npz"])
def test_starting_a_sweep_afresh_deletes_no_capture(archive, command, name):
    shutil.copy("capture-v1.h5", Path("sweep-v1", name))
    before = snapshot()
    with pytest.raises(DataError, match="is a capture"):
        command("sweep", "-o", "sweep-v1", *SMALL.split(), "-r", "one-shot", "-j", 1, "--force")
    assert snapshot() == before

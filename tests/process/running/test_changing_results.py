import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import typer

from idmalab.cli import progress
from idmalab.cli.main import app
from idmalab.datasets import Status, open_capture, open_results, verify_file
from idmalab.datasets.results.editing import edit_results
from idmalab.datasets.storage.table_writer import TableWriter
from idmalab.process import process_archive, process_capture
from idmalab.waveform import DataError, SettingsError

DATA = Path(__file__).parents[2] / "data"
A, B, C = "own:Signs", "own:Signs:offset=1", "own:Signs:offset=2"


def process(*receivers, capture="c.h5", output="r.h5", **options):
    """Returns how many frames the receivers were given."""
    Path("calls").write_text("")
    process_capture(capture, output, receivers, **{"jobs": 1, **options})
    return len(Path("calls").read_text().split())


def stop_at(frames):
    def show(done, total):
        if done >= frames:
            raise KeyboardInterrupt

    return show


def annotate(path):
    with h5py.File(path, "r+") as file:
        for place in ("/", "capture", "frames", "frames/flags", "receivers", "receivers/1/estimate/cfo"):
            file[place].attrs["note"] = f"on {place}"
        file.attrs["fixed"], file.attrs["nothing"] = np.array([b"ab", b"c"]), h5py.Empty("f4")
        file["receivers/0"].attrs["verdict"] = 0.5
        file["receivers/1/mine"] = np.arange(3)
        file.create_dataset("lab/day/heat", data=np.arange(12.0), compression="gzip").attrs["unit"] = "K"
        file["lab/day/heat"].make_scale("heat")
        file["frames/flags"].dims[0].attach_scale(file["lab/day/heat"])
        file["lab/soft"], file["lab/hard"] = h5py.SoftLink("/receivers/1/bits"), file["receivers/1/bits"]
        file["lab/outside"], file["lab/loop"] = h5py.ExternalLink("absent.h5", "/x"), file["lab"]
        file["lab/pointers"] = np.array([file["receivers/1"].ref], h5py.ref_dtype)
        file["lab"].attrs["region"] = file["lab/day/heat"].regionref[2:4]
        file["receivers/2"] = [42]


def check_annotations(path, place):
    """`place` is where the second receiver now lies."""
    with h5py.File(path) as file:
        for name in ("/", "capture", "frames", "frames/flags", "receivers"):
            assert file[name].attrs["note"] == f"on {name}"
        assert file[f"{place}/estimate/cfo"].attrs["note"] and file[f"{place}/mine"][2] == 2
        assert file.attrs["fixed"].tolist() == [b"ab", b"c"] and file.attrs["nothing"] == h5py.Empty("f4")
        heat = file["lab/day/heat"]
        assert (heat[11], heat.compression, heat.attrs["unit"]) == (11, "gzip", "K")
        assert file["frames/flags"].dims[0][0] == heat
        assert h5py.h5ds.is_attached(file["frames/flags"].id, heat.id, 0)
        assert file["lab/soft"] == file["lab/hard"] == file[f"{place}/bits"]
        assert (
            file["lab/loop"] == file["lab"] and file.get("lab/outside", getlink=True).filename == "absent.h5"
        )
        assert file[file["lab/pointers"][0]] == file[place]
        assert heat[file["lab"].attrs["region"]].tolist() == [2, 3]
        assert file["receivers/2_"][0] == 42
    assert not verify_file(path).damaged


def test_what_the_user_added_outlives_every_change(lab, contents):
    process(A, B, frames="0:5")
    annotate("r.h5")
    assert process(A, B, C) == 6 + 6 + 12
    check_annotations("r.h5", "receivers/1")
    before = contents("r.h5")
    process(redo=B)
    assert edit_results("r.h5", rename={B: "best"}, remove=A) == ["best", C]
    check_annotations("r.h5", "receivers/0")
    np.testing.assert_equal(contents("r.h5"), {None: before[None], "best": before[B], C: before[C]})
    with h5py.File("r.h5") as file:
        assert dict(file[f"removed/{A}"].attrs) == {"verdict": 0.5}


def test_the_edit_command_and_its_refusals(lab, command):
    process(A, B)
    before = Path("r.h5").read_bytes()
    for arguments, cause in [
        ([], "holds own:Signs, own"),
        (["--remove", "own"], "no receiver 'own'"),
        (["--remove", A, "--remove", B], "without a receiver"),
        (["--rename", f"{A}={B}"], "Two receivers"),
        (["--rename", f"{A}="], "not empty"),
        (["--rename", "x=y"], "OLD=NEW"),
        (["--rename", f"{A}=x", "--remove", A], "both"),
    ]:
        with pytest.raises(SettingsError, match=cause):
            command("edit", "r.h5", *arguments)
    with pytest.raises(DataError, match="is a capture"):
        command("edit", "c.h5", "--remove", A)
    assert Path("r.h5").read_bytes() == before
    command("edit", "r.h5", "--rename", f"{B}={A}", "--rename", f"{A}=first")
    with open_results("r.h5") as results:
        assert {name: info.settings["offset"] for name, info in results.receivers.items()} == {
            "first": 0,
            A: 1,
        }


def test_redo_runs_one_receiver_again_and_mends_its_rows(lab, contents):
    process("own:Fussy:offset=1", A)
    before = contents("r.h5")
    with h5py.File("r.h5", "r+") as file:
        file["receivers/0/bit_errors"][3] = 0
    assert process(redo="own:Fussy") == 12
    assert process(A, redo=[A]) == 12
    found = contents("r.h5")
    assert list(found) == list(before)
    np.testing.assert_equal(found, before)
    for options, cause in [
        ({"redo": "jiont"}, "Did you mean joint"),
        ({"redo": A, "force": True}, "only one"),
    ]:
        with pytest.raises(SettingsError, match=cause):
            process(**options)


def test_a_receiver_that_never_worked_fails_loudly_and_is_not_done(lab, contents):
    Path("broken").touch()
    for _ in range(2):
        with pytest.raises(DataError, match=r"own:Fussy failed on every frame.*weights\.npy"):
            process(A, "own:Fussy")
    assert "every frame" in process_archive("c.h5", None, "own:Fussy", jobs=1).failed[Path("c.h5")]
    Path("broken").unlink()
    assert process(A, "own:Fussy") == 12
    found = contents("r.h5")
    np.testing.assert_equal(found["own:Fussy"], found[A])


@pytest.mark.parametrize("jobs", [1, 2])
def test_only_the_failed_frames_are_tried_again(lab, contents, jobs):
    Path("flaky").touch()
    process("own:Fussy")
    failed = int((contents("r.h5")["own:Fussy"]["status"] == Status.FAILED).sum())
    assert 0 < failed < 12
    Path("flaky").unlink()
    assert process("own:Fussy", A, jobs=jobs) == failed + 12
    found = contents("r.h5")
    np.testing.assert_equal(found["own:Fussy"], found[A])


def test_a_crash_while_a_row_is_replaced_leaves_a_sound_file(lab, contents, monkeypatch):
    Path("flaky").touch()
    process("own:Fussy", A)
    Path("flaky").unlink()
    write_at = TableWriter._write_at

    def torn(self, offset, values):
        write_at(self, offset, values)
        if offset in range(start := self._offsets["receivers/0"]["status"], start + 12):
            raise SystemError

    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(TableWriter, "_write_at", torn)
        process("own:Fussy")
    assert not verify_file("r.h5").damaged
    process("own:Fussy")
    np.testing.assert_equal(contents("r.h5")["own:Fussy"], contents("r.h5")[A])


def test_going_back_to_earlier_code_takes_its_results_back(lab, contents):
    source = (lab / "own.py").read_text()
    process(A)
    first = contents("r.h5")[A]
    (lab / "own.py").write_text(source.replace("real > 0", "real < 0"))
    assert process(A) == 12
    (lab / "own.py").write_text(source)
    assert process(A) == 0
    found = contents("r.h5")
    np.testing.assert_equal(found[A], first)
    np.testing.assert_equal(found[f"{A}@2"]["bits"], ~first["bits"])


@pytest.mark.parametrize("done", [4, 2])
def test_a_version_1_file_keeps_its_results_apart_from_those_of_new_code(lab, done):
    shutil.copy(DATA / "results-v1.h5", "r.h5")
    with h5py.File("r.h5", "r+") as file:
        file["receivers/1/count"][()] = done
        old = file["receivers/1/crc32"][:done]
    process("joint", capture=DATA / "capture-v1.h5")
    with open_results("r.h5") as results, h5py.File("r.h5") as file:
        assert results.complete and results.format_version == 1
        assert list(results.receivers) == ["sage-ecm", *["joint@1"] * (done == 4), "joint"]
        assert results.abandoned == ({} if done == 4 else {"joint@1": 2})
        assert (
            file["receivers/1"].attrs["version"] == b"idmalab 0.1.0" != file["receivers/2"].attrs["version"]
        )
        np.testing.assert_equal(file["receivers/1/crc32"][:done], old)


@pytest.mark.parametrize(
    ("choice", "rows"),
    [({"frames": "1:3:11"}, [1, 4, 7, 10]), ({"frames": "3:", "ebn0_db": [25]}, None)],
)
def test_chosen_frames_give_those_rows_of_the_whole_and_resume(lab, contents, choice, rows):
    with open_capture("c.h5") as capture:
        rows = rows or [i for i in range(3, 12) if capture[i].ebn0_db == 25]
    process(A, B, output="whole.h5")
    with pytest.raises(KeyboardInterrupt):
        process(A, progress=stop_at(2), **choice)
    assert process(A, B, jobs=2, **choice) == 2 * len(rows) - 2
    assert process(A, B, **choice) == 0
    whole = contents("whole.h5")
    np.testing.assert_equal(contents("r.h5"), {t: {k: v[rows] for k, v in whole[t].items()} for t in whole})
    with open_results("r.h5") as part, open_results("whole.h5") as everything:
        assert part.frame_indices.tolist() == rows and part.capture_hash == everything.capture_hash
        assert (part.format_version, everything.format_version) == (2, 1)
    with pytest.raises(DataError, match=f"other frames.*--frames {rows[0]}:"):
        process(A)
    with pytest.raises(DataError, match="give no --frames"):
        process(A, output="whole.h5", **choice)


def test_the_command_takes_ranges_and_says_how_to_resume(lab, command, capsys, monkeypatch):
    arguments = ("process", "c.h5", "-o", "r.h5", "-r", A, "-j", 1, "--ebn0", "15:10:25", "--frames", "2:9")
    with monkeypatch.context() as patch:
        patch.setattr(progress._Bar, "show", lambda self, what, done, total: stop_at(2)(done, total))
        with pytest.raises(typer.Exit), progress.resume_hint(redo=True):
            raise KeyboardInterrupt
        assert "-r in place of --redo" in capsys.readouterr().err

        assert app([*map(str, arguments), "--force"], standalone_mode=False) == 130
        assert "to resume, run the same command without --force" in capsys.readouterr().err
    command(*arguments)
    with open_results("r.h5") as results:
        assert results.complete and results.frame_indices.tolist() == list(range(2, 10))

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.captures.writer import CaptureWriter
from idmalab.datasets.exporting.results import export_results
from idmalab.datasets.results.reader import open_results
from idmalab.datasets.summary import describe_file, verify_file
from idmalab.process.registry import versions
from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.process.running.archive import process_archive
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, SettingsError


def process(*receivers, capture="c.h5", output="r.h5", **options):
    """Returns how many frames `own:Signs` was given."""
    calls = Path("calls")
    calls.write_text("")
    process_capture(capture, output, receivers, **{"jobs": 1, **options})
    return len(calls.read_text().split())


def stop_at(frames):
    def progress(done, total):
        if done >= frames:
            raise KeyboardInterrupt

    return progress


def overwrite(path, name, index, value):
    with h5py.File(path, "r+") as file:
        file[name][index] = value


def receivers_in(path):
    return [receiver["name"] for receiver in describe_file(path)["receivers"]]


def test_every_receiver_gives_the_same_results_for_any_jobs(lab, contents):
    before = Path("c.h5").read_bytes()
    process(output="one.h5")
    process(output="three.h5", jobs=3)
    np.testing.assert_equal(contents("three.h5"), contents("one.h5"))
    assert Path("c.h5").read_bytes() == before
    with open_results("one.h5") as results, open_capture("c.h5") as capture:
        assert list(results.receivers) == list(BUILTIN_RECEIVERS)
        assert results.capture_hash == capture.content_hash
        sent = np.array([frame.bits for frame in capture])
        for name in results.receivers:
            errors = results.receiver_rows(name)["bit_errors"]
            np.testing.assert_equal(errors, (results.bits(name) != sent).sum(axis=2))
            assert np.median(errors) == 0


def test_a_run_resumes_skips_and_takes_a_new_receiver(lab, contents):
    both = ("own:Signs", "own:Signs:offset=1")
    with pytest.raises(KeyboardInterrupt):
        process(both[0], progress=stop_at(5))
    with open_results("r.h5") as results:
        done = len(results)
        assert 5 <= done < 12 and not results.complete
    with pytest.raises(DataError, match="only"):
        export_results("r.h5", "bits.npy")
    assert process(*both) == 12 - done + 12
    finished = Path("r.h5").read_bytes()
    assert process(*both) == process(both[1]) == 0
    assert Path("r.h5").read_bytes() == finished
    assert process(*both, output="fresh.h5") == 24
    np.testing.assert_equal(contents("r.h5"), contents("fresh.h5"))
    assert process(both[0], force=True) == 12
    assert receivers_in("r.h5") == ["own:Signs"]


def test_an_abandoned_receiver_does_not_hold_back_the_finished_ones(lab, caplog):
    process("own:Signs")
    with pytest.raises(KeyboardInterrupt):
        process("one-shot", progress=stop_at(2))
    with open_results("r.h5") as results:
        assert (list(results.receivers), len(results)) == (["own:Signs"], 12)
    assert "one-shot is left out" in caplog.text
    assert len(np.load(export_results("r.h5", "bits.npy", "own:Signs"))) == 12


def test_new_code_or_a_new_version_runs_again_and_keeps_the_old_results(lab, contents, monkeypatch):
    process("own:Signs")
    first = contents("r.h5")["own:Signs"]
    source = lab / "own.py"
    source.write_text(source.read_text().replace("real > 0", "real <= 0"))
    assert process("own:Signs") == 12
    monkeypatch.setattr(versions, "software_version", lambda: "99.0")
    assert process("own:Signs") == 12
    found = contents("r.h5")
    assert list(found) == [None, "own:Signs@1", "own:Signs@2", "own:Signs"]
    np.testing.assert_equal(found["own:Signs@1"], first)
    np.testing.assert_equal(found["own:Signs"]["bits"], ~first["bits"])


def test_results_grow_with_a_capture_in_progress(lab, contents):
    with open_capture("c.h5") as whole, CaptureWriter("live.h5", whole.header, capacity=12) as writer:
        for part in (whole.read(0, 5), whole.read(5, 12)):
            for frame in part:
                writer.append(frame)
            assert process("own:Signs", capture="live.h5") == len(part)
    assert process("own:Signs") == 0
    process("own:Signs", output="fresh.h5")
    np.testing.assert_equal(contents("r.h5"), contents("fresh.h5"))


def test_a_file_holds_as_many_receivers_as_its_limit_says(lab, monkeypatch):
    monkeypatch.setattr("idmalab.datasets.results.writer.MAX_RECEIVERS", 12)
    simulate_capture("one.h5", AirFormat(1, 16), [20], 1)
    assert process(*(f"own:Signs:offset={offset}" for offset in range(12)), capture="one.h5") == 12
    with pytest.raises(SettingsError, match="up to 12"):
        process("own:Signs", capture="one.h5")


def test_nothing_else_is_overwritten(lab):
    process("own:Signs")
    simulate_capture("other.h5", AirFormat(2, 96), [15, 25], 6, seed=1)
    Path("notes.h5").write_text("notes")
    before = {path: path.read_bytes() for path in lab.glob("*.h5")}
    for options, cause in [
        ({"capture": "other.h5"}, "different capture.*--force"),
        ({"output": "notes.h5"}, "already exists.*--force"),
        ({"output": "c.h5", "force": True}, "also an input"),
        ({"output": "other.h5", "force": True}, "is a capture"),
        ({"capture": "r.h5", "output": "x.h5"}, "is a result file"),
    ]:
        with pytest.raises(DataError, match=cause):
            process("own:Signs", **options)
    assert {path: path.read_bytes() for path in lab.glob("*.h5")} == before


def test_force_does_not_reach_a_capture_that_cannot_be_read(lab):
    shutil.copy("c.h5", "newer.h5")
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(DataError, match="is a capture"):
        process("own:Signs", output="newer.h5", force=True)


def test_a_damaged_frame_is_set_apart_for_every_receiver(lab, contents, caplog):
    shutil.copy("c.h5", "bad.h5")
    overwrite("bad.h5", "frames/samples", (3, 0), 0)
    assert process("own:Signs", "one-shot", capture="bad.h5") == 11
    found = contents("r.h5")
    assert np.flatnonzero(found[None]["flags"] == FrameFlag.DAMAGED).tolist() == [3]
    assert (
        found["own:Signs"]["bit_errors"][3].tolist()
        == found["one-shot"]["bit_errors"][3].tolist()
        == [-1, -1]
    )
    assert "DAMAGED 1" in caplog.text

    with pytest.raises(DataError, match="frame 3 was damaged"):
        process("own:Signs")
    process("own:Signs", force=True)
    with pytest.raises(DataError, match=r"Frame 3 .* damaged since"):
        process("one-shot", capture="bad.h5")


def test_damaged_results_give_no_numbers(lab):
    process("own:Signs")
    overwrite("r.h5", "receivers/0/bit_errors", 7, 0)
    assert verify_file("r.h5").damaged == [7]
    with open_results("r.h5") as results, pytest.raises(DataError, match="frame 7 fails"):
        results.receiver_rows("own:Signs", "bit_errors")
    with pytest.raises(DataError, match="frame 7 fails"):
        process("one-shot")


def test_exports(lab, contents):
    hostile = '=HYPERLINK("x"),\n/é'
    process_capture("c.h5", "r.h5", {"signs": "own:Signs", hostile: "sage-ecm"}, jobs=1)
    bits = np.load(export_results("r.h5", "bits.NPY", "signs"))
    with open_capture("c.h5") as capture:
        np.testing.assert_equal(bits, [frame.raw[:192].reshape(2, 96).real > 0 for frame in capture])
    assert bits.dtype == np.uint8

    with export_results("r.h5", "r.csv").open(newline="", encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    rows = json.loads(export_results("r.h5", "r.json").read_text(), parse_constant=pytest.fail)["rows"]
    errors = [rows["bit_errors"].ravel() for name, rows in contents("r.h5").items() if name]
    assert [int(row["bit_errors"]) for row in table] == [row["bit_errors"] for row in rows]
    np.testing.assert_equal([row["bit_errors"] for row in rows], np.concatenate(errors))
    assert (table[-1]["receiver"], rows[-1]["receiver"]) == ("'" + hostile, hostile)
    assert (table[0]["cfo"], rows[0]["cfo"]) == ("", None)

    for arguments, cause in [
        (["x.npy"], "Choose one"),
        (["x.npy", "sign"], "no receiver"),
        (["x.xls"], ".csv"),
    ]:
        with pytest.raises(SettingsError, match=cause):
            export_results("r.h5", *arguments)


def test_unknown_bits_export_without_an_error_count(lab):
    with (
        open_capture("c.h5") as known,
        CaptureWriter("blind.h5", replace(known.header, has_truth=False), capacity=1) as writer,
    ):
        writer.append(replace(known[11], bits=None, truth=None))
        sent = known[11].bits
    process("sage-ecm:K=5", capture="blind.h5")
    np.testing.assert_equal(np.load(export_results("r.h5", "bits.npy", "sage-ecm"))[0], sent)
    rows = json.loads(export_results("r.h5", "r.json").read_text())["rows"]
    assert [(row["bit_errors"], row["codeword"]) for row in rows] == [(None, 1), (None, 1)]


def test_an_archive_goes_past_bad_files_and_writes_nothing_into_it(lab, idmalab):
    for name in ("2019/day.h5", "2019/day.HDF5", "2020/day.h5"):
        Path("archive", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy("c.h5", Path("archive", name))
    Path("archive/2019/cut.h5").write_bytes(Path("c.h5").read_bytes()[:30_000])
    before = {path: path.stat().st_mtime_ns for path in Path("archive").rglob("*")}

    done = idmalab("process", "archive", "-o", "out", "-r", "own:Signs", ok=False)
    assert "3 processed" in done.stderr
    assert "cut.h5 is truncated" in done.stderr.splitlines()[-1]
    assert {path: path.stat().st_mtime_ns for path in Path("archive").rglob("*")} == before
    assert sorted(str(path) for path in Path("out").rglob("*.h5")) == [
        "out/2019/day.HDF5.results.h5",
        "out/2019/day.h5.results.h5",
        "out/2020/day.results.h5",
    ]
    again = process_archive("archive", "out", "own:Signs", jobs=1)
    assert (len(again.processed), len(again.skipped), len(again.failed)) == (0, 3, 1)


def test_results_beside_their_captures_are_not_taken_for_captures(lab):
    assert process_archive(lab, None, "own:Signs", jobs=1).processed == {lab / "c.h5": lab / "c.results.h5"}
    again = process_archive([lab, "c.h5", "missing.h5"], None, "own:Signs", jobs=1)
    assert (len(again.skipped), list(again.failed)) == (1, [Path("missing.h5")])
    with pytest.raises(SettingsError, match="must be a folder"):
        process_archive(lab, "all.h5")

"""Archives outlive software: these files must open and decode for ever."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from idmalab.capture import record_capture
from idmalab.datasets import export_capture, export_sigmf, import_recording, simulate_capture
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.results.reader import open_results
from idmalab.datasets.summary import describe_file, verify_file
from idmalab.process import compare_results
from idmalab.process.running.runner import process_capture
from idmalab.waveform import AirFormat, ChannelModel
from idmalab.waveform.sequences import trigger_payloads

DATA = Path(__file__).parents[1] / "data"
HASHES = {
    "capture-v1.h5": "218f6eed6a080923f966660b752d70dc130b19dea815b7ad1420e82b715c170f",
    "virtual-v1.h5": "da3cada0c808c55566b125bfbf9dd658cbac9a0fd098000949c02cee1c7db44b",
}


def payloads(name):
    with open_capture(DATA / name) as capture:
        return np.array([trigger_payloads(capture.header.air_format, frame.trigger) for frame in capture])


@pytest.mark.parametrize("name", HASHES)
def test_the_captures_decode(tmp_path, name):
    assert verify_file(DATA / name).damaged == []
    with open_results(process_capture(DATA / name, tmp_path / "r.h5", jobs=1)) as results:
        assert results.capture_hash == HASHES[name]
        for receiver in ("full-csi", "sage-ecm", "joint"):
            np.testing.assert_equal(results.bits(receiver), payloads(name))
            assert not results.receiver_rows(receiver)["bit_errors"].any()


def test_the_results_open_and_can_be_added_to(tmp_path):
    path = shutil.copy(DATA / "results-v1.h5", tmp_path)
    process_capture(DATA / "capture-v1.h5", path, "one-shot", jobs=1)
    for file, receivers in ((DATA / "results-v1.h5", 2), (path, 3)):
        with open_results(file) as results:
            assert (len(results.receivers), results.capture_hash) == (receivers, HASHES["capture-v1.h5"])
            assert results.frame_rows()["ebn0_db"].tolist() == [20, 20, 25, 25]
            assert results.receivers["sage-ecm"].settings["K"] == 10
            np.testing.assert_equal(results.bits("joint"), payloads("capture-v1.h5"))


@pytest.mark.parametrize("name", HASHES)
def test_the_docs_example_reads_them_with_plain_h5py(name):
    page = (DATA.parents[1] / "docs" / "files.md").read_text(encoding="utf-8")
    example, found = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {}
    exec(example.replace('"capture.h5"', repr(str(DATA / name))), found)
    with open_capture(DATA / name) as capture:
        np.testing.assert_allclose(found["samples"], [capture[-1].samples(capture.header.scale)], rtol=1e-6)
        np.testing.assert_equal(found["bits"], capture[-1].bits)


def test_an_interrupted_capture_resumes(tmp_path):
    path = shutil.copy(DATA / "interrupted-v1.h5", tmp_path)
    record_capture(DATA / "interrupted-v1.toml", path, frames=3, ebn0_db=[25], resume=True)
    with open_capture(path) as capture:
        assert (capture.format_version, [frame.trigger for frame in capture]) == (1, [0, 1, 2])
        assert capture.hash_of_first(1) == HASHES["virtual-v1.h5"]


def test_the_sigmf_export_imports_and_is_written_as_before(tmp_path):
    import_recording(DATA / "virtual-v1.sigmf-meta", tmp_path / "c.h5")
    assert describe_file(tmp_path / "c.h5")["content_hash"] == HASHES["virtual-v1.h5"]
    export_sigmf(DATA / "virtual-v1.h5", tmp_path / "x.sigmf-meta")
    old, new = (
        json.loads(path.read_text()) for path in (DATA / "virtual-v1.sigmf-meta", tmp_path / "x.sigmf-meta")
    )
    for key in ("core:description", "core:recorder"):
        del old["global"][key], new["global"][key]
    assert old == new


def test_bpsk_on_one_antenna_is_still_drawn_and_written_as_it_was(tmp_path):
    simulate_capture(tmp_path / "c.h5", AirFormat(2, 48), [20, 25], 2, model=ChannelModel(fading=False))
    with h5py.File(DATA / "capture-v1.h5") as old, h5py.File(tmp_path / "c.h5") as new:
        assert set(old.attrs) == set(new.attrs)
        assert all(old.attrs[name] == new.attrs[name] for name in ("format_version", "header_sha256"))
        np.testing.assert_allclose(new["frames/samples"], old["frames/samples"], atol=1e-5)


@pytest.mark.parametrize("name", HASHES)
def test_a_compressed_copy_keeps_the_hash(tmp_path, name):
    summary = describe_file(export_capture(DATA / name, tmp_path / "x.h5", compress=True))
    assert (summary["format_version"], summary["content_hash"]) == (1, HASHES[name])


def test_the_sweep_opens():
    rows = compare_results(DATA / "sweep-v1").rows
    assert [(row.receiver, row.ebn0_db, row.frames, row.bit_errors) for row in rows] == [
        ("one-shot", 4, 8, 470),
        ("joint", 4, 8, 93),
        ("one-shot", 10, 8, 142),
        ("joint", 10, 8, 0),
    ]

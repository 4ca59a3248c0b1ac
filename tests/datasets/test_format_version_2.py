"""Files of QAM and several antennas, which must open and decode for ever."""

import hashlib
import re
import shutil
import struct
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf

from idmalab.datasets import (
    export_capture,
    export_samples,
    export_sigmf,
    import_recording,
    open_capture,
    open_results,
)
from idmalab.datasets.captures.writer import write_capture
from idmalab.datasets.summary import describe_file, verify_file
from idmalab.process import compare_results, process_capture, run_sweep
from idmalab.waveform import ChannelModel
from idmalab.waveform.errors import DataError

DATA = Path(__file__).parents[1] / "data"
HASH = "2c308723b6c90526479ea83b6c74f77ee2812cef11b6249e9e4813ebab4ddf8a"


@pytest.fixture(params=["complex64", "int16"])
def capture(request, tmp_path):
    """The stored capture, or its samples as a radio would give them."""
    path = DATA / "capture-v2.h5"
    if request.param == "int16":
        with open_capture(path) as floats:
            header = replace(floats.header, sample_type="int16", scale=1e-3)
            pairs = [np.stack([frame.raw.real, frame.raw.imag], axis=-1) for frame in floats]
            frames = [
                replace(frame, raw=(1000 * raw).astype(np.int16))
                for frame, raw in zip(floats, pairs, strict=True)
            ]
            np.testing.assert_allclose(frames[0].samples(1e-3), floats[0].raw, atol=2e-3)
        write_capture(path := tmp_path / "int16.h5", header, frames, len(frames))
    with open_capture(path) as opened:
        yield opened


def test_the_capture_opens_with_its_hash(tmp_path):
    for path in (
        DATA / "capture-v2.h5",
        export_capture(DATA / "capture-v2.h5", tmp_path / "x.h5", compress=True),
    ):
        summary = describe_file(path)
        assert (summary["format_version"], summary["content_hash"]) == (2, HASH)
        assert (summary["antennas"], summary["air_format"]["modulation"]) == (2, "16qam")
        assert verify_file(path).damaged == []


def test_the_results_open_and_can_be_added_to(tmp_path):
    path = shutil.copy(DATA / "results-v2.h5", tmp_path)
    process_capture(DATA / "capture-v2.h5", path, "full-csi", frames=[1], jobs=1)
    with open_capture(DATA / "capture-v2.h5") as capture, open_results(path) as results:
        assert (results.format_version, results.capture_hash, results.frame_indices.tolist()) == (
            2,
            HASH,
            [1],
        )
        assert [info.antennas for info in results.receivers.values()] == [None, (1,), None]
        responses = [results.receiver_rows(name, "estimate/response") for name in list(results.receivers)[:2]]
        assert [rows["estimate/response"].shape for rows in responses] == [(1, 2, 2, 64), (1, 2, 64)]
        for name in ("joint", "full-csi"):
            np.testing.assert_equal(results.bits(name), [capture[1].bits])


def test_the_sweep_opens_and_can_be_added_to(tmp_path):
    folder = shutil.copytree(DATA / "sweep-v2", tmp_path / "s")
    options = {"users": [2], "info_bits": 64, "modulation": "qpsk", "model": ChannelModel(antennas=2)}
    run_sweep(folder, [30], receivers={"new": "full-csi"}, frames=1, jobs=1, **options)
    assert verify_file(folder).damaged_files == []
    found = {row.receiver: (row.frames, row.bit_errors) for row in compare_results(folder).rows}
    assert found == {"one-shot": (8, 330), "full-csi": (8, 0), "new": (1, 0)}


def test_the_docs_are_enough_to_read_it_with_plain_h5py(capture):
    page = (DATA.parents[1] / "docs" / "files.md").read_text(encoding="utf-8")
    example, found = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {}
    exec(example.replace('"capture.h5"', repr(str(capture.path))), found)
    np.testing.assert_allclose(found["samples"], capture[-1].samples(capture.header.scale), rtol=1e-6)
    np.testing.assert_equal(found["bits"], capture[-1].bits)
    with h5py.File(capture.path) as file:
        names = ("users", "info_bits", "spread", "format_seed", "window_length", "scale", "antennas")
        packed = struct.pack("<5qdq", *(file.attrs[name] for name in names)) + file.attrs["modulation"]
        digests = hashlib.sha256(packed).digest() + file["frames/sha256"][()].tobytes()
        assert file["frames/truth/response"].shape == (2, 2, 2, 64)
    assert hashlib.sha256(digests).hexdigest() == capture.content_hash


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("modulation", "qpsk"),
        ("antennas", 1),
        ("antennas", 99),
        ("format_version", 1),
        ("air_format_version", 1),
    ],
)
def test_a_changed_header_is_refused(tmp_path, name, value):
    path = export_capture(DATA / "capture-v2.h5", tmp_path / "x.h5")
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(DataError, match="is damaged"):
        open_capture(path)


def test_antennas_export_as_channels_and_as_an_axis(capture, tmp_path):
    windows = np.array([frame.samples(1) for frame in capture])
    export_sigmf(capture.path, tmp_path / "x.sigmf-meta")
    recording = sigmf.fromfile(tmp_path / "x.sigmf-meta", autoscale=False)
    recording.validate()
    for note, window in zip(recording.get_annotations(), windows, strict=True):
        samples = recording.read_samples(note["core:sample_start"], note["core:sample_count"])
        np.testing.assert_equal(samples.T, window)
    export_samples(capture.path, tmp_path / "x.npy", frames=[1])
    np.testing.assert_equal(np.load(tmp_path / "x.npy"), windows[1:] * np.float32(capture.header.scale))


def test_a_sigmf_export_imports_without_loss(capture, tmp_path):
    export_sigmf(capture.path, tmp_path / "x.sigmf")
    for source, content_hash in (
        (tmp_path / "x.sigmf", capture.content_hash),
        (DATA / "capture-v2.sigmf-meta", HASH),
    ):
        import_recording(source, tmp_path / "back.h5", force=True)
        assert describe_file(tmp_path / "back.h5")["content_hash"] == content_hash

import h5py
import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import CaptureHeader, Frame
from idmalab.datasets.captures.writer import CaptureWriter, write_capture
from idmalab.datasets.exporting.copies import export_capture
from idmalab.datasets.storage import chunks, tables
from idmalab.datasets.summary import describe_file, verify_file
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, SettingsError

HEADER = CaptureHeader(AirFormat(1, 16), 2000, "int16", "virtual", provenance={"serial": "A1"})
RAW = np.random.default_rng(0).integers(-100, 100, (40, 2000, 2), np.int16)


@pytest.fixture
def interrupted(tmp_path):
    with CaptureWriter(tmp_path / "c.h5", HEADER, capacity=2000) as writer:
        for index in range(10):
            writer.append(Frame(RAW[index], trigger=index))
    return tmp_path / "c.h5"


def test_a_copy_is_trimmed_and_can_be_compressed(interrupted, tmp_path, command, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_BYTES", 25_000)
    command("export", interrupted, "-o", tmp_path / "plain.h5")
    command("export", interrupted, tmp_path / "small.h5", "--compress")
    original = describe_file(interrupted)
    for name in ("plain.h5", "small.h5"):
        found = describe_file(tmp_path / name)
        assert found == original | {"path": found["path"], "planned_frames": 10}
        assert verify_file(tmp_path / name).damaged == []
        with h5py.File(tmp_path / name) as file:
            np.testing.assert_equal(file["frames/samples"][()], RAW[:10])
    with h5py.File(tmp_path / "small.h5") as file:
        assert file["frames/samples"].id.get_storage_size() < 0.7 * RAW[:10].nbytes
    assert (tmp_path / "plain.h5").stat().st_size < interrupted.stat().st_size / 100


def test_a_copy_keeps_damage_and_what_the_user_added(interrupted, tmp_path, caplog):
    with h5py.File(interrupted, "r+") as file:
        file["frames/samples"][7, 0, 0] += 1
        file.attrs["room"] = "B12"
        file["frames/samples"].attrs["unit"] = [1, 2]
        file["frames/temperature"] = np.arange(10)
        file["notes/elsewhere"] = h5py.ExternalLink("absent.h5", "/")
    copy = export_capture(interrupted, tmp_path / "x.h5", frames="1:2:9", compress=True)
    assert verify_file(copy).damaged == [3]
    assert "1 damaged frames" in caplog.text and "/frames/temperature" in caplog.text
    selection = {"capture": "c.h5", "frames": "1:2:9"}
    assert describe_file(copy)["provenance"] == {"serial": "A1", "selection": selection}
    with h5py.File(copy) as file:
        assert (file.attrs["room"], file["frames/samples"].attrs["unit"].tolist()) == ("B12", [1, 2])
        assert len(file["frames/temperature"]) == 10
        assert file.get("notes/elsewhere", getlink=True).filename == "absent.h5"


@pytest.mark.parametrize("compress", [False, True])
def test_a_capture_without_frames_is_copied(tmp_path, compress):
    CaptureWriter(tmp_path / "c.h5", HEADER, capacity=5).close()
    assert (
        describe_file(export_capture(tmp_path / "c.h5", tmp_path / "x.h5", compress=compress))["frames"] == 0
    )


@pytest.mark.parametrize("room", [0, 3000, 40_000])
@pytest.mark.parametrize("compress", [False, True])
def test_a_full_disk_leaves_nothing(interrupted, tmp_path, room, compress):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(DataError, match="Cannot write"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            export_capture(interrupted, tmp_path / "x.h5", compress=compress)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [interrupted]


@pytest.mark.parametrize(
    ("line", "error", "cause"),
    [
        ("c.h5 --force", DataError, "also an input"),
        ("x.npy --compress", SettingsError, "Leave out --compress"),
        ("x.h5 -o y.h5", SettingsError, "Name one output"),
        ("", SettingsError, "Name one output"),
    ],
)
def test_mistakes(interrupted, command, monkeypatch, line, error, cause):
    monkeypatch.chdir(interrupted.parent)
    with pytest.raises(error, match=cause):
        command("export", "c.h5", *line.split())


def rechunked(tmp_path, shape):
    write_capture(tmp_path / "c.h5", HEADER, [Frame(raw) for raw in RAW], len(RAW))
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        del file["frames/samples"]
        file.create_dataset("frames/samples", data=RAW, chunks=shape, compression="gzip")
    return tmp_path / "c.h5"


@pytest.mark.parametrize("shape", [(40, 2000, 2), (7, 300, 1), (40, 50, 2), (1, 2000, 2)])
def test_each_chunk_is_unpacked_once(tmp_path, monkeypatch, shape):
    path, touched, read = rechunked(tmp_path, shape), [], h5py.Dataset.__getitem__

    def counting(dataset, rows):
        if dataset.chunks:
            touched.extend({row // shape[0] for row in range(len(RAW))[rows]})
        return read(dataset, rows)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    with open_capture(path) as capture:
        frames = [frame for start in range(0, 40, 3) for frame in capture.read(start, start + 3)]
        assert sorted(touched) == list(range(-(-40 // shape[0])))
        np.testing.assert_equal([frame.raw for frame in frames], RAW)
        frames[-1].raw[:] = 0
        np.testing.assert_equal([capture[39].raw, capture[2].raw], RAW[[39, 2]])


def test_chunks_too_tall_to_keep_are_read_in_parts_with_a_remedy(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(chunks, "_MOST_BYTES", 9 * RAW[0].nbytes)
    with open_capture(rechunked(tmp_path, (40, 50, 2))) as capture:
        np.testing.assert_equal([capture[index].raw for index in range(40)], RAW)
    assert caplog.text.count("idmalab export") == 1

import hashlib
import json
import math
import struct
import zlib
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import CaptureHeader, Frame, FrameFlag
from idmalab.datasets.captures.writer import CaptureWriter
from idmalab.datasets.storage import tables
from idmalab.datasets.summary import Verification, describe_file, verify_file
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel_state import ChannelState
from idmalab.waveform.errors import DataError, SettingsError

INT64 = st.integers(-(2**63) + 1, 2**63 - 1)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text() | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)


@st.composite
def captures(draw):
    users, rng = draw(st.integers(1, 6)), np.random.default_rng(draw(st.integers(0, 99)))
    modulation, antennas = (
        draw(st.sampled_from(["bpsk", "qpsk", "16qam"])),
        draw(st.sampled_from([1, 1, 2, 8])),
    )
    air_format = AirFormat(
        users, draw(st.integers(1, 9)) * 4, 16, draw(st.integers(0, 2**63 - 1)), modulation
    )
    each = (antennas,) if antennas > 1 else ()
    header = CaptureHeader(
        air_format,
        window_length=draw(st.integers(1, 50)),
        sample_type=draw(st.sampled_from(["int16", "complex64"])),
        source=draw(st.sampled_from(["hardware", "virtual", "simulation", "import"])),
        scale=draw(st.floats(1e-9, 1e9)),
        sample_rate=draw(st.floats(1, 1e9)),
        centre_frequency=draw(st.floats(0, 1e10)),
        has_truth=draw(st.booleans()),
        provenance=draw(st.dictionaries(st.text(), JSON, max_size=3)),
        antennas=antennas,
    )
    frames = []
    for _ in range(draw(st.integers(0, 4))):
        raw = np.frombuffer(
            rng.bytes(8 * header.window_length * antennas), header.sample_type
        )  # NaNs included
        truth = ChannelState(
            start=draw(INT64),
            cfo=rng.random(users),
            response=rng.random((*each, users, 64)) * (1 + 2j),
            phase=rng.random((users, air_format.blocks)),
            clock_drift=rng.random(users),
            noise_variance=rng.random(each),
            dc_offset=1j * rng.random(each),
        )
        frames.append(
            Frame(
                raw.reshape(*each, -1)
                if header.sample_type == "complex64"
                else raw.reshape(*each, -1, 4)[..., :2],
                ticks=draw(INT64),
                utc_ns=draw(INT64),
                trigger=draw(INT64),
                source_index=draw(st.none() | INT64),
                ebn0_db=draw(st.floats()),
                measured_ebn0_db=draw(st.sampled_from([None, rng.random(users)])),
                flags=draw(st.sampled_from(FrameFlag)) & ~FrameFlag.DAMAGED,
                bits=draw(st.sampled_from([None, rng.integers(2, size=(users, air_format.info_bits))])),
                truth=truth if header.has_truth and draw(st.booleans()) else None,
            )
        )
    return header, frames


def fields(frame):
    return vars(frame) | {"raw": frame.raw.tobytes(), "truth": frame.truth and vars(frame.truth)}


def write(path, header, frames, capacity=None, force=False):
    with CaptureWriter(path, header, capacity=capacity or len(frames), force=force) as writer:
        for frame in frames:
            writer.append(frame)
    return path


def load(path):
    with open_capture(path) as capture:
        return capture.header, list(capture), capture.content_hash


def overwrite(path, name, index, value):
    with h5py.File(path, "r+") as file:
        file[name][index] = value


@given(captures(), st.sampled_from([None, 4, 1000]))
def test_round_trip(tmp_path_factory, made, capacity):
    header, frames = made
    path = write(tmp_path_factory.mktemp("trip") / "c.h5", header, frames, capacity=capacity)
    with open_capture(path) as capture:
        assert capture.header == header
        np.testing.assert_equal([fields(frame) for frame in capture], [fields(frame) for frame in frames])
        assert capture.damaged_frames() == []
        assert capture.format_version == 1 + ((header.antennas, header.air_format.modulation) != (1, "bpsk"))
    assert json.dumps(describe_file(path), allow_nan=False)
    assert [file.name for file in path.parent.iterdir()] == ["c.h5"]


@pytest.mark.parametrize("length", [3000, 5000, 70_000, 4_000_000])
def test_a_long_provenance_is_kept(capture_path, tmp_path, length):
    header, frames, content_hash = load(capture_path)
    provenance = {"notes": np.random.default_rng(0).bytes(length // 2).hex()}
    found, _, same_hash = load(write(tmp_path / "x.h5", replace(header, provenance=provenance), frames))
    assert (found.provenance, same_hash) == (provenance, content_hash)


def test_a_provenance_beyond_the_limit_is_refused_before_any_frame(capture_path, tmp_path):
    header = replace(load(capture_path)[0], provenance={"notes": "x" * 5_000_000})
    with pytest.raises(DataError, match="provenance takes"):
        CaptureWriter(tmp_path / "x.h5", header, capacity=1)


def test_reading_and_writing_in_many_blocks(capture_path, tmp_path, monkeypatch):
    header, frames, content_hash = load(capture_path)
    monkeypatch.setattr(tables, "_BLOCK_BYTES", 64)
    _, again, same_hash = load(write(tmp_path / "copy.h5", header, frames))
    np.testing.assert_equal([fields(frame) for frame in again], [fields(frame) for frame in frames])
    assert same_hash == content_hash


def test_checksums_and_hash_follow_the_documented_recipe(capture_path):
    order = (
        "samples ticks utc_ns trigger source_index ebn0_db measured_ebn0_db flags has_bits bits truth/known "
        "truth/start truth/cfo truth/response truth/phase truth/clock_drift truth/noise_variance "
        "truth/dc_offset"
    )
    with h5py.File(capture_path) as file:
        names = ("users", "info_bits", "spread", "format_seed", "window_length", "scale")
        digests = hashlib.sha256(struct.pack("<5qd", *(file.attrs[name] for name in names))).digest()
        frames = file["frames"]
        for index in range(frames["count"][()]):
            row = b"".join(frames[name][index].tobytes() for name in order.split())
            digests += (digest := hashlib.sha256(row).digest())
            assert frames["sha256"][index].tobytes() == digest
            assert frames["crc32"][index] == zlib.crc32(row + digest)
    assert load(capture_path)[2] == hashlib.sha256(digests).hexdigest()


def test_the_hash_follows_content_and_nothing_else(capture_path, tmp_path):
    header, frames, content_hash = load(capture_path)

    def hash_of(header, frames, **options):
        return load(write(tmp_path / "x.h5", header, frames, force=True, **options))[2]

    assert hash_of(replace(header, provenance={}), frames, capacity=50) == content_hash
    nudged = frames[2].raw.copy()
    nudged[7] = np.nextafter(nudged[7].real, np.float32(9)) + 1j * nudged[7].imag
    others = [
        hash_of(header, [*frames[:2], replace(frames[2], raw=nudged), *frames[3:]]),
        hash_of(header, [replace(frames[0], bits=1 - frames[0].bits), *frames[1:]]),
        hash_of(header, frames[::-1]),
        hash_of(header, frames[:-1]),
        hash_of(replace(header, air_format=AirFormat(2, 48, seed=1)), frames),
    ]
    assert len({content_hash, *others}) == 6


@pytest.mark.parametrize("name", ["samples", "bits", "flags", "ebn0_db", "truth/cfo", "sha256", "crc32"])
def test_a_damaged_frame_is_flagged_and_named(capture_path, name):
    overwrite(capture_path, f"frames/{name}", 4, 1)
    frames = load(capture_path)[1]
    assert [frame.flags for frame in frames] == [0, 0, 0, 0, FrameFlag.DAMAGED, 0]
    assert frames[4].bits is None and frames[4].truth is None and math.isnan(frames[4].ebn0_db)
    assert verify_file(capture_path) == Verification(6, [4])


def test_rows_never_written_do_not_pass_for_frames(capture_path, tmp_path):
    header, frames, _ = load(capture_path)
    path = write(tmp_path / "x.h5", header, frames[:2], capacity=4)
    overwrite(path, "frames/count", (), 4)
    assert verify_file(path).damaged == [2, 3]


def test_no_flipped_byte_gives_a_wrong_frame_or_a_crash(capture_path):
    header, frames, _ = load(capture_path)
    data, rng = capture_path.read_bytes(), np.random.default_rng(0)
    noticed = 0
    for position in [*rng.integers(0, 8000, 100), *rng.integers(0, len(data), 40)]:
        changed = bytearray(data)
        changed[position] ^= 1 << rng.integers(8)
        capture_path.write_bytes(changed)
        try:
            found_header, found, _ = load(capture_path)
        except DataError:
            noticed += 1
            continue
        assert repr(found_header) == repr(header)
        for frame, original in zip(found, frames, strict=True):
            if frame.flags:
                noticed += 1
            else:
                np.testing.assert_equal(fields(frame), fields(original))
    assert noticed > 70


def test_a_repacked_capture_reads_the_same(capture_path, tmp_path):
    with h5py.File(capture_path) as source, h5py.File(tmp_path / "packed.h5", "w") as packed:
        packed.attrs.update({k: v.decode() if isinstance(v, bytes) else v for k, v in source.attrs.items()})

        def copy(name, node):
            if isinstance(node, h5py.Dataset):
                packed.create_dataset(name, data=node[()], compression="gzip" if node.shape else None)

        source.visititems(copy)
    assert load(tmp_path / "packed.h5")[2] == load(capture_path)[2]
    assert verify_file(tmp_path / "packed.h5") == Verification(6, [])
    with pytest.raises(DataError, match="repacked"):
        CaptureWriter.resume(tmp_path / "packed.h5")


def test_unusable_files_are_named(capture_path, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("hello" * 500)
    (tmp_path / "cut").write_bytes(capture_path.read_bytes()[:-1])
    (tmp_path / "stub").write_bytes(capture_path.read_bytes()[:20])
    with h5py.File(tmp_path / "foreign", "w") as file:
        file.attrs["format"] = [1, 2]
    causes = {
        "missing": "does not exist",
        ".": "is a folder",
        "empty": "is empty",
        "text": "not an HDF5 file",
        "cut": "is truncated",
        "stub": "is truncated|is damaged",
        "foreign": "not an idmalab capture",
    }
    for name, cause in causes.items():
        with pytest.raises(DataError, match=cause):
            open_capture(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format_version", 3, "format version 3.*newer"),
        ("format_version", "one", "wrong type"),
        ("users", 99, "1 to 6 users"),
        ("info_bits", 2**60, "limit"),
        ("window_length", 2**50, "16,777,216"),
        ("scale", math.nan, "positive"),
        ("format_seed", 1, "changed after"),
        ("sample_type", "int16", "samples is complex64"),
        ("provenance", "[" * 100_000, "damaged"),
        ("provenance", np.zeros(9), "wrong type"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_absurd_attributes_are_refused(capture_path, name, value, cause):
    with h5py.File(capture_path, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(DataError, match=cause):
        open_capture(capture_path)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda f, name: f.create_dataset(name, (10**12, 1312), "c8", chunks=(1, 1312)), "holds less"),
        (lambda f, name: f.create_dataset(name, data=np.zeros((5, 1312), "c8")), r"\(5, 1312\)"),
        (lambda f, name: f.create_dataset(name, (6, 1312), "c8", external=[("x", 0, 10**6)]), "in the file"),
        (lambda f, name: f.__setitem__(name, h5py.ExternalLink("other.h5", "/x")), "missing"),
        (lambda f, name: f.create_group(name), "missing"),
    ],
)
def test_absurd_datasets_are_refused(capture_path, make, cause):
    with h5py.File(capture_path, "r+") as file:
        del file["frames/samples"]
        make(file, "frames/samples")
    with pytest.raises(DataError, match=cause):
        open_capture(capture_path)


@pytest.mark.parametrize("count", [-1, 7, 2**62])
def test_an_absurd_count_is_refused(capture_path, count):
    overwrite(capture_path, "frames/count", (), count)
    with pytest.raises(DataError, match="claims"):
        open_capture(capture_path)


def test_frames_that_do_not_fit_are_refused(capture_path, tmp_path):
    header, (frame, *_), _ = load(capture_path)
    with CaptureWriter(tmp_path / "x.h5", header, capacity=1) as writer:
        for wrong in (
            replace(frame, raw=frame.raw[:1]),
            replace(frame, raw=frame.raw.astype(np.complex128)),
            replace(frame, bits=frame.bits * 2),
            replace(frame, measured_ebn0_db=np.zeros(1)),
        ):
            with pytest.raises(SettingsError):
                writer.append(wrong)
        writer.append(frame)
        with pytest.raises(DataError, match="already holds"):
            writer.append(frame)
    with pytest.raises(DataError, match="10,000,000"):
        CaptureWriter(tmp_path / "y.h5", header, capacity=10**12)

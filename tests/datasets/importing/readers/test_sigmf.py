import hashlib
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import CaptureHeader, Frame, FrameFlag
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.captures.writer import write_capture
from idmalab.datasets.exporting.samples import export_samples, export_sigmf
from idmalab.datasets.exporting.sigmf_fields import format_time, parse_time
from idmalab.datasets.importing.importer import import_recording
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, SettingsError

NOON = 1_704_110_400 * 10**9  # 2024-01-01T12:00:00Z


@pytest.fixture
def recording(tmp_path):
    def write(data, captures=({"sample_start": 0},), **fields):
        def core(section):
            return {f"core:{name}": value for name, value in section.items()}

        info = {
            "datatype": "cf32_le",
            "version": "1.2.0",
            "sha512": hashlib.sha512(data).hexdigest(),
            **fields,
        }
        (tmp_path / fields.get("dataset", "a.sigmf-data")).write_bytes(data)
        metadata = {"global": core(info), "captures": [core(each) for each in captures], "annotations": []}
        (tmp_path / "a.sigmf-meta").write_text(json.dumps(metadata))
        return tmp_path / "a.sigmf-meta"

    return write


@pytest.mark.parametrize(
    "datatype",
    [
        "ci8",
        "cu8",
        *(
            f"c{kind}_{order}"
            for kind in ("f32", "f64", "i16", "u16", "i32", "u32")
            for order in ("le", "be")
        ),
    ],
)
def test_every_complex_datatype_reads_as_the_library_reads_it(read, recording, stream, datatype):
    bits = int(datatype[2:].split("_")[0])
    values = stream[0].view(np.float32).astype(float)
    if datatype[1] != "f":
        values = np.rint((values + (datatype[1] == "u")) * 2.0 ** (bits - 1))
    data = values.astype(f"{'>' if datatype.endswith('be') else '<'}{datatype[1]}{bits // 8}").tobytes()
    path = recording(data, datatype=datatype)
    result = read(path)
    assert np.abs(result.samples * result.source.scale - sigmf.fromfile(path).read_samples()).max() < 1e-6
    assert not result.warnings


@pytest.mark.parametrize("ending", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives(imported, recording, stream, tmp_path, ending):
    path = tmp_path / f"packed{ending}"
    sigmf.fromfile(recording(stream[0].tobytes())).tofile(path)
    assert imported(path).starts == pytest.approx(stream[1], abs=1)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(DataError, match="damaged"):
        imported(path)


def test_either_file_of_a_pair_in_any_case(imported, recording, stream, tmp_path):
    recording(stream[0].tobytes()).rename(tmp_path / "a.SIGMF-META")
    assert (
        imported(tmp_path / "a.SIGMF-META").triggers
        == imported(tmp_path / "a.sigmf-data").triggers
        == [0, 1, 2]
    )


def test_segments_header_bytes_channels_and_times(imported, recording, stream):
    samples, starts = stream
    both = np.stack([samples * 0, samples], axis=1)
    split = starts[1] - 100
    captures = [
        {
            "sample_start": 50,
            "header_bytes": 7,
            "datetime": "2024-01-01T12:00:00Z",
            "global_index": 1000,
            "frequency": 2.4e9,
        },
        {
            "sample_start": 50 + split,
            "header_bytes": 13,
            "datetime": "2024-01-01T12:00:01.000000001Z",
            "global_index": 10**6,
        },
    ]
    data = b"h" * 7 + both[:split].tobytes() + b"h" * 13 + both[split:].tobytes() + b"end"
    path = recording(
        data,
        captures,
        num_channels=2,
        dataset="a.bin",
        trailing_bytes=3,
        offset=50,
        sample_rate=4e6,
        hw="N210",
    )
    result = imported(path, channel=1)
    assert (result.triggers, result.warnings) == ([0, 1, 2], "")
    assert result.starts == pytest.approx(starts, abs=1)
    origins = [(0, 1000, NOON), *[(split, 10**6, NOON + 10**9 + 1)] * 2]
    for frame, (first, ticks, utc_ns) in zip(result.frames, origins, strict=True):
        since = frame.source_index - first
        assert (frame.ticks, frame.utc_ns, frame.flags) == (ticks + since, utc_ns + 250 * since, 0)
    assert (result.header.sample_rate, result.header.centre_frequency) == (4e6, 2.4e9)
    assert result.header.provenance["sigmf"]["global"]["core:hw"] == "N210"
    with pytest.raises(SettingsError, match="channels 0 to 1"):
        imported(path, channel=2)
    with pytest.raises(DataError, match="--channel"):
        imported(path)


def test_samples_lost_within_a_frame_flag_it(imported, recording, stream):
    split = stream[1][1] + 7000
    captures = [{"sample_start": 0}, {"sample_start": split, "global_index": split + 80}]
    result = imported(recording(stream[0].tobytes(), captures))
    assert [frame.flags for frame in result.frames] == [0, FrameFlag.SEQUENCE_GAP, 0]


def test_a_failed_checksum_is_refused_unless_skipped(imported, recording, stream, tmp_path):
    path = recording(stream[0].tobytes())
    (tmp_path / "a.sigmf-data").write_bytes(stream[0].tobytes()[:-20_001])
    with pytest.raises(DataError, match=r"checksum.*--skip-checks"):
        imported(path)
    result = imported(path, skip_checks=True)
    assert result.triggers == [0, 1]
    assert "mid-sample" in result.warnings


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": "ci16_le"}, "look like cf32"),
        ({"datatype": "cf32_middle"}, "unknown core:datatype"),
        ({"datatype": 5}, "not valid SigMF"),
        ({"sample_rate": -1}, "core:sample_rate"),
        ({"sample_rate": float("nan")}, "not SigMF"),
        ({"num_channels": 10**12}, "limit"),
        ({"trailing_bytes": 10**15}, "No frame"),
        ({"captures": [{"sample_start": 0, "header_bytes": 2**62}]}, "No frame"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 0}]}, "ordering"),
    ],
)
def test_metadata_is_input_too(imported, recording, stream, fields, message):
    with pytest.raises(DataError, match=message):
        imported(recording(stream[0].tobytes(), **fields))


def test_the_samples_must_lie_beside_the_metadata_and_are_never_overwritten(
    imported, recording, stream, tmp_path, small
):
    path = recording(stream[0].tobytes())
    with pytest.raises(DataError, match="also an input"):
        import_recording(path, tmp_path / "a.sigmf-data", small, force=True)
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(DataError, match="missing"):
        imported(path)
    path.write_text(json.dumps({"global": {"core:datatype": "cu8", "core:dataset": "sub/a.bin"}}))
    with pytest.raises(DataError, match="core:dataset"):
        imported(path)


def test_the_sigmf_logo_is_refused_as_real_valued(imported, outside_data):
    with pytest.raises(DataError, match=r"real-valued \(ri16_le\)"):
        imported(outside_data / "sigmf/sigmf_logo.sigmf-meta")


@given(st.integers(0, 2**63 - 1))
def test_times_keep_their_nanoseconds(utc_ns):
    assert parse_time(format_time(utc_ns)) == utc_ns


@pytest.fixture(params=["simulated", "recorded"])
def capture(request, tmp_path, small):
    path = tmp_path / "original.h5"
    if request.param == "simulated":
        simulate_capture(path, small, [8, 12], 2)
        return path
    rng = np.random.default_rng(0)
    header = CaptureHeader(
        small, 9000, "int16", "hardware", 1 / 32767, 4e6, 2.462e9, provenance={"serial": "Ü1"}
    )
    plain = Frame(rng.integers(-32768, 32768, (9000, 2), np.int16))
    bits, levels = rng.integers(0, 2, (3, 480), np.uint8), np.array([1 / 3, np.nan, -np.inf])
    flags = FrameFlag.OVERFLOW | FrameFlag.CLIPPED
    full = replace(
        plain,
        ticks=2**60 + 1,
        utc_ns=NOON + 1,
        trigger=7,
        ebn0_db=0.1,
        measured_ebn0_db=levels,
        flags=flags,
        bits=bits,
    )
    write_capture(path, header, [plain, full, replace(plain, source_index=0)], 3)
    return path


@pytest.mark.parametrize("name", ["out.sigmf-meta", "out.v2.sigmf"])
def test_an_export_is_valid_and_imports_without_loss(imported, capture, tmp_path, name):
    export_sigmf(capture, tmp_path / name)
    with warnings.catch_warnings(action="error"):
        other = sigmf.fromfile(tmp_path / name, autoscale=False)
        other.validate()
    result = imported(tmp_path / name, air_format=None)
    with open_capture(capture) as original:
        assert result.content_hash == original.content_hash
        assert repr(result.header) == repr(original.header)
        for frame, annotation in zip(original, other.get_annotations(), strict=True):
            samples = other.read_samples(annotation["core:sample_start"], annotation["core:sample_count"])
            assert np.array_equal(samples, frame.samples(1))
    with pytest.raises(SettingsError, match="--info-bits 480"):
        imported(tmp_path / name, AirFormat(2))


def test_an_export_overwrites_nothing_unasked(capture, tmp_path):
    (tmp_path / "out.sigmf-data").write_text("mine")
    with pytest.raises(DataError, match="--force"):
        export_sigmf(capture, tmp_path / "out.sigmf-meta")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["original.h5", "out.sigmf-data"]
    export_sigmf(capture, tmp_path / "out.sigmf-meta", force=True)
    with pytest.raises(SettingsError, match="sigmf-meta"):
        export_sigmf(capture, tmp_path / "out.bin")


def test_an_empty_capture_makes_the_round_trip(imported, tmp_path, small):
    write_capture(tmp_path / "empty.h5", CaptureHeader(small, 9000, "int16", "virtual"), [], 0)
    export_sigmf(tmp_path / "empty.h5", tmp_path / "out.sigmf-meta")
    assert imported(tmp_path / "out.sigmf-meta").frames == []


def test_damaged_idmalab_fields_are_named(imported, capture, tmp_path):
    export_sigmf(capture, path := tmp_path / "out.sigmf-meta")
    path.write_text(path.read_text().replace('"flags"', '"flag"'))
    with pytest.raises(DataError, match="idmalab fields"):
        imported(path)


def test_samples_export_as_one_row_a_frame(capture, tmp_path):
    export_samples(capture, tmp_path / "out.npy")
    with open_capture(capture) as original:
        assert np.array_equal(
            np.load(tmp_path / "out.npy"), [frame.samples(original.header.scale) for frame in original]
        )

import bz2
import gzip
import lzma
import struct
import sys

import numpy as np
import pytest

from idmalab.waveform.errors import DataError, SettingsError

EPOCH = 1_700_000_000


@pytest.mark.parametrize(("ending", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files_are_read_as_what_they_hold(read, write, layouts, pairs, signal, ending, library):
    assert np.array_equal(read(write(f"a.sc16.{ending}", library.compress(pairs.tobytes()))).samples, signal)
    assert np.array_equal(
        read(write("a.bin", library.compress(layouts.wav(pairs.tobytes())))).samples, signal
    )


def test_samples_that_begin_like_gzip_are_samples(read, write, pairs):
    assert len(read(write("a.sc16", b"\x1f\x8b\x08\0", pairs.tobytes())).samples) == 3001


@pytest.mark.parametrize(
    ("name", "rate", "centre", "utc_ns"),
    [
        ("gqrx_20231114_221320_2462000000_4000000_fc.raw", 4e6, 2.462e9, EPOCH * 10**9),
        ("gqrx_20231114_221320_2462000000_4000000_fc.raw.gz", 4e6, 2.462e9, EPOCH * 10**9),
        ("HDSDR_20231114_221320Z_7100kHz_RF.cf32", np.nan, 7.1e6, EPOCH * 10**9),
        ("SDRSharp_20231114_221320_7100000Hz_IQ.cf32", np.nan, 7.1e6, None),
        ("run_20MHz_4000000.cf32", np.nan, np.nan, None),
    ],
)
def test_what_a_name_states(read, write, signal, name, rate, centre, utc_ns):
    result = read(write(name, gzip.compress(signal.tobytes()) if name.endswith("gz") else signal.tobytes()))
    assert np.array_equal(result.samples, signal)
    assert [result.sample_rate, result.centre_frequency] == pytest.approx([rate, centre], nan_ok=True)
    assert result.utc_ns == utc_ns


@pytest.mark.parametrize(("bits", "dtype", "time"), [(16, "<i2", EPOCH), (24, "<i4", EPOCH * 1000)])
def test_sdriq(read, write, layouts, pairs, signal, bits, dtype, time):
    header, data = layouts.sdriq(bits, time), pairs.astype(dtype).tobytes()
    result = read(write("any.name", header, data))
    assert np.array_equal(result.samples, signal)
    assert (result.sample_rate, result.centre_frequency, result.utc_ns) == (4e6, 5.8e9, EPOCH * 10**9)
    path = write("a.sdriq", header[:-1], b"?", data)
    with pytest.raises(DataError, match="--skip-checks"):
        read(path)
    assert np.array_equal(read(path, skip_checks=True).samples, signal)


@pytest.mark.parametrize("lost", [0, 1, 16])
@pytest.mark.parametrize("has_trailer", [False, True])
def test_vita49_with_context_and_lost_packets(read, write, layouts, pairs, signal, lost, has_trailer):
    packets = layouts.vita49(pairs, has_trailer=has_trailer)
    del packets[5 : 5 + lost]
    fields = struct.pack(">I3q", 1 << 29 | 1 << 27 | 1 << 21, 1 << 20, 2_400_000_000 << 20, 4_000_000 << 20)
    result = read(write("a.bin", struct.pack(">II", 0x4000_0009, 1), fields, *packets))
    assert np.array_equal(result.samples, np.delete(signal, np.s_[500 : 500 + 100 * lost]))
    assert (result.sample_rate, result.centre_frequency, result.utc_ns) == (4e6, 2.4e9, EPOCH * 10**9)
    assert (result.gaps, result.warnings) == ([500] * bool(lost), "")


def test_vita49_streams_are_chosen_as_advised(read, write, layouts, pairs, signal):
    path = write("a.vrt", *map(bytes.__add__, layouts.vita49(pairs), layouts.vita49(-pairs, stream=2)))
    with pytest.raises(SettingsError, match=r"--channel with 0 to 1.*--antennas 2"):
        read(path)
    assert np.array_equal(read(path, channel=1).samples, -signal)
    assert np.array_equal(read(path, antennas=2).samples, [signal, -signal])


@pytest.mark.parametrize("is_continuous", [False, True])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_digital_rf(read, pairs, signal, tmp_path, monkeypatch, dtype, is_continuous):
    digital_rf, first = pytest.importorskip("digital_rf"), EPOCH * 10**6 + 300
    folder = tmp_path / "top" / "ch0"
    (folder / "metadata").mkdir(parents=True)
    options = {"is_continuous": is_continuous, "marching_periods": False}
    with digital_rf.DigitalRFWriter(str(folder), dtype, 3600, 2, first, 10**6, 1, **options) as writer:
        writer.rf_write(pairs[:1000].astype(dtype))
        writer.rf_write(pairs[1000:].astype(dtype), 1200)
    metadata = digital_rf.DigitalMetadataWriter(str(folder / "metadata"), 3600, 1, 10**6, 1, "metadata")
    metadata.write(first, [{"center_frequencies": np.array([2.4e9])}])
    for path in (folder.parent, folder, folder / "drf_properties.h5"):
        result = read(path)
        assert np.array_equal(result.samples, signal)
        assert (result.sample_rate, result.centre_frequency, result.gaps) == (1e6, 2.4e9, [1000])
        assert [each.utc_ns for each in result.segments] == [first * 1000, (first + 1200) * 1000]

    monkeypatch.setitem(sys.modules, "digital_rf", None)
    with pytest.raises(DataError, match="pip install digital_rf"):
        read(folder)
    alone = read(min(folder.glob("*/rf@*.h5")))
    assert np.array_equal(alone.samples, signal[:1500])
    assert (alone.gaps, alone.utc_ns) == ([1000], first * 1000)
    assert f"import {folder}" in alone.warnings

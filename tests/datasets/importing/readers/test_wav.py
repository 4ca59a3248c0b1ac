import struct

import numpy as np
import pytest

from idmalab.datasets.importing.readers import wav_files

START = 1_700_000_000 * 10**9


def auxi(layouts, centre, hour=22):
    time = struct.pack("<8H", 2023, 11, 2, 14, hour, 13, 20, 250)
    return layouts.chunk(b"auxi", (time * 2 + struct.pack("<I", centre % 2**32)).ljust(164, b"\0"))


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize(
    ("kind", "endian"), [("WAV", "FILE"), ("WAV", "BIG"), ("WAVEX", "FILE"), ("RF64", "FILE")]
)
def test_what_libsndfile_writes_reads_as_it_reads_it(read, pairs, tmp_path, kind, endian, subtype):
    soundfile, path = pytest.importorskip("soundfile"), tmp_path / "a.bin"
    with soundfile.SoundFile(path, "w", 48_000, 4, subtype, endian, kind) as file:
        file.write(np.hstack([pairs, pairs[::-1]]) / 2**15)
        file.comment = "written after the samples"
    result = read(path)
    assert np.array_equal(result.samples * result.source.scale, soundfile.read(path)[0].view(complex).T)
    assert (result.sample_rate, result.warnings) == (48_000, "")


@pytest.mark.parametrize("size", [4, 4000, 11_996, 0, 2**32 - 1])
@pytest.mark.parametrize("has_notes", [False, True])
def test_samples_beyond_the_declared_size_are_read(read, write, layouts, pairs, signal, size, has_notes):
    after = layouts.chunk(b"LIST", b"INFOabc") * has_notes
    result = read(write("a.wav", layouts.wav(pairs.tobytes(), size=size, after=after)))
    assert np.array_equal(result.samples, signal)
    assert ("holds 12,000" in result.warnings) == (0 < size < 12_000)


def test_a_size_that_has_wrapped(read, write, layouts, pairs, signal, monkeypatch):
    monkeypatch.setattr(wav_files, "_WRAP", 4096)
    result = read(
        write("a.wav", layouts.wav(pairs.tobytes(), size=12_000 % 4096, after=layouts.chunk(b"xyz1", b"ab")))
    )
    assert np.array_equal(result.samples, signal)
    assert "wrapped" in result.warnings


def test_a_second_recording_behind_the_first_is_accounted_for(read, write, layouts, pairs, signal):
    result = read(write("a.wav", layouts.wav(pairs.tobytes()) * 2))
    assert np.array_equal(result.samples, signal)
    assert "12,044 bytes" in result.warnings


@pytest.mark.parametrize("gain", [1 / 30, 1 / 300])
@pytest.mark.parametrize("offset", [0, 128])
def test_bytes_are_read_with_the_sign_that_they_have(read, write, layouts, pairs, gain, offset):
    values = np.clip(np.rint(pairs * gain), -128, 127).astype(np.float32)
    path = write("a.wav", layouts.wav((values + offset).astype(int).astype("u1").tobytes(), bits=8))
    result = read(path)
    assert np.array_equal(result.samples, values.view(np.complex64)[:, 0])
    assert ("signed" in result.warnings) == (offset == 0)
    assert read(path, dtype="cu8").source.component == "u1"


@pytest.mark.parametrize(
    ("name", "centre", "hour", "utc_ns"),
    [
        ("a.wav", 2_462_000_000, 22, START + 250_000_000),
        ("SDRSharp_20231114_221320Z_5800000000Hz_IQ.wav", 5_800_000_000, 22, START + 250_000_000),
        ("rec_2023-11-14T22_13_20_000.wav", 2_462_000_000, 23, START),  # SDRangel's record is in local time
    ],
)
def test_auxi_gives_the_centre_and_time(read, write, layouts, pairs, name, centre, hour, utc_ns):
    for place in ("before", "after"):
        result = read(write(name, layouts.wav(pairs.tobytes(), **{place: auxi(layouts, centre, hour)})))
        assert (result.centre_frequency, result.utc_ns, result.warnings) == (centre, utc_ns, "")


def test_auxi_as_xml(read, write, layouts, pairs):
    text = '<?xml version="1.0"?><Definition RadioCenterFreq="162550000" UTCSeconds="1700000000"/>'
    result = read(
        write("a.wav", layouts.wav(pairs.tobytes(), before=layouts.chunk(b"auxi", text.encode("utf-16-le"))))
    )
    assert (result.centre_frequency, result.utc_ns) == (162_550_000, START)

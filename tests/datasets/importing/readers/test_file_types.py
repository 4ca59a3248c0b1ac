"""One signal in every form. The files are written by NumPy, SciPy, h5py and the standard library."""

import wave

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from idmalab.datasets.captures.records import FrameFlag
from idmalab.waveform.errors import DataError, IdmalabError, SettingsError


def pairs(samples, dtype):
    dtype, values = np.dtype(dtype), samples.view(np.float32).reshape(-1, 2).astype(float)
    if dtype.kind == "f":
        return values.astype(dtype)
    full = 2.0 ** (8 * dtype.itemsize - 1)
    return np.rint(values * full + full * (dtype.kind == "u")).astype(dtype)


def assert_same_signal(result, stream, tolerance=1e-7):
    samples, starts = stream
    assert result.triggers == [0, 1, 2]
    assert result.starts == pytest.approx(starts, abs=1)
    for frame in result.frames:
        stored = frame.samples(result.header.scale)
        assert np.abs(stored - samples[frame.source_index :][: len(stored)]).max() <= tolerance


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            array = np.atleast_2d(array).T.copy()
            if np.iscomplexobj(array):
                array = array.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            file.create_dataset(name, data=array, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


MATLAB_WRITERS = {
    "v4": lambda path, **variables: scipy.io.savemat(path, variables, format="4"),
    "v6": lambda path, **variables: scipy.io.savemat(path, {"note": "text", "cfg": {"a": 1}, **variables}),
    "v7": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
}
RAW = [
    ("a.cfile", "<f4"), ("a.CF32", "<f4"), ("a.fc32", "<f4"), ("a.fc64", "<f8"), ("a.Sc16", "<i2"),
    ("a.cs16", "<i2"), ("a.cs8", "i1"), ("a.cu8", "u1"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "dtype"), RAW)
def test_the_extension_tells_the_type(imported, saved, stream, name, dtype):
    result = imported(saved(name, pairs(stream[0], dtype)), rate=4e6)
    assert_same_signal(
        result, stream, {"f": 0}.get(np.dtype(dtype).kind, 2.0 ** (1 - 8 * np.dtype(dtype).itemsize))
    )
    assert result.header.sample_type == ("complex64" if "f" in dtype else "int16")
    assert (result.header.sample_rate, result.header.provenance["source_file"]) == (4e6, name)
    assert not result.warnings


@pytest.mark.parametrize("gain", [1, 0.05])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("cf32", "<f4"),
        ("cf64", "<f8"),
        ("sc16", "<i2"),
        ("cs8", "i1"),
        ("cu8", "u1"),
        ("sc16_be", ">i2"),
        ("cf32_be", ">f4"),
    ],
)
def test_an_ambiguous_name_asks_and_says_what_is_likely(read, saved, stream, name, dtype, gain):
    path = saved("usrp_samples.dat", pairs(stream[0] * np.float32(gain), dtype))
    with pytest.raises(SettingsError, match=rf"--dtype {name}\."):
        read(path)
    result = read(path, dtype=name.upper())
    assert result.samples * result.source.scale == pytest.approx(stream[0] * gain, abs=0.006)
    assert not result.warnings


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.astype(">c16"),
        lambda x: x[:, None],
        lambda x: pairs(x, "f4"),
        lambda x: np.asfortranarray(pairs(x, "f8")),
        lambda x: pairs(x, "f4").T.copy(),
    ],
)
def test_npy_streams(imported, saved, stream, form):
    assert_same_signal(imported(saved("a.npy", form(stream[0]))), stream)


def test_a_real_npy_vector_needs_its_type_declared(imported, saved, stream):
    path = saved("a.npy", pairs(stream[0], "i2").ravel())
    with pytest.raises(DataError, match="real-valued"):
        imported(path)
    with pytest.raises(SettingsError, match="contradicts"):
        imported(path, dtype="cf32")
    assert_same_signal(imported(path, dtype="sc16"), stream, 1e-4)


@pytest.mark.parametrize(("version", "shape"), list(zip(MATLAB_WRITERS, [(1, -1), (-1, 1)] * 2, strict=True)))
def test_matlab_vectors(imported, stream, tmp_path, version, shape):
    MATLAB_WRITERS[version](
        tmp_path / "a.MAT", Fs=4e6, t=np.arange(500.0), rx=stream[0].astype(complex).reshape(shape)
    )
    result = imported(tmp_path / "a.MAT")
    assert_same_signal(result, stream)
    assert result.header.sample_rate == 4e6


def test_one_of_several_matlab_signals_must_be_named(imported, stream, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"tx": stream[0][:900], "rx": stream[0]})
    for wanted in (None, "absent"):
        with pytest.raises(SettingsError, match="--variable with one of: tx, rx"):
            imported(tmp_path / "a.mat", variable=wanted)
    assert_same_signal(imported(tmp_path / "a.mat", variable="rx"), stream)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("u1", 0.01), ("i2", 1e-4), ("i4", 1e-7), ("f4", 0), ("f8", 0)]
)
def test_wav(imported, stream, tmp_path, dtype, tolerance):
    scipy.io.wavfile.write(tmp_path / "a.WAV", 4_000_000, pairs(stream[0], dtype))
    result = imported(tmp_path / "a.WAV")
    assert_same_signal(result, stream, tolerance)
    assert result.header.sample_rate == 4e6


def test_24_bit_wav(imported, stream, tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 48_000, 0, "NONE", ""))
        file.writeframes(pairs(stream[0], "<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes())
    assert_same_signal(imported(tmp_path / "a.wav"), stream, 1e-6)


def test_mono_wav_is_refused(imported, stream, tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48_000, stream[0].real)
    with pytest.raises(DataError, match="real-valued"):
        imported(tmp_path / "a.wav")


@pytest.fixture(scope="module")
def rows(stream, small):
    samples, starts = stream
    return np.stack(
        [
            samples[start - lead :][: small.frame_length + 400]
            for start, lead in zip(starts, (0, 150, 400), strict=True)
        ]
    )


@pytest.mark.parametrize("form", ["rows", "fortran", "columns", "pairs", *MATLAB_WRITERS])
def test_a_matrix_holds_one_window_a_row(imported, saved, rows, tmp_path, form):
    arrays = {"rows": rows, "fortran": np.asfortranarray(rows), "columns": rows.T.copy()}
    arrays["pairs"] = rows.view(np.float32).reshape(3, -1, 2)
    if form in arrays:
        result = imported(saved("a.npy", arrays[form]))
    else:
        MATLAB_WRITERS[form](tmp_path / "a.mat", rx=rows)
        result = imported(tmp_path / "a.mat")
    assert np.array_equal([frame.raw for frame in result.frames], rows)
    assert (result.triggers, result.starts) == ([0, 1, 2], [0, 150, 400])


def test_every_row_is_kept(imported, saved, rows):
    mixed = np.stack([rows[0], rows[1], rows[2], rows[0] * 0])
    mixed[1, 5000] = np.nan
    result = imported(saved("a.npy", mixed))
    assert [frame.flags for frame in result.frames] == [0, FrameFlag.NOT_FINITE, 0, 0]
    assert np.array_equal([frame.raw for frame in result.frames], mixed, equal_nan=True)
    assert "NaN" in result.warnings


@pytest.mark.parametrize("row", [0.0, np.nan])
def test_rows_without_any_frame_are_kept_with_a_warning(imported, saved, rows, row):
    for count in (1, 2):
        result = imported(saved("a.npy", np.full_like(rows[:count], row)))
        assert len(result.frames) == count
        assert result.warnings


def test_a_nan_in_a_stream_flags_its_frame(imported, saved, stream):
    samples = stream[0].copy()
    samples[stream[1][1] + 3000] = np.nan
    result = imported(saved("a.cf32", samples))
    assert [frame.flags for frame in result.frames] == [0, FrameFlag.NOT_FINITE, 0]


@pytest.fixture
def written(saved, stream, tmp_path):
    def write(name):
        if name.endswith(".wav"):
            scipy.io.wavfile.write(tmp_path / name, 48_000, pairs(stream[0], "i2"))
        elif name.endswith(".mat"):
            MATLAB_WRITERS[name[:-4]](tmp_path / name, rx=stream[0])
        else:
            saved(name, stream[0])
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", ["a.cf32", "a.npy", "a.wav", "v6.mat", "v7.mat"])
def test_a_cut_file_gives_its_whole_frames(imported, written, name):
    path = written(name)
    path.write_bytes(path.read_bytes()[:-12_003])
    result = imported(path)
    assert result.triggers == [0, 1]
    assert "mid-frame" in result.warnings
    assert "mid-sample" in result.warnings or "was cut" in result.warnings


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    name=st.sampled_from(["a.npy", "a.wav", "v4.mat", "v6.mat", "v7.mat", "v7.3.mat"]),
    length=st.integers(0, 3000),
    changes=st.dictionaries(st.integers(0, 400), st.integers(0, 255), max_size=6),
)
def test_a_damaged_header_gives_a_clear_error(imported, written, name, length, changes):
    path = written(name)
    data = bytearray(path.read_bytes())
    for place, value in changes.items():
        data[place] = value
    path.write_bytes(data[:length])
    with pytest.raises(IdmalabError):
        imported(path)


def test_a_size_that_is_only_declared_is_refused_at_once(imported, tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("rx", (1, 10**12), [("real", "f8"), ("imag", "f8")], chunks=(1, 4096))
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": True, "shape": (10**6, 10**9)}
        )
    for name, message in (("a.mat", "declares far more"), ("a.npy", "cut")):
        with pytest.raises(DataError, match=message):
            imported(tmp_path / name)


def test_foreign_and_missing_files_are_named(imported, saved, stream, tmp_path):
    capture = imported(saved("a.cf32", stream[0])).path
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    for path, message in [
        (tmp_path / "absent.cf32", "does not exist"),
        (tmp_path, "not an ordinary file"),
        (capture, "needs no import"),
        (tmp_path / "objects.npy", "not samples"),
        (saved("empty.cf32", np.zeros(0)), "empty"),
        (saved("cube.npy", np.zeros((3, 3, 3), complex)), "shape"),
    ]:
        with pytest.raises(DataError, match=message):
            imported(path)

"""On any cut or changed header, a reader gives the right samples, a warning or a clear error."""

import gzip
import io
import json
import os
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from idmalab.waveform.errors import IdmalabError

EXAMPLES = settings(
    max_examples=int(os.environ.get("DAMAGE_EXAMPLES", 10)),
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
NAMES = [
    "a.wav", "a.cfile", "b.cfile.hdr", "a.sdriq", "a.vrt", "a.npy", "a.npz", "a.h5", "v4.mat", "v6.mat",
    "v7.mat", "a.csv", "a.sigmf-meta", "a.sc16.gz",
]  # fmt: skip


@pytest.fixture(scope="module")
def files(layouts, pairs, signal):
    """Each file's bytes, which hold 400 samples."""
    pairs, signal = pairs[:400], signal[:400]

    def written(save):
        save(file := io.BytesIO())
        return file.getvalue()

    def hdf5(file):
        with h5py.File(file, "w") as root:
            root["g/rx"] = signal

    halves = [part.tobytes() for part in np.split(signal, 2)]
    headers = [layouts.gnuradio(1600, (1_700_000_000, count / 4e6), centre=1e9) for count in (0, 200)]
    captures = [{"core:sample_start": first, "core:datetime": "2023-11-14T22:13:20Z"} for first in (0, 200)]
    struct = {"s": {"note": "text", "fs": 4e6, "rx": signal}}
    return {
        "a.wav": layouts.wav(
            pairs.tobytes(), before=layouts.chunk(b"auxi", bytes(40)), after=layouts.chunk(b"LIST", b"INFO")
        ),
        "a.cfile": headers[0] + halves[0] + headers[1] + halves[1],
        "b.cfile.hdr": b"".join(headers),
        "b.cfile": signal.tobytes(),
        "a.sdriq": layouts.sdriq() + pairs.tobytes(),
        "a.vrt": b"".join(layouts.vita49(pairs, length=40)),
        "a.npy": written(lambda file: np.save(file, signal)),
        "a.npz": written(lambda file: np.savez_compressed(file, fs=4e6, rx=signal)),
        "a.h5": written(hdf5),
        "v4.mat": written(lambda file: scipy.io.savemat(file, {"fs": 4e6, "rx": signal}, format="4")),
        "v6.mat": b"MATLAB 5.0".ljust(116) + written(lambda file: scipy.io.savemat(file, struct))[116:],
        "v7.mat": b"MATLAB 5.0".ljust(116)
        + written(lambda file: scipy.io.savemat(file, struct, do_compression=True))[116:],
        "a.csv": ("fs,4e6\nI,Q\n" + "".join(f"{i},{q}\n" for i, q in pairs.tolist())).encode(),
        "a.sigmf-meta": json.dumps({"global": {"core:datatype": "ci16_le"}, "captures": captures}).encode(),
        "a.sigmf-data": pairs.tobytes(),
        "a.sc16.gz": gzip.compress(pairs.tobytes(), mtime=0),
    }


@pytest.fixture
def attempt(read, write, files):
    for name in ("b.cfile", "a.sigmf-data"):
        write(name, files[name])

    def run(name, data):
        path = write(name, data)
        tracemalloc.start()
        try:
            with warnings.catch_warnings(action="ignore"):
                return read(path, frame_length=300)
        except IdmalabError:
            return None
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 50e6

    return run


@pytest.mark.parametrize("name", NAMES)
def test_the_whole_file_is_right(read, write, attempt, files, signal, name):
    assert np.array_equal(read(write(name, files[name]), frame_length=300).samples, signal[:400])


@pytest.mark.parametrize("name", NAMES)
@EXAMPLES
@given(share=st.floats(0, 1))
def test_a_cut_file_gives_its_first_samples(attempt, files, signal, name, share):
    if result := attempt(name, files[name][: int(share * len(files[name]))]):
        count = len(result.samples) - (name == "a.csv")  # whose last number may have lost digits
        assert np.array_equal(result.samples[:count], signal[:count])


HEADER_BYTES = {
    "a.wav": 92,
    "a.cfile": 171,
    "a.sdriq": 32,
    "a.vrt": 20,
    "a.npy": 128,
    "v4.mat": 54,
    "v6.mat": 384,
    "a.csv": 10,
}


@pytest.mark.parametrize("name", NAMES)
@EXAMPLES
@given(share=st.floats(0, 1, exclude_max=True), value=st.integers(0, 255))
def test_a_changed_header_never_passes_silently(attempt, files, signal, name, share, value):
    data = bytearray(files[name])
    data[int(share * HEADER_BYTES.get(name, len(data)))] = value
    result = attempt(name, data)
    # A header that now names another type is as true as any, and HDF5 is its own library's to judge.
    component = "<i2" if name in ("a.wav", "a.sdriq", "a.sigmf-meta") else ">i2" if name == "a.vrt" else "<f4"
    if result and not result.warnings and result.source.component == component and name != "a.h5":
        assert np.array_equal(result.samples, signal[:400])

import os
import platform
import re
import subprocess
import sys
import tempfile

import numba
import numpy as np
import pytest

from idmalab.process.kernels import compiling, fourier, lane_math
from idmalab.process.kernels.lanes import load, store
from idmalab.process.kernels.tiles import zeros


@pytest.mark.parametrize(
    ("function", "exact", "values"),
    [
        (lane_math.tanh, np.tanh, np.linspace(-7, 7, 8001)[:-1]),
        (lane_math.log, np.log, np.geomspace(1e-30, 1e30, 8000)),
        (lane_math.atanh, np.arctanh, np.linspace(-0.9999, 0.9999, 8000)),
    ],
)
def test_elementary_functions(function, exact, values):
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            store(function(load(rows, row)), rows, row)

    rows = values.astype(np.float32).reshape(-1, 8)
    expected = exact(rows.astype(float))
    apply(rows)
    np.testing.assert_allclose(rows, expected, atol=1e-5)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_fft_is_vector_code_that_allocates_nothing():
    fresh = compiling.uncached(fourier.demodulate)
    fresh(zeros(1, 64, 2), zeros(1, 64, 2), 0, 0.1, 0.0, zeros(1, 64, 2))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert len(re.findall(r"(?:add|sub|mul)\w*ps\b", assembly)) > 100
    assert "NRT_MemInfo_alloc" not in assembly


def test_the_cache_goes_to_the_first_place_that_can_be_written(tmp_path, monkeypatch):
    blocked = tmp_path / "a-file"
    blocked.touch()
    find = compiling._cache_folder.__wrapped__
    monkeypatch.setattr(compiling, "_cache_parents", lambda here: [blocked, tmp_path / "free"])
    assert find().parent == tmp_path / "free"
    monkeypatch.setattr(compiling, "_cache_parents", lambda here: [blocked])
    assert find() is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_shared_temporary_folder_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    private = tmp_path / f"idmalab-{os.getuid()}"
    assert private in list(compiling._cache_parents(tmp_path))
    private.chmod(0o777)
    assert private not in list(compiling._cache_parents(tmp_path))


def test_a_cold_start_says_so_and_runs_with_nowhere_to_write():
    code = """
import logging
from idmalab.process.kernels import compiling
compiling._cache_parents = lambda here: []
from idmalab.process import FullCsi
logging.basicConfig(level=logging.INFO)
compiling.warm_up([FullCsi()])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stderr.count("Compiling") == 1
    assert "NUMBA_CACHE_DIR" in done.stderr

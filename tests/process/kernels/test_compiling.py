import os
import subprocess
import sys
import tempfile

import pytest

from idmalab.process.kernels import compiling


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

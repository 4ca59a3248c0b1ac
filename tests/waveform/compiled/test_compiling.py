import importlib
import os
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np
import pytest

from idmalab.waveform.compiled import compiling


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
from idmalab.waveform.compiled import compiling
compiling._cache_parents = lambda here: []
logging.basicConfig(level=logging.INFO)
one, two = compiling.kernel(lambda: 1), compiling.kernel(lambda: 2)
with compiling.loading_kernels():
    assert one() + two() == 3
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stderr.count("Compiling") == 1
    assert "NUMBA_CACHE_DIR" in done.stderr


def test_a_constant_from_another_module_is_part_of_a_cached_kernels_key(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_cache_folder", lambda: tmp_path / "cache")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "frozen_tones.py").write_text("import numpy as np\nPILOTS = np.array([7])")
    (tmp_path / "frozen_kernel.py").write_text(
        "from idmalab.waveform.compiled.compiling import inline, kernel\n"
        "from frozen_tones import PILOTS\n"
        "@kernel\ndef first(): return pilot()\n"
        "@inline\ndef pilot(): return PILOTS[0]\n"
    )
    tones, outcomes = importlib.import_module("frozen_tones"), []
    for pilot in (7, 9, 7):
        tones.PILOTS = np.array([pilot])
        first = importlib.import_module("frozen_kernel").first
        outcomes.append((first(), bool(first.stats.cache_hits)))
        del sys.modules["frozen_kernel"]
    del sys.modules["frozen_tones"]
    assert outcomes == [(7, False), (9, False), (7, True)]


def test_a_second_process_helps_only_while_something_is_compiled(tmp_path, monkeypatch):
    (tmp_path / "helping.py").write_text(
        "import pathlib, time\n"
        "def ahead():\n"
        "    pathlib.Path(__file__).with_name('began').touch()\n"
        "    time.sleep(600)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(compiling, "usable_cores", lambda: 2)
    ahead, started = importlib.import_module("helping").ahead, []
    monkeypatch.setattr(
        subprocess,
        "Popen",
        lambda *a, real=subprocess.Popen, **k: started.append(real(*a, **k)) or started[-1],
    )
    with compiling.loading_kernels(ahead):
        assert not started
        assert numba.njit(lambda: 1)() == 1
        (process,) = started
        while not (tmp_path / "began").exists():
            assert process.poll() is None
            time.sleep(0.02)
    assert process.poll() is not None

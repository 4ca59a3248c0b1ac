import shutil
import sys
from pathlib import Path

import pytest

from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.results.reader import open_results
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A working directory with the module `own` and the 12 frames of c.h5."""
    shutil.copy(Path(__file__).with_name("own.py"), tmp_path)
    simulate_capture(tmp_path / "c.h5", AirFormat(2, 96), [15, 25], 6)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("own", None)


@pytest.fixture(scope="session")
def contents():
    """All that a result file holds for each frame, but the times."""

    def read(path):
        with open_results(path) as results:
            assert results.complete
            tables = {None: results.frame_rows()}
            for name in results.receivers:
                tables[name] = results.receiver_rows(name) | results.receiver_rows(
                    name, "bits", "estimate/phase"
                )
        return {name: {k: v for k, v in rows.items() if "seconds" not in k} for name, rows in tables.items()}

    return read


@pytest.fixture(scope="session")
def small_results(small_capture):
    output = small_capture.with_name("small-results.h5")
    return process_capture(small_capture, output, ["full-csi", "one-shot", "sage-ecm"], jobs=1)

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads: BLAS threads that spin on busy cores make small products a hundred times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """Recordings and vectors made outside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the outside recordings are not at {folder}")
    return folder


@pytest.fixture(scope="session")
def idmalab():
    """Run the command in a real process. With `ok=False` it must fail; it may never print a traceback."""

    def run(*arguments, ok=True, **options):
        command = [sys.executable, "-m", "idmalab.cli", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode == 0) == ok, done.stderr
        return done

    return run

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads: BLAS threads that spin on busy cores make small products a hundred times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and so would every command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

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


@pytest.fixture
def command(capsys):
    """Run a command in this process, which is quicker than a real one, and return what it printed."""
    from idmalab.cli.main import app

    def run(*arguments):
        capsys.readouterr()
        app([str(argument) for argument in arguments], standalone_mode=False)
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def small_capture(tmp_path_factory):
    from idmalab.datasets import simulate_capture
    from idmalab.waveform import AirFormat

    path = tmp_path_factory.mktemp("analysis") / "small.h5"
    return simulate_capture(path, AirFormat(users=2, info_bits=160), [6, 12, 24], frames=12)

import pytest

from idmalab.datasets.simulation import simulate_capture
from idmalab.process.batch.runner import process_capture
from idmalab.waveform.air_format import AirFormat


@pytest.fixture(scope="session")
def small_capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("analysis") / "small.h5"
    return simulate_capture(path, AirFormat(users=2, info_bits=160), [6, 12, 24], frames=12)


@pytest.fixture(scope="session")
def small_results(small_capture):
    output = small_capture.with_name("small-results.h5")
    return process_capture(small_capture, output, ["full-csi", "one-shot", "sage-ecm"], jobs=1)


@pytest.fixture
def command(capsys):
    """Run a command in this process, which is quicker than a real one, and return what it printed."""
    from idmalab.cli.main import app

    def run(*arguments):
        capsys.readouterr()
        app([str(argument) for argument in arguments], standalone_mode=False)
        return capsys.readouterr().out

    return run

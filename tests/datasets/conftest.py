import pytest

from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.waveform.air_format import AirFormat


@pytest.fixture
def capture_path(tmp_path):
    return simulate_capture(tmp_path / "c.h5", AirFormat(2, 48), [10, 20], 3)

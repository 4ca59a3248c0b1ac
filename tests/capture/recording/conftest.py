import pytest


@pytest.fixture(autouse=True)
def brief_trial(monkeypatch):
    """These tests are of what follows the link trial, which is therefore cut short."""
    monkeypatch.setattr("idmalab.capture.link.trial._PROBES", 1)
    monkeypatch.setattr("idmalab.capture.link.trial._UserTrial._time_start_up", lambda *given: None)
    monkeypatch.setattr("idmalab.capture.link.station._NOISE_PROBES", 3)

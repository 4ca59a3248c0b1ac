import pytest


@pytest.fixture(autouse=True)
def _with_a_brief_trial(brief_trial):
    """These tests are of what follows the link trial."""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("waveform", "datasets", "capture", "process")
WITH_EXAMPLES = [
    ".".join(("idmalab", *path.relative_to(ROOT).with_suffix("").parts))
    for package in (*PACKAGES, "cli")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name), verbose=False, optionflags=doctest.ELLIPSIS)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_class_has_an_example(package):
    module = importlib.import_module(f"idmalab.{package}")
    classes = [value for name in module.__all__ if isinstance(value := getattr(module, name), type)]
    bare = [
        kind for kind in classes if not issubclass(kind, Exception) and ">>> " not in (kind.__doc__ or "")
    ]
    assert [kind.__name__ for kind in bare] == []

import ast
import importlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MAY_IMPORT = {
    "waveform": set(),
    "datasets": {"waveform"},
    "capture": {"datasets", "waveform"},
    "process": {"datasets", "waveform"},
    "cli": {"capture", "process", "datasets", "waveform"},
}


def imports_of(package):
    for path in (ROOT / package).rglob("*.py"):
        parent = ".".join(("idmalab", *path.relative_to(ROOT).parent.parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), parent)
                yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    imports = list(imports_of(package))
    assert {name[1] for name in imports if name[0] == "idmalab"} - {package} == MAY_IMPORT[package]
    outside = {name[0] for name in imports}
    assert ("numba" in outside) == (package == "process")
    assert "uhd" not in outside or package == "capture"


@pytest.mark.parametrize("package", ["waveform", "datasets", "capture", "process"])
def test_every_public_name_loads_and_is_documented(package):
    module = importlib.import_module(f"idmalab.{package}")
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert getattr(module, name) is not None
        assert f"`{name}" in manual, name


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, idmalab.cli.main; print({'numpy', 'numba', 'h5py', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

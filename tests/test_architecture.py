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
# Each folder's parts, lowest first. A part imports only from those before it; "." is the folder's own files.
LAYERS = {
    "waveform": [".", "compiled", "channel", "search"],
    "datasets": ["storage", "captures", "results", "exporting", "importing", "."],
    "datasets/importing": ["readers", "."],
    "capture": ["bench", "radios", "triggers", "link", "virtual", "recording", "."],
    "process": ["kernels", "receivers", "registry", "running", "analysis", "reporting", "following", "."],
    "process/receivers": [".", "paper", "joint"],
}


def imports_in(path):
    parent = ".".join(("idmalab", *path.relative_to(ROOT).parent.parts))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), parent)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def imports_of(package):
    return [name for path in (ROOT / package).rglob("*.py") for name in imports_in(path)]


def test_every_folder_has_its_place_in_an_order():
    found = {}
    for package in MAY_IMPORT:
        for marker in (ROOT / package).glob("*/**/__init__.py"):
            folder = marker.parent.relative_to(ROOT)
            found.setdefault(folder.parent.as_posix(), {"."}).add(folder.name)
    assert found == {folder: set(layers) for folder, layers in LAYERS.items()}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_run_one_way_between_folders(folder):
    layers, prefix = LAYERS[folder], ["idmalab", *folder.split("/")]

    def rank(part):
        return layers.index(part if part in layers else ".")

    upward = [
        (path.name, ".".join(name))
        for path in (ROOT / folder).rglob("*.py")
        for name in imports_in(path)
        if name[: len(prefix)] == prefix
        and rank(name[len(prefix)]) > rank(path.relative_to(ROOT / folder).parts[0])
    ]
    assert not upward


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    imports = imports_of(package)
    assert {name[1] for name in imports if name[0] == "idmalab"} - {package} == MAY_IMPORT[package]
    outside = {name[0] for name in imports}
    assert "numba" not in outside or package in ("waveform", "process")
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


def test_capturing_and_reading_files_do_without_numba():
    code = (
        "import sys, idmalab.capture as capture, idmalab.datasets.summary; "
        "[getattr(capture, name) for name in capture.__all__]; print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"

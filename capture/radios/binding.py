"""Loading pyuhd, but only if it is safe to stream with."""

import importlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ...waveform.errors import RadioError

_HOW_TO_INSTALL = (
    "On Linux, install your distribution's binding (`sudo apt install python3-uhd uhd-host "
    "python3-venv`) and the radios' firmware images (`sudo uhd_images_downloader`), run "
    "`make radio` in idmalab's folder, and use .venv-radio/bin/idmalab. On Windows, install UHD, then "
    "`pip install uhd` at the same version."
)
_MISMATCH_SIGNS = ("_ARRAY_API not found", "compiled using NumPy 1.x", "compiled against API version")


def load_uhd() -> Any:
    """The `uhd` module, or a RadioError that says how to get one that works."""
    if importlib.util.find_spec("uhd") is None:
        raise RadioError(f"pyuhd is not installed for {sys.executable}. {_HOW_TO_INSTALL}")
    _try_import()
    return importlib.import_module("uhd")


def uhd_version(uhd: Any) -> str:
    """Older bindings do not tell their version, but on Linux the loaded library's file name does."""
    if hasattr(uhd, "get_version_string"):
        return str(uhd.get_version_string())
    maps = Path("/proc/self/maps")
    loaded = re.search(r"libuhd\.so\.([\d.]+)", maps.read_text(errors="replace")) if maps.exists() else None
    return loaded[1] if loaded else "unknown"


def _try_import() -> None:
    # A binding built for another NumPy complains once, on its first import, and crashes later in `recv`.
    # Only a new process is sure to see that complaint.
    script = "import sys; sys.path[:] = sys.argv[1:]; import uhd; uhd.usrp.MultiUSRP"
    trial = subprocess.run(
        [sys.executable, "-c", script, *sys.path], capture_output=True, text=True, errors="replace"
    )
    if any(sign in trial.stderr for sign in _MISMATCH_SIGNS):
        raise RadioError(
            f"This pyuhd was built for another NumPy than {np.__version__}, and would crash on the first "
            "samples. Run `make radio` and use .venv-radio/bin/idmalab, or install the NumPy it was built "
            "for (on Debian 12, `pip install 'numpy<2'`)."
        )
    if trial.returncode:
        last_words = trial.stderr.strip().rpartition("\n")[2] or f"exit status {trial.returncode}"
        raise RadioError(
            f"pyuhd does not load ({last_words}). It works only with the Python version it was built for. "
            f"{_HOW_TO_INSTALL}"
        )

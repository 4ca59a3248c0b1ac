import re
import subprocess
import sys
from pathlib import Path

import pytest

from idmalab.process import compare_results

ROOT = Path(__file__).resolve().parents[1]


def test_the_example_receiver_runs_beside_a_built_in_one(idmalab, small_capture, tmp_path):
    receivers = ["-r", "one-shot", "-r", "my_receiver:MyReceiver:smoothing=3"]
    idmalab("process", small_capture, "-o", tmp_path / "r.h5", *receivers, "-j", 1, cwd=ROOT / "examples")
    rows = [row for row in compare_results(tmp_path / "r.h5").rows if row.receiver != "one-shot"]
    assert [row.raised for row in rows] == [0, 0, 0]
    assert rows[0].fer > rows[2].fer
    assert rows[2].fer <= 0.05 <= 0.9 <= rows[2].codeword_rate


def test_the_python_example_goes_from_a_capture_to_a_plot(small_capture, tmp_path):
    line = [sys.executable, ROOT / "examples" / "compare_two_settings.py", small_capture]
    printed = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "36 frames" in printed
    assert "brief against thorough at 12.0 dB: p = " in printed
    assert (tmp_path / "two-settings.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("page", "example"), [("own-receivers.md", "my_receiver.py"), ("python.md", "compare_two_settings.py")]
)
def test_the_docs_show_the_examples_as_they_are(page, example):
    shown = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
    assert (ROOT / "examples" / example).read_text("utf-8") in shown

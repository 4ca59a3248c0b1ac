import re
import subprocess
import sys
from pathlib import Path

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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_in_the_manual_leads_somewhere_and_the_readme_lists_every_page():
    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []

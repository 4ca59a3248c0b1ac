import json
import os
import re
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from idmalab.capture.doctor import diagnose
from idmalab.capture.recording.loop import record_capture
from idmalab.capture.recording.progress import ProgressDisplay
from idmalab.capture.remote_user import run_user
from idmalab.capture.virtual.air import Air
from idmalab.datasets.captures.reader import open_capture
from idmalab.waveform.errors import DataError, RadioError, SettingsError

SYSTEM_PYUHD = Path("/usr/lib/python3/dist-packages/uhd")


def test_capture_reports_progress_and_fails_for_a_level_out_of_reach(idmalab, tmp_path):
    options = ["--frames", 2, "--ebn0", "10,80", "--json"]
    done = idmalab("capture", "virtual-paper", "-o", tmp_path / "c.h5", *options, ok=False)
    summary = json.loads(done.stdout)
    assert (summary["frames"], list(summary["out_of_reach"])) == (2, ["80.0"])
    assert "Saved 1/4" in done.stderr and "CFO +0.060 +0.110" in done.stderr


def test_progress_counts_clipping_and_missed_triggers(make_bench, tmp_path, capsys, brief_trial):
    faults = [{"kind": "clipping", "frame": 1}, {"kind": "missed_beacon", "user": 1, "frame": 3, "frames": 2}]
    with ProgressDisplay() as display:
        summary = record_capture(make_bench(virtual={"fault": faults}), tmp_path / "c.h5", on_saved=display)
    assert (summary.spoiled, summary.flagged) == (3, {"clipped": 1, "missed_beacon": 2})
    assert " - for 15 dB" in display.last.details()
    assert display.last.details().endswith("1 clipped, 2 missed, 3 spoiled")
    assert capsys.readouterr().out == ""


def test_the_file_that_init_writes_is_rehearsed_with_one_flag(command, tmp_path, monkeypatch, brief_trial):
    monkeypatch.chdir(tmp_path)
    rehearsal = command("init").split("idmalab ")[-1].split()
    assert "XCVR2450" in (tmp_path / "bench.toml").read_text()
    options = ["--trigger", "pps", "--ebn0", "14:2:16", "--frames", 1, "--modulation", "qpsk"]
    assert "2 frames, none spoiled" in command(*rehearsal, *options)
    with open_capture("trial.h5") as capture:
        assert (capture.header.source, capture.header.air_format.modulation) == ("virtual", "qpsk")
        assert list(capture.column("ebn0_db")) == [14, 16]

    before = (tmp_path / "trial.h5").read_bytes()
    (tmp_path / "trial.h5").rename(tmp_path / "trial.png")
    for arguments in (["init", "trial.png"], ["doctor", "virtual", "--transmit", "--plot", "trial.png"]):
        with pytest.raises(DataError, match="capture"):
            command(*arguments, "--force")
    assert (tmp_path / "trial.png").read_bytes() == before


def test_doctor_prints_each_link_only_when_asked_to_transmit(command, brief_trial):
    lines = command("doctor", "b210", "--virtual", "--trigger", "pps", "--transmit").splitlines()
    assert [line.split(":")[0] for line in lines[-3:]] == [
        f"ok    {subject}" for subject in ("link trial", "link of user 0", "link of user 1")
    ]
    assert "spurs (+6 dB at tone" in lines[-3] and re.search("receive image -2[567] dB", lines[-1])
    with pytest.raises(SettingsError, match="Add --transmit"):
        command("doctor", "virtual", "--plot", "links.png")


def test_doctor_goes_on_past_a_bad_radio_and_never_transmits(make_bench, monkeypatch):
    monkeypatch.setattr(Air, "launch", lambda *_: pytest.fail("a radio transmitted"))
    faults = [{"kind": "vanish", "user": 0}, {"kind": "clipping", "user": 2}]
    base, gone, sound, loud = diagnose(make_bench(users=3, virtual={"fault": faults}))
    assert base.ok and sound.ok and "VIRTUAL2" in sound.message
    assert float(base.message.split()[-2]) == pytest.approx(-50, abs=0.3)
    assert not gone.ok and "uhd_find_devices" in gone.message
    assert not loud.ok and "Lower its rx_gain" in loud.message


def test_doctor_finds_a_missing_pps(make_bench):
    findings = diagnose(make_bench(trigger="pps", virtual={"fault": [{"kind": "no_pps", "user": 1}]}))
    assert [finding.ok for finding in findings] == [True, True, False]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import sys; usrp = sys; sys.MultiUSRP = print('_ARRAY_API not found', file=sys.stderr)", "numpy<2"),
        ("raise ImportError('undefined symbol: PyOld')", "undefined symbol.*make radio"),
        ("import os; os.abort()", "does not load"),
    ],
)
def test_capture_refuses_a_broken_binding_before_loading_it(
    make_bench, tmp_path, monkeypatch, source, message
):
    (tmp_path / "uhd.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RadioError, match=message):
        record_capture(make_bench().model_copy(update={"virtual": None}), tmp_path / "c.h5")


def test_doctor_sees_the_real_numpy_mismatch(idmalab, tmp_path):
    library = f"libpyuhd{sysconfig.get_config_var('EXT_SUFFIX')}"
    old_numpy = list(SYSTEM_PYUHD.parent.glob("numpy-1.*"))
    if not ((SYSTEM_PYUHD / library).exists() and old_numpy and np.__version__.startswith("2.")):
        pytest.skip("needs NumPy 2 here, and a system pyuhd built for this Python and NumPy 1")
    (tmp_path / "uhd").symlink_to(SYSTEM_PYUHD)
    done = idmalab("doctor", ok=False, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "built for another NumPy" in done.stdout and not done.stderr


def test_user_refuses_a_radio_that_is_not_its_own(make_bench):
    with pytest.raises(SettingsError, match="User 2 does not exist"):
        run_user("paper", 2)
    with pytest.raises(SettingsError, match="Set remote = true"):
        run_user("paper", 1)
    with pytest.raises(SettingsError, match="Virtual air"):
        run_user(make_bench(remote=(1,)), 1)

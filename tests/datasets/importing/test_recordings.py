"""Recordings made outside the project, and the command."""

import json

import numpy as np
import pytest

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError


@pytest.mark.parametrize("name", ["conducted_dot11a_24mbps.dat"])
def test_every_wifi_packet_is_found_and_no_other(imported, outside_data, name):
    expected = json.loads((outside_data / "wifi/expected.json").read_text())[name]
    result = imported(outside_data / "wifi" / name, AirFormat(1, 16), dtype="sc16")
    assert result.starts == pytest.approx([packet["start"] for packet in expected], abs=2)
    assert [sync.cfo[0] for sync in result.syncs] == pytest.approx(
        [packet["cfo"] for packet in expected], abs=0.004
    )
    assert all(frame.bits is None for frame in result.frames)


@pytest.mark.parametrize(
    ("name", "air_format", "ebn0_db"),
    [("three-users.sc16", AirFormat(3), 18), ("lab-two-users.npy", AirFormat(2, 4096, 1), 14)],
)
def test_the_reference_recordings(imported, outside_data, name, air_format, ebn0_db):
    expected = json.loads((outside_data / "reference/expected.json").read_text())[name]
    result = imported(outside_data / "reference" / name, air_format)
    assert (result.triggers, result.warnings) == ([0, 1, 2, 3], "")
    assert result.starts == pytest.approx([frame["start"] for frame in expected], abs=1)
    assert np.array([sync.cfo for sync in result.syncs]) == pytest.approx(
        np.array([frame["cfo"] for frame in expected]), abs=0.03
    )
    assert np.mean([frame.measured_ebn0_db for frame in result.frames]) == pytest.approx(ebn0_db, abs=0.5)


def test_the_commands_import_export_and_import_again(idmalab, command, saved, stream, tmp_path):
    path, capture, again = saved("a.cfile", stream[0]), tmp_path / "a.h5", tmp_path / "again.h5"
    assert (
        "Wrote 3 frames" in idmalab("import", path, "-o", capture, "--info-bits", 480, "--rate", "4e6").stderr
    )
    with pytest.raises(DataError, match="--force"):
        command("import", path, "-o", capture)
    command("export", capture, tmp_path / "a.sigmf-meta")
    command("import", tmp_path / "a.sigmf-meta", "-o", again)
    frames = json.loads(command("inspect", again, "--json"))
    assert [frame["start"] for frame in frames] == pytest.approx(stream[1], abs=1)

import re

import numpy as np
import pytest

from idmalab.capture.recording.loop import record_capture
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.datasets.captures.reader import open_capture
from idmalab.waveform.air_format import DATA_TONES
from idmalab.waveform.errors import RadioError

LEVELS = [2, 25]


@pytest.fixture(autouse=True)
def _with_a_brief_trial(brief_trial, monkeypatch):
    monkeypatch.setattr("idmalab.capture.link.station._NOISE_PROBES", 5)
    monkeypatch.setattr("idmalab.capture.link.levels._PROBES", (4, 100))


def true_ebn0(frames, spread):
    """Linear, shape (frames, users)."""
    energies = [np.mean(np.abs(frame.truth.response[:, DATA_TONES]) ** 2, axis=1) for frame in frames]
    return 3 * spread * np.array(energies) / frames[0].truth.noise_variance


def decibels(values):
    return 10 * np.log10(values)


@pytest.mark.parametrize(
    ("users", "air_format", "virtual"),
    [
        (2, {"info_bits": 4096, "spread": 1}, {"channel": "flat", "path_loss": [55, 72]}),
        (
            3,
            {"info_bits": 2400, "spread": 3},
            {"channel": "flat", "ppm": [5, -5, 5, 0], "phase_noise": 0.05, "droop": 6},
        ),
        (6, {"info_bits": 800, "spread": 6}, {}),
    ],
)
def test_levels_are_balanced_hit_and_measured_from_2_to_25_db(record, users, air_format, virtual):
    frames = record(users=users, format=air_format, virtual=virtual, ebn0=LEVELS, frames=5, trigger="pps")
    assert [frame.ebn0_db for frame in frames] == list(np.repeat(LEVELS, 5))
    for level in LEVELS:
        group = [frame for frame in frames if frame.ebn0_db == level]
        truth = decibels(true_ebn0(group, air_format["spread"]).mean(axis=0))
        np.testing.assert_allclose(truth, level, atol=0.5)
        np.testing.assert_allclose(np.mean([frame.measured_ebn0_db for frame in group], 0), truth, atol=0.5)


def test_each_frame_is_measured_right_through_droop_echoes_and_a_strong_tone(record, brief_trial):
    virtual = {"model": "n210", "tone_db": 25, "tone_at": 12.3}
    frames = record(
        virtual=virtual,
        trigger="pps",
        settle=0.005,
        ebn0=[25],
        format={"info_bits": 4096, "spread": 1},
        frames=20,
    )
    np.testing.assert_allclose(
        [frame.measured_ebn0_db for frame in frames], decibels(true_ebn0(frames, 1)), atol=0.6
    )


def test_under_fading_the_mean_is_set_and_each_frame_is_measured(record, monkeypatch):
    monkeypatch.setattr("idmalab.capture.link.levels._PROBES", (4, 300))  # a fading mean needs them all
    frames = record(virtual={"channel": "fading"}, trigger="pps", ebn0=[12], frames=250)
    truth = true_ebn0(frames, 1)
    np.testing.assert_allclose(decibels(truth.mean(axis=0)), 12, atol=0.5)
    errors = np.array([frame.measured_ebn0_db for frame in frames]) - decibels(truth)
    assert decibels(truth).std() > 2 and errors.std() < 0.4 and abs(errors.mean()) < 0.15


def test_a_gain_that_drifts_is_made_up_for_at_the_next_level(record, monkeypatch):
    def begin_frame(driver, index):
        driver.boards[1].gain["tx"] = 17 if index else 20

    monkeypatch.setattr(VirtualDriver, "begin_frame", begin_frame)
    frames = record(ebn0=[10, 11], frames=2)
    np.testing.assert_allclose(decibels(true_ebn0(frames, 1))[:, 0], [10, 7, 11, 11], atol=0.4)


@pytest.mark.parametrize(
    ("settings", "level", "reason"),
    [
        (
            {"virtual": {"path_loss": [66, 80]}},
            30,
            r"user 1 reaches 2[01].\d dB at most. Raise its tx_gain by (9|10) dB",
        ),
        (
            {"virtual": {"path_loss": [45, 66]}},
            2,
            r"user 0 cannot go below 5.\d dB. Lower its tx_gain by 4 dB",
        ),
        ({"base": {"rx_gain": 62}}, 25, "the base station would clip. Lower its rx_gain"),
    ],
)
def test_a_level_out_of_reach_is_left_out_and_explained(
    make_bench, tmp_path, caplog, settings, level, reason
):
    summary = record_capture(make_bench(ebn0=[level, 10], **settings), tmp_path / "c.h5")
    assert list(summary.out_of_reach) == [level]
    assert re.search(reason, caplog.text)
    with open_capture(tmp_path / "c.h5") as capture:
        assert list(capture.column("ebn0_db")) == [10] * 5


def test_with_no_level_in_reach_no_file_is_made(record, tmp_path):
    with pytest.raises(RadioError, match="No level is within reach"):
        record(ebn0=[70])
    assert not list(tmp_path.iterdir())


def test_a_user_that_is_never_heard_is_named(record):
    with pytest.raises(RadioError, match="does not hear user 1"):
        record(trigger="pps", virtual={"path_loss": [66, 150]}, wait=0)


def test_without_levels_users_send_as_the_file_says(record):
    frames = record(ebn0=[], each_user={"level": -10}, virtual={"path_loss": [66, 70]})
    assert len(frames) == 5 and all(np.isnan(frame.ebn0_db) for frame in frames)
    # Amplitude 0.2, level -10, gains 20 + 40, the loss, noise at -50 dBFS, and 3 chips a bit.
    expected = 20 * np.log10(0.2) - 10 + 60 - np.array([66, 70]) + 50 + decibels(3)
    np.testing.assert_allclose(np.mean([frame.measured_ebn0_db for frame in frames], 0), expected, atol=0.3)


def test_without_levels_a_silent_receiver_is_still_recorded(record, caplog):
    deaf = {"base": {"rx_gain": 0}, "trigger": "pps", "virtual": {"path_loss": [200, 200]}}
    frames = record(ebn0=[], **deaf)
    assert len(frames) == 5 and not any(frame.flags for frame in frames)
    assert "does not hear user 1" in caplog.text and "last bits" in caplog.text


def test_a_user_whose_antenna_falls_off_is_named_and_no_later_level_is_recorded(record, monkeypatch, caplog):
    def begin_frame(driver, index):
        driver.boards[2].gain["tx"] = -100 if index else 20

    monkeypatch.setattr(VirtualDriver, "begin_frame", begin_frame)
    monkeypatch.setattr("idmalab.capture.link.levels._PROBES", (4, 30))
    frames = record(trigger="pps", ebn0=[10, 12], frames=22)
    assert [frame.ebn0_db for frame in frames] == [10] * 22
    assert not frames[-1].flags and np.isnan(frames[-1].measured_ebn0_db[1])
    assert "User 1 sends but has not been heard" in caplog.text and "12 dB is out of reach" in caplog.text

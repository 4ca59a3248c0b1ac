"""The commands, through real libuhd, against UHD's device simulator."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from idmalab.capture.radios.streams import BURST_TAIL
from idmalab.capture.triggers.trigger import IDLE_BEFORE
from idmalab.datasets.captures.reader import open_capture
from idmalab.waveform.modulator import modulate

pytestmark = pytest.mark.uhd

# The simulators are slow Python, so the schedule is generous.
BENCH = """
rate = "{rate}"
frequency = "2.462 GHz"
delay = {delay}
period = {period}
wait = 30
[format]
info_bits = 1024
spread = 1
[base]
{radios[0]}
channels = {channels}
[[user]]
{radios[1]}
[[user]]
{radios[2]}
remote = {remote}
"""


@pytest.fixture
def idmalab(idmalab):
    """UHD gives a device 20 ms to echo as it opens it, which a simulator on a busy computer can miss."""

    def run(*arguments, **options):
        for _ in range(3):
            try:
                return idmalab(*arguments, **options)
            except AssertionError as failure:
                if "Error during MTU discovery" not in str(failure):
                    raise
        return idmalab(*arguments, **options)

    return run


@pytest.fixture
def bench(simulators, tmp_path):
    def write(rate="4 MS/s", remote="false", channels="[0]", delay=0.25):
        for old in simulators.glob("*.npy"):
            old.unlink()
        radios = [
            f'args = "addr=127.0.0.{n},mgmt_addr=127.0.0.{n}"\nrx_gain = 30\ntx_gain = 20\n'
            'clock_source = "External"\ntx_antenna = "tx/rx"\nrx_antenna = "rx2"'
            for n in (1, 2, 3)
        ]
        keys = {"rate": rate, "remote": remote, "channels": channels, "delay": delay, "period": delay + 0.2}
        (tmp_path / "bench.toml").write_text(BENCH.format(radios=radios, **keys))
        return tmp_path / "bench.toml"

    return write


def check_frames(path, air, count):
    """Each sound frame is what the base station's source made, and each user's sink got its burst on time.

    A busy computer may make a command late. That frame must then be flagged.
    """
    with open_capture(path) as capture:
        header, frames = capture.header, list(capture)
    assert [frame.trigger for frame in frames] == list(range(count))
    assert header.source == "hardware" and not header.has_truth
    sound = [frame for frame in frames if not frame.flags]
    assert len(sound) >= count / 2, [frame.flags for frame in frames]
    windows = [int(path.stem.split("-")[2]) for path in air.glob("rx-1-*.npy")]
    for frame in sound:
        first = max(tick for tick in windows if tick <= frame.ticks)
        for channel, raw in enumerate(frame.raw.reshape(header.antennas, -1, 2)):
            made = np.load(air / f"rx{channel or ''}-1-{first}.npy")
            np.testing.assert_array_equal(raw, made[frame.ticks - first :][: len(raw)])
        np.testing.assert_allclose(frame.measured_ebn0_db, frame.ebn0_db, atol=0.8)
    return header, sound


def lead_of(header):
    return round(600e-6 * header.sample_rate)


def check_burst(path, header, user, bits):
    sent = np.load(path).astype(np.float32).view(np.complex64).ravel()
    clean = np.pad(modulate(header.air_format, user, bits), (lead_of(header), BURST_TAIL))
    gain = np.vdot(clean, sent).real / np.vdot(clean, clean).real
    assert gain > 50
    assert np.abs(sent - gain * clean).max() < 2  # int16 steps


def test_doctor_passes_the_binding_and_each_radio(idmalab, bench):
    findings = json.loads(idmalab("doctor", bench(), "--trigger", "pps", "--json").stdout)
    assert [finding["subject"] for finding in findings] == ["pyuhd", "base station", "user 0", "user 1"]
    assert "SIM3" in findings[3]["message"] and "PPS seen" in findings[3]["message"]
    assert "noise floor -57." in findings[1]["message"]  # 2·30² of 32767²


def test_a_radio_that_is_not_there_is_named(idmalab, bench, tmp_path):
    path = bench()
    path.write_text(path.read_text().replace("127.0.0.2", "127.0.0.9"))
    assert "Cannot open user 0" in idmalab("capture", path, "-o", tmp_path / "c.h5", ok=False).stderr
    assert not (tmp_path / "c.h5").exists()


def test_pps_capture_on_two_channels_stores_the_right_ticks_and_samples_and_sends_the_right_bursts(
    idmalab, bench, simulators, tmp_path
):
    path = bench(rate="1 MS/s", channels="[0, 1]")
    idmalab("capture", path, "-o", tmp_path / "c.h5", "--trigger", "pps", "--ebn0", "20", "--frames", 4)
    header, frames = check_frames(tmp_path / "c.h5", simulators, 4)
    assert header.antennas == len(header.provenance["radios"]["base station"]["rx_channels"]) == 2
    assert header.sample_rate == 1e6 and header.provenance["uhd"][0].isdigit()
    serials = [radio["mboard_serial"] for radio in header.provenance["radios"].values()]
    assert serials == ["SIM1", "SIM2", "SIM3"]
    for frame in frames:
        for user in range(2):
            (burst,) = simulators.glob(f"tx-{user + 2}-*-{frame.ticks + IDLE_BEFORE - lead_of(header)}.npy")
            check_burst(burst, header, user, frame.bits[user])
    assert not list(simulators.glob("tx-1-*"))


def test_beacon_capture_with_one_user_in_a_process_of_its_own(idmalab, bench, simulators, tmp_path):
    path = bench(rate="250 kS/s", remote="true", delay=0.5)
    command = [sys.executable, "-m", "idmalab.cli", "user", path, "--user", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as remote:
        try:
            idmalab("capture", path, "-o", tmp_path / "c.h5", "--ebn0", "20", "--frames", 6)
        finally:
            remote.send_signal(signal.SIGINT)
            log = remote.communicate(timeout=60)[1]
    assert remote.returncode == 0 and "beacons heard" in log, log

    header, frames = check_frames(tmp_path / "c.h5", simulators, 6)
    _, _, air_tick, base_tick = next(simulators.glob("tx-1-*")).stem.split("-")
    for frame in frames:
        due = int(air_tick) - int(base_tick) + frame.ticks + IDLE_BEFORE - lead_of(header)
        for user in range(2):
            (burst,) = simulators.glob(f"tx-{user + 2}-{due}-*.npy")
            check_burst(burst, header, user, frame.bits[user])

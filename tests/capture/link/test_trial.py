"""The link trial, on radios whose habits are added here, in other shapes than the virtual models have."""

import numpy as np
import pytest

from idmalab.capture.doctor import diagnose
from idmalab.capture.link.traffic import Traffic
from idmalab.capture.radios.streams import Receiver, Transmitter
from idmalab.capture.recording.loop import record_capture
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.results.reader import open_results
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import DATA_TONES
from idmalab.waveform.channel.signals import complex_noise, tone
from idmalab.waveform.errors import RadioError

FLAT = {"channel": "flat"}


@pytest.fixture
def capture(make_bench, tmp_path):
    """Record on a bench. Gives the stored profile and the frames."""

    def run(**settings):
        record_capture(make_bench(**{"frames": 2} | settings), tmp_path / "c.h5", force=True)
        with open_capture(tmp_path / "c.h5") as stored:
            return stored.header.provenance["profile"], list(stored)

    return run


@pytest.fixture
def shape_bursts(monkeypatch):
    """Multiply each burst of these radios by `envelope(seconds since its first sample)`."""

    def install(envelope, radios=(0,)):
        def send(transmitter, burst, ticks, plain=Transmitter._send):
            if transmitter.radio.user in radios:
                burst = (burst * envelope(np.arange(burst.shape[1]) / transmitter.radio.rate)).astype(
                    np.complex64
                )
            return plain(transmitter, burst, ticks)

        monkeypatch.setattr(Transmitter, "_send", send)

    return install


@pytest.fixture
def add_dc(monkeypatch):
    """Add `offset(seconds since the stream began)`, in converter steps, to the base station's windows."""

    def install(offset):
        def collect(receiver, ticks, length, plain=Receiver.collect):
            window = plain(receiver, ticks, length)
            if receiver.radio.user is None:
                seconds = (receiver.head_start + np.arange(length)) / receiver.radio.rate
                window.raw[..., 0] += offset(seconds).astype(np.int16)
            return window

        monkeypatch.setattr(Receiver, "collect", collect)

    return install


def true_ebn0_db(frames, chips_per_symbol=1):
    """Shape ([antennas,] users)."""
    snrs = [
        np.mean(np.abs(truth.response[..., DATA_TONES]) ** 2, axis=-1).T / truth.noise_variance
        for truth in (frame.truth for frame in frames)
    ]
    return 10 * np.log10(3 / chips_per_symbol * np.mean(snrs, axis=0).T)


@pytest.mark.parametrize(("model", "trigger", "slow"), [("n210", "pps", True), ("b210", "beacon", False)])
def test_the_experiment_runs_on_radios_with_every_habit(capture, tmp_path, model, trigger, slow):
    virtual = FLAT | {"model": model} | ({"start_up": "2 ms", "dc_settling": "20 ms"} if slow else {})
    _, frames = capture(
        trigger=trigger, virtual=virtual, ebn0=[4], format={"info_bits": 4096, "spread": 1}, frames=4
    )
    assert not any(frame.flags for frame in frames)
    np.testing.assert_allclose(true_ebn0_db(frames), 4, atol=0.5)
    np.testing.assert_allclose(np.mean([frame.measured_ebn0_db for frame in frames], 0), 4, atol=0.5)
    process_capture(tmp_path / "c.h5", tmp_path / "r.h5", receivers=["joint"], jobs=1)
    with open_results(tmp_path / "r.h5") as results:
        np.testing.assert_array_equal(results.bits("joint"), [frame.bits for frame in frames])


@pytest.mark.parametrize(
    ("envelope", "start_up"),
    [
        (lambda t: t > 300e-6, 300e-6),
        (lambda t: t > 8e-3, 8e-3),  # longer than a frame
        (lambda t: 1 - 0.5 * np.exp(-t / 1e-3), 1.5e-3),
        (lambda t: np.exp(2j * np.pi * 3e3 * np.minimum(t, 1e-3)), 1e-3),
    ],
)
def test_a_start_that_is_absent_weak_or_off_frequency_is_timed_and_led(
    capture, shape_bursts, envelope, start_up
):
    shape_bursts(envelope)
    profile, frames = capture(users=1, trigger="pps", virtual=FLAT)
    assert profile["links"][0]["start_up"] == pytest.approx(start_up, rel=0.3)
    assert max(600e-6, start_up) <= profile["lead"] <= max(600e-6, 2 * start_up)
    assert not any(frame.flags for frame in frames)


def test_every_recorded_burst_and_every_beacon_has_its_lead_and_every_receive_its_settling(
    capture, monkeypatch
):
    zeros, early = [], []

    def send(transmitter, burst, ticks, plain=Transmitter._send):
        zeros.append((transmitter.radio.user, np.flatnonzero(burst)[0]))
        return plain(transmitter, burst, ticks)

    def collect(receiver, *window, plain=Receiver.collect):
        early.append((receiver.radio.user, receiver._early))
        return plain(receiver, *window)

    monkeypatch.setattr(Transmitter, "_send", send)
    monkeypatch.setattr(Receiver, "collect", collect)
    capture(users=1, settle="3 ms")
    assert {count for user, count in zeros if user is None} == {2400}
    assert set(zeros[-4:]) == {(None, 2400), (0, 2400)}
    assert set(early) == {(None, 12_000), (0, 12_000)}


def test_a_remote_user_is_told_its_lead_delay_and_correction_over_the_air(capture, shape_bursts, add_dc):
    shape_bursts(lambda t: t > 3e-3, radios=(None, 1))  # the base station loses whole beacons
    add_dc(lambda t: 8000 * np.exp(-t / 0.02))
    users = [{"rx_gain": 40, "tx_gain": 20}, {"rx_gain": 40, "tx_gain": 20, "remote": True}]
    users[1]["habits"] = {"tx_delay": 70}
    profile, frames = capture(user=users, rate=1e6, virtual=FLAT | {"ppm": [0, 1, -1]})
    assert 3e-3 < profile["lead"] < 6e-3 and 0.06 < profile["settle"] < 0.2  # longer than the delay
    assert [link["correction"] for link in profile["links"]] == [0, pytest.approx(70, abs=1)]
    assert not any(frame.flags for frame in frames)
    np.testing.assert_allclose([frame.measured_ebn0_db for frame in frames], 15, atol=0.5)


def test_a_dc_offset_that_rings_is_waited_out(capture, add_dc):
    add_dc(lambda t: 3000 * np.cos(2 * np.pi * 300 * t) * (t < 0.015))
    profile, _ = capture(users=1, trigger="pps")
    assert profile["settle"] == 0.016


def test_radios_without_these_habits_get_no_more_time(capture):
    profile, _ = capture(users=1, trigger="pps", virtual={"channel": "fading", "phase_noise": 0.1}, ebn0=[])
    assert (profile["lead"], profile["settle"], profile["links"][0]["correction"]) == (600e-6, 0, 0)


def test_what_no_time_cures_stops_the_run_and_names_the_radio(
    capture, shape_bursts, add_dc, monkeypatch, tmp_path
):
    monkeypatch.setattr("idmalab.capture.link.trial.LONGEST_LEAD", 2e-3)
    monkeypatch.setattr("idmalab.capture.link.trial._SLOW_RECEIVERS", ())
    shape_bursts(lambda t: np.where(t > t[-1] - 1e-3, 1, 0.5))
    with pytest.raises(
        RadioError, match=r"bursts of user 0 \(name=user0\) do not arrive whole.*lower tx_gain"
    ):
        capture(users=1, trigger="pps")

    monkeypatch.setattr("idmalab.capture.radios.settling.let_settle.__defaults__", (0.004,))
    add_dc(lambda t: 1000 * np.cos(2 * np.pi * 700 * t))
    with pytest.raises(
        RadioError, match=r"DC offset of the base station \(name=base\) does not settle.*lo_offset"
    ):
        capture(users=1, trigger="pps")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("lost", [lambda count: count == 10, lambda count: count > 8 and count % 4])
def test_a_stray_missed_beacon_changes_nothing_and_many_are_named(capture, monkeypatch, shape_bursts, lost):
    monkeypatch.setattr("idmalab.capture.link.trial.LONGEST_LEAD", 1e-3)
    monkeypatch.setattr("idmalab.capture.link.trial._SLOW_RECEIVERS", ())
    counts = iter(range(1000))
    shape_bursts(lambda t: not lost(next(counts)), radios=(None,))
    if lost(15):
        with pytest.raises(RadioError, match=r"User 0 often does not answer.*base station's tx_gain"):
            capture(users=1)
    else:
        assert capture(users=1)[0]["lead"] == 600e-6


def test_a_slight_flaw_that_no_time_cures_is_only_named(capture, shape_bursts, monkeypatch, caplog):
    monkeypatch.setattr("idmalab.capture.link.trial.LONGEST_LEAD", 1e-3)
    monkeypatch.setattr("idmalab.capture.link.trial._SLOW_RECEIVERS", ())
    shape_bursts(lambda t: np.where(t > t[-1] - 1e-3, 1, 1.17))
    assert len(capture(users=1, trigger="pps")[1]) == 2 and "moves a little" in caplog.text


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        (lambda count: [25 * (count % 2)], r"user 0 \(name=user0\) arrive .* from their time.*PPS cable"),
        (lambda count: [0, 24], r"user 0 \(name=user0\) sends, \d+% arrives in echoes.*Lower the rate"),
    ],
)
def test_a_user_that_does_not_stay_inside_the_prefix_stops_the_run(capture, monkeypatch, delays, message):
    counts = iter(range(1000))

    def send(transmitter, burst, ticks, plain=Transmitter._send):
        return plain(transmitter, sum(np.roll(burst, delay) for delay in delays(next(counts))), ticks)

    monkeypatch.setattr(Transmitter, "_send", send)
    with pytest.raises(RadioError, match=message):
        capture(users=1, trigger="pps", virtual=FLAT)


@pytest.mark.parametrize("busy", [0, 0.3])
def test_others_bursts_are_named_and_move_neither_the_levels_nor_the_lead(
    make_bench, tmp_path, monkeypatch, caplog, busy
):
    rng, shown = np.random.default_rng(0), []

    def collect(receiver, *window, plain=Receiver.collect):
        raw = (window := plain(receiver, *window)).raw
        covered = (rng.random(len(raw) // 600 + 1) < busy).repeat(600)[: len(raw), None]
        raw += (covered * rng.normal(0, 2300, raw.shape)).astype(np.int16)  # 30 dB above the noise
        return window

    monkeypatch.setattr(Receiver, "collect", collect)
    bench = make_bench(trigger="pps", virtual=FLAT, format={"info_bits": 2048, "spread": 1}, ebn0=[8])
    record_capture(bench, tmp_path / "c.h5", on_saved=shown.append)
    with open_capture(tmp_path / "c.h5") as stored:
        profile, frames = stored.header.provenance["profile"], list(stored)
    assert ("The band is busy" in caplog.text) == bool(busy) and "moves a little" not in caplog.text
    np.testing.assert_allclose([profile["busy"], shown[-1].busy], busy, rtol=0.2)
    assert (profile["lead"], profile["settle"]) == (600e-6, 0) and not any(frame.flags for frame in frames)
    np.testing.assert_allclose(true_ebn0_db(frames), 8, atol=0.4)
    np.testing.assert_allclose([frame.measured_ebn0_db for frame in frames], 8, atol=0.8)


def test_leaks_that_beat_are_not_taken_for_traffic():
    rng, traffic = np.random.default_rng(0), Traffic()
    leaks = 3 * (tone(0.2 / 64, 20_000) + tone(0.16 / 64, 20_000) + tone(-0.2 / 64, 20_000))
    traffic.note((complex_noise(20_000, rng) + leaks)[None], 19_000)
    assert traffic.share == 0


def test_a_start_lost_during_the_run_spoils_that_frame_alone(capture):
    lost = {"channel": "fading", "fault": [{"kind": "start_lost", "user": 1, "frame": 1}]}
    _, frames = capture(trigger="pps", virtual=lost, frames=4, ebn0=[])
    assert [frame.flags for frame in frames] == [0, FrameFlag.START_LOST, 0, 0]


def test_the_doctor_measures_each_habit_at_the_size_that_it_was_given(make_bench, tmp_path):
    habits = {"start_up": "400 us", "leak": -40, "tx_image": -30, "rx_image": -22, "spur": 20, "droop": 6}
    bench = make_bench(users=1, trigger="pps", virtual=FLAT | habits | {"model": "b210", "ppm": [0, 3]})
    *_, trial, link = diagnose(bench, transmit=True, plot=tmp_path / "links.png")
    assert trial.ok and link.ok and (tmp_path / "links.png").read_bytes().startswith(b"\x89PNG")
    spurs = [(spur["tone"], spur["level_db"]) for spur in trial.details["spurs"]]
    np.testing.assert_allclose(spurs, [(-17.6, 20), (10.3, 20)], atol=0.7)
    found = link.details
    assert found["start_up"] == pytest.approx(400e-6, rel=0.2) and found["cfo"] == pytest.approx(
        0.118, abs=0.002
    )
    leak = -40 - 10 * np.log10(0.2**2 * 50 / 64) + max(found["gain_db"])  # it does not droop
    levels = [found[name] for name in ("leak_db", "tx_image_db", "rx_image_db", "evm_db")]
    np.testing.assert_allclose(levels, [leak, -30, -22, -16.3], atol=1.2)  # the EVM holds the spurs too
    assert np.ptp(found["gain_db"]) == pytest.approx(6.9, abs=1)


@pytest.mark.parametrize(
    ("virtual", "live"),
    [
        ({"antenna_gain": [0, -6], "antenna_noise": [0, 3]}, [0, 1]),
        ({"fault": [{"kind": "dead_antenna", "channel": 0}]}, [1]),
    ],
)
def test_levels_are_the_mean_over_the_live_antennas(capture, caplog, virtual, live):
    air_format = {"info_bits": 4096, "spread": 1, "modulation": "16qam"}
    virtual = FLAT | virtual | {"model": "b210"}
    profile, frames = capture(base={"channels": [0, 1]}, virtual=virtual, format=air_format, trigger="pps")
    assert profile["live"] == live and ("hears no user" in caplog.text) == (live == [1])
    assert frames[0].raw.shape[0] == 2 and not any(frame.flags for frame in frames)
    with np.errstate(divide="ignore"):
        truth = 10 * np.log10(np.mean(10 ** (true_ebn0_db(frames, 4)[live] / 10), axis=0))
    np.testing.assert_allclose([truth, *(frame.measured_ebn0_db for frame in frames)], 15, atol=0.5)


def test_a_fault_on_one_channel_spoils_the_frame(capture):
    kinds = ["clipping", "overflow", "lo_unlocked"]
    faults = [{"kind": kind, "channel": 1, "frame": frame} for frame, kind in enumerate(kinds)]
    _, frames = capture(
        users=1, base={"channels": [0, 1]}, virtual={"model": "b210", "fault": faults}, frames=4, settle=0
    )
    assert [
        frame.flags & FrameFlag[name] != 0
        for frame, name in zip(frames, ["CLIPPED", "OVERFLOW", "LO_UNLOCKED"], strict=False)
    ] == [True] * 3
    assert not frames[3].flags

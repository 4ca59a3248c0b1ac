import threading

import numpy as np
import pytest

from idmalab.capture.recording.loop import record_capture
from idmalab.capture.virtual.air import Air
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.captures.writer import CaptureWriter
from idmalab.waveform.errors import RadioError

BASE = None
EXTERNAL = {"base": {"clock_source": "external"}, "each_user": {"clock_source": "external"}}
SLOW = {"rate": 5e5, **EXTERNAL}  # few samples to search, where a radio waits in vain
SPOILERS = [
    ("overflow", BASE, FrameFlag.OVERFLOW),
    ("timeout", BASE, FrameFlag.TIMEOUT),
    ("late_command", BASE, FrameFlag.LATE_COMMAND),
    ("short_read", BASE, FrameFlag.SHORT_READ),
    ("sequence_gap", BASE, FrameFlag.SEQUENCE_GAP),
    ("bad_packet", BASE, FrameFlag.STREAM_ERROR | FrameFlag.SEQUENCE_GAP),
    ("clipping", BASE, FrameFlag.CLIPPED),
    ("reference_unlocked", BASE, FrameFlag.REFERENCE_UNLOCKED),
    ("tx_underflow", 1, FrameFlag.TX_UNDERFLOW),
    ("tx_late", 1, FrameFlag.TX_LATE),
    ("tx_sequence_error", 1, FrameFlag.TX_ERROR),
    ("lo_unlocked", 1, FrameFlag.LO_UNLOCKED),
    ("reference_unlocked", 0, FrameFlag.REFERENCE_UNLOCKED),
]


def fault(kind, user=BASE, **when):
    return {"fault": [{"kind": kind, "user": user, **when}]}


def assert_only_frame_2_is_spoiled(frames, flags):
    assert [frame.flags for frame in frames] == [0, 0, flags, 0, 0]
    for frame in frames[3:]:
        np.testing.assert_allclose(frame.measured_ebn0_db, 15, atol=0.6)


@pytest.mark.parametrize("trigger", ["beacon", "pps"])
def test_a_spoiled_frame_is_flagged_with_its_cause_and_the_run_goes_on(record, trigger):
    faults = [
        {"kind": kind, "user": user, "frame": 1 + 2 * place} for place, (kind, user, _) in enumerate(SPOILERS)
    ]
    frames = record(trigger=trigger, virtual={"fault": faults}, frames=2 * len(faults) + 1, **EXTERNAL)
    assert [frame.flags for frame in frames[1::2]] == [flags for *_, flags in SPOILERS]
    assert not any(frame.flags for frame in frames[::2])
    np.testing.assert_allclose([frame.measured_ebn0_db for frame in frames[::2]], 15, atol=0.6)


@pytest.mark.parametrize(
    ("kind", "user", "flags"),
    [
        ("missed_beacon", 0, FrameFlag.MISSED_BEACON),
        ("overflow", 0, FrameFlag.MISSED_BEACON),
        ("late_command", 0, FrameFlag.MISSED_BEACON),
        ("tx_late", BASE, FrameFlag.TX_LATE | FrameFlag.MISSED_BEACON),
        ("lo_unlocked", BASE, FrameFlag.LO_UNLOCKED | FrameFlag.MISSED_BEACON),
    ],
)
def test_a_beacon_that_is_lost_spoils_one_frame(record, kind, user, flags):
    frames = record(virtual=fault(kind, user, frame=2))
    assert_only_frame_2_is_spoiled(frames, flags)
    assert not frames[2].truth.response[0].any()
    assert frames[2].measured_ebn0_db is None or np.isnan(frames[2].measured_ebn0_db[0])


@pytest.mark.parametrize(
    ("kind", "flags"), [("missed_beacon", FrameFlag.MISSED_BEACON), ("tx_underflow", FrameFlag.TX_UNDERFLOW)]
)
def test_a_remote_users_faults_are_seen_in_the_samples(record, kind, flags):
    frames = record(remote=(1,), format={"info_bits": 4096, "spread": 1}, virtual=fault(kind, 1, frame=2))
    assert_only_frame_2_is_spoiled(frames, flags)


def test_a_faded_remote_user_is_not_taken_for_absent(record):
    frames = record(
        remote=(0, 1),
        format={"info_bits": 4096, "spread": 1},
        virtual={"channel": "fading"},
        ebn0=[],
        each_user={"level": -32},
        frames=80,
    )
    assert np.nanmin([frame.measured_ebn0_db for frame in frames]) < -3
    assert not any(frame.flags for frame in frames)


def test_a_user_that_lost_the_beacon_for_long_finds_it_again(record):
    frames = record(virtual=fault("missed_beacon", 1, frame=1, frames=12), frames=16)
    assert [bool(frame.flags) for frame in frames] == [False] + [True] * 12 + [False] * 3


def test_after_a_lost_packet_the_samples_keep_their_places(record):
    spoiled = record(virtual=fault("sequence_gap", frame=2))[2]
    (missing,) = np.nonzero(~spoiled.raw.any(axis=1))
    assert len(missing) == np.ptp(missing) + 1 == 363
    assert (spoiled.measured_ebn0_db > 13.5).all()  # shifted, half the frame would be lost


def test_lost_pps_edges_flag_frames_until_they_return(record):
    frames = record(trigger="pps", virtual=fault("no_pps", 0, frame=2, frames=10), frames=25)
    assert {frame.flags for frame in frames} == {FrameFlag(0), FrameFlag.NO_PPS}
    assert not frames[-1].flags and (frames[-1].measured_ebn0_db > 14).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"virtual": fault("vanish", 1)}, r"Cannot open user 1 \(name=user1\)"),
        ({"virtual": fault("coerced_rate", 0)}, "rate of user 0 .* became 3846153.85"),
        ({"rate": 3e6}, "rate of the base station .* became 3030303.03"),
        ({"virtual": fault("lo_unlocked")}, "LO of the base station"),
        ({"virtual": fault("reference_unlocked", 1), **EXTERNAL}, "reference of user 1"),
        ({"virtual": fault("no_pps"), "trigger": "pps"}, "No PPS reaches the base station"),
        ({"virtual": fault("no_pps", 1), "trigger": "pps"}, "No PPS reaches user 1"),
        ({"virtual": fault("clipping"), "trigger": "pps", "rate": 5e5}, "the base station: clipped.*rx_gain"),
        ({"virtual": fault("missed_beacon", 1), "wait": 0, **SLOW}, "user 1: missed_beacon"),
        ({"virtual": fault("vanish", 1), "remote": (1,), "wait": 3, **SLOW}, "user 1.*Start `idmalab user`"),
        ({"base": {"time_source": "internal"}}, "no time_source 'internal'.*none, external"),
        ({"base": {"rx_antenna": "RX2"}}, "no rx_antenna 'RX2'.*J1, J2"),
        ({"base": {"subdev": "B:0"}}, "the base station.*B:0"),
        ({"each_user": {"tx_gain": 50}}, "tx_gain of user 0 .* 0 to 35 dB"),
        ({"frequency": 915e6}, "within its daughterboard's bands"),
    ],
)
def test_a_bench_that_cannot_work_names_the_radio_and_makes_no_file(record, tmp_path, settings, message):
    with pytest.raises(RadioError, match=message):
        record(**settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("trigger", "virtual", "message"),
    [
        ("beacon", fault("vanish", frame=3), "Lost the base station"),
        ("beacon", fault("vanish", 1, frame=3), "Lost user 1"),
        ("pps", fault("vanish", frame=3), "Lost the base station"),
        ("pps", fault("vanish", 0, frame=3), "Lost user 0"),
        ("pps", fault("no_pps", 1, frame=3, frames=99), "user 1.*PPS cable"),
        ("beacon", fault("overflow", frame=3, frames=99), "20 triggers in a row.*base station: overflow"),
    ],
)
def test_a_fatal_fault_stops_all_transmitters_and_closes_the_file(
    record, tmp_path, monkeypatch, trigger, virtual, message
):
    bursts, launch, threads = [], Air.launch, set(threading.enumerate())
    monkeypatch.setattr(Air, "launch", lambda *given: bursts.append(launch(*given)) or bursts[-1])
    with pytest.raises(RadioError, match=message):
        record(trigger=trigger, virtual=virtual, frames=50)

    assert max(burst.end for burst in bursts if not burst.sender.vanished) <= bursts[0].sender.timeline.now
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()
    with open_capture(tmp_path / "capture.h5") as capture:
        assert 3 <= len(capture) < 50 and not capture.damaged_frames()
        assert not capture.column("flags")[:3].any() and capture.column("flags")[12:].all()
    CaptureWriter.resume(tmp_path / "capture.h5").close()  # the lock was given up


def test_a_stalled_disk_holds_up_no_receive(make_bench, tmp_path, monkeypatch):
    received, append, receive = threading.Semaphore(0), CaptureWriter.append, Air.receive

    def count_windows(air, board, *window):
        if board.user is BASE and board._faults.frame is not None:
            received.release()
        return receive(air, board, *window)

    def stall_on_the_first(writer, frame):
        for _ in range(30 if frame.trigger == 0 else 0):
            assert received.acquire(timeout=60)
        append(writer, frame)

    monkeypatch.setattr(Air, "receive", count_windows)
    monkeypatch.setattr(CaptureWriter, "append", stall_on_the_first)
    summary = record_capture(make_bench(trigger="pps", frames=30), tmp_path / "c.h5")
    assert (summary.frames, summary.spoiled) == (30, 0)

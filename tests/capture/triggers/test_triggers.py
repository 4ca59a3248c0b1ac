import itertools
from contextlib import closing

import numpy as np
import pytest

from idmalab.capture.radios.radio import Radio
from idmalab.capture.radios.streams import Receiver
from idmalab.capture.triggers.beacon_trigger import BeaconTrigger
from idmalab.capture.triggers.beacon_user import BeaconUser, fingerprint
from idmalab.capture.triggers.trigger import IDLE_BEFORE
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.waveform.air_format import CYCLIC_PREFIX_LENGTH
from idmalab.waveform.errors import RadioError, SettingsError

pytestmark = pytest.mark.usefixtures("brief_trial")

APART = {"ppm": [5, -5, 5, 0], "channel": "flat"}
TWO_FREQUENCIES = {"beacon_frequency": 2.412e9, "lo_offset": 0.6e6}


def lateness(frames):
    """How long after its due time each user truly arrives on a flat channel, shape (frames, users)."""
    turns = np.array([frame.truth.response[:, 2] * frame.truth.response[:, 1].conj() for frame in frames])
    starts = np.array([[frame.truth.start] for frame in frames])
    return starts - np.angle(turns) * 64 / (2 * np.pi) - IDLE_BEFORE


@pytest.mark.parametrize("trigger", ["beacon", "pps"])
def test_users_stay_together_for_an_hour_with_oscillators_10_ppm_apart(record, trigger):
    # Uncorrected, the drift would be 20 samples over the delay alone, and 144,000 over the hour.
    frames = record(users=3, trigger=trigger, virtual=APART, delay=0.5, period=59.99, frames=62)
    assert (frames[-1].ticks - frames[0].ticks) / 4e6 > 3600
    assert not any(frame.flags for frame in frames)
    assert np.abs(lateness(frames)).max() < 2


def test_with_echoes_and_fading_every_path_stays_inside_the_prefix(record):
    frames = record(users=3, virtual=APART | {"channel": "fading"}, ebn0=[], frames=30)
    assert not any(frame.flags for frame in frames)
    for frame in frames:
        echoes = np.abs(np.fft.ifft(frame.truth.response * np.fft.fftshift(np.hanning(64)))) ** 2
        assert (np.roll(echoes, 2, axis=1)[:, :CYCLIC_PREFIX_LENGTH].sum(1) > 0.99 * echoes.sum(1)).all()


def test_two_frequencies_work_with_one_slow_lo(record):
    frames = record(users=3, virtual=APART, remote=(0, 2), **TWO_FREQUENCIES)
    assert not any(frame.flags for frame in frames)
    assert np.abs(lateness(frames)).max() < 2


def test_a_delay_too_short_for_tuning_is_named(record):
    with pytest.raises(RadioError, match=r"late_command.*raise `delay`"):
        record(delay=0.02, period=1, **TWO_FREQUENCIES)


def test_a_frequency_that_uhd_would_mistune_is_refused(record):
    with pytest.raises(RadioError, match=r"2\.412 GHz"):
        record(beacon_frequency=2.412e9)


def test_remote_users_take_trigger_and_level_from_the_air_alone(record):
    frames = record(remote=(0, 1), ebn0=[3, 20])
    assert [frame.trigger for frame in frames] == list(range(10))
    assert not any(frame.flags for frame in frames)
    for frame in frames:  # the measurement only finds a user that sent this trigger's payload
        np.testing.assert_allclose(frame.measured_ebn0_db, frame.ebn0_db, atol=1)


def test_a_shared_reference_leaves_no_cfo(record):
    external = {"clock_source": "External"}
    (frame,) = record(trigger="pps", base=external, each_user=external, frames=1)
    assert not frame.truth.cfo.any() and not frame.flags


@pytest.mark.parametrize("trigger", ["beacon", "pps"])
def test_advance_makes_users_early(record, trigger):
    frames = record(trigger=trigger, each_user={"advance": 90}, virtual={"channel": "flat"})
    np.testing.assert_allclose(lateness(frames), -90, atol=1.5)
    np.testing.assert_allclose([frame.measured_ebn0_db for frame in frames], 15, atol=0.5)


@pytest.mark.parametrize(("apart", "left"), [(30, 0), (400, 0), (8, 8)])
def test_an_advance_that_leaves_the_prefix_is_corrected_and_a_smaller_one_is_kept(record, apart, left):
    users = [
        {"args": f"name={n}", "rx_gain": 40, "tx_gain": 20, "advance": advance}
        for n, advance in enumerate((apart // 2, -apart // 2))
    ]
    frames = record(user=users, virtual={"channel": "flat"})
    np.testing.assert_allclose(np.diff(lateness(frames)), left, atol=1.5)


@pytest.mark.parametrize(("trigger", "ppm", "cfo"), [("beacon", -45, r"-1\.77"), ("pps", 100, r"\+3\.94")])
def test_a_cfo_beyond_any_receivers_range_is_named(record, trigger, ppm, cfo):
    with pytest.raises(RadioError, match=f"CFO of user 0 is {cfo}"):
        record(users=1, trigger=trigger, virtual={"ppm": [0, ppm]})


def test_a_cfo_that_only_joint_takes_is_recorded_on_time_with_a_warning(record, caplog):
    frames = record(virtual={"ppm": [0, 33, -25.4], "channel": "flat"})  # the beacon's reading wraps at -1.00
    assert not any(frame.flags for frame in frames) and "user 0 is +1.30" in caplog.text
    assert np.abs(lateness(frames)).max() < 2
    np.testing.assert_allclose([frame.measured_ebn0_db for frame in frames], 15, atol=0.6)


def test_bpsk_keeps_the_released_fingerprint_and_each_other_modulation_has_its_own(make_bench):
    experiment = {"info_bits": 4096, "spread": 1}
    prints = [
        fingerprint(make_bench(format=experiment | {"modulation": m})) for m in ("bpsk", "qpsk", "16qam")
    ]
    assert prints[0] == 42715 and len(set(prints)) == 3


def test_the_beacon_search_loses_no_sample_while_it_computes(make_bench):
    bench = make_bench(
        users=1, each_user={"args": "name=user0,num_recv_frames=16"}, virtual={"model": "b210"}
    )
    with (
        closing(VirtualDriver(bench)) as driver,
        closing(Receiver(Radio(driver, bench, 0)).stream(48_000)) as stream,
    ):
        pieces = [(next(stream), driver.sleep(0.011))[0] for _ in range(8)]  # the buffer holds 8 ms
    assert not any(piece.flags for piece in pieces)
    assert all(a.ticks + len(a.raw) == b.ticks for a, b in itertools.pairwise(pieces))


def test_a_user_with_another_bench_file_stays_silent_and_says_why(make_bench):
    bench, other = make_bench(users=1), make_bench(users=1, format={"info_bits": 2048})
    with closing(VirtualDriver(bench)) as driver:
        base, user = Radio(driver, bench, None), BeaconUser(other, Radio(driver, other, 0))
        serving = driver.spawn(lambda: user.serve(print))
        BeaconTrigger(make_bench(users=1, remote=(0,)), base, []).fire(0, (0.0,))
        assert [burst.sender.user for burst in driver.air.bursts] == [None]
        with pytest.raises(SettingsError, match="Use one bench file"):
            serving.result(timeout=0)

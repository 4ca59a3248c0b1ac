"""What the capture code assumes of pyuhd. Each test runs on the real binding and on the virtual radios."""

import gc
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from idmalab.capture.radios.binding import load_uhd
from idmalab.capture.radios.driver import Driver
from idmalab.capture.virtual.driver import VirtualDriver

RATE = 1e6
SOON = 500_000  # ticks
LATEST_STAMP = 64  # ticks after the commanded time; a B2xx can be 42 late


@pytest.fixture(scope="module", params=["virtual", pytest.param("real", marks=pytest.mark.uhd)])
def lab(request, make_bench):
    """Three radios that hear each other, with clocks zeroed on one PPS edge. The last has two channels."""
    if request.param == "real":
        request.getfixturevalue("simulators")
        driver, names = Driver(load_uhd()), [f"addr=127.0.0.{n},mgmt_addr=127.0.0.{n}" for n in (1, 2, 3)]
    else:
        air = {"channel": "flat", "ppm": [0, 0, 0], "path_loss": [60, 60]}
        bench = make_bench(user=[{}, {"model": "ideal"}], virtual=air)
        driver, names = VirtualDriver(bench), ["name=base", "name=user0", "name=user1"]
    uhd = driver.uhd
    radios = [uhd.usrp.MultiUSRP(name) for name in names]
    for radio in radios:
        radio.set_time_source("external", 0)
        for way, channel in (("rx", 0), ("tx", 0), *[("rx", 1)] * (radio is radios[2])):
            getattr(radio, f"set_{way}_rate")(RATE, channel)
            getattr(radio, f"set_{way}_freq")(uhd.types.TuneRequest(2.462e9), channel)
            getattr(radio, f"set_{way}_gain")(25, channel)
    edge = radios[0].get_time_last_pps().to_ticks(RATE)
    while radios[0].get_time_last_pps().to_ticks(RATE) == edge:
        driver.sleep(0.02)
    for radio in radios:
        radio.set_time_next_pps(uhd.types.TimeSpec(0.0), 0)
    driver.sleep(1.2)
    lab = SimpleNamespace(driver=driver, uhd=uhd, types=uhd.types, usrp=radios[0], other=radios[1])
    lab.rx = radios[0].get_rx_stream(uhd.usrp.StreamArgs("fc32", "sc16"))
    lab.rx16 = radios[1].get_rx_stream(uhd.usrp.StreamArgs("sc16", "sc16"))
    lab.tx = radios[0].get_tx_stream(uhd.usrp.StreamArgs("fc32", "sc16"))
    both = uhd.usrp.StreamArgs("sc16", "sc16")
    both.channels = [0, 1]
    lab.dual, lab.rx_dual = radios[2], radios[2].get_rx_stream(both)
    with closing(driver):
        yield lab
    vars(lab).clear()  # the devices stay claimed while anything refers to them
    del radios, radio
    gc.collect()


def order(lab, streamer, count, ticks=None):
    ticks = ticks or lab.usrp.get_time_now().to_ticks(RATE) + SOON
    command = lab.types.StreamCMD(lab.types.StreamMode.num_done)
    command.num_samps, command.stream_now = count, False
    command.time_spec = lab.types.TimeSpec.from_ticks(ticks, RATE)
    streamer.issue_stream_cmd(command)
    return ticks


def receive(lab, streamer, buffer):
    metadata = lab.types.RXMetadata()
    return streamer.recv(buffer, metadata, 5.0), metadata


def test_time_specs_keep_ticks_that_floats_lose(lab):
    ticks = 1_800_000_000 * 10**8 + 1
    time = lab.types.TimeSpec.from_ticks(ticks, 1e8)
    assert time.to_ticks(1e8) == ticks
    assert round(time.get_real_secs() * 1e8) != ticks
    assert (time + lab.types.TimeSpec(0.5)).to_ticks(1e8) == ticks + 5 * 10**7
    assert lab.types.TimeSpec.from_ticks(10**10 + 7, 1e8 / 26).to_ticks(1e8 / 26) == 10**10 + 7


def test_commands_and_metadata_have_the_known_defaults(lab):
    command, sending = lab.types.StreamCMD(lab.types.StreamMode.num_done), lab.types.TXMetadata()
    assert command.stream_now
    assert not (sending.has_time_spec or sending.start_of_burst or sending.end_of_burst)
    with pytest.raises(TypeError):
        command.num_samps = 1000.0


def test_errors_and_events_have_the_known_names(lab):
    errors = "none timeout late broken_chain overflow alignment bad_packet"
    events = "burst_ack underflow seq_error time_error underflow_in_packet seq_error_in_packet user_payload"
    assert set(lab.types.RXMetadataErrorCode.__members__) == set(errors.split())
    assert set(lab.types.TXMetadataEventCode.__members__) == set(events.split())


def test_the_drivers_errors_are_runtime_errors(lab):
    with pytest.raises(RuntimeError):
        lab.uhd.usrp.MultiUSRP("addr=127.0.0.9,mgmt_addr=127.0.0.9")
    with pytest.raises(RuntimeError):
        lab.usrp.get_mboard_sensor("no_such_sensor", 0)
    with pytest.raises(RuntimeError):
        lab.usrp.set_rx_antenna("J9", 0)


def test_settings_read_back_and_gains_are_coerced_silently(lab):
    assert lab.usrp.get_rx_rate(0) == lab.usrp.get_tx_rate(0) == RATE
    tuned = lab.usrp.set_rx_freq(lab.types.TuneRequest(2.462e9), 0)
    assert tuned.target_rf_freq == lab.usrp.get_rx_freq(0) == pytest.approx(2.462e9, abs=1)
    assert lab.usrp.get_rx_antenna(0) in lab.usrp.get_rx_antennas(0)
    assert lab.usrp.get_time_source(0) in lab.usrp.get_time_sources(0)
    lab.usrp.set_rx_gain(500, 0)
    assert lab.usrp.get_rx_gain(0) == lab.usrp.get_rx_gain_range(0).stop()
    lab.usrp.set_rx_gain(25, 0)
    assert {"mboard_id", "mboard_serial", "rx_subdev_name"} <= set(dict(lab.usrp.get_usrp_rx_info(0)))


def test_the_reference_sensor_is_the_motherboards(lab):
    lab.usrp.set_clock_source("external", 0)
    assert "ref_locked" in lab.usrp.get_mboard_sensor_names(0)
    assert "ref_locked" not in lab.usrp.get_rx_sensor_names(0)
    assert lab.usrp.get_mboard_sensor("ref_locked", 0).to_bool() is True


def test_clocks_set_on_one_edge_agree_and_latch_whole_seconds(lab):
    assert lab.usrp.get_time_last_pps().to_ticks(RATE) % RATE == 0
    before = lab.usrp.get_time_now().to_ticks(RATE)
    assert before <= lab.other.get_time_now().to_ticks(RATE) <= lab.usrp.get_time_now().to_ticks(RATE)


def test_a_timed_window_begins_late_but_comes_whole_and_in_order(lab):
    ticks, first = order(lab, lab.rx, 3000), None
    for offset, shape in ((0, 1000), (1000, (1, 2000))):
        count, metadata = receive(lab, lab.rx, buffer := np.zeros(shape, np.complex64))
        assert (count, metadata.error_code.name, metadata.out_of_sequence) == (buffer.size, "none", False)
        # A read that begins inside a packet may bear a time as early as that packet's start.
        stamp = metadata.time_spec.to_ticks(RATE)
        first = first or stamp
        assert metadata.has_time_spec and 0 < first - ticks < LATEST_STAMP
        assert 0 <= first + offset - stamp < lab.rx.get_max_num_samps()
        steps = buffer.view(np.float32) * 32767
        assert steps.any() and np.allclose(steps, np.rint(steps), atol=2e-4, rtol=0)


def test_a_window_shorter_than_the_buffer_is_a_short_count_and_no_error(lab):
    order(lab, lab.rx, 500)
    count, metadata = receive(lab, lab.rx, np.zeros(2000, np.complex64))
    assert (count, metadata.error_code.name, metadata.end_of_burst) == (500, "none", True)


def test_the_first_timeout_must_cover_the_wait_for_the_start(lab):
    ticks, buffer = order(lab, lab.rx, 500), np.zeros(500, np.complex64)
    metadata = lab.types.RXMetadata()
    assert lab.rx.recv(buffer, metadata, 0.01) == 0
    assert metadata.error_code.name == "timeout"
    assert 0 < receive(lab, lab.rx, buffer)[1].time_spec.to_ticks(RATE) - ticks < LATEST_STAMP


def test_a_strided_buffer_silently_stays_empty(lab):
    order(lab, lab.rx, 500)
    buffer = np.zeros(1000, np.complex64)
    assert receive(lab, lab.rx, buffer[::2])[0] == 500
    assert not buffer.any()


def test_a_buffer_of_the_wrong_type_silently_gets_raw_bytes(lab):
    order(lab, lab.rx, 500)
    buffer = np.zeros(500, np.complex128)
    assert receive(lab, lab.rx, buffer)[0] == 500
    assert buffer[:250].any() and not buffer[250:].any()


def test_a_continuous_stream_is_gapless_until_stopped(lab):
    lab.rx.issue_stream_cmd(lab.types.StreamCMD(lab.types.StreamMode.start_cont))
    buffer, metadata = np.zeros(4000, np.complex64), lab.types.RXMetadata()
    first, second = (receive(lab, lab.rx, buffer)[1].time_spec.to_ticks(RATE) for _ in range(2))
    assert 0 <= 4000 - (second - first) < lab.rx.get_max_num_samps()
    lab.rx.issue_stream_cmd(lab.types.StreamCMD(lab.types.StreamMode.stop_cont))
    while lab.rx.recv(buffer, metadata, 0.3):
        pass
    assert metadata.error_code.name == "timeout"


def hear_a_burst(lab, streamer, raw):
    """Returns how like the burst each channel is at its best, which must be where the stamps put it."""
    burst = (0.5 * np.exp(2j * np.pi * np.random.default_rng(0).random(2000))).astype(np.complex64)
    metadata, ticks = lab.types.TXMetadata(), lab.usrp.get_time_now().to_ticks(RATE) + 2 * SOON
    metadata.has_time_spec = metadata.start_of_burst = metadata.end_of_burst = True
    metadata.time_spec = lab.types.TimeSpec.from_ticks(ticks + 300, RATE)
    order(lab, streamer, 3000, ticks)
    assert lab.tx.send(burst, metadata, 5.0) == 2000
    count, received = receive(lab, streamer, raw)
    assert count == 3000
    for heard in np.atleast_2d(raw).view(np.int16).astype(np.float32).view(np.complex64):
        likeness = np.abs(np.correlate(heard, burst)) / np.linalg.norm(heard) / np.linalg.norm(burst)
        assert received.time_spec.to_ticks(RATE) + likeness.argmax() == ticks + 300
        yield likeness.max()


def test_a_timed_burst_arrives_where_the_stamps_say_as_int16_i_then_q(lab):
    (likeness,) = hear_a_burst(lab, lab.rx16, np.zeros(3000, np.uint32))
    assert likeness > 0.9  # the samples may lie a little off the ticks


def test_two_channels_fill_a_row_each_under_one_stamp(lab):
    raw = np.zeros((2, 3000), np.uint32)
    assert lab.rx_dual.get_num_channels() == 2
    assert [likeness > 0.9 for likeness in hear_a_burst(lab, lab.rx_dual, raw)] == [True, True]
    assert (raw[0] != raw[1]).mean() > 0.9


def test_two_channels_need_a_time_to_start_and_a_row_each(lab):
    with pytest.raises(RuntimeError):
        lab.rx_dual.issue_stream_cmd(lab.types.StreamCMD(lab.types.StreamMode.start_cont))
    with pytest.raises(RuntimeError):
        receive(lab, lab.rx_dual, np.zeros(3000, np.uint32))


def test_each_channel_has_its_own_gain_and_port_and_one_too_many_is_an_error(lab):
    for channel, (gain, port) in enumerate([(31, "TX/RX"), (25, "RX2")]):
        lab.dual.set_rx_gain(gain, channel)
        lab.dual.set_rx_antenna(port, channel)
    assert [lab.dual.get_rx_gain(channel) for channel in (0, 1)] == [31, 25]
    assert [lab.dual.get_rx_antenna(channel) for channel in (0, 1)] == ["TX/RX", "RX2"]
    with pytest.raises(RuntimeError):
        lab.dual.get_rx_gain(lab.dual.get_rx_num_channels())
    assert lab.dual.get_time_now().to_ticks(RATE) > 0  # it still answers, unlike one that is lost


def test_the_master_clock_and_the_lo_can_be_read(lab):
    assert lab.dual.get_master_clock_rate(0) % RATE == 0
    tuned = lab.dual.set_tx_freq(lab.types.TuneRequest(2.462e9, 0.25e6), 0)
    assert tuned.target_rf_freq == tuned.actual_rf_freq == pytest.approx(2.46225e9, abs=10)

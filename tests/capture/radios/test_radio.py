"""Setting up one radio: what is refused, what is warned of, and whether the advice works."""

import re
import weakref
from contextlib import closing

import numpy as np
import pytest

from idmalab.capture.radios.radio import Radio, open_radios
from idmalab.capture.radios.rates import droop_warning, rate_advice
from idmalab.capture.virtual import uhd_types
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.capture.virtual.streamers import _Streamer
from idmalab.capture.virtual.usrp import MultiUSRP
from idmalab.waveform.errors import RadioError


@pytest.fixture
def base(make_bench):
    """The base station of a bench of one model, with one antenna port unless told otherwise."""

    def open_it(model="n210", base=(), virtual=(), **settings):
        port = "J1" if model == "n210" else "TX/RX"
        table = {"rx_gain": 30, "rx_antenna": port, "tx_antenna": port} | dict(base)
        bench = make_bench(users=1, base=table, virtual={"model": model, **dict(virtual)}, **settings)
        with closing(VirtualDriver(bench)) as driver:
            return Radio(driver, bench, None)

    return open_it


def complaint(base, **settings):
    try:
        return "warned", " ".join(base(**settings).warnings)
    except RadioError as error:
        return "refused", str(error)


@pytest.mark.parametrize(
    ("frequency", "offset"), [(2.4125e9, 0), (2.4375e9, 0), (2.45e9, 0), (2.462e9, -5.75e6)]
)
def test_clean_frequencies_pass_and_the_lo_is_stored(base, frequency, offset):
    radio = base(frequency=frequency, rate=5e6)
    assert not radio.warnings
    assert radio.read_back["rx_lo"] == radio.read_back["tx_lo"] == frequency + offset


@pytest.mark.parametrize(
    ("model", "frequency", "lo_offset", "verdict", "harm", "better"),
    [
        ("n210", 2.412e9, 0, "refused", "on another frequency", 2.4125e9),
        ("n210", 2.412e9, 0.6e6, "warned", r"\+0.5 MHz .* tone 8", 2.4125e9),
        ("n210", 2.437e9, 0.6e6, "warned", "tone 8", 2.4375e9),
        ("n210", 2.457e9, 0, "warned", "tone -12", 2.45625e9),
        ("n210", 2.465e9, 0, "warned", "part of the signal outside the board's 9.5 MHz filter", 2.45625e9),
        ("n210", 5.8e9, 12.6e6, "refused", "puts the signal outside the board's 9.5 MHz filter", 5.8125e9),
        ("b210", 2.44e9, 1e6, "warned", "tone 16", 2.44e9),
        ("b210", 915e6, 30e6, "refused", "smaller lo_offset", 915e6),
    ],
)
def test_a_badly_placed_lo_is_named_with_a_frequency_that_works(
    base, model, frequency, lo_offset, verdict, harm, better
):
    outcome, message = complaint(base, model=model, frequency=frequency, lo_offset=lo_offset)
    assert outcome == verdict and re.search(harm, message)
    advised = re.search(r'set frequency = "([\d.]+) GHz"', message)
    assert (float(advised[1]) * 1e9 if advised else frequency) == pytest.approx(better, abs=1)
    assert ("lo_offset" in message) == bool(lo_offset)
    assert "GHz" not in complaint(base, model=model, frequency=better)[1]


def test_an_offset_is_advised_where_it_keeps_the_frequency_and_the_lo_off_the_tones(base):
    assert complaint(base, frequency=2.409e9)[1].endswith('To avoid that, set lo_offset = "3.6 MHz".')
    assert not base(frequency=2.409e9, lo_offset=3.6e6, rate=5e6).warnings


def test_trying_other_frequencies_leaves_the_radio_on_its_own(base):
    radio = base(frequency=2.457e9)
    board, now = radio.driver.boards[0], radio.driver.now()
    assert [board.carrier(way, now, now) for way in ("rx", "tx")] == [2.457e9, 2.457e9]


def test_a_mistuned_beacon_is_named_by_its_own_key(base):
    assert 'set beacon_frequency = "2.4125 GHz"' in complaint(base, beacon_frequency=2.412e9)[1]


@pytest.mark.parametrize(
    ("model", "args", "rate", "clock"),
    [
        ("n210", "", 3e6, "100 MHz"),
        ("x310", "master_clock_rate=184.32e6", 4e6, "184.32 MHz.*master_clock_rate=200e6"),
        ("b210", "master_clock_rate=30.72e6", 4e6, "30.72 MHz.*master_clock_rate=16e6"),
    ],
)
def test_a_refused_rate_names_the_master_clock_and_rates_that_work(base, model, args, rate, clock):
    with pytest.raises(RadioError, match=clock) as refusal:
        base(model, {"args": args}, rate=rate)
    listed = re.findall(r"[\d.]+ MS/s", re.search(r"it makes: (.*?)\. Choose", str(refusal.value))[1])
    assert len(listed) >= 2
    for advised in listed:
        base(model, {"args": args}, rate=advised)
    for advised in re.findall(r"master_clock_rate=\S+", str(refusal.value))[1:]:
        assert base(model, {"args": advised}, rate=rate).read_back["rx_rate"] == rate


@pytest.mark.parametrize(
    ("board", "clock", "rate", "ending"),
    [
        ("n310", 125e6, 4e6, "5 MS/s, 6.25 MS/s. Choose one that every radio makes exactly."),
        ("n320", 245.76e6, 4e6, "master_clock_rate=200e6 in its args, which gives 4 MS/s."),
        ("x410", 245.76e6, 4e6, "master_clock_rate=250e6 in its args, which gives 5 MS/s."),
        ("e320", 16e6, 5e6, "master_clock_rate=20e6 in its args."),
    ],
)
def test_other_families_are_told_a_master_clock_if_one_helps(board, clock, rate, ending):
    assert rate_advice(rate, clock / round(clock / rate), clock, board, lambda _: True).endswith(ending)


def test_only_an_odd_decimation_is_warned_of(base):
    (warning,) = base().warnings
    assert "100 MHz over 25" in warning and 'rate = "5 MS/s"' in warning
    assert not base("b210").warnings and not base("x310").warnings
    assert 'rate = "6.25 MS/s"' in droop_warning(5e6, 125e6) and not droop_warning(20e6, 20e6)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        ({"clock_source": "gpsdo"}, {}, 'clock_source = "gpsdo" was rejected by the base station.*GPSDO'),
        ({"subdev": "B:0"}, {}, 'subdev = "B:0" was rejected'),
        ({}, {"rate": 80e6}, 'rate = "80 MS/s" was rejected'),
        ({"args": "master_clock_rate=90e6"}, {}, "Cannot open.*rejects a value in its args"),
        ({}, {"virtual": {"fault": {"kind": "vanish"}}}, "Cannot open.*uhd-host.*uhd_images_downloader"),
    ],
)
def test_a_rejected_setting_is_named(base, table, settings, message):
    with pytest.raises(RadioError, match=message):
        base("b210", table, **settings)


def test_the_same_error_from_a_radio_that_no_longer_answers_means_lost(base):
    radio = base("b210", virtual={"fault": {"kind": "vanish", "frame": 0}})
    radio.driver.begin_frame(0)
    with pytest.raises(RadioError, match="Lost the base station"), radio.named_errors("rx_gain = 1"):
        radio.usrp.set_rx_gain(1, 0)


def test_ports_are_shown_and_a_second_one_that_nobody_chose_is_warned_of(base, make_bench, caplog):
    assert not base("b210", {"rx_antenna": "RX2"}).warnings
    bench = make_bench(virtual={"model": "b210"}, base={"rx_antenna": "tx/rx"})
    with closing(VirtualDriver(bench)) as driver, caplog.at_level("INFO"):
        open_radios(driver, bench, [None, 0, 1])
    shown, warned = caplog.messages
    assert "base station receives on TX/RX, sends on TX/RX; user 0 receives on RX2" in shown
    assert re.match('On user 0, user 1: .* hears nothing. Set rx_antenna = "TX/RX"', warned)


@pytest.mark.parametrize(("args", "overflows"), [("serial=1", False), ("serial=1,num_recv_frames=16", True)])
def test_a_b210_is_opened_with_a_buffer_that_bears_a_busy_computer(base, args, overflows):
    radio = base("b210", {"args": args})
    types, streamer = radio.driver.uhd.types, radio.open_stream("rx", "fc32")
    streamer.issue_stream_cmd(types.StreamCMD(types.StreamMode.start_cont))
    radio.driver.sleep(0.03)
    metadata, buffer, errors = types.RXMetadata(), np.empty(20_000, np.complex64), set()
    for _ in range(4):
        streamer.recv(buffer, metadata)
        errors.add(metadata.error_code.name)
    assert ("overflow" in errors) == overflows


@pytest.fixture
def bare_pyuhd(monkeypatch):
    """The virtual radios without all that one channel can do without: calls, args, and arrays with rows."""
    opened, rows = VirtualDriver._open, _Streamer._rows

    def open_by_exact_args(driver, args):
        return opened(driver, {name: name for name in ("name=base", "name=user0")}[args])

    def one_row_only(streamer, buffer):
        assert buffer.ndim == 1
        return rows(streamer, buffer)

    class StreamArgs:
        channels, args = property(lambda _: []), ""

        def __init__(self, cpu_format, otw_format):
            self.cpu_format = cpu_format

    monkeypatch.setattr(VirtualDriver, "_open", open_by_exact_args)
    monkeypatch.setattr(_Streamer, "_rows", one_row_only)
    monkeypatch.setattr(uhd_types, "StreamArgs", StreamArgs)
    monkeypatch.setattr(MultiUSRP, "_chain", lambda _, way, channel: way)
    monkeypatch.delattr(_Streamer, "get_num_channels")
    for call in ("_get_master_clock_rate", "_get_num_channels", "_get_antennas"):
        monkeypatch.delattr(MultiUSRP, call)


@pytest.mark.parametrize("trigger", ["beacon", "pps"])
def test_one_channel_needs_none_of_the_calls_that_only_advice_uses(bare_pyuhd, brief_trial, record, trigger):
    (frame,) = record(users=1, trigger=trigger, frames=1)
    assert not frame.flags and frame.measured_ebn0_db == pytest.approx(15, abs=1)


def test_without_a_master_clock_rates_are_found_by_trying(bare_pyuhd, base):
    with pytest.raises(RadioError, match=r"it makes: .*2\.5 MS/s"):
        base(rate=3e6)


def test_a_usrp_is_let_go_with_its_radio(base):
    radio = base()
    usrp = weakref.ref(radio.usrp)
    del radio
    assert usrp() is None


@pytest.mark.parametrize("model", ["b210", "x310"])
def test_each_channel_is_set_up_and_read_back(base, model):
    table = {"channels": [1, 0], "rx_gain": [20, 26], "rx_antenna": ["RX2", "TX/RX"]}
    radio = base(model, table, virtual={"fault": {"kind": "lo_unlocked", "channel": 0, "frame": 0}})
    keys = ("channel", "gain", "antenna", "rate", "freq")
    found = [tuple(channel[key] for key in keys) for channel in radio.read_back["rx_channels"]]
    assert found == [(1, 20, "RX2", 4e6, 2.462e9), (0, 26, "TX/RX", 4e6, 2.462e9)]
    assert radio.ports == "receives on RX2 of channel 1 and TX/RX of channel 0, sends on TX/RX of channel 1"
    assert not radio.unlocked()
    radio.driver.begin_frame(0)
    assert radio.unlocked()


@pytest.mark.parametrize(("model", "sending", "clock"), [("b210", 2, 16e6), ("x310", 1, 200e6)])
def test_a_b210_that_receives_on_two_channels_sends_on_two(base, model, sending, clock):
    radio = base(model, {"channels": [0, 1]})
    assert [radio.open_stream(way, "fc32").get_num_channels() for way in ("rx", "tx")] == [2, sending]
    assert radio.read_back["master_clock_rate"] == clock


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        ("n210", {}, r"no rx channel 1 .* which has 1. Set channels = \[0\]\."),
        ("b210", {"channels": [0, 1, 2]}, r"Set channels = \[0, 1\]"),
        ("b210", {"subdev": "A:A"}, "or list more in `subdev`"),
        ("b210", {"args": "master_clock_rate=32e6"}, r"channels = \[0, 1\] was rejected.*master clock"),
    ],
)
def test_channels_that_a_radio_cannot_give_get_the_nearest_that_works(base, model, table, message):
    with pytest.raises(RadioError, match=message):
        base(model, {"channels": [0, 1]} | table).open_stream("rx", "sc16")

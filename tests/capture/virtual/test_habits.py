"""Each habit, as pyuhd's own calls show it. The capture code's cures take no part."""

import numpy as np
import pytest

from idmalab.capture.bench.files import load_bench
from idmalab.capture.radios.radio import Radio
from idmalab.capture.virtual import uhd_types
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.waveform.errors import IdmalabError

CLEAN = dict.fromkeys(
    ("start_up", "dc_settling", "leak", "rx_image", "tx_image", "spur", "rx_delay", "tx_delay"), "off"
)
LEAD = 4096


class Link:
    """A user that sends to the base station, on one clock. Of the model's habits, only those given are on."""

    def __init__(self, bench):
        self.driver = VirtualDriver(bench)
        self.base, self.user = (Radio(self.driver, bench, user) for user in (None, 0))
        for board in self.driver.boards:
            board.set_time(uhd_types.TimeSpec(0.0), at_next_pps=False)
        self.rx = self.base.open_stream("rx", "fc32")
        self.tx = self.user.open_stream("tx", "fc32", "underflow_policy=next_burst")

    def order(self, count, ticks):
        command = uhd_types.StreamCMD(uhd_types.StreamMode.num_done)
        command.num_samps, command.stream_now, command.time_spec = count, False, self.base.time_spec(ticks)
        self.rx.issue_stream_cmd(command)

    def hear(self, count, burst=None):
        """Both ends start on one tick. `late` is then by how many samples the first stamp follows it."""
        ticks, metadata = self.base.ticks() + 10_000, uhd_types.RXMetadata()
        self.order(count, ticks)
        if burst is not None:
            sending = uhd_types.TXMetadata(True, self.user.time_spec(ticks), True, True)
            assert self.tx.send(burst.astype(np.complex64), sending) == len(burst)
        samples = np.empty((len(self.base.channels), count), np.complex64)
        assert self.rx.recv(samples, metadata) == count
        self.late = (metadata.time_spec - self.base.time_spec(ticks)).get_real_secs() * self.base.rate
        return samples.squeeze()


@pytest.fixture
def link(make_bench):
    def make(model, rate=4e6, frequency=2.45e9, lo_offset=0, base=(), clean=CLEAN, **habits):
        virtual = {"model": model, "channel": "flat", "ppm": [0, 0], **clean, **habits}
        settings = {"rate": rate, "frequency": frequency, "lo_offset": lo_offset, "trigger": "pps"}
        return Link(make_bench(virtual=virtual, user=[{}], base={"rx_gain": None, **dict(base)}, **settings))

    return make


def tone(number, amplitude=0.2, count=16384):
    return amplitude * np.exp(2j * np.pi * number * np.arange(count) / 64)


def level_db(samples, number):
    """Of one tone, against full scale."""
    return 20 * np.log10(abs(np.vdot(tone(number, 1, len(samples)), samples)) / len(samples))


def spectrum_db(samples):
    """The power on each tone. Long blocks keep the strong tones from spilling onto the weak."""
    spectra = np.fft.fft(samples.reshape(-1, 640), norm="ortho")[:, ::10]
    return 10 * np.log10(np.mean(np.abs(spectra) ** 2, axis=0))


@pytest.mark.parametrize(
    ("model", "rate", "late"),
    [
        (None, 4e6, [1.2, 1.2]),
        ("n210", 4e6, [1.2, 1.2]),
        ("n210", 5e6, [2.1, 2.1]),
        ("b210", 4e6, [41.9, 7.1]),
        ("x310", 4e6, [1.1, 1.1]),
        ("ideal", 4e6, [1.2, 1.2]),
    ],
)
def test_every_model_stamps_late_and_between_ticks(link, model, rate, late):
    radios = link(model, rate)
    for expected in late:
        radios.hear(100)
        assert radios.late == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("rate", "gains"), [(4e6, [-2.4, -10.0, -13.6]), (5e6, [-0.1, -0.9, -3.8])])
def test_an_n210_droops_as_its_fpga_does_in_both_radios(link, rate, gains):
    """The figures are for one radio, from a simulation of Ettus's Verilog."""
    radios = link("n210", rate)
    levels = [level_db(radios.hear(8192, tone(number))[512:], number) for number in (1, 13, 26, 30)]
    np.testing.assert_allclose((np.array(levels[1:]) - levels[0]) / 2, gains, atol=0.2)


def test_noise_passes_the_receivers_filter_alone_with_its_aliases(link):
    radios = link("n210")
    noise = spectrum_db(np.concatenate([radios.hear(32000) for _ in range(30)]))
    aliased = 10 * np.log10(np.sinc(30 / 64) ** 8 + np.sinc(34 / 64) ** 8)  # 1.4 dB above the gain there
    np.testing.assert_allclose(noise[[2, 26, -30]] + 50, [-0.1, -9.7, aliased], atol=0.4)


def test_a_transmitter_is_absent_then_weak_and_off_frequency_then_whole(link):
    heard = link("b210", start_up="1 ms").hear(8000, tone(5, 1))
    turned = (heard - heard[:1000].mean()) * tone(-5, 1, 8000)
    absent, rising, whole = (turned[first : first + 400].mean() for first in (1000, 2800, 4100))
    assert abs(absent) < 0.01 * abs(whole) and 0.3 < abs(rising) / abs(whole) < 0.7
    assert abs(np.angle(rising / whole)) > 0.2 and turned[7000:].mean() == pytest.approx(whole, rel=0.01)


@pytest.mark.parametrize(("model", "frequency"), [("b210", 2.45e9), ("n210", 2.462e9)])
def test_dc_settles_afresh_from_each_start_of_streaming(link, model, frequency):
    radios = link(model, frequency=frequency, dc_settling="6 ms")
    for _ in range(2):
        means = radios.hear(32000).reshape(-1, 400).mean(axis=1)
        transient = 20 * np.log10(np.abs(means[[0, 20]] - means[-10:].mean()))
        np.testing.assert_allclose(transient, [-20.5, -40.5], atol=0.7)


@pytest.mark.parametrize(("lo_offset", "place"), [(0, 0), (0.5e6, 8)])
def test_leak_lies_at_the_lo_for_the_whole_burst_and_does_not_scale(link, lo_offset, place):
    radios = link("b210", lo_offset=lo_offset, leak=-20)
    for amplitude in (0.2, 0):
        heard = radios.hear(20000, tone(3, amplitude))
        assert level_db(heard[512:16000], place) == pytest.approx(-20 - 6, abs=0.8)
        assert level_db(heard[17000:], place) == pytest.approx(-48, abs=0.5)  # the receiver's own DC


def test_an_lo_beyond_the_band_takes_its_leak_and_images_away(link):
    heard = link("n210", frequency=2.462e9, leak=-20, rx_image=-10).hear(16000, tone(3))[640:]
    assert np.delete(spectrum_db(heard), [0, 3]).max() < -46  # the noise is at -50


@pytest.mark.parametrize("habit", ["rx_image", "tx_image"])
@pytest.mark.parametrize(("lo_offset", "mirror"), [(0, -3), (0.25e6, 5)])
def test_an_image_is_mirrored_about_the_lo(link, habit, lo_offset, mirror):
    heard = link("b210", lo_offset=lo_offset, **{habit: -26}).hear(16000, tone(3, 1))[640:]
    assert level_db(heard, mirror) - level_db(heard, 3) == pytest.approx(-26, abs=0.3)


def test_spurs_stand_above_the_noise_of_their_tones(link):
    heard = link("b210", spur=20).hear(32000)
    np.testing.assert_allclose([level_db(heard, number) for number in (10.3, -17.6)], -50 - 18 + 20, atol=0.6)


@pytest.mark.parametrize(("model", "delay"), [("n210", 11), ("b210", 53), ("x310", 27), ("ideal", 0)])
def test_each_model_has_its_own_delay(link, model, delay):
    radios, burst = link(model, clean={}), np.zeros(2 * LEAD)
    burst[LEAD] = 1
    heard = radios.hear(2 * LEAD, burst)[LEAD - 100 : LEAD + 100]
    assert np.abs(heard - heard.mean()).argmax() - 100 + radios.late == pytest.approx(delay, abs=0.7)


def test_a_lost_start_counts_from_the_frame_and_is_not_reported(link):
    radios = link("ideal", fault={"kind": "start_lost", "user": 0, "lasts": "250 us"})
    heard = radios.hear(8000, np.pad(tone(3, 1), (LEAD, 0)))
    assert (np.abs(heard) > 0.25).argmax() == pytest.approx(LEAD + 1000, abs=2)
    assert (
        radios.tx.recv_async_msg(event := uhd_types.TXAsyncMetadata())
        and event.event_code.name == "burst_ack"
    )


@pytest.mark.parametrize(("model", "rfnoc"), [("b210", False), ("x310", True)])
def test_rfnoc_radios_report_late_after_the_timeout_and_ignore_the_underflow_policy(link, model, rfnoc):
    radios, metadata = link(model, fault={"kind": "tx_underflow", "user": 0}), uhd_types.RXMetadata()
    radios.order(100, radios.base.ticks() - 10)
    before = radios.driver.now()
    radios.rx.recv(np.empty(100, np.complex64), metadata, 0.5)
    assert (metadata.error_code.name, radios.driver.now() - before) == ("late", pytest.approx(0.5 * rfnoc))
    heard = radios.hear(20000, tone(3))
    assert (level_db(heard[13000:], 3) > -30) == rfnoc


def test_a_port_with_no_antenna_is_deaf(link):
    levels = [
        level_db(link("b210", base={"rx_antenna": port}, wired_ports="tx/rx").hear(8000, tone(3)), 3)
        for port in ("TX/RX", "RX2")
    ]
    assert levels[0] > -21 and levels[1] < -70


@pytest.mark.parametrize("model", ["b210", "x310"])
def test_antennas_differ_in_gain_and_noise_and_a_fault_can_strike_one(link, model):
    faults = [{"kind": kind, "channel": 1, "frame": n} for n, kind in enumerate(["dead_antenna", "clipping"])]
    radios = link(model, base={"channels": [0, 1]}, antenna_gain=[0, -6], antenna_noise=[0, 3], fault=faults)
    first, second = radios.hear(16000, tone(3))[:, 640:]
    assert level_db(second, 3) - level_db(first, 3) == pytest.approx(-6, abs=0.1)
    noise = radios.hear(16000)
    assert 10 * np.log10(noise[1].var() / noise[0].var()) == pytest.approx(3, abs=0.2)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.05
    radios.driver.begin_frame(0)
    assert [level_db(row, 3) > -60 for row in radios.hear(16000, tone(3))] == [True, False]
    radios.driver.begin_frame(1)
    assert [np.abs(row.real).max() > 0.99 for row in radios.hear(16000, tone(3))] == [False, True]


def power_db(samples):
    """Against the noise, which is at -50 dBFS."""
    return 10 * np.log10(np.var(samples, axis=-1)) + 50


def test_a_foreign_tone_keeps_its_place_and_its_phase_from_one_read_to_the_next(link):
    radios, metadata = link("n210", tone_db=20, tone_at=[1.5, 26]), uhd_types.RXMetadata()
    radios.order(9000, radios.base.ticks() + 10_000)
    pieces = np.empty((9, 1000), np.complex64)
    assert all(radios.rx.recv(piece, metadata) == 1000 for piece in pieces)
    levels = [level_db(pieces.ravel(), place) + 50 for place in (1.5, 26)]
    np.testing.assert_allclose(levels, [20, 20 - 10], atol=0.2)  # the second droops in the receiver


def test_bursts_have_their_power_and_share_of_the_time_on_all_antennas_at_once(link):
    radios = link("ideal", base={"channels": [0, 1]}, burst_db=20, burst_duty=0.3, antenna_gain=[0, -6])
    cells = power_db(np.hstack([radios.hear(32000) for _ in range(20)]).reshape(2, -1, 100))
    busy = cells > 7
    assert busy[0].mean() == pytest.approx(0.3, abs=0.07) and (busy[0] == busy[1]).mean() > 0.98
    np.testing.assert_allclose(np.median(cells[:, busy[0]], axis=1), [20, 14.2], atol=0.4)


def test_an_interferer_stays_in_one_place_so_that_two_antennas_can_null_it(link):
    radios = link("ideal", base={"channels": [0, 1]}, interferer_db=30)
    first, second = np.hstack([radios.hear(32000) for _ in range(3)])
    assert power_db(first) == pytest.approx(30, abs=0.2)
    assert power_db(second - first * np.vdot(first, second) / np.vdot(first, first)) == pytest.approx(
        3, abs=0.3
    )


def test_a_recording_beside_the_bench_file_becomes_the_traffic(tmp_path):
    np.save(tmp_path / "band.npy", tone(12, 5))
    keys = 'model = "ideal"\nchannel = "flat"\nburst_db = "20 dB"\nburst_duty = 1\ntraffic = "band.npy"\n'
    (tmp_path / "b.toml").write_text(
        f"frequency = 2.45e9\n[base]\n[[user]]\n[virtual]\n{keys}traffic_rate = 2e6"
    )
    assert np.argmax(spectrum_db(Link(load_bench(tmp_path / "b.toml")).hear(32000))) == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"burst_duty": 0.5}, "`burst_duty` does nothing without `burst_db`"),
        ({"burst_db": 10, "burst_kind": "lte"}, "`burst_kind` must be one of"),
        ({"burst_db": 10, "traffic": "no--such.npy"}, "no--such.npy"),
    ],
)
def test_traffic_that_cannot_be_made_is_named_by_its_key(link, keys, message):
    with pytest.raises(IdmalabError, match=message):
        link("ideal", **keys)

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from idmalab.capture.radios.radio import Radio
from idmalab.capture.radios.streams import Receiver, Transmitter
from idmalab.capture.recording.loop import record_capture
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel_state import cut_blocks
from idmalab.waveform.modulator import encode, resource_grid
from idmalab.waveform.sequences import trigger_payloads

pytestmark = pytest.mark.usefixtures("brief_trial")


def unexplained_power(frame, air_format, back_off=4, tones=slice(None)):
    truth = frame.truth.retimed(frame.truth.start - back_off)
    rest = cut_blocks(frame.samples(1 / 32767), truth.start, air_format.blocks) - truth.dc_offset
    for user in range(air_format.users):
        rest = rest - truth.user_blocks(
            user, resource_grid(air_format, user, encode(air_format, user, frame.bits[user]))
        )
    return np.mean(np.abs(np.fft.fft(rest, norm="ortho")[..., tones]) ** 2)


@pytest.mark.parametrize(
    ("trigger", "virtual"),
    [("pps", {"channel": "flat"}), ("beacon", {"ppm": [5, -5, 5, 0], "phase_noise": 0.01, "droop": 6})],
)
def test_the_truth_and_the_bits_explain_the_samples_down_to_the_noise(record, trigger, virtual):
    for frame in record(
        users=3, format={"info_bits": 800}, trigger=trigger, virtual=virtual, ebn0=[25], frames=2
    ):
        assert unexplained_power(frame, AirFormat(3, 800)) == pytest.approx(
            frame.truth.noise_variance, rel=0.05
        )


NOT_IN_THE_TRUTH = dict.fromkeys(["leak", "rx_image", "tx_image", "spur"], "off")


@pytest.mark.parametrize(
    ("models", "rate", "trigger"),
    [
        (["n210"] * 3, 4e6, "beacon"),
        (["n210"] * 3, "3.0303031 MS/s", "pps"),
        (["b210"] * 3, 4e6, "pps"),
        (["x310", "b210", "n210"], 5e6, "beacon"),
    ],
)
def test_the_truth_holds_the_radios_filters_delays_and_late_stamps(record, models, rate, trigger):
    base, *users = ({"model": model} for model in models)
    virtual = {"model": "ideal", **NOT_IN_THE_TRUTH}
    settings = {"base": base | {"rx_gain": None}, "user": users, "rate": rate, "trigger": trigger}
    for frame in record(virtual=virtual, ebn0=[18], frames=2, **settings):
        rest = unexplained_power(frame, AirFormat(2, 1024, 1), tones=DATA_TONES)
        assert not frame.flags and rest == pytest.approx(frame.truth.noise_variance, rel=0.1)


@pytest.mark.parametrize(("model", "trigger"), [("b210", "beacon"), ("x310", "pps")])
def test_the_truth_explains_each_antenna_down_to_its_own_noise(record, model, trigger):
    virtual = {"model": model, "phase_noise": 0.01, "antenna_gain": [0, -4], "antenna_noise": [0, 3]}
    base = {"channels": [0, 1], "rx_gain": [30, 24]}
    each_user = {"rx_gain": None}
    (frame,) = record(
        virtual=virtual | NOT_IN_THE_TRUTH, base=base, each_user=each_user, trigger=trigger, frames=1
    )
    noise, responses = frame.truth.noise_variance, frame.truth.response[:, 0, DATA_TONES]
    assert 10 * np.log10(noise[1] / noise[0]) == pytest.approx(3 - 6, abs=0.01)
    assert abs(np.corrcoef(responses)[0, 1]) < 0.95
    for antenna in (0, 1):
        alone = replace(frame, raw=frame.raw[antenna], truth=frame.truth.select([antenna]))
        assert unexplained_power(alone, AirFormat(2, 1024, 1), tones=DATA_TONES) == pytest.approx(
            noise[antenna], rel=0.1
        )


def test_a_frame_longer_than_the_radios_buffers_is_sent_and_received_whole(record):
    (frame,) = record(users=1, format={"info_bits": 64_000}, trigger="pps", ebn0=[], frames=1)
    assert not frame.flags
    assert unexplained_power(frame, AirFormat(1, 64_000)) == pytest.approx(
        frame.truth.noise_variance, rel=0.05
    )


def test_the_seed_decides_every_byte(make_bench, tmp_path):
    def content(seed):
        record_capture(make_bench(users=1, remote=(0,), frames=2), tmp_path / "c.h5", seed=seed, force=True)
        with open_capture(tmp_path / "c.h5") as capture:
            return capture.content_hash

    assert content(1) == content(1) != content(2)


def test_the_papers_experiment_is_stored_with_its_settings_as_read_back(tmp_path):
    record_capture("virtual-paper", tmp_path / "c.h5", frames=2, ebn0_db=[8])
    with open_capture(tmp_path / "c.h5") as capture:
        header, (first, second) = capture.header, capture
    assert (header.air_format, header.source, header.sample_type) == (
        AirFormat(2, 4096, 1),
        "virtual",
        "int16",
    )
    assert (header.sample_rate, header.centre_frequency, header.scale) == (4e6, 2.462e9, 1 / 32767)
    assert header.provenance["radios"]["user 1"]["mboard_serial"] == "VIRTUAL2"
    np.testing.assert_allclose(header.provenance["calibration"]["cfo"], [0.06, 0.11], atol=0.002)
    np.testing.assert_allclose(first.truth.cfo, [0.06, 0.11], atol=1e-4)
    assert np.ptp(np.abs(first.truth.response), axis=1).max() < 1e-9
    np.testing.assert_array_equal(second.bits, trigger_payloads(header.air_format, 1))
    assert second.utc_ns - first.utc_ns == pytest.approx((second.ticks - first.ticks) * 250, abs=1000)


def test_a_gain_between_steps_is_stored_as_the_radio_set_it(make_bench, tmp_path):
    record_capture(make_bench(base={"rx_gain": 40.3, "rx_antenna": "j2"}, frames=1), tmp_path / "c.h5")
    with open_capture(tmp_path / "c.h5") as capture:
        base = capture.header.provenance["radios"]["base station"]
    assert (base["rx_gain"], base["rx_antenna"]) == (40.5, "J2")


@pytest.fixture
def radios(make_bench):
    bench = make_bench(users=1, virtual={"channel": "flat", "ppm": [0, 0]})
    with closing(VirtualDriver(bench)) as driver:
        radios = [Radio(driver, bench, user) for user in (None, 0)]
        for radio in radios:
            radio.usrp.set_time_now(radio.time_spec(0))
        yield radios


def power_heard(sender, listener):
    receiver, ticks = Receiver(listener), listener.ticks() + 100_000
    receiver.request(ticks + 1000, 2000)
    assert not Transmitter(sender).transmit(0.3 * np.exp(1j * np.arange(4000)), ticks)
    return np.var(receiver.collect(ticks + 1000, 2000).samples())


def test_boards_are_half_duplex_with_one_lo(radios):
    base, user = radios
    assert power_heard(base, user) > 1e-2
    assert power_heard(base, base) == 0
    user.usrp.set_tx_freq(user.driver.uhd.types.TuneRequest(2.437e9))
    assert power_heard(base, user) < 2e-5


def test_channel_1_is_mistuned_as_uhd_does_it(radios):
    base = radios[0]
    for request, carrier in (((2.412e9,), 2.3995e9), ((2.412e9, 0.6e6), 2.412e9)):
        base.usrp.set_tx_freq(base.driver.uhd.types.TuneRequest(*request))
        now = base.driver.now()
        assert base.usrp.get_tx_freq() == 2.412e9
        assert base.driver.boards[0].carrier("tx", now, now + 1) == pytest.approx(carrier, abs=1)


def test_commands_in_the_past_are_late_and_a_slow_reader_overflows(radios):
    base = radios[0]
    receiver = Receiver(base)
    receiver.request(past := base.ticks() - 10, 1000)
    assert receiver.collect(past, 1000).flags == FrameFlag.LATE_COMMAND
    assert Transmitter(base).transmit(np.zeros(100), past) == FrameFlag.TX_LATE

    receiver.request(soon := base.ticks() + 10_000, 600_000)
    base.driver.sleep(1)
    window = receiver.collect(soon, 600_000)
    assert window.flags == FrameFlag.OVERFLOW and window.raw[500_000].any() and not window.raw[-1].any()


def test_samples_left_from_an_earlier_window_are_not_taken_for_this_one(radios):
    receiver, now = Receiver(radios[0]), radios[0].ticks()
    receiver.request(now + 10_000, 5000)
    receiver.request(now + 50_000, 2000)
    window = receiver.collect(now + 50_000, 2000)
    assert not window.flags and window.raw.any(axis=1).all()

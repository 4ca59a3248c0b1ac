import numpy as np
import pytest

from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.model import ChannelModel, complex_noise, simulate_window, tone
from idmalab.waveform.search.stream import find_frames, holds_pilots, is_whole, window_around
from idmalab.waveform.search.window import locate_frame
from idmalab.waveform.sequences import trigger_payloads

SMALL = AirFormat(3, 480)
DEAD = {
    "zeros": lambda length, rng: np.zeros(length),
    "not finite": lambda length, rng: np.full(length, np.nan),
    "noise": complex_noise,
    "loud noise": lambda length, rng: 1e4 * complex_noise(length, rng) + 3e4,
    "last bit": lambda length, rng: np.round(0.3 * complex_noise(length, rng)),
}


def frames(air_format, ebn0_db, count, **channel):
    bits, model = trigger_payloads(air_format, 0), ChannelModel(**channel)
    return [
        simulate_window(air_format, bits, ebn0_db, model, np.random.default_rng(seed))
        for seed in range(count)
    ]


def is_placed(sync, truth):
    return sync is not None and -16 <= sync.block_start - truth.start <= 12


def joined(windows):
    length = windows[0][0].shape[-1]
    starts = [index * length + truth.start for index, (_, truth) in enumerate(windows)]
    return np.concatenate([samples for samples, _ in windows], axis=-1), starts


@pytest.mark.parametrize(
    ("air_format", "antennas", "ebn0_db"),
    [
        (AirFormat(1, 2560, 1, modulation="16qam"), 1, 6),
        (AirFormat(3, 2560, 1, modulation="16qam"), 2, 3),
        (AirFormat(6, 2560, 1, modulation="qpsk"), 4, -4),
        (AirFormat(6, 2560, 1, modulation="16qam"), 4, 0),
        (AirFormat(2, 64, 1, modulation="16qam"), 8, 60),
    ],
)
def test_qam_frames_are_found_in_windows_and_streams(air_format, antennas, ebn0_db):
    windows = frames(air_format, ebn0_db, 8, antennas=antennas)
    assert all(is_placed(locate_frame(samples, air_format), truth) for samples, truth in windows)
    stream, starts = joined(windows)
    assert list(find_frames(stream, air_format)) == pytest.approx(starts, abs=20)
    assert is_whole(starts[-1], stream, air_format)
    assert starts[-1] + air_format.frame_length in window_around(starts[-1], stream, air_format)


def test_antennas_together_place_frames_that_one_cannot():
    windows = frames(SMALL, -3, 16, antennas=6)
    together = sum(is_placed(locate_frame(samples, SMALL), truth) for samples, truth in windows)
    alone = sum(is_placed(locate_frame(samples[0], SMALL), truth) for samples, truth in windows)
    assert together >= 15
    assert alone <= 6


def test_each_antenna_is_measured_against_its_own_noise():
    gains = np.array([1, 1e3, 1e-3])
    for samples, truth in frames(SMALL, 20, 6, antennas=3, antenna_noise_db=(0, 8, -5), dc_offset=1):
        sync = locate_frame(samples * gains[:, None], SMALL)
        energy = np.mean(np.abs(truth.response[..., DATA_TONES]) ** 2, axis=-1)
        assert sync.noise_variance / gains**2 == pytest.approx(truth.noise_variance, rel=0.2)
        assert sync.channel_energy.sum(axis=1) / gains**2 == pytest.approx(energy.sum(axis=1), rel=0.15)
        assert sync.dc_offset / gains == pytest.approx(truth.dc_offset, abs=0.05)
        assert sync.cfo == pytest.approx(truth.cfo, abs=0.02)
        true_db = SMALL.ebn0_db((energy / truth.noise_variance[:, None]).mean(axis=0))
        assert sync.ebn0_db(SMALL) == pytest.approx(true_db, abs=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", DEAD)
def test_a_dead_antenna_changes_nothing(kind):
    rng, windows = np.random.default_rng(0), frames(SMALL, 5, 8)
    for samples, _ in windows:
        alone = locate_frame(samples, SMALL)
        both = locate_frame(np.array([DEAD[kind](len(samples), rng), samples]), SMALL)
        assert (both.dead, both.start, both.block_start) == ((0,), alone.start, alone.block_start)
        assert both.cfo == pytest.approx(alone.cfo, abs=1e-5)
        assert both.ebn0_db(SMALL) == pytest.approx(alone.ebn0_db(SMALL), abs=1e-3, nan_ok=True)
        assert both.select([1]).noise_variance == pytest.approx(alone.noise_variance)
        assert both.select([1, 0]).live.tolist() == [True, False]
    stream, starts = joined(windows)
    stream = np.array([DEAD[kind](len(stream), rng), stream])
    assert list(find_frames(stream, SMALL)) == pytest.approx(starts, abs=20)
    assert is_placed(locate_frame(stream[:, : starts[1] + 4000], SMALL), windows[0][1])
    assert holds_pilots(stream, 3, 0, starts[1])


def test_a_spur_on_a_dead_antenna_misplaces_no_frame_and_seldom_passes_for_pilots():
    rng, windows = np.random.default_rng(0), frames(SMALL, 5, 12)
    for index, (samples, truth) in enumerate(windows):
        spur = complex_noise(len(samples), rng) + 10 * tone(rng.uniform(-0.45, 0.45), len(samples))
        windows[index] = np.array([spur, samples]), truth
    syncs = [locate_frame(samples, SMALL) for samples, _ in windows]
    assert all(is_placed(sync, truth) for sync, (_, truth) in zip(syncs, windows, strict=True))
    assert sum(sync.dead == (0,) for sync in syncs) >= 10
    stream, starts = joined(windows)
    assert list(find_frames(stream, SMALL)) == pytest.approx(starts, abs=20)


def test_an_antenna_too_weak_to_show_its_preambles_is_live_by_its_pilots():
    air_format = AirFormat(3)
    windows = frames(air_format, 8, 4, antennas=2, antenna_gain_db=(0, -15), fading=False)
    assert all(locate_frame(samples, air_format).live.all() for samples, _ in windows)


def test_a_stream_keeps_the_frames_that_only_a_mostly_dead_antenna_hears():
    on_first, on_second = (
        frames(SMALL, 15, count, antennas=2, antenna_gain_db=gains)
        for count, gains in ((4, (0, -np.inf)), (1, (-np.inf, 0)))
    )
    stream, starts = joined(on_first + on_second)
    assert list(find_frames(stream, SMALL)) == pytest.approx(starts, abs=20)


@pytest.mark.parametrize("shared", [0, 1, 30])
@pytest.mark.parametrize("air_format", [AirFormat(1, 64, modulation="16qam"), SMALL])
def test_noise_holds_no_frame_however_much_of_it_the_antennas_share(air_format, shared):
    rng, length = np.random.default_rng(0), air_format.frame_length + 512
    for _ in range(8):
        own = complex_noise(8 * length, rng).reshape(8, -1)
        samples = own + shared * np.outer(complex_noise(8, rng), complex_noise(length, rng))
        assert locate_frame(samples, air_format) is None


def test_real_two_user_frames_are_placed_from_eight_antennas(outside_data):
    with np.load(outside_data / "measured/multiuser_renew_2x8.npz") as file:
        windows = [file[name] for name in file if name != "fs"]
    assert len(windows) == 5
    for samples in windows:
        blocks = (samples.shape[1] - 166) // 80 - 4
        sync = locate_frame(samples, AirFormat(2, 32 * blocks, 1, modulation="qpsk"))
        assert 72 <= sync.start <= 77
        assert sync.live.all()
        assert np.abs(sync.cfo).max() < 0.01


def test_another_implementation_s_windows_of_two_antennas(outside_data):
    air_format = AirFormat(3, 2560, 1, modulation="16qam")
    syncs = [
        locate_frame(each, air_format) for each in np.load(outside_data / "reference/qam-two-antennas.npy")
    ]
    levels = 10 ** (np.array([sync.ebn0_db(air_format) for sync in syncs]) / 10)
    assert 10 * np.log10(levels.mean()) == pytest.approx(10, abs=1)

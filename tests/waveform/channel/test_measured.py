import hashlib
import pickle
from itertools import combinations

import numpy as np
import pytest
import scipy.io

from idmalab.datasets import open_capture
from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.model import ChannelModel, check_model, simulate_window
from idmalab.waveform.channel_state import cut_blocks
from idmalab.waveform.errors import DataError, IdmalabError
from idmalab.waveform.modulator import encode, resource_grid
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(2, 48)
WIFI_TONES = np.r_[-28:0, 1:29]
ECHO_SECONDS = 110e-9


def room(packets=20, tones=WIFI_TONES, spacing=312.5e3, spoiled=True):
    """A still room with one echo, on 2 antennas, as a card with its own gain, phase and timing reports it."""
    rng, hertz = np.random.default_rng(0), tones * spacing
    response = 1 + np.array([0.6, -0.6j]) * np.exp(-2j * np.pi * hertz * ECHO_SECONDS)[:, None]
    gains = 10 ** rng.uniform(0, 3, packets) * np.exp(2j * np.pi * rng.random(packets))
    slopes = np.exp(-2j * np.pi * np.outer(rng.uniform(-5e-7, 5e-7, packets), hertz))
    return response * (gains[:, None] * slopes if spoiled else np.ones_like(slopes))[..., None]


@pytest.fixture
def save(tmp_path):
    def write(**arrays):
        path = tmp_path / f"measured{len(list(tmp_path.iterdir()))}.npz"
        np.savez(path, **arrays)
        return path

    return write


def truths(model, count, air_format=FORMAT):
    bits = trigger_payloads(air_format, 0)
    return [
        simulate_window(air_format, bits, 10, model, np.random.default_rng(seed))[1] for seed in range(count)
    ]


def responses(model, count, air_format=FORMAT):
    return np.array([truth.response[..., DATA_TONES] for truth in truths(model, count, air_format)])


@pytest.mark.parametrize(
    ("tones", "spacing", "air_rate"),
    [(WIFI_TONES, 312.5e3, 4e6), (WIFI_TONES[::-2], 312.5e3, 5e6), (np.arange(200), 50e3, 4e6)],
)
def test_the_echo_keeps_its_delay_in_seconds_whatever_the_tone_spacings(save, tones, spacing, air_rate):
    file = save(H=room(tones=tones, spacing=spacing), subcarrier=tones, spacing_hz=spacing)
    power = (
        np.abs(responses(ChannelModel(measured_channels=file, air_rate=air_rate), 10)).reshape(-1, 48) ** 2
    )
    angles = 2 * np.pi * DATA_TONES * air_rate / 64 * ECHO_SECONDS
    (mean, *ripple), misfit, *_ = np.linalg.lstsq(
        np.c_[np.ones(48), np.cos(angles), np.sin(angles)], power.T, None
    )
    assert np.sqrt(misfit.max() / 48) < 0.06
    assert np.hypot(*ripple) / mean == pytest.approx(1.2 / 1.36, abs=0.05)


def test_each_packets_gain_and_timing_are_taken_out(save):
    spoiled, clean = (
        responses(ChannelModel(measured_channels=save(H=room(spoiled=flag), subcarrier=WIFI_TONES)), 150)
        for flag in (True, False)
    )
    ratio = spoiled / clean
    np.testing.assert_allclose(ratio / ratio[..., :1], 1, atol=1e-6)
    np.testing.assert_allclose(np.abs(ratio), 1, atol=1e-6)
    assert np.mean(np.abs(spoiled) ** 2) == pytest.approx(1, abs=0.07)


def test_one_antenna_has_the_stated_level_though_the_files_first_is_the_strongest(save):
    file = save(H=room() * [3, 1], subcarrier=WIFI_TONES)
    one, two = (responses(ChannelModel(measured_channels=file, antennas=count), 200) for count in (1, 2))
    assert np.mean(np.abs(one) ** 2) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(two[:, 0], one)


def test_users_in_a_still_room_get_different_channels(save):
    model = ChannelModel(measured_channels=save(H=room(), subcarrier=WIFI_TONES), antennas=2)
    for frame in np.abs(responses(model, 20, AirFormat(4, 16))):
        assert min(np.abs(frame[:, u] - frame[:, v]).max() for u, v in combinations(range(4), 2)) > 0.05


def test_users_who_must_share_a_band_get_different_packets(save):
    marks = np.linspace(0.5, 2, 6)
    file = save(
        H=np.stack([np.ones((6, 56)), marks[:, None] * np.ones(56)], axis=2) + 0j, subcarrier=WIFI_TONES
    )
    model = ChannelModel(measured_channels=file, antennas=2, air_rate=20e6)
    for frame in np.abs(responses(model, 10, AirFormat(6, 16))).mean(axis=-1):
        assert len(set(frame[0].round(3))) == 6


def test_unmeasured_tones_and_packets_are_left_out_and_matlab_files_are_read(tmp_path, save):
    tones = np.arange(-32, 32)
    padded = np.concatenate([room(tones=tones) * np.isin(tones, WIFI_TONES)[:, None], np.zeros((2, 64, 2))])
    padded[-1] = np.nan
    scipy.io.savemat(tmp_path / "room.mat", {"H": padded, "subcarrier": tones, "note": "a room"})
    plain = save(H=room(), subcarrier=WIFI_TONES)
    got, expected = (
        responses(ChannelModel(measured_channels=file), 5) for file in (tmp_path / "room.mat", plain)
    )
    np.testing.assert_allclose(got, expected, atol=1e-9)


def test_the_truth_explains_measured_channels_and_phases(save):
    track = 0.3 * np.sin(np.arange(400) / 9)
    model = ChannelModel(
        measured_channels=save(H=room(), subcarrier=WIFI_TONES),
        phase_tracks=save(dt=1e-4, a=track),
        antennas=2,
    )
    bits = trigger_payloads(FORMAT, 0)
    window, truth = simulate_window(FORMAT, bits, 200, model, np.random.default_rng(0))
    rest = cut_blocks(window, truth.start, FORMAT.blocks)
    for user in range(2):
        rest = rest - truth.user_blocks(user, resource_grid(FORMAT, user, encode(FORMAT, user, bits[user])))
    assert np.mean(np.abs(rest) ** 2) < 1e-5


@pytest.mark.parametrize("air_rate", [4e6, 2e6])
def test_each_user_wanders_as_a_stretch_of_its_own_at_the_tracks_pace(save, air_rate):
    air_format, seconds = AirFormat(3, 480), np.arange(3000) * 1e-5
    curvature = 4000.0  # a parabola's slope tells where on it a stretch lies
    track = np.angle(np.exp(1j * (curvature * seconds**2 + 900 * seconds)))
    model = ChannelModel(rho=0, phase_tracks=save(dt=1e-5, track=track), air_rate=air_rate)
    for truth in truths(model, 4, air_format):
        times = np.arange(air_format.blocks) * 80 / air_rate
        squares, slopes, _ = np.polyfit(times, truth.phase.T, 2)
        assert squares == pytest.approx(curvature, rel=0.01)
        places = np.sort(slopes) / (2 * curvature)
        assert np.abs(places).max() < seconds[-1] / 2
        assert np.diff(places).min() > times[-1]


@pytest.mark.parametrize(
    ("option", "arrays", "settings", "message"),
    [
        ("measured_channels", {"H": None}, {}, "no numbers called H.*packets, tones"),
        ("measured_channels", {"H": room().swapaxes(0, 1)}, {}, "shape .56, 20, 2., for 56 tones"),
        ("measured_channels", {"H": np.abs(room())}, {}, "lacks the phases"),
        ("measured_channels", {"H": room() * np.nan}, {}, "no packet has finite"),
        (
            "measured_channels",
            {"H": np.exp(1j * np.random.default_rng(0).uniform(0, 7, (9, 56)))},
            {"air_rate": 2e7},
            "mostly noise",
        ),
        ("measured_channels", {"subcarrier": np.abs(WIFI_TONES)}, {}, "a number of its own"),
        ("measured_channels", {"spacing_hz": -1}, {}, "spacing_hz is not one positive"),
        ("measured_channels", {}, {"antennas": 3}, "Use --antennas 2"),
        ("measured_channels", {}, {"air_rate": 25e6}, "widest --air-rate is 21538461"),
        ("measured_channels", {"H": room(1)}, {"air_rate": 21538461}, "Use --users 1"),
        ("measured_channels", {}, {"taps": 2}, "replaces --taps"),
        ("phase_tracks", {"dt": None}, {}, "dt is not one positive"),
        ("phase_tracks", {"a": None}, {}, "no track"),
        ("phase_tracks", {"a": np.full(9, np.nan)}, {}, "a is not a row"),
        ("phase_tracks", {"dt": 1e-6}, {}, "has 0.2 ms for each"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_remedy(save, option, arrays, settings, message):
    sound = (
        {"dt": 1e-3, "a": np.zeros(401)}
        if option == "phase_tracks"
        else {"H": room(), "subcarrier": WIFI_TONES}
    )
    file = save(**{name: value for name, value in (sound | arrays).items() if value is not None})
    with pytest.raises(IdmalabError, match=message):
        check_model(ChannelModel(**{option: file}, **settings), FORMAT)


@pytest.mark.parametrize("content", [None, b"", b"1,2,3\n" * 50, b"PK\x03\x04cut"])
def test_a_missing_or_foreign_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "x.npz").write_bytes(content)
    with pytest.raises(DataError, match=r"x\.npz"):
        check_model(ChannelModel(measured_channels=tmp_path / "x.npz"), FORMAT)


def test_a_capture_names_the_files_and_a_worker_needs_no_copy(save, command, tmp_path):
    channels, tracks = save(H=room(), subcarrier=WIFI_TONES), save(dt=1e-3, a=np.zeros(9))
    options = ["--measured-channels", channels, "--phase-tracks", tracks, "--info-bits", 48, "--frames", 1]
    command("simulate", "-o", tmp_path / "c.h5", *options, "--air-rate", 5e6)
    with open_capture(tmp_path / "c.h5") as capture:
        stated, rate = capture.header.provenance["channel"], capture.header.sample_rate
    assert (stated["measured_channels"], stated["phase_tracks"], rate) == (channels.name, tracks.name, 5e6)
    assert stated["measured_channels_sha256"] == hashlib.sha256(channels.read_bytes()).hexdigest()
    with pytest.raises(DataError, match="also an input"):
        command("simulate", "-o", channels, "--force", *options)

    sent = pickle.dumps(ChannelModel(measured_channels=channels))
    channels.unlink()
    assert responses(pickle.loads(sent), 1).shape == (1, 2, 48)


@pytest.mark.parametrize("name", ["csi_atheros_2437", "csi_intel_los100"])
def test_real_measurements_serve_as_they_are(outside_data, name):
    folder = outside_data / "measured"
    model = ChannelModel(
        measured_channels=folder / f"{name}.npz", phase_tracks=folder / "usrp_phase_tracks.npz", antennas=3
    )
    drawn = responses(model, 40, AirFormat(6, 16))
    assert np.mean(np.abs(drawn) ** 2) == pytest.approx(1, abs=0.1)
    # Indoor echoes are a fraction of a sample apart, so a band is far flatter than the paper's channel.
    assert np.median(np.abs(drawn).std(axis=-1) / np.abs(drawn).mean(axis=-1)) < 0.25

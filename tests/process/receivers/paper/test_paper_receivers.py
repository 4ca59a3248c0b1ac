import numpy as np
import plain_numpy
import pytest
from scipy.stats import binomtest
from trials import failures, frames, mean_squared_errors, run, symbol_means

from idmalab.process import FullCsi, Joint, Observation, OneShot, SageEcm, SageMinSum
from idmalab.process.kernels.tiles import complex_from_tiles
from idmalab.process.receivers.paper import estimators
from idmalab.waveform import DATA_TONES, AirFormat, ChannelModel, SettingsError, trigger_payloads

SMALL = AirFormat(2, 240)
BLIND = [OneShot(), SageMinSum(), SageEcm(), Joint()]


# FER of a separate prototype that was told the timing and the noise: U = 3, 900 user-frames a point.
@pytest.mark.parametrize(
    ("receiver", "ebn0_db", "fer"),
    [
        (OneShot(), 12, 0.48),
        (OneShot(), 16, 0.17),
        (OneShot(), 20, 0.079),
        (SageMinSum(), 8, 0.17),
        (SageMinSum(), 12, 0.028),
        (SageEcm(), 8, 0.17),
        (SageEcm(), 12, 0.029),
        (FullCsi(), 6, 0.059),
        (FullCsi(), 8, 0.020),
    ],
)
def test_error_rates_are_as_good_as_a_prototypes(receiver, ebn0_db, fer):
    failed = failures([receiver], 80, ebn0_db)
    assert binomtest(int(failed.sum()), failed.size, fer, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("kind", [SageEcm, SageMinSum])
def test_the_fast_receivers_fail_where_plain_numpy_fails(kind):
    trials = list(frames(100, 9, SMALL))
    sent = np.array([frame.bits for frame, _ in trials])
    observations = [observation for _, observation in trials]
    plain = (plain_numpy.sage(observations, kind is SageMinSum, 3, 10) != sent).any(axis=2)
    fast = (np.array([kind(K=3, Z=10).decode(each).bits for each in observations]) != sent).any(axis=2)
    assert 0.05 < plain.mean() < 0.5
    assert (fast != plain).mean() < 0.06
    assert fast.sum() <= plain.sum() + 3


@pytest.mark.parametrize("kind", [SageEcm, SageMinSum])
def test_one_inner_iteration_gives_the_plain_versions_symbols_and_parameters(kind, monkeypatch):
    ((_, observation),) = frames(1, 10, SMALL)
    plain, fast = [], []
    plain_numpy.sage([observation], kind is SageMinSum, 2, 1, plain)

    def update_and_note(user, update=estimators.update_phases_and_channel):
        update(user)
        symbols = symbol_means(user).copy()[SMALL.preamble_blocks :, DATA_TONES]
        phasors = complex_from_tiles(user.phasors, SMALL.blocks)
        fast.append((symbols, user.cfo, phasors, user.response[0] / user.mixture.gain))

    class Unsegmented(kind):
        """The fast decoder's segments hear of each other an iteration later, and so differ at their edges."""

        decoder = plain_numpy.PlainMinSum if kind is SageMinSum else plain_numpy.PlainDecoder

    monkeypatch.setattr(estimators, "update_phases_and_channel", update_and_note)
    Unsegmented(K=2, Z=1, early_stop=False).decode(observation)
    assert kind is SageMinSum or np.mean(abs(plain[0][0]) < 0.9) > 0.3
    for (symbols, cfo, phasors, response), expected in zip(fast, plain, strict=True):
        np.testing.assert_allclose(symbols, expected[0][0], atol=1e-3)
        np.testing.assert_allclose(cfo, expected[1][0], atol=1e-5)
        np.testing.assert_allclose(phasors[4:], expected[2][0, 4:], atol=1e-3)
        np.testing.assert_allclose(response, expected[3][0], atol=1e-3)


def test_the_strongest_first_keeps_a_weak_user_from_locking_onto_it():
    model = ChannelModel(cfo=(0.06, 0.11), power_db=(-16.0, 0.0), fading=False)
    receivers = [SageEcm(K=3), SageEcm(K=3, strongest_first=True)]
    fixed, strongest = failures(receivers, 12, 30, AirFormat(2, 480, spread=1), model).sum(axis=(1, 2))
    assert strongest == 0 < fixed


def test_averaged_pilots_lose_fewer_frames():
    single, averaged = failures([SageEcm(K=3, pilot_blocks=width) for width in (1, 5)], 40, 9, SMALL)
    assert averaged.sum() < 0.7 * single.sum()


@pytest.mark.parametrize("receiver", [SageMinSum(), SageEcm(), Joint()], ids=repr)
def test_recordings_from_a_separate_implementation_decode(outside_data, receiver):
    air_format = AirFormat(2, 4096, spread=1)
    for trigger, window in enumerate(np.load(outside_data / "reference" / "lab-two-users.npy")):
        decoded = receiver.decode(Observation(window, air_format))
        np.testing.assert_array_equal(decoded.bits, trigger_payloads(air_format, trigger))
        np.testing.assert_allclose(decoded.estimate.cfo, [0.06, 0.11], atol=0.005)


@pytest.mark.parametrize("receiver", BLIND, ids=repr)
def test_the_scale_of_the_samples_does_not_matter(receiver):
    for _, observation in frames(5, 18, SMALL, ChannelModel(dc_offset=1)):
        usual = receiver.decode(observation)
        for scale in (1e-4, 3e4):
            scaled = receiver.decode(Observation(observation.samples * np.float32(scale), SMALL))
            np.testing.assert_array_equal(scaled.codeword, usual.codeword)
            np.testing.assert_array_equal(scaled.bits[usual.codeword], usual.bits[usual.codeword])
            np.testing.assert_allclose(scaled.estimate.response / scale, usual.estimate.response, atol=0.01)


@pytest.mark.parametrize("receiver", [*BLIND, FullCsi()], ids=repr)
@pytest.mark.parametrize("users", range(1, 7))
def test_noise_free_frames_of_any_user_count_decode(receiver, users):
    model = ChannelModel(fading=False, rho=0.05)
    assert not failures([receiver], 3, 200, AirFormat(users, 160), model).any()


@pytest.mark.parametrize("receiver", BLIND, ids=repr)
def test_a_frame_leaves_no_trace_in_the_next(receiver):
    (_, first), (_, second) = frames(2, 5, SMALL)
    before = receiver.decode(first)
    for other in BLIND:
        other.decode(second)
    after = receiver.decode(first)
    np.testing.assert_array_equal(after.bits, before.bits)
    np.testing.assert_array_equal(after.estimate.phase, before.estimate.phase)


@pytest.mark.parametrize("receiver", BLIND, ids=repr)
@pytest.mark.parametrize("fill", [0, np.nan, "noise"])
def test_a_window_without_a_frame_is_not_found(receiver, fill):
    noise = np.random.default_rng(0).normal(size=8000).view(complex)
    decoded = receiver.decode(Observation(noise if fill == "noise" else np.full(4000, fill, complex), SMALL))
    assert not decoded.found
    assert not decoded.bits.any()
    assert not decoded.codeword.any()


@pytest.mark.parametrize("kind", [OneShot, FullCsi, SageMinSum, SageEcm])
def test_without_the_early_stop_every_iteration_runs(kind):
    ((frame, observation),) = frames(1, 25, SMALL, ChannelModel(fading=False))
    assert list(run(kind(K=3, Z=7, early_stop=False), frame, observation).iterations) == [21, 21]
    stopped = run(kind(K=3, Z=7), frame, observation)
    assert stopped.codeword.all()
    assert stopped.iterations.max() < 21


def test_the_early_stop_leaves_converged_estimates():
    stopped, whole = (mean_squared_errors(SageEcm(K=4, early_stop=stop), 20, 20) for stop in (True, False))
    assert (stopped / whole < 1.25).all()


@pytest.mark.parametrize(
    "settings", [{"K": 0}, {"Z": 2.5}, {"K": True}, {"early_stop": "no"}, {"noise_estimate": "guess"}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(SettingsError, match=f"{next(iter(settings))} must be"):
        SageEcm(**settings)

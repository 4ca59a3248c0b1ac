import numpy as np
import pytest
from trials import frames, run

from idmalab.process import FullCsi, Joint, Observation, OneShot, SageEcm
from idmalab.waveform import AirFormat, ChannelModel, SettingsError

SMALL = AirFormat(2, 240)


def test_a_selection_of_antennas_is_kept_and_has_the_shape_of_their_count():
    samples = np.arange(12).reshape(3, 4).astype(np.complex64)
    samples.flags.writeable = False
    observation = Observation(samples, SMALL)
    assert observation.select([0, 1, 2]) is observation
    assert observation.select([1]) is observation.select((1,))
    assert observation.select([1]).select([0]) is observation.select([1])
    np.testing.assert_array_equal(observation.select([1]).samples, samples[1])
    np.testing.assert_array_equal(observation.select([2, 0]).samples, samples[[2, 0]])
    assert not observation.select([2, 0]).samples.flags.writeable
    for wrong in ([], [3], [-1], [0, 0]):
        with pytest.raises(SettingsError, match="antennas 0 to 2"):
            observation.select(wrong)


@pytest.mark.parametrize("kind", [OneShot, SageEcm, Joint])
def test_the_antennas_setting_picks_the_samples(kind):
    ((frame, _),) = frames(1, 25, SMALL)
    observation = Observation(np.stack([0 * frame.raw, frame.raw]), SMALL)
    assert not kind(antennas="0").decode(observation).found
    np.testing.assert_array_equal(kind(antennas=1).decode(observation).bits, frame.bits)


def test_antennas_that_cannot_be_had_are_refused():
    assert Joint(antennas=(2, 0)) == Joint(antennas="2+0")
    for wrong in ("", "0+0", "8", "0,1", -1, None):
        with pytest.raises(SettingsError, match="antennas must be"):
            Joint(antennas=wrong)
    with pytest.raises(SettingsError, match="only antenna 0"):
        run(FullCsi(antennas=1), *next(frames(1, 25, SMALL)))


def test_the_front_end_runs_once_and_can_be_turned_off():
    ((frame, raw),) = frames(1, 20, AirFormat(2, 960), ChannelModel(tone_db=30, antennas=2))
    cleaned = raw.cleaned
    assert cleaned.band is raw.band
    assert cleaned.cleaned is cleaned
    assert cleaned.select([1]).band is raw.select([1]).band
    assert np.var(cleaned.select([1]).samples) < np.var(raw.samples[1]) / 10
    np.testing.assert_array_equal(OneShot().decode(raw).bits, frame.bits)

    off = Observation(raw.samples, raw.air_format, front_end=False)
    assert off.cleaned is off
    assert off.select([1]).band is None
    assert (OneShot().decode(off).bits != frame.bits).any()

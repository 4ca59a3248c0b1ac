import numpy as np
import pytest

from idmalab.capture.radios.noise import measure_noise
from idmalab.capture.radios.settling import STILL, dc_drift
from idmalab.capture.radios.streams import FULL_SCALE, Window
from idmalab.datasets.captures.records import FrameFlag
from idmalab.waveform.air_format import DATA_TONES

LENGTH, NOISE = 12_000, 1e-6
TIME = np.arange(LENGTH)


def gaussian(rng, variance):
    return rng.normal(0, (variance / 2) ** 0.5, (LENGTH, 2)) @ [1, 1j]


def line(tone, level_db):
    """Against one tone's noise."""
    return (NOISE / 64 * 10 ** (level_db / 10)) ** 0.5 * np.exp(2j * np.pi * tone / 64 * TIME)


def packets(rng, level_db):
    """A band that is a third busy, in bursts of 30 µs to 1.4 ms."""
    busy = np.zeros(LENGTH)
    while busy.mean() < 0.25:
        busy[rng.integers(LENGTH) :][: int(np.exp(rng.uniform(np.log(120), np.log(5600))))] = 1
    return busy * gaussian(rng, NOISE * 10 ** (level_db / 10))


def window(samples):
    pairs = np.stack([samples.real, samples.imag], axis=-1)
    return Window(0, np.rint(pairs * FULL_SCALE).astype(np.int16), FrameFlag(0))


INTRUDERS = {
    "none": lambda rng: 0,
    "spurs": lambda rng: line(8, 30) + line(-12.4, 45) + line(19.5, 6) + line(-3, 15),
    "leak and DC": lambda rng: line(0.11, 50) + 0.1,
    "strong packets": lambda rng: packets(rng, 30),
    "weak packets under a spur": lambda rng: packets(rng, 3) + line(8.3, 45),
}


@pytest.mark.parametrize("intruder", INTRUDERS)
@pytest.mark.parametrize("droops", [False, True])
def test_the_floor_is_the_mean_over_the_data_tones_whatever_else_is_there(intruder, droops):
    rng, shape = np.random.default_rng(1), lambda f: np.sinc(f) ** (4 * droops)
    floors = (np.fft.ifft(np.fft.fft(gaussian(rng, NOISE)) * shape(np.fft.fftfreq(LENGTH))) for _ in range(5))
    noise = measure_noise([window(floor + INTRUDERS[intruder](rng)) for floor in floors])
    truth = NOISE * shape(DATA_TONES / 64) ** 2
    assert 10 * np.log10(noise.variance[0] / truth.mean()) == pytest.approx(0, abs=0.15)
    np.testing.assert_allclose(10 * np.log10(noise.by_tone[0] / truth), 0, atol=1.2)
    assert len(noise.spurs) == {"spurs": 4, "weak packets under a spur": 1}.get(intruder, 0)


def test_spurs_are_placed_and_sized_on_each_antenna_and_a_dead_one_is_silent():
    rng = np.random.default_rng(2)
    noise = measure_noise([window(np.stack([0 * line(0, 0), gaussian(rng, NOISE) + line(-12.4, 20)]))])
    (spur,) = noise.spurs
    assert (spur.antenna, spur.tone, spur.level_db) == (
        1,
        pytest.approx(-12.4, abs=0.1),
        pytest.approx(20, abs=1),
    )
    assert noise.variance[0] == 0


def test_a_dc_offset_is_followed_to_where_the_lo_put_it():
    noise = gaussian(np.random.default_rng(3), NOISE)
    assert dc_drift(window(noise + line(28.3, 30)), lo=28.3 / 64) < STILL
    assert dc_drift(window(noise + line(28.3, 20) * np.exp(-TIME / 8000)), lo=28.3 / 64) > STILL
    assert dc_drift(window(noise + line(28.3, 60) * np.exp(-TIME / 1000)), lo=28.3 / 64) > STILL


@pytest.mark.parametrize("intruder", ["none", "spurs", "strong packets"])
def test_only_a_moving_dc_offset_counts_as_drift(intruder):
    rng = np.random.default_rng(3)
    samples = gaussian(rng, NOISE) + INTRUDERS[intruder](rng) + 0.05
    assert dc_drift(window(samples)) < STILL < dc_drift(window(samples + 2e-3 * np.exp(-TIME / 8000)))

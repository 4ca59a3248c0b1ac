import numpy as np
import pytest

from idmalab.capture.link.meter import Reading, Sent, measure_user
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import complex_noise, tone
from idmalab.waveform.modulator import modulate
from idmalab.waveform.sequences import trigger_payloads

FORMAT = AirFormat(2, 2048, 1)
BITS = trigger_payloads(FORMAT, 0)
TIME = np.linspace(0, 1, FORMAT.frame_length)
FRAMES = [modulate(FORMAT, user, BITS[user]) * tone(0.1 * user / 64, len(TIME)) for user in range(2)]
SENT, KNOWN = Sent.of(FORMAT, 1, BITS[1]), Reading(1, 0.1, 100, 9, 9, False)


def flagged(envelope, ebn0_db, frames=25):
    """The share of frames flagged, when user 1's is multiplied by `envelope(rng)`."""
    rng, count = np.random.default_rng(0), 0
    for _ in range(frames):
        signal = (FRAMES[0] + FRAMES[1] * envelope(rng)) / FORMAT.noise_variance(ebn0_db) ** 0.5
        samples = np.pad(signal, 100).astype(np.complex64) + complex_noise(len(TIME) + 200, rng)
        count += measure_user(samples[None], SENT, KNOWN).start_lost
    return count / frames


def doppler(rng):
    speed = rng.uniform(0.1, 1)  # cycles in a frame
    paths = np.exp(2j * np.pi * (speed * np.cos(rng.uniform(0, 7, (6, 1))) * TIME[::80] + rng.random((6, 1))))
    return paths.sum(axis=0).repeat(80) / 6**0.5


@pytest.mark.parametrize(
    ("envelope", "ebn0_db"),
    [
        (lambda rng: TIME > 4 / 132, 6),  # the preamble alone
        (lambda rng: TIME > 0.1, 4),
        (lambda rng: TIME > 0.6, 4),
        (lambda rng: np.where(TIME > 0.1, 1, 0.4), 10),
        (lambda rng: 1 - np.exp(-TIME / 0.08), 10),
        (lambda rng: np.exp(2j * np.pi * 50 * np.minimum(TIME, 0.1)), 10),  # 0.3 spacings off frequency
    ],
)
def test_a_start_that_is_absent_weak_or_off_frequency_is_flagged(envelope, ebn0_db):
    assert flagged(envelope, ebn0_db) > 0.9


@pytest.mark.parametrize("ebn0_db", [4, 25])
@pytest.mark.parametrize(
    "envelope",
    [
        lambda rng: 10 ** rng.uniform(-2, 0.3),
        lambda rng: TIME,  # rising out of a null
        lambda rng: np.sin(1.65 * np.pi * TIME) * (1 - 0.2 * TIME),  # and through another
        lambda rng: np.exp(1j * np.cumsum(rng.normal(0, 0.03, len(TIME)))),
    ],
)
def test_no_fade_and_no_phase_noise_is_flagged(envelope, ebn0_db):
    assert flagged(envelope, ebn0_db) == 0


def test_a_channel_that_fades_within_the_frame_is_hardly_ever_taken_for_a_lost_start():
    assert flagged(doppler, 10, frames=150) <= 0.02


def test_a_weak_start_is_not_flagged_when_the_rest_is_seen_to_vary_too():
    assert flagged(lambda rng: np.minimum(1, TIME / 0.15) * (1 + 0.25 * np.sin(3 * np.pi * TIME)), 25) == 0


def test_someone_elses_packet_on_the_preamble_is_not_flagged():
    assert flagged(lambda rng: 1 + 30 * (TIME < 0.05) * complex_noise(len(TIME), rng), 10, frames=100) == 0

"""The paper's multiple-access channel, with optional oscillator and front-end impairments."""

import math
from dataclasses import dataclass

import numpy as np

from ..air_format import BIN_TONES, BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from ..arrays import Bits, Reals, Samples
from ..channel_state import ChannelState
from ..errors import SettingsError
from ..modulator import modulate
from .delay import delay_signal

IDLE_SAMPLES = 512  # in a simulated window, around the frame
_LEAD_RANGE = (128, 384)
_USER_POWER = 50 / FFT_SIZE  # 48 data tones and 2 pilots
_DRIFT_PER_CFO = 4e6 / FFT_SIZE / 2.462e9  # one crystal makes the paper's carrier and its sample clock


@dataclass(frozen=True)
class ChannelModel:
    """The defaults are the paper's simulation.

    rho: each user's CFO is +rho or -rho subcarrier spacings, unless `cfo` gives one per user.
    taps: Rayleigh taps with powers ∝ exp(-l / taps). Without `fading`, one tap of unit gain.
    max_delay: users after the first arrive 0 to this many whole samples later.
    fractional_delay: every user arrives a further 0 to 1 sample late.
    phase_noise: standard deviation of the phase's random walk over one block, in radians.
    clock_drift: sample clocks err by the same fraction as the carrier (4 MS/s at 2.462 GHz).
    clock_drift_ppm: sample clocks err by this much instead, with the sign of the user's CFO.
    dc_offset: power of a constant offset, as a multiple of one user's mean power.
    droop_db: attenuation at tones ±26 relative to the centre, at unchanged mean power.
    power_db: each user's mean power relative to the stated Eb/N0; -inf for one that stays silent.
    """

    rho: float = 0.2
    cfo: tuple[float, ...] | None = None
    taps: int = 4
    fading: bool = True
    max_delay: int = 9
    fractional_delay: bool = False
    phase_noise: float = 0.0
    clock_drift: bool = False
    clock_drift_ppm: float = 0.0
    dc_offset: float = 0.0
    droop_db: float = 0.0
    power_db: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        limits = {
            "rho": (0, 0.5),
            "taps": (1, CYCLIC_PREFIX_LENGTH),
            "max_delay": (0, CYCLIC_PREFIX_LENGTH),
            "phase_noise": (0, 1),
            "clock_drift_ppm": (0, 100),
            "dc_offset": (0, 1e4),
            "droop_db": (0, 15),
        }
        for name, (low, high) in limits.items():
            if not low <= getattr(self, name) <= high:
                raise SettingsError(
                    f"The channel's {name} must be from {low} to {high}, not {getattr(self, name)}."
                )
        if self.cfo is not None and not all(abs(cfo) <= 0.5 for cfo in self.cfo):
            raise SettingsError(f"Each CFO must be within ±0.5 subcarrier spacings, not {self.cfo}.")
        if self.power_db is not None and not all(power <= 100 for power in self.power_db):
            raise SettingsError(f"Each user's power must be a number up to 100 dB, not {self.power_db}.")

    def check_users(self, users: int) -> None:
        for name, values in (("cfo", self.cfo), ("power_db", self.power_db)):
            if values is not None and len(values) != users:
                raise SettingsError(
                    f"The channel's {name} needs {users} values, one a user, not {len(values)}."
                )


def draw_taps(model: ChannelModel, rng: np.random.Generator) -> Samples:
    """One user's impulse response, with mean energy 1."""
    if not model.fading:
        return np.asarray(np.exp(2j * np.pi * rng.random(1)))
    profile = np.exp(-np.arange(model.taps) / model.taps)
    taps: Samples = complex_noise(model.taps, rng) * np.sqrt(profile / profile.sum())
    return taps


def complex_noise(length: int, rng: np.random.Generator) -> Samples:
    """White circular Gaussian noise of variance 1."""
    return (rng.standard_normal(2 * length, dtype=np.float32) * np.float32(0.5**0.5)).view(np.complex64)


def droop_filter(droop_db: float) -> Reals:
    """Three symmetric taps, centred on the middle one, with unit mean power over the data tones."""
    side = (1 - 10 ** (-droop_db / 20)) / (2 - 2 * np.cos(2 * np.pi * 26 / FFT_SIZE))
    taps = np.array([side, 1 - 2 * side, side])
    normalised: Reals = taps / np.sqrt(np.mean(np.abs(np.fft.fft(taps, FFT_SIZE)[DATA_TONES]) ** 2))
    return normalised


def simulate_window(
    air_format: AirFormat, bits: Bits, ebn0_db: float, model: ChannelModel, rng: np.random.Generator
) -> tuple[Samples, ChannelState]:
    """Send bits (users, info_bits) through the channel.

    Returns a window of frame_length + IDLE_SAMPLES samples, with the frame at a random place, and the truth.
    For one state of `rng` the taps, delays, CFO signs and noise are the same whatever the level and the
    impairments, so that comparisons between them are paired.
    """
    model.check_users(air_format.users)
    if not -100 <= ebn0_db <= 200:
        raise SettingsError(f"Eb/N0 must be from -100 to 200 dB, not {ebn0_db}.")
    length = air_format.frame_length + IDLE_SAMPLES
    start = int(rng.integers(*_LEAD_RANGE))
    noise_variance = air_format.noise_variance(ebn0_db)
    dc_offset = complex(math.sqrt(model.dc_offset * _USER_POWER) * np.exp(2j * np.pi * rng.random()))
    window = complex_noise(length, rng) * np.float32(math.sqrt(noise_variance)) + np.complex64(dc_offset)

    links = []
    for user, seed in enumerate(rng.integers(2**63, size=air_format.users)):
        link = _Link(air_format, user, model, np.random.default_rng(seed))
        window += link.carry(modulate(air_format, user, bits[user]), start, length)
        links.append(link)
    return window, ChannelState(
        start=start,
        cfo=np.array([link.cfo for link in links]),
        response=np.array([link.response() for link in links]),
        phase=np.array([link.block_phases(start) for link in links]),
        clock_drift=np.array([link.clock_drift for link in links]),
        noise_variance=noise_variance,
        dc_offset=dc_offset,
    )


class _Link:
    """One user's path to the base station during one frame."""

    def __init__(self, air_format: AirFormat, user: int, model: ChannelModel, rng: np.random.Generator):
        sign_draw, delay_draw, fraction = rng.random(3)
        self.blocks = air_format.blocks
        self.cfo = model.cfo[user] if model.cfo else math.copysign(model.rho, sign_draw - 0.5)
        self.delay = int(delay_draw * (model.max_delay + 1)) * (user > 0) + fraction * model.fractional_delay
        self.clock_drift = math.copysign(model.clock_drift_ppm * 1e-6, self.cfo) or (
            self.cfo * _DRIFT_PER_CFO * model.clock_drift
        )
        self.taps = draw_taps(model, rng) * (10 ** (model.power_db[user] / 20) if model.power_db else 1)
        if model.droop_db:
            self.taps = np.convolve(self.taps, droop_filter(model.droop_db))
            self.delay -= 1
        self.wander: Reals | None = None
        if model.phase_noise:
            steps = rng.standard_normal(air_format.frame_length + IDLE_SAMPLES, dtype=np.float32)
            self.wander = np.cumsum(steps * np.float32(model.phase_noise / math.sqrt(BLOCK_LENGTH)))

    def carry(self, frame: Samples, start: int, length: int) -> Samples:
        echoed = np.zeros(len(frame) + len(self.taps) - 1, np.complex64)
        for lag, tap in enumerate(self.taps.astype(np.complex64)):
            echoed[lag : lag + len(frame)] += tap * frame
        arrived = delay_signal(echoed, start + self.delay, length, self.clock_drift)
        arrived *= tone(self.cfo / FFT_SIZE, length)
        if self.wander is not None:
            arrived *= np.cos(self.wander) + 1j * np.sin(self.wander)
        return arrived

    def response(self) -> Samples:
        delay = self.delay * (1 + self.clock_drift)
        response: Samples = np.fft.fft(self.taps, FFT_SIZE) * np.exp(
            -2j * np.pi * BIN_TONES * delay / FFT_SIZE
        )
        return response

    def block_phases(self, start: int) -> Reals:
        firsts = start + CYCLIC_PREFIX_LENGTH + BLOCK_LENGTH * np.arange(self.blocks)
        phases: Reals = 2 * np.pi * self.cfo * firsts / FFT_SIZE
        if self.wander is not None:
            phases += self.wander[firsts[:, None] + np.arange(FFT_SIZE)].mean(axis=1)
        return phases


def tone(cycles_per_sample: float, length: int) -> Samples:
    """exp(j2π·f·n) as complex64, built from two short tables because exp is slow."""
    step = 256
    fine = np.exp(2j * np.pi * cycles_per_sample * np.arange(step)).astype(np.complex64)
    coarse = np.exp(2j * np.pi * cycles_per_sample * np.arange(0, length, step)).astype(np.complex64)
    return np.outer(coarse, fine).ravel()[:length]

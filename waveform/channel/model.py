"""The paper's multiple-access channel, with optional oscillator and front-end impairments."""

import math

import numpy as np

from ..air_format import (
    BIN_TONES,
    BLOCK_LENGTH,
    CYCLIC_PREFIX_LENGTH,
    DATA_TONES,
    FFT_SIZE,
    SLOT_LENGTH,
    AirFormat,
)
from ..arrays import Bits, Reals, Samples
from ..channel_state import ChannelState
from ..modulator import modulate
from .delay import delay_signal
from .interference import foreign_signals, recorded_traffic
from .measured import MeasuredChannels, PhaseTracks, measured_channels, phase_tracks
from .settings import ChannelModel as ChannelModel
from .settings import check_levels
from .signals import USER_POWER
from .signals import complex_noise as complex_noise
from .signals import tone as tone

IDLE_SAMPLES = 512  # in a simulated window, around the frame
_LEAD_RANGE = (128, 384)
_CARRIER = 2.462e9  # the paper's; one crystal makes it and the sample clock
_NOISE, _TAPS, _IMAGE, _MEASURED_TAPS, _MEASURED_PHASE, _FOREIGN, _LEAK = range(7)  # purposes of random draws


def draw_taps(model: ChannelModel, rng: np.random.Generator) -> Samples:
    """One user's impulse response, with mean energy 1."""
    if not model.fading:
        return np.asarray(np.exp(2j * np.pi * rng.random(1)))
    profile = np.exp(-np.arange(model.taps) / model.taps)
    taps: Samples = complex_noise(model.taps, rng) * np.sqrt(profile / profile.sum())
    return taps


def droop_filter(droop_db: float) -> Reals:
    """Three symmetric taps, centred on the middle one, with unit mean power over the data tones."""
    side = (1 - 10 ** (-droop_db / 20)) / (2 - 2 * np.cos(2 * np.pi * 26 / FFT_SIZE))
    taps = np.array([side, 1 - 2 * side, side])
    normalised: Reals = taps / np.sqrt(np.mean(np.abs(np.fft.fft(taps, FFT_SIZE)[DATA_TONES]) ** 2))
    return normalised


def check_model(model: ChannelModel, air_format: AirFormat) -> None:
    """Raise unless the model, with its measured files, can carry frames of this format."""
    model.check_users(air_format.users)
    recorded_traffic(model)
    if channels := _measured_channels(model):
        channels.check(air_format.users, model.antennas)
    if tracks := _phase_tracks(model):
        tracks.check(air_format.users, (air_format.frame_length + IDLE_SAMPLES) / model.air_rate)


def _measured_channels(model: ChannelModel) -> MeasuredChannels | None:
    file = model.files.get("measured_channels")
    return measured_channels(file, model.air_rate) if file else None


def _phase_tracks(model: ChannelModel) -> PhaseTracks | None:
    file = model.files.get("phase_tracks")
    return phase_tracks(file) if file else None


def simulate_window(
    air_format: AirFormat, bits: Bits, ebn0_db: float, model: ChannelModel, rng: np.random.Generator
) -> tuple[Samples, ChannelState]:
    """Send bits (users, info_bits) through the channel.

    Returns a window of shape ([antennas,] frame_length + IDLE_SAMPLES), with the frame at a random place,
    and the truth. For one state of `rng` the taps, delays, CFO signs and noise are the same whatever the
    level, the impairments and the number of further antennas, so that comparisons between them are paired.
    """
    check_model(model, air_format)
    check_levels([ebn0_db])
    length = air_format.frame_length + IDLE_SAMPLES
    start = int(rng.integers(*_LEAD_RANGE))
    dc_turns, noises = [rng.random()], [complex_noise(length, rng)]
    seeds = rng.integers(2**63, size=air_format.users).tolist()
    for further in _further_antennas(model, seeds[0], _NOISE):
        dc_turns.append(further.random())
        noises.append(complex_noise(length, further))
    noise_variance = air_format.noise_variance(ebn0_db) * _amplitudes(model.antenna_noise_db, model) ** 2
    dc_offset = math.sqrt(model.dc_offset * USER_POWER) * np.exp(2j * np.pi * np.array(dc_turns))
    window = np.array(noises) * np.sqrt(noise_variance).astype(np.float32)[:, None]
    window += dc_offset.astype(np.complex64)[:, None]

    links = _links(air_format, model, seeds)
    for user, link in enumerate(links):
        window += link.carry(modulate(air_format, user, bits[user]), start, length)
    if (model.tone_db, model.burst_db, model.interferer_db) != (None, None, None):
        preambles = range(
            start - CYCLIC_PREFIX_LENGTH, start + air_format.users * SLOT_LENGTH + CYCLIC_PREFIX_LENGTH
        )
        foreign = foreign_signals(model, length, preambles, _generator(seeds[0], _FOREIGN))
        window += foreign * _amplitudes(model.antenna_gain_db, model)[:, None]
    if model.iq_image_db is not None:
        turns = _generator(seeds[0], _IMAGE).random((model.antennas, 1))
        image = 10 ** (model.iq_image_db / 20) * np.exp(2j * np.pi * turns)
        window += (image * (window - dc_offset[:, None]).conj()).astype(np.complex64)
    truth = ChannelState(
        start=start,
        cfo=np.array([link.cfo for link in links]),
        response=np.stack([link.response() for link in links], axis=1),
        phase=np.array([link.block_phases(start) for link in links]),
        clock_drift=np.array([link.clock_drift for link in links]),
        noise_variance=noise_variance,
        dc_offset=dc_offset,
    )
    return (window[0] if model.antennas == 1 else window), truth.select(range(model.antennas))


def _generator(seed: int, *purpose: int) -> np.random.Generator:
    """A generator apart for each purpose, so that using one moves no other draw."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def _further_antennas(model: ChannelModel, seed: int, purpose: int) -> list[np.random.Generator]:
    return [_generator(seed, purpose, antenna) for antenna in range(1, model.antennas)]


def _amplitudes(decibels: tuple[float, ...] | None, model: ChannelModel) -> Reals:
    return np.ones(model.antennas) if decibels is None else 10 ** (np.array(decibels) / 20)


def _links(air_format: AirFormat, model: ChannelModel, seeds: list[int]) -> list["_Link"]:
    users, length = air_format.users, air_format.frame_length + IDLE_SAMPLES
    channels, tracks = _measured_channels(model), _phase_tracks(model)
    taps = channels.draw(users, model.antennas, _generator(seeds[0], _MEASURED_TAPS)) if channels else None
    links = [
        _Link(air_format, user, model, seed, taps[user] if taps else None) for user, seed in enumerate(seeds)
    ]
    if tracks:
        phases = tracks.draw(users, length, model.air_rate, _generator(seeds[0], _MEASURED_PHASE))
        for link, phase in zip(links, phases, strict=True):
            link.wander = phase if link.wander is None else link.wander + phase
    return links


class _Link:
    """One user's paths to the base station's antennas during one frame."""

    def __init__(
        self, air_format: AirFormat, user: int, model: ChannelModel, seed: int, taps: Samples | None
    ):
        rng = _generator(seed)
        sign_draw, delay_draw, fraction = rng.random(3)
        self.blocks = air_format.blocks
        self.cfo = model.cfo[user] if model.cfo else math.copysign(model.rho, sign_draw - 0.5)
        self.delay = int(delay_draw * (model.max_delay + 1)) * (user > 0) + fraction * model.fractional_delay
        self.clock_drift = math.copysign(model.clock_drift_ppm * 1e-6, self.cfo) or (
            self.cfo * (model.air_rate / FFT_SIZE / _CARRIER) * model.clock_drift
        )
        self.taps = np.array(
            [draw_taps(model, each) for each in (rng, *_further_antennas(model, seed, _TAPS))]
        )
        if taps is not None:  # drawn all the same, so that the phase noise below stays paired
            self.taps = taps
        if model.power_db:
            self.taps *= 10 ** (model.power_db[user] / 20)
        if model.antenna_gain_db:
            self.taps *= _amplitudes(model.antenna_gain_db, model)[:, None]
        if model.droop_db:
            self.taps = np.array([np.convolve(each, droop_filter(model.droop_db)) for each in self.taps])
            self.delay -= 1
        self.leak, self.leak_margin = 0j, model.leak_margin
        if model.leak_db is not None:
            turn = _generator(seed, _LEAK).random()
            self.leak = math.sqrt(USER_POWER * 10 ** (model.leak_db / 10)) * np.exp(2j * np.pi * turn)
        self.wander: Reals | None = None
        if model.phase_noise:
            steps = rng.standard_normal(air_format.frame_length + IDLE_SAMPLES, dtype=np.float32)
            self.wander = np.cumsum(steps * np.float32(model.phase_noise / math.sqrt(BLOCK_LENGTH)))

    def carry(self, frame: Samples, start: int, length: int) -> Samples:
        antennas, taps = self.taps.shape
        if self.leak:
            frame = np.pad(frame, self.leak_margin) + np.complex64(self.leak)
            start -= self.leak_margin
        echoed = np.zeros((antennas, len(frame) + taps - 1), np.complex64)
        for (antenna, lag), tap in np.ndenumerate(self.taps.astype(np.complex64)):
            echoed[antenna, lag : lag + len(frame)] += tap * frame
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

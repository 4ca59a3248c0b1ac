"""The one channel that all virtual radios share. Only samples that someone receives are ever made."""

import itertools
import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, DATA_TONES, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.delay import delay_signal
from ...waveform.channel.model import ChannelModel, complex_noise, draw_taps, droop_filter, tone
from ..bench.settings import VirtualSettings
from ..radios.streams import FULL_SCALE
from .board import Board

_NOISE_DBFS = -90.0  # at a gain of 0 dB
_DC_OFFSET = 0.004
_TAIL = 40  # samples that the interpolator and the echoes add to either end of a burst


@dataclass(eq=False)
class Burst:
    """What left a radio's converter from instant `start` on."""

    sender: Board
    start: float
    samples: Samples
    number: int
    arrivals: dict[Board, "Arrival"] = field(default_factory=dict)

    @property
    def end(self) -> float:
        return self.start + len(self.samples) / (self.sender.rate["tx"] * self.sender.speed)


@dataclass(frozen=True, eq=False)
class Arrival:
    """A burst as one radio receives it. Sample n, at tick `first` + n, is

    exp(j2π·cfo·n + j·wander[n]) · (taps * x)((n - delay)·(1 + drift))
    """

    first: int
    samples: Samples
    taps: Samples
    delay: float
    drift: float
    cfo: float
    wander: Reals | None

    def response(self, delay: float) -> Samples:
        """H[k], for a burst that begins `delay` samples after the point of reference."""
        turns = BIN_TONES * delay * (1 + self.drift) / FFT_SIZE
        response: Samples = np.fft.fft(self.taps, FFT_SIZE) * np.exp(-2j * np.pi * turns)
        return response


class Air:
    def __init__(self, settings: VirtualSettings, users: int, entropy: tuple[int, ...]):
        self._settings, self._entropy = settings, entropy
        self._loss_db = settings.path_loss or tuple(66.0 + 1.5 * user for user in range(users))
        self._noise = {user: self._rng(0, user) for user in (None, *range(users))}
        self._numbers = itertools.count(1)
        self.bursts: deque[Burst] = deque(maxlen=2 * (users + 1))

    def _rng(self, number: int, user: int | None) -> np.random.Generator:
        return np.random.default_rng([*self._entropy, number, 0 if user is None else user + 1])

    def launch(self, sender: Board, start: float, samples: Samples) -> Burst:
        self.bursts.append(Burst(sender, start, samples, next(self._numbers)))
        return self.bursts[-1]

    def noise_variance(self, receiver: Board) -> float:
        return float(10 ** ((_NOISE_DBFS + receiver.gain["rx"]) / 10))

    def dc_offset(self, receiver: Board) -> complex:
        return _DC_OFFSET * complex(np.exp(1j * (1 + (receiver.user or 0))))

    def receive(self, receiver: Board, first: int, count: int) -> NDArray[np.int16]:
        """The converter's output for `count` ticks that have passed, shape (count, 2)."""
        signal = complex_noise(count, self._noise[receiver.user])
        signal *= np.float32(math.sqrt(self.noise_variance(receiver)))
        signal += np.complex64(self.dc_offset(receiver))
        for _, arrival in self.arrivals(receiver, first, count):
            low, high = max(first, arrival.first), min(first + count, arrival.first + len(arrival.samples))
            if low < high:
                signal[low - first : high - first] += arrival.samples[
                    low - arrival.first : high - arrival.first
                ]
        for burst in self.bursts:
            if burst.sender is receiver:  # half duplex
                low, high = (
                    max(0, receiver.tick_at(instant) - first) for instant in (burst.start, burst.end)
                )
                signal[low:high] = 0
        pairs = signal.view(np.float32).reshape(count, 2)
        pairs *= FULL_SCALE * (1000 if receiver.has("clipping") else 1)
        raw: NDArray[np.int16] = np.rint(pairs.clip(-FULL_SCALE - 1, FULL_SCALE)).astype(np.int16)
        return raw

    def arrivals(self, receiver: Board, first: int, count: int) -> list[tuple[Burst, Arrival]]:
        """The bursts that a radio hears during `count` ticks."""
        if receiver.has("missed_beacon"):
            return []
        begin, end = (receiver.instant_of_tick(ticks) for ticks in (first - _TAIL, first + count + _TAIL))
        heard = []
        for burst in self.bursts:
            if burst.sender is not receiver and burst.start < end and burst.end > begin:
                arrival = burst.arrivals.get(receiver) or self._carry(burst, receiver)
                if arrival:
                    burst.arrivals[receiver] = arrival
                    heard.append((burst, arrival))
        return heard

    def _carry(self, burst: Burst, receiver: Board) -> Arrival | None:
        sender, rate = burst.sender, receiver.rate["rx"]
        sent = sender.carrier("tx", burst.start, burst.end)
        tuned = receiver.carrier("rx", burst.start, burst.end)
        if sent is None or tuned is None or abs(sent - tuned) > rate / 4 or sender.rate["tx"] != rate:
            return None
        rng = self._rng(burst.number, receiver.user)
        loss_db = max(self._loss_db[board.user] for board in (sender, receiver) if board.user is not None)
        taps = self._draw_taps(rng) * 10 ** ((sender.gain["tx"] + receiver.gain["rx"] - loss_db) / 20)
        first = receiver.tick_at(burst.start) - _TAIL
        delay = (burst.start - receiver.instant_of_tick(first)) * rate * receiver.speed
        if self._settings.droop:
            taps, delay = np.convolve(taps, droop_filter(self._settings.droop)), delay - 1
        drift, cfo = sender.speed / receiver.speed - 1, (sent - tuned) / (rate * receiver.speed)

        echoed = np.zeros(len(burst.samples) + len(taps) - 1, np.complex64)
        for lag, tap in enumerate(taps.astype(np.complex64)):
            echoed[lag : lag + len(burst.samples)] += tap * burst.samples
        length = math.ceil(len(echoed) / (1 + drift)) + 2 * _TAIL
        samples = delay_signal(echoed, delay, length, drift) * tone(cfo, length)
        wander = None
        if self._settings.phase_noise:
            step = np.float32(self._settings.phase_noise / math.sqrt(BLOCK_LENGTH))
            wander = np.cumsum(rng.standard_normal(length, dtype=np.float32) * step)
            samples *= np.cos(wander) + 1j * np.sin(wander)
        return Arrival(first, samples, taps, delay, drift, cfo, wander)

    def _draw_taps(self, rng: np.random.Generator) -> Samples:
        taps = draw_taps(ChannelModel(fading=self._settings.channel != "flat"), rng)
        if self._settings.channel == "multipath":
            taps = taps / np.sqrt(np.mean(np.abs(np.fft.fft(taps, FFT_SIZE)[DATA_TONES]) ** 2))
        return taps

"""The one channel that all virtual radios share. Only samples that someone receives are ever made."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, DATA_TONES, FFT_SIZE
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.delay import delay_signal
from ...waveform.channel.model import ChannelModel, draw_taps, droop_filter, tone
from ...waveform.channel_state import padded_slice
from ..bench.settings import Bench
from .board import Board, chain
from .filters import link_taps
from .front_end import NOISE_DBFS, ReceiveChain, amplitude, path_gain_db, quantise, radiate
from .traffic import Traffic

_BURST_MARGIN = 56  # samples that the interpolator, the filters and the echoes add to either end of a burst
_ATTENUATOR_DB = 40.0


@dataclass(eq=False)
class Burst:
    """What left a radio's converter from instant `start` on. `lost` seconds of its frame went missing."""

    sender: Board
    start: float
    samples: Samples
    number: int
    lost: float
    arrivals: dict[tuple[Board, int, float], "Arrival | None"] = field(default_factory=dict)

    @property
    def end(self) -> float:
        return self.start + len(self.samples) / (self.sender.rate("tx") * self.sender.speed)


@dataclass(frozen=True, eq=False)
class Arrival:
    """A burst as one receive channel gets it. Sample n, at tick `first` + n, is

    exp(j2π·cfo·n + j·wander[n]) · (taps * x)((n - delay)·(1 + drift) + precursors)
    """

    first: int
    samples: Samples
    taps: Samples
    precursors: int
    delay: float
    drift: float
    cfo: float
    wander: Reals | None

    def response(self, delay: float) -> Samples:
        """H[k], for a burst that begins `delay` samples after the point of reference."""
        turns = BIN_TONES * (delay * (1 + self.drift) - self.precursors) / FFT_SIZE
        response: Samples = np.fft.fft(self.taps, FFT_SIZE) * np.exp(-2j * np.pi * turns)
        return response


class Air:
    def __init__(self, bench: Bench, boards: Sequence[Board], entropy: tuple[int, ...]):
        assert bench.virtual is not None
        self._settings, self._entropy, users = bench.virtual, entropy, len(bench.user)
        self._loss_db = self._settings.path_loss or tuple(66.0 + 1.5 * user for user in range(users))
        self._antenna_gain = dict(zip(bench.base.channels, self._settings.antenna_gain or (), strict=False))
        excess = dict(zip(bench.base.channels, self._settings.antenna_noise or (), strict=False))
        self.receive_chains = {
            (board, channel): ReceiveChain(
                board,
                channel,
                excess.get(channel, 0) * (board.user is None),
                self._rng(0, board.user, channel),
            )
            for board in boards
            for channel in range(len(board.model.subdevs))
        }
        self._paths = ChannelModel(fading=self._settings.channel != "flat")
        self._traffic = Traffic(self._settings, bench.rate, self._settings.channel != "flat", entropy)
        self.bursts: deque[Burst] = deque(maxlen=3 * (users + 1))

    def _rng(self, number: int, user: int | None, channel: int = 0) -> np.random.Generator:
        return np.random.default_rng([*self._entropy, number, _listener(user, channel)])

    def launch(self, sender: Board, start: float, samples: Samples) -> Burst:
        fault = sender.has("start_lost")
        number = self.bursts[-1].number + 1 if self.bursts else 1
        self.bursts.append(Burst(sender, start, samples, number, fault.lasts if fault else 0.0))
        return self.bursts[-1]

    def receive(self, receiver: Board, first: int, count: int) -> NDArray[np.int16]:
        """The converters' output for `count` ticks that have passed, shape (channels, count, 2)."""
        rows, end = np.empty((len(receiver.channels["rx"]), count), np.complex64), first + count
        for row, channel in zip(rows, receiver.channels["rx"], strict=True):
            heard = self.arrivals(receiver, channel, first, count)
            parts = [padded_slice(one.samples, first - one.first, end - one.first) for _, one in heard]
            parts += self._foreign(receiver, channel, first, count)
            row[:] = self.receive_chains[receiver, channel].digitise(parts, first, count)
        for burst in self.bursts:
            if burst.sender is receiver and receiver.model.has_max2829:  # half duplex
                low, high = (
                    max(0, receiver.tick_at(instant) - first) for instant in (burst.start, burst.end)
                )
                rows[:, low:high] = 0
        return quantise(rows)

    def arrivals(self, receiver: Board, channel: int, first: int, count: int) -> list[tuple[Burst, Arrival]]:
        """The bursts that one channel of a radio hears during `count` ticks."""
        if _is_deaf(receiver, channel):
            return []
        begin, end = map(receiver.instant_of_sample, (first - _BURST_MARGIN, first + count + _BURST_MARGIN))
        heard, key = [], (receiver, channel, receiver.tick_fraction)
        for burst in self.bursts:
            lag = _filter_delay(burst.sender, receiver) / receiver.rate("rx")
            if burst.sender is not receiver and burst.start + lag < end and burst.end + lag > begin:
                if key not in burst.arrivals:
                    burst.arrivals[key] = self._carry(burst, receiver, channel)
                if arrival := burst.arrivals[key]:
                    heard.append((burst, arrival))
        return heard

    def _foreign(self, receiver: Board, channel: int, first: int, count: int) -> list[Samples]:
        if _is_deaf(receiver, channel):
            return []
        start = receiver.stream_start  # one anchor for a whole stream, so that its pieces join up
        first += round(receiver.instant_of_sample(start) * receiver.rate("rx")) - start
        heard = self._traffic.heard(
            _listener(receiver.user, channel), receiver.rate_filter("rx"), first, count
        )
        gain = np.float32(amplitude(NOISE_DBFS + self._receive_gain_db(receiver, channel)))
        return [gain * signal for signal in heard]

    def _carry(self, burst: Burst, receiver: Board, channel: int) -> Arrival | None:
        sender, rate = burst.sender, receiver.rates[chain("rx", channel)]
        sending = chain("tx", sender.channel("tx"))
        sent = sender.carrier(sending, burst.start, burst.end)
        tuned = receiver.carrier(chain("rx", channel), burst.start, burst.end)
        if sent is None or tuned is None or abs(sent - tuned) > rate / 4 or sender.rate("tx") != rate:
            return None
        filters = link_taps(sender.rate_filter("tx"), receiver.rate_filter("rx"))
        shared = self._rng(burst.number, receiver.user)  # the antennas have one oscillator, so one wander
        paths = self._draw_paths(shared, filters)
        if channel:
            paths = self._draw_paths(self._rng(burst.number, receiver.user, channel), filters)
        # The leak joins the burst behind the sender's filter, and may lie beyond the band.
        lo, lags = sender.lo_place(sending, burst.start), np.arange(len(filters)) - len(filters) // 2
        leak_gain = receiver.rate_filter("rx").gain(np.array([lo]))[0] / (
            filters @ np.cos(2 * np.pi * lo * lags)
        )
        radiated = radiate(sender, burst.start, burst.samples, leak_gain, burst.lost)
        if self._settings.droop:
            filters = np.convolve(filters, droop_filter(self._settings.droop))
        taps = np.convolve(paths, filters) * amplitude(self._gain_db(sender, receiver, channel))

        lag = _filter_delay(sender, receiver)
        first = receiver.tick_at(burst.start) + round(lag) - _BURST_MARGIN
        delay = (burst.start - receiver.instant_of_sample(first)) * rate * receiver.speed + lag
        drift, cfo = sender.speed / receiver.speed - 1, (sent - tuned) / (rate * receiver.speed)
        echoed, precursors = np.zeros(len(radiated) + len(taps) - 1, np.complex64), len(filters) // 2
        for index, tap in enumerate(taps.astype(np.complex64)):
            echoed[index : index + len(radiated)] += tap * radiated
        length = math.ceil(len(echoed) / (1 + drift)) + 2 * _BURST_MARGIN
        samples = delay_signal(echoed, delay - precursors / (1 + drift), length, drift) * tone(cfo, length)
        wander = None
        if self._settings.phase_noise:
            step = np.float32(self._settings.phase_noise / math.sqrt(BLOCK_LENGTH))
            wander = np.cumsum(shared.standard_normal(length, dtype=np.float32) * step)
            samples *= np.cos(wander) + 1j * np.sin(wander)
        return Arrival(first, samples, taps, precursors, delay, drift, cfo, wander)

    def _gain_db(self, sender: Board, receiver: Board, channel: int) -> float:
        sent = path_gain_db(sender, "tx", sender.channel("tx"))
        if sent > _ATTENUATOR_DB and not self._settings.path_loss:  # a B210's gains count from far lower
            sent -= _ATTENUATOR_DB
        loss = max(self._loss_db[board.user] for board in (sender, receiver) if board.user is not None)
        return sent - loss + self._receive_gain_db(receiver, channel)

    def _receive_gain_db(self, receiver: Board, channel: int) -> float:
        antenna = self._antenna_gain.get(channel, 0) if receiver.user is None else 0
        return antenna + path_gain_db(receiver, "rx", channel)

    def _draw_paths(self, rng: np.random.Generator, filters: Reals) -> Samples:
        taps = draw_taps(self._paths, rng)
        if self._settings.channel == "multipath":  # of constant energy behind the radios' filters
            gains, weights = (np.abs(np.fft.fft(part, FFT_SIZE)[DATA_TONES]) ** 2 for part in (taps, filters))
            taps = taps / np.sqrt(np.average(gains, weights=weights))
        return taps


def _listener(user: int | None, channel: int) -> int:
    """A number for each receive channel of the bench."""
    return (0 if user is None else user + 1) + 256 * channel


def _is_deaf(receiver: Board, channel: int) -> bool:
    return bool(receiver.has("missed_beacon", channel) or receiver.has("dead_antenna", channel))


def _filter_delay(sender: Board, receiver: Board) -> float:
    return sender.habits.tx_delay + receiver.habits.rx_delay

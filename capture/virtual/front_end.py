"""What a virtual radio's analogue parts do to a burst on its way out, and to all that comes in."""

import functools
import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ...waveform.air_format import DATA_TONES, FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.channel.model import complex_noise, tone
from ..bench.virtual_settings import OFF_DB
from ..radios.streams import FULL_SCALE
from .board import Board, chain
from .filters import RateFilter, noise_shape

NOISE_DBFS = -90.0  # at a gain of 0 dB
_SPUR_TONES = np.array([10.3, -17.6])  # whole tenths
_START_UP_TURN = 8.0  # radians that the LO is pulled through while the amplifier comes up
_UNWIRED_DB = -80.0
_RECURRING_NOISE = 1 << 16  # samples


def amplitude(decibels: float) -> float:
    return 0.0 if decibels <= OFF_DB else float(10 ** (decibels / 20))


def radiate(sender: Board, start: float, samples: Samples, leak_gain: float, lost: float) -> Samples:
    """A burst as it leaves the antenna, but for the filters. `leak_gain` makes up for those at the LO.

    For `lost` seconds from its first sample that is not zero, and before, nothing leaves.
    """
    habits, rate = sender.habits, sender.rate("tx")
    lo = sender.lo_place(chain("tx", sender.channel("tx")), start)
    sent = _with_image(samples, amplitude(habits.tx_image), lo, 0).copy()
    if leak := amplitude(habits.leak) * leak_gain:
        sent += np.complex64(leak) * tone(lo, len(sent))
    if rising := round(habits.start_up * rate):
        progress = np.arange(min(rising, len(sent))) / rising
        power_up = np.sin(np.pi * np.maximum(0, progress - 0.5)) ** 2
        sent[:rising] *= power_up * np.exp(1j * _START_UP_TURN * (1 - progress) ** 2)
    if lost:
        sent[: int((samples != 0).argmax()) + round(lost * rate)] = 0
    return sent


def path_gain_db(board: Board, way: str, channel: int) -> float:
    """Between the samples and the air."""
    name, wired = chain(way, channel), board.habits.wired_ports
    is_wired = wired is None or board.port[name] in map(str.upper, wired)
    return board.gain[name] + board.model.sides[way].fixed_gain + (0 if is_wired else _UNWIRED_DB)


def _with_image(samples: Samples, image: float, lo: float, first: int) -> Samples:
    """Unequal I and Q paths mirror a signal about the LO. The filters remove an image that falls far off."""
    if not image or abs(lo) > 0.25:
        return samples
    mirrored = samples.conj() * np.complex64(image * np.exp(1j))
    return samples + (mirrored * tone_from(2 * lo, first, len(samples)) if lo else mirrored)


@functools.lru_cache(maxsize=16)
def _spurs(rate_filter: RateFilter) -> Samples:
    """One period of them, each as strong as the noise in one tone there."""
    places = _SPUR_TONES / FFT_SIZE
    waves = np.exp(2j * np.pi * np.arange(10 * FFT_SIZE)[:, None] * places)
    spurs: Samples = (waves @ np.sqrt(rate_filter.noise_power(places) / FFT_SIZE)).astype(np.complex64)
    return spurs


def tone_from(frequency: float, first: int, count: int) -> Samples:
    return tone(frequency, count) * np.complex64(np.exp(2j * np.pi * (frequency * first % 1)))


class ReceiveChain:
    """One receive channel, from its antenna to int16. `excess_db` is how much noisier it is than usual."""

    def __init__(self, board: Board, channel: int, excess_db: float, rng: np.random.Generator):
        self._board, self._channel, self._excess_db, self._rng = board, channel, excess_db, rng
        self._name = chain("rx", channel)
        self._recurring: dict[RateFilter, Samples] = {}
        self._dc_turn = complex(np.exp(1j * (1 + (board.user or 0) + 2 * channel)))

    def noise_variance(self) -> float:
        """The mean over the data tones, without the spurs."""
        return self._white_noise() * float(
            self._board.rate_filter("rx").noise_power(DATA_TONES / FFT_SIZE).mean()
        )

    def dc_offset(self, first: int, count: int) -> complex:
        """The mean over `count` samples from tick `first`."""
        return complex(np.mean(self._dc(first, count)))

    def digitise(self, signals: list[Samples], first: int, count: int) -> Samples:
        """The `signals` over `count` samples from tick `first`, with all that the receiver adds."""
        board, samples = self._board, self._noise(count) * np.float32(math.sqrt(self._white_noise()))
        samples += self._dc(first, count)
        if spur := amplitude(board.habits.spur):
            period = _spurs(board.rate_filter("rx")) * np.float32(spur * math.sqrt(self._white_noise()))
            samples += np.resize(np.roll(period, -(first % len(period))), count)
        for signal in signals:
            samples += _with_image(signal, amplitude(board.habits.rx_image), self._lo(first), first)
        return samples * np.float32(1000) if board.has("clipping", self._channel) else samples

    def _white_noise(self) -> float:
        gain = self._board.gain[self._name] + self._board.model.sides["rx"].fixed_gain
        return amplitude(NOISE_DBFS + gain + self._excess_db) ** 2

    def _noise(self, count: int) -> Samples:
        """Of power 1 before the filter. A user's samples are never stored, so its noise may recur."""
        if self._board.user is None or count > _RECURRING_NOISE // 2:
            return self._new_noise(count)
        if (rate_filter := self._board.rate_filter("rx")) not in self._recurring:
            self._recurring[rate_filter] = self._new_noise(_RECURRING_NOISE)
        return self._recurring[rate_filter][self._rng.integers(_RECURRING_NOISE - count) :][:count]

    def _new_noise(self, count: int) -> Samples:
        if not (rate_filter := self._board.rate_filter("rx")).taps:
            return complex_noise(count, self._rng)
        length = scipy.fft.next_fast_len(max(count, 4 * FFT_SIZE), real=True)
        spectrum = complex_noise(length, self._rng) * noise_shape(rate_filter, length)
        noise: Samples = scipy.fft.ifft(spectrum, norm="ortho", overwrite_x=True)[:count]
        return noise

    def _lo(self, ticks: int) -> float:
        return self._board.lo_place(self._name, self._board.instant_of_sample(ticks))

    def _dc(self, first: int, count: int) -> Samples | np.complex64:
        """It lies at the LO. Since its size is a guess, an LO beyond the band leaves it in the middle."""
        board, habits = self._board, self._board.habits
        dc: Samples | np.complex64 = np.complex64(board.model.dc_offset * self._dc_turn)
        if habits.dc_settling:
            decay = math.log(1000) / (habits.dc_settling * board.rate("rx"))
            left = amplitude(habits.dc_transient) * math.exp(-decay * max(0, first - board.stream_start))
            if left > 0.01 / FULL_SCALE:
                fading = np.exp(np.arange(count, dtype=np.float32) * np.float32(-decay))
                dc = dc + np.complex64(1j * self._dc_turn * left) * fading
        lo = self._lo(first) if board.model.half_band_taps else 0.0
        return dc * tone_from(lo, first, count) if 0 < abs(lo) < 0.5 else dc


def quantise(samples: Samples) -> NDArray[np.int16]:
    """I and Q along a new last axis."""
    steps = samples.view(np.float32) * np.float32(FULL_SCALE)
    raw: NDArray[np.int16] = np.rint(steps.clip(-FULL_SCALE - 1, FULL_SCALE, out=steps), out=steps).astype(
        np.int16
    )
    return raw.reshape(*samples.shape, 2)

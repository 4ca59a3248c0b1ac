"""What one antenna's samples say about a short range of starts, before the antennas are combined."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from ..air_format import BLOCK_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..channel_state import padded_slice
from .preambles import (
    ARRIVAL_SPREAD,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TINY,
    any_arrival,
    echo_energy,
    mean_power,
    power,
    slot_power,
    sum_over_slots,
)

HIGHEST_SNR = 2.0  # above 3 dB the model's own errors outweigh the noise, so no higher SNR is assumed
SPECTRUM_BLOCKS = (64, 2048)
_NOISE_RANGE = (1 / (1 + HIGHEST_SNR), 0.97)
_MEAN_DELAY = 6  # of the users' energy, after the start
_SLOT_MIDDLE = np.arange(16, SLOT_LENGTH)
_FAINTEST = 1e-10  # a payload this far below a sample beside it is rounding error
_SMOOTHING = np.full(11, 1 / 11, np.float32)
_FOREIGN_POWER = 4.0
_SHAPING_TAPS = slice(FFT_SIZE // 2 - 20, FFT_SIZE // 2 + 21)
_EDGE_CAP = 0.4  # nats a sample: power beside the frame may be another transmission


class AntennaEvidence:
    """For `count` starts from `first` in DC-free samples that hold a frame's length.

    head, the samples that the preambles may lie in, begins at `first`; so do echoes and slot_power.
    The power of samples marked as `foreign` says nothing about the frame.
    """

    def __init__(
        self,
        samples: Samples,
        foreign: Bools | None,
        air_format: AirFormat,
        first: int,
        count: int,
        cfo_span: int,
    ):
        self.samples, self._format, self._first, self._count = samples, air_format, first, count
        self._foreign = foreign
        span = count + air_format.users * SLOT_LENGTH + ARRIVAL_SPREAD + ECHO_TAPS
        self.head = padded_slice(samples, first, first + span)
        self._end = first + air_format.frame_length
        self._tail = padded_slice(samples, self._end, self._end + count + _MEAN_DELAY)
        self._head_power, self._tail_power = power(self.head), power(self._tail)
        self.echoes = echo_energy(self.head, air_format.users, cfo_span)
        self.slot_power = slot_power(self._head_power)
        self.payload_power, self.noise = self._payload_and_noise()

    def is_blank(self) -> bool:
        return self.payload_power <= max(
            _FAINTEST * max(self._head_power.max(), self._tail_power.max()), 1e-30
        )

    @property
    def snr(self) -> float:
        return self.payload_power / self.noise - 1

    @property
    def user_energy(self) -> float:
        """The mean channel energy of a user."""
        return (self.payload_power - self.noise) / (self._format.users * PAYLOAD_SHARE)

    @cached_property
    def slot_noise(self) -> Reals:
        """No preamble is louder than the payload, so a slot that is gets scaled down."""
        noise: Reals = self.noise * np.maximum(self.slot_power / self.payload_power, 1)
        return noise

    def own_snr(self, positions: Ints) -> Reals:
        """The echoes over the slot's own power, which needs no noise level. Shape (CFOs, *positions)."""
        return self.echoes.take(positions, axis=1) / np.maximum(
            self.slot_power[positions], 1e-6 * self.payload_power
        )

    def repetition(self, firsts: Ints) -> Reals:
        """How much of the power in the slots from these samples on repeats like a preamble, from 0 to 1."""
        slots = self.samples.take(firsts[:, None] + _SLOT_MIDDLE, mode="wrap").astype(complex)
        lagged = np.einsum("ij,ij->i", slots[:, FFT_SIZE:], slots[:, :-FFT_SIZE].conj())
        energy = np.einsum("ij,ij->i", slots.view(float), slots.view(float))
        share: Reals = np.abs(lagged) / (energy * (1 - FFT_SIZE / len(_SLOT_MIDDLE)) + TINY)
        return share

    def is_quiet_before(self, first: int) -> bool:
        before = self.samples[max(0, first - BLOCK_LENGTH) : max(0, first)]
        return 0 < mean_power(before) < 0.6 * mean_power(self.samples[max(0, first) :][:SLOT_LENGTH])

    def clear_share(self, first: int, tones: Reals) -> float:
        """Σ over these tones of the share of a preamble's power there that is surely not noise."""
        periods = padded_slice(self.samples, first + SLOT_LENGTH - 2 * FFT_SIZE, first + SLOT_LENGTH)
        noise = mean_power(periods) * max(0.0, 1 - self.repetition(np.array([first])).item())
        powers = (
            power(np.exp(-2j * np.pi / FFT_SIZE * np.outer(tones, np.arange(2 * FFT_SIZE))) @ periods) / 256
        )
        energies = np.maximum(powers - 1.5 * noise - 0.05 * mean_power(periods), 0)
        return float((energies / (energies + noise + 0.05 * mean_power(periods) + TINY)).sum())

    def white_edge_scores(self) -> Reals:
        gain, cost = 1 / self.noise - 1 / self.payload_power, math.log(self.payload_power / self.noise)
        return self._edge_scores(self._head_power * gain - cost, self._tail_power * gain - cost)

    def shaped_edge_scores(self, payload: Samples) -> Reals:
        """Weigh each tone by the payload's measured SNR there, which doubles the evidence under fading."""
        blocks = min(len(payload) // FFT_SIZE, SPECTRUM_BLOCKS[1])
        if blocks < SPECTRUM_BLOCKS[0]:
            return self.white_edge_scores()
        tones = scipy.fft.fft(payload[: blocks * FFT_SIZE].reshape(blocks, -1), norm="ortho")
        ratio = np.maximum(power(tones).mean(axis=0) / self.noise, 1)
        taps = scipy.fft.fftshift(scipy.fft.ifft(np.sqrt((1 - 1 / ratio) / self.noise)))[_SHAPING_TAPS]
        cost = np.log(ratio).mean()
        head, tail = (
            power(np.convolve(part, taps)[len(taps) // 2 :][: len(part)]) - cost
            for part in (self.head, self._tail)
        )
        return self._edge_scores(head, tail)

    def _edge_scores(self, head_odds: Reals, tail_odds: Reals) -> Reals:
        """Sum log p(sample | payload) / p(sample | noise) over each start's payload, less a common part."""
        begins = self._format.users * SLOT_LENGTH + _MEAN_DELAY - 1
        scores = self._running_odds(tail_odds, self._tail_power, self._end)[_MEAN_DELAY - 1 : -1]
        scores -= self._running_odds(head_odds, self._head_power, self._first)[begins : begins + self._count]
        return scores

    def _running_odds(self, sample_odds: Reals, sample_power: Reals, first: int) -> Reals:
        odds = np.minimum(np.correlate(sample_odds, _SMOOTHING, "same"), _EDGE_CAP)
        odds[np.correlate(sample_power, _SMOOTHING, "same") > _FOREIGN_POWER * self.payload_power] = 0
        if self._foreign is not None:
            odds[self._is_foreign(first, len(odds))] = 0
        odds[: max(0, -first)] = 0
        odds[max(0, len(self.samples) - first) :] = 0
        return np.asarray(odds.cumsum(dtype=np.float64))

    def _is_foreign(self, first: int, count: int) -> Bools:
        assert self._foreign is not None
        return padded_slice(self._foreign, first, first + count)

    def _payload_and_noise(self) -> tuple[float, float]:
        """Their powers, from a first guess of the start among those that leave the frame whole."""
        users, slots = self._format.users, self._format.users * SLOT_LENGTH
        payload_length, best_echoes = self._format.payload_blocks * BLOCK_LENGTH, self.echoes.max(axis=0)
        lowest = max(0, -self._first)
        highest = max(lowest, min(self._count - 1, len(self.samples) - self._end))
        head, tail = self._head_power[lowest : highest + slots], self._tail_power[lowest:highest]
        if payload_length > 2 * self._count or not len(tail):
            payload = mean_power(self.samples[self._first + highest + slots : self._end + lowest])
            loudest = _FOREIGN_POWER * payload
            gains = np.minimum(tail, loudest) - np.minimum(head[slots:], loudest)
            best = int(gains.cumsum().argmax()) if len(tail) else 0
        else:  # no samples are sure to be payload, so the preambles must say
            own_snr = any_arrival(best_echoes / (self.slot_power + 1e-6 * head.max() + TINY))
            best = int(sum_over_slots(own_snr, users, self._count)[lowest:highest].argmax())
            payload = mean_power(self.samples[self._first + lowest + best + slots :][:payload_length])

        near = max(0, lowest + best - BLOCK_LENGTH)
        echoes = best_echoes[near : near + slots]
        preambles = np.maximum.reduceat(echoes, np.arange(0, len(echoes), SLOT_LENGTH)).sum()
        outside = head[: best + slots].sum() + tail[best:].sum() - preambles
        count = slots + len(tail) - 2 * ECHO_TAPS * users
        if self._foreign is not None:
            hit = head[: best + slots][self._is_foreign(self._first + lowest, len(head))[: best + slots]]
            hit = np.r_[hit, tail[best:][self._is_foreign(self._end + lowest + best, len(tail) - best)]]
            if count - len(hit) > BLOCK_LENGTH:
                outside, count = outside - hit.sum(), count - len(hit)
        noise = float(outside) / count
        # Other transmissions beside the frame would pass for noise.
        noise = min(noise, 1.3 * float(self.slot_power[lowest : highest + slots - SLOT_LENGTH + 1].min()))
        return payload, min(max(noise, _NOISE_RANGE[0] * payload), _NOISE_RANGE[1] * payload)

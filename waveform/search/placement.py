"""Weigh every start in a short range, from the preambles, the payload's edges and the pilots.

The model: noise of variance N everywhere, a payload of power P, and in each slot one user's preamble
through a few Rayleigh taps, or nothing. The scores are its log-likelihoods.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ..air_format import BLOCK_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Reals, Samples
from ..channel_state import padded_slice
from .pilots import PilotEvidence, pilot_evidence
from .preambles import (
    ABSENCE,
    ARRIVAL_SPREAD,
    BEST_CFO_SHARE,
    CFO_GRID,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TINY,
    TYPICAL_SLOT_SNR,
    any_arrival,
    echo_energy,
    mean_power,
    over_slots,
    power,
    preamble_odds,
    slot_power,
)

_OVERHANG_COST = 8.0
_SAME_PLACE = 20  # starts this close are one hypothesis
_MEAN_DELAY = 6  # of the users' energy, after the start
_CLEAR_LEAD = 16.0  # over any other place, to do without the pilots
_CLEAR_PREAMBLES = 28.0
_FRAME_EVIDENCE = 24.0
_SHAPE_EVIDENCE = 10.0
_WEAK_PLACE = 6.0
_PROBE_BLOCKS = 8
_FAINTEST = 1e-10  # a payload this far below a sample beside it is rounding error
# Above an SNR of 3 dB the model's own errors outweigh the noise, so no higher SNR is assumed.
_NOISE_RANGE = (1 / 3, 0.97)
_ANY_CFO = np.full(len(CFO_GRID), 1 / len(CFO_GRID))
_SMOOTHING = np.full(11, 1 / 11, np.float32)
_FOREIGN_POWER = 4.0
_SPECTRUM_BLOCKS = (64, 2048)
_SHAPING_TAPS = slice(FFT_SIZE // 2 - 20, FFT_SIZE // 2 + 21)
_EDGE_CAP = 0.4  # nats a sample: power beside the frame may be another transmission


@dataclass(frozen=True)
class Place:
    """start: about 6 samples before the middle of the users' echoes. cfo: (users,), on CFO_GRID.

    lead: log odds against the best other place. preambles: log odds against noise of the slots' own power.
    senders: slots that seem to hold a preamble. preamble_power: the users' summed power per sample.
    """

    start: int
    cfo: Reals
    lead: float
    preambles: float
    senders: int
    preamble_power: float


class Placement:
    """The evidence on starts from `first` to `last` in DC-free samples that hold a frame's length."""

    def __init__(self, samples: Samples, air_format: AirFormat, first: int, last: int):
        self.samples, self.air_format = samples, air_format
        self.first, self.count = first, last - first + 1
        users = air_format.users
        span = self.count + users * SLOT_LENGTH + ARRIVAL_SPREAD + ECHO_TAPS
        self._head = padded_slice(samples, first, first + span)
        self._end = first + air_format.frame_length
        self._tail = padded_slice(samples, self._end, self._end + self.count + _MEAN_DELAY)
        self._head_power, self._tail_power = power(self._head), power(self._tail)
        self._echoes = echo_energy(self._head, users)
        self._best_echoes = self._echoes.max(axis=0)
        self._slot_power = slot_power(self._head_power)
        self.payload_power, self.noise = self._levels()

    @cached_property
    def best(self) -> Place:
        """The likeliest place. The slower pilots are asked only if the rest leaves a doubt."""
        place = self._quick_place
        if place.lead > _CLEAR_LEAD and place.preambles > _CLEAR_PREAMBLES:
            return place
        return self._choose(*self._scores_with_pilots())

    def holds_frame(self) -> bool:
        if self.payload_power <= max(_FAINTEST * max(self._head_power.max(), self._tail_power.max()), 1e-30):
            return False
        preambles = self.best.preambles
        if preambles > _CLEAR_PREAMBLES:
            return True
        # A spur or an impulse can pass for pilots, but it has neither preambles nor a payload's edges.
        ratio = self.noise / self.payload_power
        idle = min(self.count, len(self.samples) - self.air_format.frame_length)
        edges = (self.air_format.users * SLOT_LENGTH + idle) * (ratio - 1 - math.log(ratio))
        has_shape = preambles + edges > _SHAPE_EVIDENCE and not self.is_idle(0)
        return has_shape and preambles + self.pilots.presence() > _FRAME_EVIDENCE

    def fit(self) -> float:
        """Log odds for this number of users against noise, comparable with another number's."""
        by_cfo, _ = self.pilots.senders(self.best.start - self._pilots_from)
        return self.best.preambles + float(np.logaddexp(by_cfo.max(axis=1), np.log(ABSENCE)).sum())

    def has_payload(self) -> bool:
        """Whether a payload follows the preambles at once: not so for a beacon, or a part of a frame."""
        place, blocks = self.best, self.air_format.payload_blocks
        if self.payload_power < place.preamble_power / 2 or self.is_idle(0):
            return False
        if place.preambles <= _CLEAR_PREAMBLES:
            placed = place.preambles + place.lead > _WEAK_PLACE and not self.is_idle(blocks)
            return placed and self.pilots.presence() > _FRAME_EVIDENCE
        loud = self.payload_power - self.noise > place.preamble_power / 4
        return loud or blocks < _SPECTRUM_BLOCKS[0] or self.pilots.presence() > _FRAME_EVIDENCE

    def is_idle(self, block: int) -> bool:
        """Whether the payload's blocks around this one are clearly too quiet for it."""
        blocks = min(_PROBE_BLOCKS, self.air_format.payload_blocks)
        block = self.air_format.preamble_blocks + min(block, self.air_format.payload_blocks - blocks)
        first = max(0, self.best.start + block * BLOCK_LENGTH)
        probe = self.samples[first : first + blocks * BLOCK_LENGTH]
        if len(probe) < BLOCK_LENGTH:
            return False
        least = min((self.noise + self.payload_power) / 2, self.payload_power * (1 - 4 / len(probe) ** 0.5))
        return mean_power(probe) < least

    @cached_property
    def pilots(self) -> PilotEvidence:
        return pilot_evidence(self._payload, self.air_format.users, self._user_energy / self.payload_power)

    @property
    def _payload(self) -> Samples:
        return padded_slice(self.samples, self._pilots_from, self._pilots_from + self._payload_length)

    @property
    def _payload_length(self) -> int:
        return self.air_format.payload_blocks * BLOCK_LENGTH

    @property
    def _pilots_from(self) -> int:
        return self._quick_place.start + self.air_format.users * SLOT_LENGTH

    @property
    def _user_energy(self) -> float:
        """The mean channel energy of a user."""
        return (self.payload_power - self.noise) / (self.air_format.users * PAYLOAD_SHARE)

    def _levels(self) -> tuple[float, float]:
        """P and N, from a first guess of the start among those that leave the frame whole."""
        users, slots = self.air_format.users, self.air_format.users * SLOT_LENGTH
        lowest = max(0, -self.first)
        highest = max(lowest, min(self.count - 1, len(self.samples) - self._end))
        head, tail = self._head_power[lowest : highest + slots], self._tail_power[lowest:highest]
        if self._payload_length > 2 * self.count or not len(tail):
            payload = mean_power(self.samples[self.first + highest + slots : self._end + lowest])
            loudest = _FOREIGN_POWER * payload
            gains = np.minimum(tail, loudest) - np.minimum(head[slots:], loudest)
            best = int(gains.cumsum().argmax()) if len(tail) else 0
        else:  # no samples are sure to be payload, so the preambles must say
            own_snr = any_arrival(self._best_echoes / (self._slot_power + 1e-6 * head.max() + TINY))
            best = int(over_slots(own_snr, users, self.count)[lowest:highest].argmax())
            payload = mean_power(self.samples[self.first + lowest + best + slots :][: self._payload_length])

        near = max(0, lowest + best - BLOCK_LENGTH)
        echoes = self._best_echoes[near : near + slots]
        preambles = np.maximum.reduceat(echoes, np.arange(0, len(echoes), SLOT_LENGTH)).sum()
        outside = head[: best + slots].sum() + tail[best:].sum() - preambles
        noise = float(outside) / (slots + len(tail) - 2 * ECHO_TAPS * users)
        # Other transmissions beside the frame would pass for noise.
        noise = min(noise, 1.3 * float(self._slot_power[lowest : highest + slots - SLOT_LENGTH + 1].min()))
        return payload, min(max(noise, _NOISE_RANGE[0] * payload), _NOISE_RANGE[1] * payload)

    @cached_property
    def _slot_noise(self) -> Reals:
        """No preamble is louder than the payload, so a slot that is gets scaled down."""
        noise: Reals = self.noise * np.maximum(self._slot_power / self.payload_power, 1)
        return noise

    def _edge_scores(self, head_odds: Reals, tail_odds: Reals) -> Reals:
        """Sum log p(sample | payload) / p(sample | noise) over each start's payload, less a common part."""
        begins = self.air_format.users * SLOT_LENGTH + _MEAN_DELAY - 1
        scores = self._running_odds(tail_odds, self._tail_power, self._end)[_MEAN_DELAY - 1 : -1]
        scores -= self._running_odds(head_odds, self._head_power, self.first)[begins : begins + self.count]
        scores[: max(0, -self.first - _SAME_PLACE)] -= _OVERHANG_COST
        scores[max(0, len(self.samples) - self._end + _SAME_PLACE) :] -= _OVERHANG_COST
        return scores

    def _running_odds(self, sample_odds: Reals, sample_power: Reals, first: int) -> Reals:
        odds = np.minimum(np.correlate(sample_odds, _SMOOTHING, "same"), _EDGE_CAP)
        odds[np.correlate(sample_power, _SMOOTHING, "same") > _FOREIGN_POWER * self.payload_power] = 0
        odds[: max(0, -first)] = 0
        odds[max(0, len(self.samples) - first) :] = 0
        return np.asarray(odds.cumsum(dtype=np.float64))

    def _white_edge_scores(self) -> Reals:
        gain, cost = 1 / self.noise - 1 / self.payload_power, math.log(self.payload_power / self.noise)
        return self._edge_scores(self._head_power * gain - cost, self._tail_power * gain - cost)

    def _shaped_edge_scores(self) -> Reals:
        """Weigh each tone by the payload's measured SNR there, which doubles the evidence under fading."""
        blocks = min(len(self._payload) // FFT_SIZE, _SPECTRUM_BLOCKS[1])
        if blocks < _SPECTRUM_BLOCKS[0]:
            return self._white_edge_scores()
        tones = scipy.fft.fft(self._payload[: blocks * FFT_SIZE].reshape(blocks, -1), norm="ortho")
        ratio = np.maximum(power(tones).mean(axis=0) / self.noise, 1)
        taps = scipy.fft.fftshift(scipy.fft.ifft(np.sqrt((1 - 1 / ratio) / self.noise)))[_SHAPING_TAPS]
        cost = np.log(ratio).mean()
        head, tail = (power(np.convolve(part, taps, "same")) - cost for part in (self._head, self._tail))
        return self._edge_scores(head, tail)

    def _slot_snr(self, channel_energy: float) -> float:
        return max(channel_energy * SLOT_LENGTH * PAYLOAD_SHARE / self.noise, ECHO_TAPS)

    @cached_property
    def _quick_scores(self) -> Reals:
        odds = preamble_odds(self._best_echoes / self._slot_noise, self._slot_snr(self._user_energy))
        odds *= BEST_CFO_SHARE
        slots = over_slots(np.log(ABSENCE + any_arrival(odds)), self.air_format.users, self.count)
        return slots + self._white_edge_scores()

    @cached_property
    def _quick_place(self) -> Place:
        return self._choose(self._quick_scores, _ANY_CFO)

    def _scores_with_pilots(self) -> tuple[Reals, Reals]:
        """Each slot must now hold the user that its pilots describe: that CFO, that strength, or nobody."""
        starts = self.first - self._pilots_from + np.arange(self.count, dtype=float)
        timing = self.pilots.timing(starts)
        scores = self._shaped_edge_scores() + timing
        by_cfo, pilot_snrs = self.pilots.senders(starts[np.argmax(self._quick_scores + timing)])
        by_cfo += np.log(_ANY_CFO)
        total = np.logaddexp(np.logaddexp.reduce(by_cfo, axis=1, keepdims=True), np.log(ABSENCE))
        # Nothing is ruled out: a user can fade on both its pilots, or pass for its neighbour in frequency.
        cfo_odds = np.exp(by_cfo - total) + 2e-4
        absence = np.exp(np.log(ABSENCE) - total[:, 0]) + 1e-4
        for user, pilot_snr in enumerate(pilot_snrs):
            energy = 0.6 * pilot_snr * self.payload_power + 0.4 * self._user_energy
            slot = slice(user * SLOT_LENGTH, user * SLOT_LENGTH + self.count + ARRIVAL_SPREAD - 1)
            echo_snr = self._echoes[:, slot] / self._slot_noise[slot]
            odds = cfo_odds[user] @ preamble_odds(echo_snr, self._slot_snr(energy))
            scores += np.log(absence[user] + any_arrival(odds))
        return scores, cfo_odds

    def _choose(self, scores: Reals, cfo_odds: Reals) -> Place:
        peak = int(scores.argmax())
        low, high = max(0, peak - _SAME_PLACE), peak + _SAME_PLACE + 1
        rival = max(scores[:low].max(initial=-np.inf), scores[high:].max(initial=-np.inf))
        weights = np.exp(scores[low:high] - scores[peak])
        best = low + round(float(weights @ np.arange(len(weights)) / weights.sum()))

        arrivals = best + SLOT_LENGTH * np.arange(self.air_format.users)[:, None] + np.arange(ARRIVAL_SPREAD)
        echoes = self._echoes[:, arrivals]
        own_snr = echoes / np.maximum(self._slot_power[arrivals], 1e-6 * self.payload_power)
        odds = preamble_odds(own_snr, TYPICAL_SLOT_SNR).sum(axis=2).T / ARRIVAL_SPREAD
        slot_odds = odds @ _ANY_CFO
        return Place(
            start=self.first + best,
            cfo=CFO_GRID[(odds * cfo_odds).argmax(axis=1)],
            lead=float(scores[peak] - rival),
            preambles=float(np.log(ABSENCE + slot_odds).sum()),
            senders=int(np.count_nonzero(slot_odds > 10)),
            preamble_power=float(echoes.max(axis=(0, 2)).sum()) / SLOT_LENGTH,
        )

"""What one antenna's samples say about a short range of starts, before the antennas are combined."""

import math

import numpy as np

from ..air_format import BLOCK_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..channel_state import padded_slice
from ..compiled.compiling import kernel
from .echoes import find_echoes
from .glance import tone_powers
from .preambles import (
    ARRIVAL_SPREAD,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TINY,
    any_arrival,
    mean_power,
    power,
    sum_over_slots,
)

HIGHEST_SNR = 2.0  # above 3 dB the model's own errors outweigh the noise, so no higher SNR is assumed
FAINTEST_SLOT = 1e-6  # of the payload's power
SPECTRUM_BLOCKS = (64, 2048)
_NOISE_RANGE = (1 / (1 + HIGHEST_SNR), 0.97)
_MEAN_DELAY = 6  # of the users' energy, after the start
_SLOT_MIDDLE = 16  # from here on, a slot is clear of its neighbour
_FAINTEST = 1e-10  # a payload this far below a sample beside it is rounding error
_SMOOTHING = 5  # samples on each side
_FOREIGN_POWER = 4.0
_TO_SHAPING_TAPS = (
    np.exp(2j * np.pi * np.outer(np.arange(FFT_SIZE), np.arange(-20, 21)) / FFT_SIZE) / FFT_SIZE
)
_EDGE_CAP = 0.4  # nats a sample: power beside the frame may be another transmission
NOTHING_FOREIGN = np.zeros(0, bool)
_BY_EDGES = -1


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
        self.samples = samples = np.ascontiguousarray(samples, np.complex64)
        self._format, self._first, self._count, self._foreign = air_format, first, count, foreign
        span = count + air_format.users * SLOT_LENGTH + ARRIVAL_SPREAD + ECHO_TAPS
        self.head = padded_slice(samples, first, first + span)
        self._end = first + air_format.frame_length
        self._tail = padded_slice(samples, self._end, self._end + count + _MEAN_DELAY)
        self._tail_power = power(self._tail)
        self.echoes, self._best_echoes, self.slot_power, self._head_power = find_echoes(
            self.head, air_format.users, cfo_span
        )
        self.payload_power, self.noise, self._loudest = self._levels()

    def is_blank(self) -> bool:
        return self.payload_power <= max(_FAINTEST * self._loudest, 1e-30)

    @property
    def snr(self) -> float:
        return self.payload_power / self.noise - 1

    @property
    def user_energy(self) -> float:
        """The mean channel energy of a user."""
        return (self.payload_power - self.noise) / (self._format.users * PAYLOAD_SHARE)

    def own_snr(self, positions: Ints) -> Reals:
        """The echoes over the slot's own power, which needs no noise level. Shape (CFOs, *positions)."""
        least = FAINTEST_SLOT * self.payload_power
        return self.echoes.take(positions, axis=1) / np.maximum(self.slot_power[positions], least)

    def repetition(self, first: int) -> float:
        """How much of the power in the slot from this sample on repeats like a preamble, from 0 to 1."""
        slot = padded_slice(self.samples, first + _SLOT_MIDDLE, first + SLOT_LENGTH)
        lagged = abs(complex(np.vdot(slot[:-FFT_SIZE], slot[FFT_SIZE:])))
        return lagged / (mean_power(slot) * (len(slot) - FFT_SIZE) + TINY)

    def outside_bursts(self, first: int, last: int) -> Samples:
        """These samples, with zeros for the foreign ones."""
        samples = padded_slice(self.samples, first, last)
        return samples if self._foreign is None else samples * ~padded_slice(self._foreign, first, last)

    def meets_burst(self, first: int, last: int) -> bool:
        return self._foreign is not None and bool(padded_slice(self._foreign, first, last).any())

    def add_white_edge_scores(self, trust: float, scores: Reals) -> None:
        gain, cost = 1 / self.noise - 1 / self.payload_power, math.log(self.payload_power / self.noise)
        self._add_edge_scores(self._head_power, self._tail_power, gain, cost, trust, scores)

    def add_shaped_edge_scores(self, payload: Samples, trust: float, scores: Reals) -> None:
        """Weigh each tone by the payload's measured SNR there, which doubles the evidence under fading."""
        blocks = min(len(payload) // FFT_SIZE, SPECTRUM_BLOCKS[1])
        if blocks < SPECTRUM_BLOCKS[0]:
            return self.add_white_edge_scores(trust, scores)
        ratio = np.maximum(tone_powers(payload, blocks) / self.noise, 1)
        taps = (np.sqrt((1 - 1 / ratio) / self.noise) @ _TO_SHAPING_TAPS).astype(np.complex64)
        head, tail = (
            power(np.convolve(part, taps)[len(taps) // 2 :][: len(part)]) for part in (self.head, self._tail)
        )
        return self._add_edge_scores(head, tail, 1.0, float(np.log(ratio).sum()) / FFT_SIZE, trust, scores)

    def _add_edge_scores(
        self, head: Reals, tail: Reals, gain: float, cost: float, trust: float, scores: Reals
    ) -> None:
        """Sum log p(sample | payload) / p(sample | noise) over each start's payload, less a common part.

        A sample's log odds are gain · its value in `head` or `tail` - cost.
        """
        foreign = NOTHING_FOREIGN if self._foreign is None else self._foreign
        shared = gain, cost, _FOREIGN_POWER * self.payload_power, foreign, len(self.samples)
        begins = self._format.users * SLOT_LENGTH + _MEAN_DELAY
        _add_running_odds(head, self._head_power, *shared, self._first, begins, -trust, scores)
        _add_running_odds(tail, self._tail_power, *shared, self._end, _MEAN_DELAY, trust, scores)

    def _levels(self) -> tuple[float, float, float]:
        """The power of payload and noise, from a first guess of the start, and that of the loudest sample.

        The guess is among the starts that leave the frame whole.
        """
        users, slots = self._format.users, self._format.users * SLOT_LENGTH
        payload_length = self._format.payload_blocks * BLOCK_LENGTH
        lowest = max(0, -self._first)
        highest = max(lowest, min(self._count - 1, len(self.samples) - self._end))
        if payload_length > 2 * self._count or highest == lowest:
            payload = mean_power(self.samples[self._first + highest + slots : self._end + lowest])
            best = _BY_EDGES
        else:  # no samples are sure to be payload, so the preambles must say
            least = 1e-6 * self._head_power[lowest : highest + slots].max() + TINY
            own_snr = any_arrival(self._best_echoes / (self.slot_power[: len(self._best_echoes)] + least))
            best = lowest + int(sum_over_slots(own_snr, users, self._count)[lowest:highest].argmax())
            payload = mean_power(self.samples[self._first + best + slots :][:payload_length])

        powers = self._head_power, self._tail_power, self._best_echoes, self.slot_power
        best, outside, quietest, loudest = _beside_payload(*powers, slots, lowest, highest, payload, best)
        count = slots + highest - lowest - 2 * ECHO_TAPS * users
        if self._foreign is not None:
            head, tail = self._head_power[lowest : best + slots], self._tail_power[best:highest]
            sides = ((head, self._first + lowest), (tail, self._end + best))
            hit = np.concatenate(
                [side[padded_slice(self._foreign, at, at + len(side))] for side, at in sides]
            )
            if count - len(hit) > BLOCK_LENGTH:
                outside, count = outside - float(hit.sum()), count - len(hit)
        noise = min(outside / count, 1.3 * quietest)  # other transmissions beside the frame pass for noise
        return payload, min(max(noise, _NOISE_RANGE[0] * payload), _NOISE_RANGE[1] * payload), loudest


@kernel
def _beside_payload(
    head: Reals,
    tail: Reals,
    echoes: Reals,
    slot_power: Reals,
    slots: int,
    lowest: int,
    highest: int,
    payload: float,
    best: int,
) -> tuple[int, float, float, float]:
    """The start, unless `best` gives it; the energy outside its payload and preambles; the power of the
    quietest slot; and that of the loudest sample.
    """
    if best == _BY_EDGES:
        best, gained, most, cap = lowest, 0.0, -math.inf, _FOREIGN_POWER * payload
        for n in range(lowest, highest):
            gained += min(tail[n], cap) - min(head[n + slots], cap)
            if gained > most:
                best, most = n, gained
    outside, quietest, loudest = 0.0, math.inf, 0.0
    for n in range(len(head)):
        loudest = max(loudest, head[n])
        if lowest <= n < best + slots:
            outside += head[n]
        if lowest <= n <= highest + slots - SLOT_LENGTH and n < len(echoes):
            quietest = min(quietest, slot_power[n])
        if n < len(tail):
            loudest = max(loudest, tail[n])
            if best <= n < highest:
                outside += tail[n]
    near = max(0, best - BLOCK_LENGTH)
    for slot in range(near, near + slots, SLOT_LENGTH):
        preamble = 0.0
        for n in range(slot, min(slot + SLOT_LENGTH, len(echoes))):
            preamble = max(preamble, echoes[n])
        outside -= preamble
    return best, outside, quietest, loudest


@kernel
def _add_running_odds(
    values: Reals,
    powers: Reals,
    gain: float,
    cost: float,
    loudest: float,
    foreign: Bools,
    length: int,
    first: int,
    begins: int,
    factor: float,
    scores: Reals,
) -> None:
    """scores[i] += factor · the smoothed log odds of the i samples from `begins` on.

    values[0] lies at `first` in a window of `length` samples. Those outside it, foreign or far too loud count
    for nothing.
    """
    width = 2 * _SMOOTHING + 1
    odds = level = running = 0.0
    for n in range(begins - 2 * _SMOOTHING, begins + len(scores) - 1):
        if n + _SMOOTHING < len(values):
            odds += gain * values[n + _SMOOTHING] - cost
            level += powers[n + _SMOOTHING]
        if n >= begins:
            is_foreign = 0 <= first + n < len(foreign) and foreign[first + n]
            if 0 <= first + n < length and level <= loudest * width and not is_foreign:
                running += min(odds * (1 / width), _EDGE_CAP)
            scores[n - begins + 1] += factor * running
            odds -= gain * values[n - _SMOOTHING] - cost
            level -= powers[n - _SMOOTHING]

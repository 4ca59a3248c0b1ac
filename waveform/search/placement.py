"""Weigh every start in a short range, from the preambles, the payload's edges and the pilots.

The model of an antenna: noise of variance N everywhere, a payload of power P, and in each slot one user's
preamble through a few Rayleigh taps, or nothing. The scores are its log-likelihoods. They add over the
antennas, which fade apart but share the start, and each user's delay and CFO.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..air_format import BLOCK_LENGTH, MAX_USERS, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..channel_state import padded_slice
from ..compiled.lanes import LANES
from .antenna import HIGHEST_SNR, AntennaEvidence
from .pilots import PilotEvidence, pilot_evidence
from .preambles import (
    ABSENCE,
    ARRIVAL_SPREAD,
    BEST_CFO_SHARE,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TYPICAL_SLOT_SNR,
    cfo_grid,
    mean_power,
    reached_by_chance,
    redundancy,
    tap_terms,
    total,
)
from .slot_odds import SAME_PLACE, add_slot_scores, best_place

_OVERHANG_COST = 8.0
_CLEAR_LEAD = 16.0  # over any other place, to do without the pilots
CLEAR_PREAMBLES = 28.0
_PROBE_BLOCKS = 8
_ARRIVALS = SLOT_LENGTH * np.arange(MAX_USERS)[:, None] + np.arange(ARRIVAL_SPREAD)
_CHANCE_HEARING = 1e-4  # of an antenna that holds only noise
_BEST_CFO = np.zeros(0)


class Place(NamedTuple):
    """start: about 6 samples before the middle of the users' echoes. cfo: (users,), on the grid.

    lead: log odds against the best other place. preambles: log odds against noise of the slots' own power.
    senders: slots that seem to hold a preamble. echo_snr: (users,), of each one's best echoes against
    its slot's own power, summed over the antennas. is_clear: (users,), the slots that surely hold one.
    """

    start: int
    cfo: Reals
    lead: float
    preambles: float
    senders: int
    echo_snr: Sequence[float]
    is_clear: Sequence[bool]


def _is_above_noise(energy: Reals, terms: Ints) -> Bools:
    """On noise alone, `energy` is the sum of so many exponential values of mean 1."""
    return energy > np.array([reached_by_chance(max(each, 1), _CHANCE_HEARING) for each in terms.tolist()])


def _stacked(by_antenna: list[Reals]) -> Reals:
    return by_antenna[0][None] if len(by_antenna) == 1 else np.stack(by_antenna)


class Placement:
    """The evidence of some antennas, given by their numbers, on the starts from `first` to `last`."""

    def __init__(
        self,
        antennas: dict[int, AntennaEvidence],
        air_format: AirFormat,
        first: int,
        last: int,
        cfo_span: int,
    ):
        self.cfo_span = cfo_span
        self.numbers, self.antennas = list(antennas), list(antennas.values())
        self.air_format, self.first, self.count = air_format, first, last - first + 1
        self.room = len(self.antennas[0].samples) - air_format.frame_length
        snrs = [each.snr for each in self.antennas]
        # Neither what the antennas have in common nor the model's own errors may count once for each.
        self.trust = 1 / max(redundancy([each.head for each in self.antennas]), sum(snrs) / HIGHEST_SNR)
        self.diversity = max(1.0, self.trust * sum(snrs) / max(snrs))  # as so many equal antennas
        # More antennas find weaker frames, and a weak antenna is not expected to show what the best does.
        self._expectations = [snr / max(snrs) / math.sqrt(self.diversity) for snr in snrs]
        self._typical_terms = [tap_terms(TYPICAL_SLOT_SNR * each, self.trust) for each in self._expectations]
        self._echoes = _stacked([each.echoes for each in self.antennas])
        self._slot_powers = _stacked([each.slot_power for each in self.antennas])
        self._in_lanes = (
            self._echoes.reshape(*self._echoes.shape[:2], -1, LANES),
            self._slot_powers.reshape(len(antennas), -1, LANES),
        )
        self._scores = self._quick_scores()
        even_odds = _even_odds(air_format.users, cfo_span)
        self.quick_place = self._choose(self._scores, even_odds)  # without the pilots

    @cached_property
    def best(self) -> Place:
        """The likeliest place. The slower pilots are asked only if the rest leaves a doubt."""
        place = self.quick_place
        if place.lead > _CLEAR_LEAD and place.preambles > CLEAR_PREAMBLES:
            return place
        return self._choose(*self._scores_with_pilots())

    def hearing(self) -> Bools:
        """Which antennas hold more than noise where the users' preambles and pilots are. All, in doubt."""
        own_snr = np.array([each.own_snr(self.arrivals(self.best.start)) for each in self.antennas])
        log_odds = self._own_log_odds(own_snr).transpose(1, 0, 2).reshape(self.air_format.users, -1)
        (users,) = (log_odds.max(axis=1) > 8).nonzero()
        cfos, arrivals = np.divmod(log_odds[users].argmax(axis=1), ARRIVAL_SPREAD)
        energy = own_snr[:, cfos, users, arrivals].sum(axis=1)
        terms = np.full(len(energy), ECHO_TAPS * len(users))
        hears = _is_above_noise(energy, terms)
        if hears.all():
            return hears
        line_energy, lines = self.pilots.clear_lines(trusted=hears if hears.any() else ~hears)
        energy, terms = energy + line_energy, terms + lines
        hears |= _is_above_noise(energy, terms)
        excess = energy - terms
        return hears | (excess > excess[hears].mean() / 4) if hears.any() else ~hears

    def fit(self) -> float:
        """Log odds for this number of users against noise, comparable with another number's."""
        by_cfo, _ = self.pilots.senders(self.best.start - self._pilots_from)
        return self.best.preambles + float(np.logaddexp(by_cfo.max(axis=1), np.log(ABSENCE)).sum())

    def is_idle(self, block: int) -> bool:
        """Whether the payload's blocks around this one are clearly too quiet for it."""
        blocks = min(_PROBE_BLOCKS, self.air_format.payload_blocks)
        block = self.air_format.preamble_blocks + min(block, self.air_format.payload_blocks - blocks)
        first = max(0, self.best.start + block * BLOCK_LENGTH)
        probes = [each.samples[first : first + blocks * BLOCK_LENGTH] for each in self.antennas]
        if len(probes[0]) < BLOCK_LENGTH:
            return False
        by_chance = self.payload_power * (1 - 4 / (len(probes[0]) * self.diversity) ** 0.5)
        return self.pooled(map(mean_power, probes)) < min((self.noise + self.payload_power) / 2, by_chance)

    @cached_property
    def pilots(self) -> PilotEvidence:
        expected = [each.user_energy / each.payload_power for each in self.antennas]
        return pilot_evidence(self._payloads, self.air_format.users, expected, self.trust, self.cfo_span)

    @cached_property
    def _payloads(self) -> list[Samples]:
        last = self._pilots_from + self.air_format.payload_blocks * BLOCK_LENGTH
        return [padded_slice(each.samples, self._pilots_from, last) for each in self.antennas]

    @property
    def _pilots_from(self) -> int:
        return self.quick_place.start + self.air_format.users * SLOT_LENGTH

    def pooled(self, powers: Iterable[float]) -> float:
        """One power for all antennas, weighted as best tells a payload from noise."""
        weights = [1 / each.noise - 1 / each.payload_power for each in self.antennas]
        return sum(weight * power for weight, power in zip(weights, powers, strict=True)) / sum(weights)

    @property
    def payload_power(self) -> float:
        return self.pooled(each.payload_power for each in self.antennas)

    @property
    def noise(self) -> float:
        return self.pooled(each.noise for each in self.antennas)

    def _terms(self, channel_energies: Iterable[float]) -> Reals:
        """The kernels' `terms`, for a preamble of these energies at the antennas."""
        terms = []
        for each, energy, expectation in zip(
            self.antennas, channel_energies, self._expectations, strict=True
        ):
            snr = max(energy * SLOT_LENGTH * PAYLOAD_SHARE / each.noise, ECHO_TAPS * expectation)
            gain, cost = tap_terms(snr, self.trust)
            terms.append((gain / each.noise, cost, each.payload_power))
        return np.array(terms)

    def _own_log_odds(self, own_snrs: Iterable[Reals]) -> Reals:
        return total(
            snr * gain - cost for snr, (gain, cost) in zip(own_snrs, self._typical_terms, strict=True)
        )

    def arrivals(self, start: int) -> Ints:
        """The positions at which each user's preamble may begin, shape (users, ARRIVAL_SPREAD)."""
        return _ARRIVALS[: self.air_format.users] + (start - self.first)

    def _quick_scores(self) -> Reals:
        scores = _overhang_scores(self.first, self.count, self.room).copy()
        for each in self.antennas:
            each.add_white_edge_scores(self.trust, scores)
        terms = self._terms([each.user_energy for each in self.antennas])
        share, last = BEST_CFO_SHARE / self.cfo_span, self.air_format.users - 1
        add_slot_scores(*self._in_lanes, terms, _BEST_CFO, share, ABSENCE, 0, last, scores)
        return scores

    def _scores_with_pilots(self) -> tuple[Reals, Reals]:
        """Each slot must now hold the user that its pilots describe: that CFO, that strength, or nobody."""
        starts = self.first - self._pilots_from + np.arange(self.count, dtype=float)
        timing = self.pilots.timing(starts)
        scores = _overhang_scores(self.first, self.count, self.room) + timing
        for each, payload in zip(self.antennas, self._payloads, strict=True):
            each.add_shaped_edge_scores(payload, self.trust, scores)
        by_cfo, pilot_snrs = self.pilots.senders(starts[np.argmax(self._scores + timing)])
        by_cfo -= math.log(by_cfo.shape[1])
        overall = np.logaddexp(np.logaddexp.reduce(by_cfo, axis=1, keepdims=True), np.log(ABSENCE))
        # Nothing is ruled out: a user can fade on both its pilots, or pass for its neighbour in frequency.
        cfo_odds = np.exp(by_cfo - overall) + 2e-4
        absence = np.exp(np.log(ABSENCE) - overall[:, 0]) + 1e-4
        for user, snrs in enumerate(pilot_snrs.tolist()):
            terms = self._terms(
                0.6 * snr * each.payload_power + 0.4 * each.user_energy
                for snr, each in zip(snrs, self.antennas, strict=True)
            )
            add_slot_scores(*self._in_lanes, terms, cfo_odds[user], 1.0, absence[user], user, user, scores)
        return scores, cfo_odds

    def _choose(self, scores: Reals, cfo_odds: Reals) -> Place:
        terms = [
            (*typical, each.payload_power)
            for each, typical in zip(self.antennas, self._typical_terms, strict=True)
        ]
        slots = np.zeros((3, self.air_format.users))
        offset, lead = best_place(scores, self._echoes, self._slot_powers, np.array(terms), cfo_odds, slots)
        _, slot_odds, echo_snr = slots.tolist()
        preambles, senders, is_clear = 0.0, 0, []
        for odds in slot_odds:
            preambles, senders = preambles + math.log(ABSENCE + odds), senders + (odds > 10)
            is_clear.append(odds > 1e4)
        cfo = cfo_grid(self.cfo_span).take(slots[0].astype(int))
        return Place(self.first + offset, cfo, lead, preambles, senders, echo_snr, is_clear)


@lru_cache(maxsize=8)
def _overhang_scores(first: int, count: int, room: int) -> Reals:
    """The cost of a frame that the window cuts."""
    starts = first + np.arange(count)
    return np.asarray(-_OVERHANG_COST * ((starts < -SAME_PLACE) * 1.0 + (starts >= room + SAME_PLACE)))


@lru_cache(maxsize=8)
def _even_odds(users: int, cfo_span: int) -> Reals:
    return np.ones((users, len(cfo_grid(cfo_span))))

"""Weigh every start in a short range, from the preambles, the payload's edges and the pilots.

The model of an antenna: noise of variance N everywhere, a payload of power P, and in each slot one user's
preamble through a few Rayleigh taps, or nothing. The scores are its log-likelihoods. They add over the
antennas, which fade apart but share the start, and each user's delay and CFO.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from ..air_format import BLOCK_LENGTH, MAX_USERS, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..channel_state import padded_slice
from .antenna import HIGHEST_SNR, AntennaEvidence
from .pilots import PilotEvidence, pilot_evidence
from .preambles import (
    ABSENCE,
    ARRIVAL_SPREAD,
    BEST_CFO_SHARE,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TYPICAL_SLOT_SNR,
    any_arrival,
    as_odds,
    cfo_grid,
    mean_power,
    preamble_log_odds,
    redundancy,
    sum_over_slots,
    total,
)

_OVERHANG_COST = 8.0
_SAME_PLACE = 20  # starts this close are one hypothesis
_CLEAR_LEAD = 16.0  # over any other place, to do without the pilots
CLEAR_PREAMBLES = 28.0
_PROBE_BLOCKS = 8
_ARRIVALS = SLOT_LENGTH * np.arange(MAX_USERS)[:, None] + np.arange(ARRIVAL_SPREAD)
_CHANCE_HEARING = 1e-4  # of an antenna that holds only noise


@dataclass(frozen=True)
class Place:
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
    echo_snr: Reals
    is_clear: Bools


def _is_above_noise(energy: Reals, terms: Ints) -> Bools:
    """On noise alone, `energy` is the sum of so many exponential values of mean 1."""
    return np.asarray(energy > scipy.special.gammainccinv(np.maximum(terms, 1), _CHANCE_HEARING))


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
        self.cfo_span, self._any_cfo = cfo_span, np.full(cfos := len(cfo_grid(cfo_span)), 1 / cfos)
        self.numbers, self.antennas = list(antennas), list(antennas.values())
        self.air_format, self.first, self.count = air_format, first, last - first + 1
        self.room = len(self.antennas[0].samples) - air_format.frame_length
        snrs = [each.snr for each in self.antennas]
        # Neither what the antennas have in common nor the model's own errors may count once for each.
        self.trust = 1 / max(redundancy([each.head for each in self.antennas]), sum(snrs) / HIGHEST_SNR)
        self.diversity = max(1.0, self.trust * sum(snrs) / max(snrs))  # as so many equal antennas
        # More antennas find weaker frames, and a weak antenna is not expected to show what the best does.
        self._expectations = [snr / max(snrs) / math.sqrt(self.diversity) for snr in snrs]
        weights = [1 / each.noise - 1 / each.payload_power for each in self.antennas]
        self._power_weights = [weight / sum(weights) for weight in weights]
        self.payload_power = self.pooled(each.payload_power for each in self.antennas)
        self.noise = self.pooled(each.noise for each in self.antennas)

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
        return sum(weight * power for weight, power in zip(self._power_weights, powers, strict=True))

    def _edge_scores(self, by_antenna: Iterable[Reals]) -> Reals:
        scores = self.trust * total(by_antenna)
        scores[: max(0, -self.first - _SAME_PLACE)] -= _OVERHANG_COST
        scores[max(0, self.room - self.first + _SAME_PLACE) :] -= _OVERHANG_COST
        return scores

    def _slot_log_odds(self, channel_energies: Iterable[float], positions: slice) -> Reals:
        """For a preamble of these energies at the antennas, shape (CFOs, positions)."""
        return total(
            preamble_log_odds(
                each.echoes[:, positions],
                each.slot_noise[positions],
                max(energy * SLOT_LENGTH * PAYLOAD_SHARE / each.noise, ECHO_TAPS * expectation),
                self.trust,
            )
            for each, energy, expectation in zip(
                self.antennas, channel_energies, self._expectations, strict=True
            )
        )

    def _own_log_odds(self, own_snrs: Iterable[Reals]) -> Reals:
        return total(
            preamble_log_odds(own_snr, 1.0, TYPICAL_SLOT_SNR * expectation, self.trust)
            for own_snr, expectation in zip(own_snrs, self._expectations, strict=True)
        )

    def arrivals(self, start: int) -> Ints:
        """The positions at which each user's preamble may begin, shape (users, ARRIVAL_SPREAD)."""
        return _ARRIVALS[: self.air_format.users] + (start - self.first)

    @cached_property
    def _quick_scores(self) -> Reals:
        odds = as_odds(
            self._slot_log_odds((each.user_energy for each in self.antennas), slice(None)).max(axis=0)
        )
        odds *= BEST_CFO_SHARE / self.cfo_span
        slots = sum_over_slots(np.log(ABSENCE + any_arrival(odds)), self.air_format.users, self.count)
        return slots + self._edge_scores(each.white_edge_scores() for each in self.antennas)

    @cached_property
    def quick_place(self) -> Place:
        """Without the pilots."""
        return self._choose(self._quick_scores, self._any_cfo)

    def _scores_with_pilots(self) -> tuple[Reals, Reals]:
        """Each slot must now hold the user that its pilots describe: that CFO, that strength, or nobody."""
        starts = self.first - self._pilots_from + np.arange(self.count, dtype=float)
        timing = self.pilots.timing(starts)
        scores = (
            self._edge_scores(map(AntennaEvidence.shaped_edge_scores, self.antennas, self._payloads)) + timing
        )
        by_cfo, pilot_snrs = self.pilots.senders(starts[np.argmax(self._quick_scores + timing)])
        by_cfo += np.log(self._any_cfo)
        overall = np.logaddexp(np.logaddexp.reduce(by_cfo, axis=1, keepdims=True), np.log(ABSENCE))
        # Nothing is ruled out: a user can fade on both its pilots, or pass for its neighbour in frequency.
        cfo_odds = np.exp(by_cfo - overall) + 2e-4
        absence = np.exp(np.log(ABSENCE) - overall[:, 0]) + 1e-4
        for user, snrs in enumerate(pilot_snrs):
            energies = (
                0.6 * snr * each.payload_power + 0.4 * each.user_energy
                for snr, each in zip(snrs, self.antennas, strict=True)
            )
            slot = slice(user * SLOT_LENGTH, user * SLOT_LENGTH + self.count + ARRIVAL_SPREAD - 1)
            odds = cfo_odds[user] @ as_odds(self._slot_log_odds(energies, slot))
            scores += np.log(absence[user] + any_arrival(odds))
        return scores, cfo_odds

    def _choose(self, scores: Reals, cfo_odds: Reals) -> Place:
        peak = int(scores.argmax())
        low, high = max(0, peak - _SAME_PLACE), peak + _SAME_PLACE + 1
        rival = max(scores[:low].max(initial=-np.inf), scores[high:].max(initial=-np.inf))
        weights = np.exp(scores[low:high] - scores[peak])
        start = self.first + low + round(float(weights @ np.arange(len(weights)) / weights.sum()))

        arrivals = self.arrivals(start)
        own_snrs = [each.own_snr(arrivals) for each in self.antennas]
        log_odds = self._own_log_odds(own_snrs)
        odds = as_odds(log_odds).sum(axis=2).T / ARRIVAL_SPREAD
        slot_odds = odds @ self._any_cfo
        return Place(
            start=start,
            cfo=cfo_grid(self.cfo_span)[(odds * cfo_odds).argmax(axis=1)],
            lead=float(scores[peak] - rival),
            preambles=float(np.log(ABSENCE + slot_odds).sum()),
            senders=int(np.count_nonzero(slot_odds > 10)),
            echo_snr=total(own_snrs).max(axis=(0, 2)),
            is_clear=slot_odds > 1e4,
        )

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

from ..air_format import BLOCK_LENGTH, FFT_SIZE, MAX_USERS, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Ints, Reals, Samples
from ..channel_state import padded_slice
from .antenna import HIGHEST_SNR, SPECTRUM_BLOCKS, AntennaEvidence
from .pilots import PilotEvidence, pilot_evidence
from .preambles import (
    ABSENCE,
    ARRIVAL_SPREAD,
    BEST_CFO_SHARE,
    ECHO_TAPS,
    PAYLOAD_SHARE,
    TYPICAL_SLOT_SNR,
    WIDE_CFO_SPAN,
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
_CLEAR_PREAMBLES = 28.0
_FRAME_EVIDENCE = 24.0
_SHAPE_EVIDENCE = 10.0
_CHANCE_SHAPE = 1.5  # what each further antenna's noise adds to that
_WEAK_PLACE = 6.0
_PROBE_BLOCKS = 8
_WIDER_GAIN = 8.0  # in the preambles' log odds, to believe a CFO beyond ±0.5
_STRONG_ECHO = 45.0  # another signal in a slot reaches 30 by chance
_TELLING_BLOCKS, _TELLING_PILOTS = 16, 16.0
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


def weigh_starts(
    samples: Samples, foreign: Bools | None, air_format: AirFormat, first: int, last: int, cfo_span: int = 1
) -> "Placement | None":
    """The evidence of the antennas that hear a frame between these starts. None if there is no frame.

    samples: (antennas, n), free of DC, holding a frame's length. foreign: those that lie in bursts.
    CFOs are sought over `cfo_span` subcarrier spacings, and out to ±1.5 if that leaves a slot unexplained.
    """

    def evidence(span: int) -> dict[int, AntennaEvidence]:
        masks = [None] * len(samples) if foreign is None else foreign
        every = (
            AntennaEvidence(*each, air_format, first, last - first + 1, span)
            for each in zip(samples, masks, strict=True)
        )
        return {index: each for index, each in enumerate(every) if not each.is_blank()}

    if not (antennas := evidence(cfo_span)):
        return None
    placement = Placement(antennas, air_format, first, last, cfo_span)
    if cfo_span < WIDE_CFO_SPAN and not placement.explains_slots() and (wider := evidence(WIDE_CFO_SPAN)):
        wide = Placement(wider, air_format, first, last, WIDE_CFO_SPAN)
        if wide.quick_place.preambles > placement.quick_place.preambles + _WIDER_GAIN:
            antennas, placement = wider, wide
    if len(antennas) > 1 and not (hearing := placement.hearing()).all():
        kept = {index: antennas[index] for index, hears in zip(antennas, hearing, strict=True) if hears}
        placement = Placement(kept, air_format, first, last, placement.cfo_span)
    return placement if placement.holds_frame() else None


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
        self.numbers, self._antennas = list(antennas), list(antennas.values())
        self.air_format, self.first, self.count = air_format, first, last - first + 1
        self._room = len(self._antennas[0].samples) - air_format.frame_length
        snrs = [each.snr for each in self._antennas]
        # Neither what the antennas have in common nor the model's own errors may count once for each.
        self._trust = 1 / max(redundancy([each.head for each in self._antennas]), sum(snrs) / HIGHEST_SNR)
        self.diversity = max(1.0, self._trust * sum(snrs) / max(snrs))  # as so many equal antennas
        # More antennas find weaker frames, and a weak antenna is not expected to show what the best does.
        self._expectations = [snr / max(snrs) / math.sqrt(self.diversity) for snr in snrs]
        weights = [1 / each.noise - 1 / each.payload_power for each in self._antennas]
        self._power_weights = [weight / sum(weights) for weight in weights]
        self.payload_power = self._pooled(each.payload_power for each in self._antennas)
        self.noise = self._pooled(each.noise for each in self._antennas)

    @cached_property
    def best(self) -> Place:
        """The likeliest place. The slower pilots are asked only if the rest leaves a doubt."""
        place = self.quick_place
        if place.lead > _CLEAR_LEAD and place.preambles > _CLEAR_PREAMBLES:
            return place
        return self._choose(*self._scores_with_pilots())

    def holds_frame(self) -> bool:
        preambles = self.best.preambles
        if preambles > _CLEAR_PREAMBLES:
            return not self._lacks_pilots(even_after_quiet=False)
        # A spur or an impulse can pass for pilots, but it has neither preambles nor a payload's edges.
        ratios = [each.noise / each.payload_power for each in self._antennas]
        quiet = self.air_format.users * SLOT_LENGTH + min(self.count, self._room)
        edges = quiet * sum(ratio - 1 - math.log(ratio) for ratio in ratios) - _CHANCE_SHAPE * (
            len(ratios) - 1
        )
        has_shape = preambles + self._trust * edges > _SHAPE_EVIDENCE and not self.is_idle(0)
        return has_shape and preambles + self.pilots.presence() > _FRAME_EVIDENCE

    def explains_slots(self) -> bool:
        """Whether each slot holds a preamble that accounts for what repeats in it. A wrong CFO does not."""
        place = self.quick_place
        if place.senders < self.air_format.users or place.preambles <= _CLEAR_PREAMBLES:
            return False
        if place.echo_snr.min() > 0.45 * SLOT_LENGTH * len(self._antennas):
            return True
        firsts = place.start + SLOT_LENGTH * np.arange(self.air_format.users)
        repeated = total(each.repetition(firsts) - 0.1 for each in self._antennas)
        return bool((place.echo_snr > 0.6 * SLOT_LENGTH * repeated).all())

    def _lacks_pilots(self, *, even_after_quiet: bool) -> bool:
        """Whether the only strong preamble promises pilots that are not there, as one of 802.11 does.

        The pilots are slow to examine. After a quiet stretch they may be spared: 802.11 begins loudly.
        """
        place, blocks = self.best, self.air_format.payload_blocks
        if (
            blocks < _TELLING_BLOCKS
            or np.count_nonzero(place.echo_snr > _STRONG_ECHO * len(self._antennas)) != 1
        ):
            return False
        user, antenna = int(place.echo_snr.argmax()), max(self._antennas, key=lambda each: each.snr)
        first = place.start + user * SLOT_LENGTH
        if not even_after_quiet and antenna.is_quiet_before(first):
            return False
        # The place may be a sidelobe, one period from the preamble.
        first += FFT_SIZE * (int(antenna.repetition(first + FFT_SIZE * np.arange(-1, 2)).argmax()) - 1)
        promised = blocks * antenna.clear_share(first, self.air_format.pilot_tones[user] + place.cfo[user])
        needed = min(promised / 2 - 6, _TELLING_PILOTS)
        return (
            needed > 0
            and self.pilots.strongest(user) < needed
            and self.pilots.presence() < 2 * _FRAME_EVIDENCE
        )

    def hearing(self) -> Bools:
        """Which antennas hold more than noise where the users' preambles and pilots are. All, in doubt."""
        own_snr = np.array([each.own_snr(self._arrivals(self.best.start)) for each in self._antennas])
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

    def has_payload(self) -> bool:
        """Whether a payload follows the preambles at once: not so for a beacon, or a part of a frame."""
        place, blocks = self.best, self.air_format.payload_blocks
        echoes = (each.echoes[:, self._arrivals(place.start)] for each in self._antennas)
        preamble_power = self._pooled(float(each.max(axis=(0, 2)).sum()) for each in echoes) / SLOT_LENGTH
        if self.payload_power < preamble_power / 2 or self.is_idle(0):
            return False
        if place.preambles <= _CLEAR_PREAMBLES:
            placed = place.preambles + place.lead > _WEAK_PLACE and not self.is_idle(blocks)
            return placed and self.pilots.presence() > _FRAME_EVIDENCE
        if self._lacks_pilots(even_after_quiet=True):
            return False
        loud = self.payload_power - self.noise > preamble_power / 4
        return loud or blocks < SPECTRUM_BLOCKS[0] or self.pilots.presence() > _FRAME_EVIDENCE

    def is_idle(self, block: int) -> bool:
        """Whether the payload's blocks around this one are clearly too quiet for it."""
        blocks = min(_PROBE_BLOCKS, self.air_format.payload_blocks)
        block = self.air_format.preamble_blocks + min(block, self.air_format.payload_blocks - blocks)
        first = max(0, self.best.start + block * BLOCK_LENGTH)
        probes = [each.samples[first : first + blocks * BLOCK_LENGTH] for each in self._antennas]
        if len(probes[0]) < BLOCK_LENGTH:
            return False
        by_chance = self.payload_power * (1 - 4 / (len(probes[0]) * self.diversity) ** 0.5)
        return self._pooled(map(mean_power, probes)) < min((self.noise + self.payload_power) / 2, by_chance)

    @cached_property
    def pilots(self) -> PilotEvidence:
        expected = [each.user_energy / each.payload_power for each in self._antennas]
        return pilot_evidence(self._payloads, self.air_format.users, expected, self._trust, self.cfo_span)

    @cached_property
    def _payloads(self) -> list[Samples]:
        last = self._pilots_from + self.air_format.payload_blocks * BLOCK_LENGTH
        return [padded_slice(each.samples, self._pilots_from, last) for each in self._antennas]

    @property
    def _pilots_from(self) -> int:
        return self.quick_place.start + self.air_format.users * SLOT_LENGTH

    def _pooled(self, powers: Iterable[float]) -> float:
        """One power for all antennas, weighted as best tells a payload from noise."""
        return sum(weight * power for weight, power in zip(self._power_weights, powers, strict=True))

    def _edge_scores(self, by_antenna: Iterable[Reals]) -> Reals:
        scores = self._trust * total(by_antenna)
        scores[: max(0, -self.first - _SAME_PLACE)] -= _OVERHANG_COST
        scores[max(0, self._room - self.first + _SAME_PLACE) :] -= _OVERHANG_COST
        return scores

    def _slot_log_odds(self, channel_energies: Iterable[float], positions: slice) -> Reals:
        """For a preamble of these energies at the antennas, shape (CFOs, positions)."""
        return total(
            preamble_log_odds(
                each.echoes[:, positions],
                each.slot_noise[positions],
                max(energy * SLOT_LENGTH * PAYLOAD_SHARE / each.noise, ECHO_TAPS * expectation),
                self._trust,
            )
            for each, energy, expectation in zip(
                self._antennas, channel_energies, self._expectations, strict=True
            )
        )

    def _own_log_odds(self, own_snrs: Iterable[Reals]) -> Reals:
        return total(
            preamble_log_odds(own_snr, 1.0, TYPICAL_SLOT_SNR * expectation, self._trust)
            for own_snr, expectation in zip(own_snrs, self._expectations, strict=True)
        )

    def _arrivals(self, start: int) -> Ints:
        """The positions at which each user's preamble may begin, shape (users, ARRIVAL_SPREAD)."""
        return _ARRIVALS[: self.air_format.users] + (start - self.first)

    @cached_property
    def _quick_scores(self) -> Reals:
        odds = as_odds(
            self._slot_log_odds((each.user_energy for each in self._antennas), slice(None)).max(axis=0)
        )
        odds *= BEST_CFO_SHARE / self.cfo_span
        slots = sum_over_slots(np.log(ABSENCE + any_arrival(odds)), self.air_format.users, self.count)
        return slots + self._edge_scores(each.white_edge_scores() for each in self._antennas)

    @cached_property
    def quick_place(self) -> Place:
        """Without the pilots."""
        return self._choose(self._quick_scores, self._any_cfo)

    def _scores_with_pilots(self) -> tuple[Reals, Reals]:
        """Each slot must now hold the user that its pilots describe: that CFO, that strength, or nobody."""
        starts = self.first - self._pilots_from + np.arange(self.count, dtype=float)
        timing = self.pilots.timing(starts)
        scores = (
            self._edge_scores(map(AntennaEvidence.shaped_edge_scores, self._antennas, self._payloads))
            + timing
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
                for snr, each in zip(snrs, self._antennas, strict=True)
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

        arrivals = self._arrivals(start)
        own_snrs = [each.own_snr(arrivals) for each in self._antennas]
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

"""Kernels that turn the antennas' echoes into odds for the users' slots, and scores into a place."""

import math

import numpy as np

from ..air_format import SLOT_LENGTH
from ..arrays import Reals
from ..channel.settings import MAX_ANTENNAS
from ..compiled.compiling import kernel
from ..compiled.lane_math import exp, log
from ..compiled.lanes import LANES, broadcast, load, load_strided, maximum, minimum, real, stack_array, store
from .antenna import FAINTEST_SLOT
from .preambles import ARRIVAL_SPREAD, LARGEST_EXPONENT

SAME_PLACE = 20  # starts this close are one hypothesis
_FAR_BELOW = 1e4

_antennas, _vector = stack_array(np.float32, MAX_ANTENNAS, LANES), stack_array(np.float32, 1, LANES)
_arrivals = stack_array(np.complex64, 2 * LANES)  # complex, as only those load from any place


@kernel
def add_slot_scores(
    echoes: Reals,
    slot_powers: Reals,
    terms: Reals,
    cfo_odds: Reals,
    share: float,
    absence: float,
    first_user: int,
    last_user: int,
    scores: Reals,
) -> None:
    """Add to each start's score the log odds of these users' slots, over any arrival.

    terms: for each antenna, the gain and cost of `tap_terms`, and its payload's power. No preamble is louder
    than the payload, so a slot that is gets scaled down. With no `cfo_odds`, the best CFO stands for all.
    """
    gains, by_lane, recent = _antennas(), _vector(), _arrivals()
    for lane in range(LANES):
        recent[LANES + lane] = 0
    first, last = first_user * SLOT_LENGTH, last_user * SLOT_LENGTH + len(scores) + ARRIVAL_SPREAD - 1
    for vector in range(first // LANES, (last + LANES - 1) // LANES):
        cost, best, rest = 0.0, broadcast(-_FAR_BELOW), broadcast(0.0)
        for antenna in range(len(terms)):
            loudness = maximum(load(slot_powers, antenna, vector) / terms[antenna, 2], 1.0)
            store(terms[antenna, 0] / loudness, gains, antenna)
            cost += terms[antenna, 1]
        for cfo in range(echoes.shape[1]):
            log_odds = broadcast(-cost)
            for antenna in range(len(terms)):
                log_odds += load(gains, antenna) * load(echoes, antenna, cfo, vector)
            higher = maximum(best, minimum(log_odds, LARGEST_EXPONENT))
            if len(cfo_odds):  # summed relative to the best so far, as single precision could not hold them
                rest = rest * exp(best - higher) + exp(minimum(log_odds - higher, 0.0)) * cfo_odds[cfo]
            best = higher
        store(best + log(rest) if len(cfo_odds) else best, by_lane, 0)
        for lane in range(LANES):
            recent[lane], recent[LANES + lane] = recent[LANES + lane], by_lane[0, lane]

        best, rest = broadcast(math.log(absence)), broadcast(1.0)
        for arrival in range(ARRIVAL_SPREAD):
            log_odds = real(load_strided(recent, LANES - arrival, 1)) + math.log(share / ARRIVAL_SPREAD)
            higher = maximum(best, log_odds)
            best, rest = higher, rest * exp(best - higher) + exp(log_odds - higher)
        store(best + log(rest), by_lane, 0)
        for user in range(first_user, last_user + 1):
            for lane in range(LANES):
                start = vector * LANES + lane + 1 - ARRIVAL_SPREAD - user * SLOT_LENGTH
                if 0 <= start < len(scores):
                    scores[start] += by_lane[0, lane]


@kernel
def best_place(
    scores: Reals, echoes: Reals, slot_powers: Reals, terms: Reals, cfo_odds: Reals, slots: Reals
) -> tuple[int, float]:
    """The mean start near the highest score, and its lead. `terms` are as for `add_slot_scores`.

    The rows of `slots` get each user's likeliest CFO, the odds for its preamble, and its best echo SNR.
    """
    peak, rival, weights, moment = 0, -math.inf, 0.0, 0.0
    for n in range(len(scores)):
        if scores[n] > scores[peak]:
            peak = n
    for n in range(len(scores)):
        if abs(n - peak) > SAME_PLACE:
            rival = max(rival, scores[n])
        else:
            weight = math.exp(scores[n] - scores[peak])
            weights, moment = weights + weight, moment + weight * n
    offset = int(moment / weights + 0.5)

    for user in range(len(cfo_odds)):
        likeliest = -1.0
        for cfo in range(echoes.shape[1]):
            odds = 0.0
            for arrival in range(ARRIVAL_SPREAD):
                n, snr, log_odds = offset + user * SLOT_LENGTH + arrival, 0.0, 0.0
                for antenna in range(len(terms)):
                    own = echoes[antenna, cfo, n] / max(
                        slot_powers[antenna, n], FAINTEST_SLOT * terms[antenna, 2]
                    )
                    snr, log_odds = snr + own, log_odds + own * terms[antenna, 0] - terms[antenna, 1]
                odds += math.exp(min(log_odds, LARGEST_EXPONENT)) / ARRIVAL_SPREAD
                slots[2, user] = max(slots[2, user], snr)
            slots[1, user] += odds / echoes.shape[1]
            if odds * cfo_odds[user, cfo] > likeliest:
                likeliest, slots[0, user] = odds * cfo_odds[user, cfo], cfo
    return offset, scores[peak] - rival

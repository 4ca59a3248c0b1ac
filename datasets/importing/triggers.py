"""Decide which bits each imported frame carried: a test payload, a row of the user's file, or unknown."""

from bisect import bisect, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits
from ...waveform.sequences import user_payload
from .chip_match import Payloads, SoftChips

WIDE_SEARCH = 1 << 17
_NEAR = 128
_WIDE_FAILURES = 2
_SAFETY_BITS = 40  # short payloads repeat by chance, so fewer candidates are tried for them


@dataclass
class Numbering:
    """Candidate numbers by frame index.

    recognised: proven by the frame's own chips. inferred: the only one that fits between its neighbours.
    guessed: one of several that fit; the frame is too weak to tell, so it is a frame error under any of them.
    refuted: frames strong enough to show that they carry something else.
    other_users: those that carry something else while the rest match.
    """

    recognised: dict[int, int] = field(default_factory=dict)
    inferred: dict[int, int] = field(default_factory=dict)
    guessed: dict[int, int] = field(default_factory=dict)
    refuted: set[int] = field(default_factory=set)
    other_users: list[int] = field(default_factory=list)

    def certain(self) -> dict[int, int]:
        return self.recognised | self.inferred

    def missing(self) -> int:
        """Numbers that the sequence skips, less the frames that stand in their place."""
        known = sorted(self.recognised.items())
        return sum(max(0, (b - a) - (j - i)) for (i, a), (j, b) in pairwise(known))


def standard_payloads(air_format: AirFormat) -> Payloads:
    def payloads(user: int, triggers: Sequence[int]) -> Bits:
        return np.array([user_payload(air_format, user, trigger) for trigger in triggers])

    return payloads


def searched_triggers(air_format: AirFormat, first_trigger: int) -> range:
    count = min(WIDE_SEARCH, int(2 ** min(air_format.info_bits - _SAFETY_BITS, 32)))
    return range(first_trigger, first_trigger + count)


def number_frames(
    strengths: Sequence[float],
    load: Callable[[int], SoftChips | None],
    payloads: Payloads,
    numbers: range,
    limit: int,
) -> Numbering:
    """Find each frame's candidate among `numbers`, or near a neighbour's and below `limit`.

    The strongest frames go first, so that weak ones need only confirm what their neighbours suggest.
    """
    result, known, failures = Numbering(), list[int](), 0
    votes = np.zeros(1, int)
    for index in sorted(range(len(strengths)), key=lambda index: -strengths[index]):
        if not numbers or (chips := load(index)) is None:
            continue
        place = bisect(known, index)
        beside = known[max(place - 1, 0) : place + 1]
        hints = [result.recognised[other] + index - other for other in beside] or [numbers[0] + index]
        hints = [min(max(hint, 0), limit - 1) for hint in dict.fromkeys(hints)]
        number = next((hint for hint in hints if chips.verdict(payloads, hint).matches), None)
        for centre in [*hints, numbers[0]] if number is None else []:
            reach = min(_NEAR, len(numbers))
            number = chips.search(payloads, range(max(centre - reach, 0), min(centre + reach, limit)))
            if number is not None:
                break
        if number is None and failures < _WIDE_FAILURES and chips.expected.max() > 0.5:
            number = chips.search(payloads, numbers)
            failures += number is None
        verdict = chips.verdict(payloads, hints[0] if number is None else number)
        if number is not None:
            result.recognised[index] = number
            insort(known, index)
            votes = votes + verdict.by_user
        elif verdict.refuted:
            result.refuted.add(index)
    # One user that fails now and then is a hard frame; one that mostly fails sends other data.
    if others := np.flatnonzero(votes < 0).tolist():
        return Numbering(refuted=set(known) | result.refuted, other_users=others)
    _fill_in(result, known, len(strengths), limit)
    return result


def _fill_in(result: Numbering, known: list[int], count: int, limit: int) -> None:
    """Frames too weak to recognise are the hardest ones, and leaving them out would flatter the BER."""
    for index in range(count if known else 0):
        if index in result.recognised or index in result.refuted:
            continue
        place = bisect(known, index)
        fits = [result.recognised[other] + index - other for other in known[max(place - 1, 0) : place + 1]]
        if 0 <= fits[0] < limit:
            (result.inferred if len(fits) == 2 and fits[0] == fits[1] else result.guessed)[index] = fits[0]

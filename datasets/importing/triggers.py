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
    other_users: those that carry something else while the rest match.
    """

    recognised: dict[int, int] = field(default_factory=dict)
    inferred: dict[int, int] = field(default_factory=dict)
    guessed: dict[int, int] = field(default_factory=dict)
    other_users: list[int] = field(default_factory=list)

    def numbers(self) -> dict[int, int]:
        return self.recognised | self.inferred | self.guessed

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


@dataclass
class Numberer:
    """Finds each frame's candidate among `numbers`, or near a neighbour's and below `limit`."""

    load: Callable[[int], SoftChips | None]
    payloads: Payloads
    numbers: range
    limit: int
    _result: Numbering = field(default_factory=Numbering)
    _known: list[int] = field(default_factory=list)
    _wide_failures: int = 0

    def run(self, strengths: Sequence[float], progress: Callable[[int], None]) -> Numbering:
        """The strongest frames go first, so that weak ones need only confirm their neighbours' count."""
        votes = np.zeros(1, int)
        order = sorted(range(len(strengths)), key=lambda index: -strengths[index]) if self.numbers else []
        for done, index in enumerate(order, start=1):
            if (chips := self.load(index)) and (number := self._recognise(chips, index)) is not None:
                self._result.recognised[index] = number
                insort(self._known, index)
                votes = votes + chips.verdict(self.payloads, number).by_user
            progress(done)
        # One user that fails now and then makes a hard frame; one that mostly fails sends other data.
        if others := np.flatnonzero(votes < 0).tolist():
            return Numbering(other_users=others)
        for index in range(len(strengths) if self._known else 0):
            if index not in self._result.recognised:
                self._fill_in(index)
        return self._result

    def is_refuted(self, index: int, number: int) -> bool:
        chips = self.load(index)
        return chips is not None and chips.verdict(self.payloads, number).refuted

    def _suggested(self, index: int) -> list[int]:
        """What the nearest recognised frame on each side makes of this one."""
        place = bisect(self._known, index)
        beside = self._known[max(place - 1, 0) : place + 1]
        return [self._result.recognised[other] + index - other for other in beside]

    def _recognise(self, chips: SoftChips, index: int) -> int | None:
        suggested = self._suggested(index) or [self.numbers[0] + index]
        hints = list(dict.fromkeys(min(max(number, 0), self.limit - 1) for number in suggested))
        for hint in hints:
            if chips.verdict(self.payloads, hint).matches:
                return hint
        reach = min(_NEAR, len(self.numbers))
        for centre in dict.fromkeys([*hints, self.numbers[0]]):
            near = range(max(centre - reach, 0), min(centre + reach, self.limit))
            if (number := chips.search(self.payloads, near)) is not None:
                return number
        if self._wide_failures == _WIDE_FAILURES or chips.expected.max() < 0.5:
            return None
        number = chips.search(self.payloads, self.numbers)
        self._wide_failures += number is None
        return number

    def _fill_in(self, index: int) -> None:
        """Frames too weak to recognise are the hardest ones, and leaving them out would flatter the BER."""
        suggested = self._suggested(index)
        if 0 <= suggested[0] < self.limit and not self.is_refuted(index, suggested[0]):
            is_only = len(suggested) == 2 and suggested[0] == suggested[1]
            (self._result.inferred if is_only else self._result.guessed)[index] = suggested[0]

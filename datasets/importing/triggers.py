"""Search the candidates for the payload that each frame carries."""

from bisect import bisect, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits
from ...waveform.sequences import packed_payloads
from .chip_match import Payloads, SoftChips

WIDE_SEARCH = 1 << 17
_NEAR = 128
_KEPT_BYTES = 1 << 22
_WIDE_FAILURES = 2
_SAFETY_BITS = 40  # short payloads repeat by chance, so fewer candidates are tried for them


def standard_payloads(air_format: AirFormat) -> Payloads:
    """The searches near one frame and the next overlap, so their payloads are kept."""

    @lru_cache(maxsize=max(_KEPT_BYTES // (_NEAR * -(-air_format.info_bits // 8)), 1))
    def kept(user: int, group: int) -> Bits:
        return packed_payloads(air_format, user, range(group * _NEAR, (group + 1) * _NEAR))

    def payloads(user: int, triggers: Sequence[int]) -> Bits:
        if not (isinstance(triggers, range) and _NEAR <= len(triggers) <= 2 * _NEAR):
            return packed_payloads(air_format, user, triggers)
        groups = range(triggers[0] // _NEAR, triggers[-1] // _NEAR + 1)
        return np.concatenate([kept(user, each) for each in groups])[triggers[0] % _NEAR :][: len(triggers)]

    return payloads


def searched_triggers(air_format: AirFormat, first_trigger: int) -> range:
    count = min(WIDE_SEARCH, int(2 ** min(air_format.info_bits - _SAFETY_BITS, 32)))
    return range(first_trigger, first_trigger + count)


@dataclass
class Recogniser:
    """Finds each frame's candidate among `numbers`, or near a neighbour's and below `limit`."""

    load: Callable[[int], SoftChips | None]
    payloads: Payloads
    numbers: range
    limit: int
    _recognised: dict[int, int] = field(default_factory=dict)
    _known: list[int] = field(default_factory=list)
    _wide_failures: int = 0

    def run(
        self, strengths: Sequence[float], progress: Callable[[int], None]
    ) -> tuple[dict[int, int], list[int]]:
        """The numbers by frame, or else the users that carry something other than the rest do.

        The strongest frames go first, so that weak ones need only confirm their neighbours' count.
        """
        votes = np.zeros(1, int)
        order = sorted(range(len(strengths)), key=lambda index: -strengths[index]) if self.numbers else []
        for done, index in enumerate(order, start=1):
            if (chips := self.load(index)) and (number := self._recognise(chips, index)) is not None:
                self._recognised[index] = number
                insort(self._known, index)
                votes = votes + chips.verdict(self.payloads, number).by_user
            progress(done)
        # One user that fails now and then makes a hard frame; one that mostly fails sends other data.
        others = np.flatnonzero(votes < 0).tolist()
        return {} if others else self._recognised, others

    def _suggested(self, index: int) -> list[int]:
        """What the nearest recognised frame on each side makes of this one."""
        place = bisect(self._known, index)
        beside = self._known[max(place - 1, 0) : place + 1]
        return [self._recognised[other] + index - other for other in beside]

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
        if self._wide_failures == _WIDE_FAILURES or max(chips.expected) < 0.5:
            return None
        number = chips.search(self.payloads, self.numbers)
        self._wide_failures += number is None
        return number

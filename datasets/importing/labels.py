"""The trigger number and the bits sent of each window, where they can be known."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, AirFormat
from ...waveform.arrays import Bits
from ...waveform.errors import DataError
from ...waveform.sequences import trigger_payloads
from ..captures.records import UNKNOWN
from .chip_match import Payloads, SoftChips, expected_match
from .readers.sources import Source
from .triggers import Recogniser, searched_triggers, standard_payloads
from .windows import Certainty, Window

_NO_LIMIT = 2**63 - 1


@dataclass(frozen=True)
class SentBits:
    """The candidates: test payloads by trigger, or the packed rows of the user's file at `path`."""

    air_format: AirFormat
    first_trigger: int = 0
    table: Bits | None = None
    path: Path | None = None

    @property
    def name(self) -> str:
        return "test payloads" if self.table is None else f"the payloads in {self.path}"

    @property
    def limit(self) -> int:
        return _NO_LIMIT if self.table is None else len(self.table)

    @property
    def searched(self) -> range:
        return (
            searched_triggers(self.air_format, self.first_trigger)
            if self.table is None
            else range(self.limit)
        )

    @property
    def payloads(self) -> Payloads:
        if (table := self.table) is None:
            return standard_payloads(self.air_format)
        return lambda user, rows: table[list(rows), user]

    def trigger(self, window: Window) -> int:
        is_certain = self.table is None and window.certainty is not Certainty.GUESSED
        return window.number if is_certain and window.number is not None else UNKNOWN

    def bits(self, window: Window) -> Bits | None:
        if window.number is None:
            return None
        if self.table is None:
            return trigger_payloads(self.air_format, window.number)
        return np.unpackbits(self.table[window.number], axis=1, count=self.air_format.info_bits)


@dataclass
class Labeller:
    """Numbers windows in place. other_users: those that carry something else while the rest match."""

    source: Source
    sent: SentBits
    other_users: Sequence[int] = ()

    def _chips(self, window: Window) -> SoftChips | None:
        if window.sync is None:
            return None
        air_format = self.sent.air_format
        return SoftChips(window.cleaned(self.source, air_format), air_format, window.sync, window.is_hit)

    def recognise(self, windows: list[Window], progress: Callable[[int], None] = lambda done: None) -> None:
        sent = self.sent
        recogniser = Recogniser(
            lambda index: self._chips(windows[index]), sent.payloads, sent.searched, sent.limit
        )
        strengths = [max(expected_match(each.sync)) if each.sync else 0.0 for each in windows]
        numbers, self.other_users = recogniser.run(strengths, progress)
        for index, number in numbers.items():
            windows[index].number, windows[index].certainty = number, Certainty.RECOGNISED

    def offer(self, window: Window, number: int, certainty: Certainty | None) -> None:
        """Give a window the number that its place suggests, unless its chips say otherwise."""
        chips = self._chips(window)
        verdict = chips.verdict(self.sent.payloads, number) if chips else None
        if verdict and verdict.matches:
            certainty = Certainty.RECOGNISED
        if certainty and not (verdict and verdict.refuted):
            window.number, window.certainty = number, certainty

    def breaks_at(self, window: Window, join: int) -> bool:
        """Whether the frame carries its payload on only one side of this sample."""
        if window.number is None or window.start is None or not (chips := self._chips(window)):
            return False
        block = (join - window.start) // BLOCK_LENGTH - self.sent.air_format.preamble_blocks
        return chips.breaks_at(self.sent.payloads, window.number, block)

    def fill_in(self, windows: list[Window]) -> None:
        """Frames too weak to recognise are the hardest ones, and leaving them out would flatter the BER."""
        known = [(index, each.number) for index, each in enumerate(windows) if each.number is not None]
        for before, after in zip([None, *known], [*known, None], strict=True) if known else ():
            for index in range(before[0] + 1 if before else 0, after[0] if after else len(windows)):
                numbers = [number + index - other for other, number in filter(None, (before, after))]
                is_surplus = before and after and before[1] < after[1] <= numbers[0]
                if 0 <= numbers[0] < self.sent.limit and not is_surplus:
                    is_only = len(numbers) == 2 and numbers[0] == numbers[1]
                    self.offer(
                        windows[index], numbers[0], Certainty.INFERRED if is_only else Certainty.GUESSED
                    )

    def finish(self, windows: list[Window], warn: Callable[[str], None]) -> None:
        """Of a file's payloads, one row serves all frames, or a row a frame goes in order."""
        sent, frames = self.sent, len(windows)
        recognised = {index: each.number for index, each in enumerate(windows) if each.is_recognised}
        in_order = sent.limit == frames and all(row == index for index, row in recognised.items())
        if sent.table is not None and (sent.limit == 1 or in_order):
            wrong = 0
            for index, window in enumerate(windows):
                window.number = index % sent.limit
                if not window.is_recognised and (chips := self._chips(window)):
                    wrong += chips.verdict(sent.payloads, window.number).refuted
            if wrong:
                warn(f"{wrong} frames do not seem to carry the bits in {sent.path}. Check it.")
        elif recognised:
            self.fill_in(windows)
            self._report(windows, warn)
        elif sent.table is not None:
            raise DataError(
                f"{sent.path} has payloads for {sent.limit} frames and the recording has {frames}, of which "
                "none matches any. Check the file and --format-seed."
            )
        elif self.other_users:
            warn(f"Users {self.other_users} do not send the test payloads that the others do: no BER.")

    def _report(self, windows: list[Window], warn: Callable[[str], None]) -> None:
        counts = Counter(each.certainty for each in windows)
        if weak := counts[Certainty.INFERRED] + counts[Certainty.GUESSED]:
            warn(f"{weak} frames too weak to recognise are scored by their place in the sequence.")
        if counts[None]:
            warn(
                f"{counts[None]} frames do not carry {self.sent.name}, or fit nowhere in their sequence. "
                "They get no BER."
            )

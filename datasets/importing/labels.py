"""The trigger number and the bits sent of each window, where they can be known."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits
from ...waveform.errors import DataError
from ...waveform.sequences import trigger_payloads
from ..captures.records import UNKNOWN
from .chip_match import SoftChips, expected_match
from .readers.sources import Source, Workspace
from .triggers import Numberer, Numbering, searched_triggers, standard_payloads
from .windows import Progress, Window

_NO_LIMIT = 2**63 - 1


@dataclass(frozen=True)
class Labels:
    """`numbers` are triggers, or with a `table` of packed payloads, its rows."""

    air_format: AirFormat
    numbering: Numbering
    numbers: dict[int, int]
    table: Bits | None = None

    def trigger(self, index: int) -> int:
        is_certain = self.table is None and index not in self.numbering.guessed
        return self.numbers.get(index, UNKNOWN) if is_certain else UNKNOWN

    def bits(self, index: int) -> Bits | None:
        if index not in self.numbers:
            return None
        if self.table is None:
            return trigger_payloads(self.air_format, self.numbers[index])
        return np.unpackbits(self.table[self.numbers[index]], axis=1, count=self.air_format.info_bits)


class Labeller:
    def __init__(
        self,
        source: Source,
        windows: list[Window],
        air_format: AirFormat,
        workspace: Workspace,
        progress: Progress,
    ):
        self._source, self._windows, self._format = source, windows, air_format
        self._warn, self._progress = workspace.warn, progress

    def by_trigger(self, first_trigger: int) -> Labels:
        triggers = searched_triggers(self._format, first_trigger)
        numbering = self._run(Numberer(self._load, standard_payloads(self._format), triggers, _NO_LIMIT))
        if numbering.recognised:
            self._report(numbering, "test payloads")
        elif numbering.other_users:
            self._warn(
                f"Users {numbering.other_users} do not send the test payloads that the others do: no BER."
            )
        return Labels(self._format, numbering, numbering.numbers())

    def by_table(self, table: Bits, path: Path) -> Labels:
        """Frames find their own rows. Failing that, one row serves all, or a row a frame goes in order."""

        def payloads(user: int, rows: Sequence[int]) -> Bits:
            return np.unpackbits(table[list(rows), user], axis=1, count=self._format.info_bits)

        frames = len(self._windows)
        numberer = Numberer(self._load, payloads, range(len(table)), len(table))
        numbering = self._run(numberer)
        numbers = numbering.numbers()
        in_order = len(table) == frames and all(row == index for index, row in numbering.recognised.items())
        if len(table) == 1 or in_order:
            numbers = {index: index % len(table) for index in range(frames)}
            doubtful = (index for index in numbers if index not in numbering.recognised)
            if wrong := sum(numberer.is_refuted(index, numbers[index]) for index in doubtful):
                self._warn(f"{wrong} frames do not seem to carry the bits in {path}. Check it.")
        elif numbering.recognised:
            self._report(numbering, f"the payloads in {path}")
        else:
            raise DataError(
                f"{path} has payloads for {len(table)} frames and the recording has {frames}, of which none "
                "matches any. Check the file and --format-seed."
            )
        return Labels(self._format, numbering, numbers, table)

    def _load(self, index: int) -> SoftChips | None:
        window = self._windows[index]
        if window.sync is None:
            return None
        return SoftChips(window.samples(self._source), self._format, window.sync)

    def _run(self, numberer: Numberer) -> Numbering:
        strengths = [float(expected_match(each.sync).max()) if each.sync else 0.0 for each in self._windows]
        return numberer.run(strengths, lambda done: self._progress("Matching payloads", done, len(strengths)))

    def _report(self, numbering: Numbering, what: str) -> None:
        if missing := numbering.missing():
            self._warn(
                f"The sequence of {what} skips {missing:,}. If those frames were sent but are too weak to "
                "find, the error rates leave them out and are too low."
            )
        if weak := len(numbering.inferred) + len(numbering.guessed):
            self._warn(f"{weak} frames too weak to recognise are scored by their place in the sequence.")
        if rest := len(self._windows) - len(numbering.recognised) - weak:
            self._warn(
                f"{rest} frames do not carry {what}, or fit nowhere in their sequence. They get no BER."
            )

"""The frames that the user should hear of without having to ask."""

import logging
from collections import Counter
from collections.abc import Mapping

from ...datasets.results.layout import Status, never_worked
from ...datasets.storage.outputs import PathLike
from ...datasets.summary import flag_counts
from ...waveform.arrays import Ints
from ...waveform.errors import DataError
from .scoring import Scores

_log = logging.getLogger(__name__)


class Troubles:
    def __init__(self) -> None:
        self._first_failure: dict[str, str] = {}
        self._frames = 0
        self._flags: Counter[str] = Counter()
        self._failed: Counter[str] = Counter()
        self._not_found: Counter[str] = Counter()

    def note(self, numbers: Ints, scores: Scores) -> None:
        """Count these frames, which have the first of `numbers`, and log each receiver's first failure."""
        flags = scores.frames["flags"]
        self._frames += len(flags)
        self._flags.update(flag_counts(flags))
        for name, rows in scores.receivers.items():
            failed = rows["status"] == Status.FAILED
            if failed.any() and name not in self._first_failure:
                row = int(failed.argmax())
                cause = self._first_failure[name] = rows["failure"][row].decode()
                _log.warning("%s failed on frame %d: %s", name, numbers[row], cause)
            self._failed[name] += int((failed & (flags == 0)).sum())
            self._not_found[name] += int(((rows["status"] == Status.NOT_FOUND) & (flags == 0)).sum())

    def warn(self) -> None:
        for counts, message in (
            (self._flags, "Spoiled frames, flagged and set apart"),
            (self._not_found, "Frames not found, which count as errors"),
            (self._failed, "Frames on which a receiver failed, which count as errors until a run mends them"),
        ):
            if listed := ", ".join(f"{name} {count}" for name, count in (+counts).items()):
                _log.warning("%s: %s (of %d).", message, listed, self._frames)

    def refuse_broken(self, statuses: Mapping[str, Ints], capture: PathLike, output: PathLike) -> None:
        if broken := [name for name, status in statuses.items() if never_worked(status)]:
            causes = "; ".join(f"{name}: {self._first_failure[name]}" for name in broken)
            raise DataError(
                f"{' and '.join(broken)} failed on every frame of {capture} that was found ({causes}). "
                f"Mend the cause and run again: failed frames are retried, and {output} keeps all else."
            )

"""Choosing some of a capture's frames, by number or by level."""

import logging
import operator
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...waveform.arrays import Ints, Reals
from ...waveform.errors import SettingsError

_log = logging.getLogger(__name__)

FrameChoice = str | slice | Sequence[int] | Ints | None

_RANGE = re.compile(r"\s*(\d{0,18})\s*:(?:\s*(\d{1,18})\s*:)?\s*(\d{0,18})\s*")
_SAME_LEVEL_DB = 1e-6


def choose_frames(
    frames: FrameChoice,
    ebn0_db: Sequence[float] | None,
    levels: Reals,
    name: str,
    numbers: Ints | None = None,
) -> Ints:
    """The rows of `name` that meet both choices. Each row has a level, and by default its own number."""
    rows: Ints = np.arange(len(levels))
    if frames is not None:
        numbers = rows if numbers is None else numbers
        count = int(numbers.max(initial=-1)) + 1
        wanted: Ints
        if isinstance(frames, slice):
            wanted = np.arange(count)[frames]
        else:
            wanted = _numbers_in(frames, count) if isinstance(frames, str) else _whole_numbers(frames)
        rows, outside = np.flatnonzero(np.isin(numbers, wanted)), wanted[(wanted < 0) | (wanted >= count)]
        if len(outside) or not len(rows):
            problem = f"There is no frame {outside[0]}" if len(outside) else "No frame is chosen"
            held = f"frames {frames_text(np.unique(numbers)):.80}" if count else "no frames"
            raise SettingsError(f"{problem}: {name} has {held}.")
    return rows if ebn0_db is None else rows[_at_levels(ebn0_db, levels[rows], name)]


def _whole_numbers(frames: Iterable[int]) -> Ints:
    try:
        return np.array([operator.index(number) for number in frames], np.int64)
    except (TypeError, OverflowError):
        raise SettingsError(
            f"Choose frames with whole numbers, a slice or text such as '0:99', not {frames!r:.60}."
        ) from None


def _numbers_in(text: str, count: int) -> Ints:
    """`0:99,150,200:2:300`. A range includes its last frame, and may reach past the end."""
    if text.strip().isdecimal():  # elsewhere `--frames 100` is a count
        number = int(text)
        raise SettingsError(
            f"--frames takes a range here: 0:{max(number, 1) - 1} for the first {max(number, 1)} frames, or "
            f"{number}:{number} for frame {number} alone."
        )
    pieces = []
    for item in text.split(","):
        if item.strip().isdecimal():
            pieces.append(_whole_numbers([int(item)]))
            continue
        if not (match := _RANGE.fullmatch(item)):
            raise _not_a_range(item)
        first, step, last = int(match[1] or 0), int(match[2] or 1), int(match[3] or 10**18)
        if not step or last < first:
            raise _not_a_range(item)
        pieces.append(np.arange(first, max(first + 1, min(last + 1, count)), step))
    return np.concatenate(pieces)


def _not_a_range(item: str) -> SettingsError:
    return SettingsError(
        f"A range in --frames is FIRST:LAST or FIRST:STEP:LAST, rising and counted from 0, such as 0:99; "
        f"got {item!r}."
    )


def _at_levels(wanted: Sequence[float], levels: Reals, name: str) -> Ints:
    present = np.unique(levels[~np.isnan(levels)])
    if not len(present):
        raise SettingsError(f"No Eb/N0 was set for these frames of {name}. Choose them with --frames alone.")
    asked = np.asarray(wanted, float).ravel()
    matches = np.abs(present[:, None] - asked) <= _SAME_LEVEL_DB
    if not matches.any():
        raise SettingsError(
            f"{name} has no chosen frame at {_listed(asked)} dB. Choose from {_listed(present)}."
        )
    if len(absent := asked[~matches.any(axis=0)]):
        _log.warning("%s has no chosen frame at %s dB.", name, _listed(absent))
    return np.flatnonzero(np.isin(levels, present[matches.any(axis=1)]))


def choose_among_planned(
    frames: FrameChoice, ebn0_db: Sequence[float] | None, levels: Reals, planned: int, name: str
) -> Ints:
    """`choose_frames` while only the first frames of `planned` are there. None of them need be chosen."""
    rows = choose_frames(frames, None, np.zeros(planned), name)
    rows = rows[rows < len(levels)]
    if ebn0_db is None:
        return rows
    return rows[(np.abs(levels[rows, None] - np.ravel(ebn0_db)) <= _SAME_LEVEL_DB).any(axis=1)]


def _listed(levels: Reals) -> str:
    return ", ".join(f"{level:.9g}" for level in levels[:40])


def runs_of(numbers: Ints) -> list[tuple[int, int]]:
    """Rising numbers as the starts and stops of their unbroken runs."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def frames_text(numbers: Ints) -> str:
    """The text that chooses these rising numbers.

    >>> frames_text(np.array([0, 1, 2, 10, 12, 14, 99]))
    '0:2,10:2:14,99:99'
    """
    values, parts, first = numbers.tolist(), [], 0
    while first < len(values):
        last = min(first + 1, len(values) - 1)
        step = values[last] - values[first]
        while last + 1 < len(values) and values[last + 1] - values[last] == step:
            last += 1
        if step > 1 and last == first + 1:  # the second may start a longer run
            last, step = first, 1
        parts.append(f"{values[first]}:{f'{step}:' * (step > 1)}{values[last]}")
        first = last + 1
    return ",".join(parts)

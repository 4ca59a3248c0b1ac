"""Tell windows from antennas and from pieces of one stream, by what they hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import MAX_WINDOW_LENGTH
from .axes import as_rows
from .coherence import antennas_are_apart, antennas_differ, parts_are_channels
from .diagnosis import frame_evidence
from .options import ImportOptions
from .pieces import further_frames, is_one_stream
from .readers.sources import Recording, Workspace, side_by_side
from .survey import Survey

_SHORTEST_BUFFER = 64

_Reading = tuple[Survey, list[str]]  # and what it assumes


@dataclass(frozen=True)
class Layouts:
    """`frame_length` counts the file's own samples. `survey_of` begins a search of one arrangement."""

    path: Path
    options: ImportOptions
    frame_length: int
    survey_of: Callable[[Recording], Survey]
    workspace: Workspace

    def arranged(self, recording: Recording) -> Survey:
        axes = tuple(size for size in recording.shape if size != 1)
        if recording.source.channels > 1 or recording.exported:
            survey, assumed = self._declared_channels(recording)
        elif len(axes) < 2:
            survey, assumed = self._vector(recording)
        else:
            is_one_window = len(recording.shape) == 3 and recording.shape[0] == 1
            recording = replace(recording, shape=axes)
            survey, assumed = (
                self._cube(recording) if len(axes) == 3 else self._matrix(recording, is_one_window)
            )
        details = survey.original.details
        if self.options.channel and not (details.get("channel") or "part" in details):
            raise SettingsError(
                "--channel picks one of several channels, such as SigMF's or those of --antennas, and "
                f"{self.path} shows only one. Leave it out."
            )
        if survey.source.channels > 1 and not (self.options.skip_checks or recording.exported):
            survey = self._combinable(
                survey, assumed, is_guess=self.options.antennas is None and len(axes) < 3
            )
        self.workspace.warnings += assumed
        return survey

    def _combinable(self, survey: Survey, assumed: list[str], is_guess: bool) -> Survey:
        """Receivers take antennas to share timing and oscillator, and would fail on channels that do not."""
        differ = antennas_differ(survey)
        if antennas_are_apart(survey) or (differ and is_guess):
            assumed.append(
                f"The channels of {self.path} do not share their timing or oscillator as one radio's "
                "antennas do, so only channel 0 is kept. --channel picks another, and --skip-checks keeps "
                "all."
            )
            return self._survey(survey.original, 0)
        if differ:
            assumed.append(
                f"The antennas of {self.path} do not seem to hear the same frames. Check --antennas and "
                "--layout."
            )
        return survey

    def _survey(self, recording: Recording, channel: int | None = None) -> Survey:
        channel, count = self.options.channel if channel is None else channel, recording.source.channels
        if count > 1 and channel is not None:
            if not 0 <= channel < count:
                raise SettingsError(
                    f"{self.path} has channels 0 to {count - 1}, so --channel {channel} does not exist."
                )
            details = {**recording.details, "channel": channel}
            recording = replace(
                recording, source=recording.source.channel(channel), details=details, reread=None
            )
        return self.survey_of(recording)

    def _declared_channels(self, recording: Recording) -> _Reading:
        count, antennas = recording.source.channels, self.options.antennas
        every = f", and --antennas {count} takes all" if count <= MAX_ANTENNAS else ""
        if antennas not in (None, 1, count):
            raise SettingsError(
                f"{self.path} has {count} channels, not {antennas}. --channel picks one{every}."
            )
        if self.options.channel is not None or antennas == count or (recording.exported and antennas is None):
            return self._survey(recording), []
        said = f"{self.path} has {count} channels. Channel 0 is taken; --channel picks another{every}."
        return self._survey(recording, 0), [said]

    def _vector(self, recording: Recording) -> _Reading:
        antennas, length = self.options.antennas, len(recording.source)
        if antennas and antennas > 1:
            return self._antennas_in_vector(recording, antennas)
        is_row = len(recording.shape) > 1 and recording.shape[-1] == length
        if self.options.layout == "windows" or (is_row and self._is_window(length)):
            return self._survey(replace(recording, window_length=length or None)), []
        stream = self._survey(recording)
        if (
            antennas is None
            and self.options.layout is None
            and len(recording.segments) < 2
            and not recording.joins
        ):
            for count in range(MAX_ANTENNAS, 1, -1):
                if length % count == 0 and parts_are_channels(stream, count, is_bare=True):
                    return self._survey(_end_to_end(recording, count)), [
                        f"The frames of {self.path} repeat in {count} equal parts, which are taken as the "
                        f"channels of {count} antennas, end to end. --antennas 1 keeps them as one stream."
                    ]
        return stream, []

    def _is_window(self, length: int) -> bool:
        """A single row is a triggered window, unless it is long enough to be a stream of frames."""
        return self.options.layout != "stream" and self.frame_length <= length < 2 * self.frame_length

    def _antennas_in_vector(self, recording: Recording, count: int) -> _Reading:
        dealt = replace(
            recording,
            source=recording.source.deinterleaved(count),
            segments=tuple(replace(each, first=each.first // count, ticks=-1) for each in recording.segments),
            joins=[join // count for join in recording.joins],
            reread=None,
        )
        surveys = {
            "interleaved": self._survey(dealt),
            "end-to-end": self._survey(_end_to_end(recording, count)),
        }
        assumed, layout = [], self.options.layout
        if layout not in surveys:
            layout, other = sorted(
                surveys, key=lambda name: -frame_evidence(surveys[name].source, surveys[name].air_format)
            )
            self.workspace.notes.append(
                f"The {count} channels of {self.path} are taken as {layout}; --layout {other} overrules that."
            )
        if rest := len(recording.source) % count:
            harm = "" if layout == "interleaved" else ", and if it was cut the antennas are out of step"
            assumed.append(
                f"{self.path} does not divide among {count} antennas: {rest} samples are left over{harm}."
            )
        return surveys[layout], assumed

    def _matrix(self, recording: Recording, is_one_window: bool) -> _Reading:
        shape, antennas = recording.shape, self.options.antennas or 1
        first, second = (
            (0, 1) if shape[1] < self.frame_length <= shape[0] else (1, 0)
        )  # axes to try as samples
        if antennas > 1 and antennas in shape:
            return self._rows_as_antennas(
                as_rows(recording, 1 - shape.index(antennas), None, self.workspace)
            ), []
        rows = as_rows(recording, first, None, self.workspace)
        if antennas > 1:
            windows, rest = divmod(shape[second], antennas)
            if rest:
                raise SettingsError(
                    f"{self.path} has the shape {shape}, which does not fit {antennas} antennas. Leave "
                    "--antennas out."
                )
            in_turn = replace(rows, shape=(windows, antennas, shape[first]), column_major=False)
            return self._agreeing(
                [(in_turn, 2, 1), (replace(in_turn, shape=(antennas, windows, shape[first])), 2, 0)]
            )
        reading = self._rows(rows, "rows" if first else "columns", is_one_window)
        is_cut = len(recording.source) < math.prod(shape)
        if not reading[0].found and shape[second] >= _SHORTEST_BUFFER and not is_cut:
            other = self._rows(
                as_rows(recording, second, None, self.workspace), "rows" if second else "columns"
            )
            if other[0].found:
                return other
        return reading

    def _rows_as_antennas(self, rows: Recording) -> Survey:
        length = rows.window_length or 0
        if len(rows.source) % length:
            raise DataError(f"{self.path} is cut within an antenna's row. Copy it again.")
        is_window = self.options.layout == "windows" or self._is_window(length)
        return self._survey(
            replace(_end_to_end(rows, rows.rows), window_length=length if is_window else None)
        )

    def _cube(self, recording: Recording) -> _Reading:
        shape, antennas = recording.shape, None if self.options.antennas == 1 else self.options.antennas
        samples = 2 if shape[2] >= self.frame_length else shape.index(max(shape))
        axes = (axis for axis in (1, 2, 0) if axis != samples)
        fitting = [axis for axis in axes if shape[axis] <= MAX_ANTENNAS and antennas in (None, shape[axis])]
        if not fitting:
            remedy = "Leave --antennas out." if antennas and min(shape) <= MAX_ANTENNAS else "Save it so."
            raise DataError(
                f"{self.path} has the shape {shape}, and is read as (windows, antennas, samples) with "
                f"{antennas or f'up to {MAX_ANTENNAS}'} antennas. {remedy}"
            )
        return self._agreeing([(recording, samples, axis) for axis in fitting])

    def _agreeing(self, choices: list[tuple[Recording, int, int]]) -> _Reading:
        """The first choice of sample and antenna axes under which the antennas hear the same."""
        readings = []
        for recording, samples, antennas in choices:
            rows = as_rows(recording, samples, antennas, self.workspace)
            is_first_only = self.options.antennas == 1 and self.options.channel is None
            survey, assumed = self._rows(
                replace(rows, source=rows.source.channel(0)) if is_first_only else rows, "rows"
            )
            if (samples, antennas) != (2, 1):
                assumed.append(
                    f"Of the shape {recording.shape} in {self.path}, axis {antennas} is taken as antennas "
                    f"and axis {samples} as samples."
                )
            if is_first_only:
                assumed.append(f"Only antenna 0 of {self.path} is kept. Leave --antennas out for all.")
            readings.append((survey, assumed))
            if survey.source.channels == 1 or not antennas_differ(survey):
                return readings[-1]
        return readings[0]

    def _rows(self, rows: Recording, name: str, is_one_window: bool = False) -> _Reading:
        length, layout = rows.window_length or 0, self.options.layout
        windows = self._survey(replace(rows, segments=()))  # a start time says nothing of later triggers
        assumed = [] if name == "rows" else [f"Each column of {self.path} is taken as a window."]
        is_snug = self.frame_length <= length < 1.25 * self.frame_length and not is_one_window
        if layout == "windows" or (layout is None and is_snug and windows.found >= 0.8 * rows.rows):
            return windows, assumed
        stream = self._survey(
            replace(rows, window_length=None, joins=range(length, len(rows.source), length))
        )
        is_open = (
            self.options.antennas is None and rows.source.channels == 1 and not len(rows.source) % length
        )
        if (
            layout is None
            and is_open
            and 1 < rows.rows <= MAX_ANTENNAS
            and parts_are_channels(stream, rows.rows, least_frames=1 if is_one_window else 2)
        ):
            return self._rows_as_antennas(rows), [
                f"The {name} of {self.path} hear the same frames, and are taken as the channels of "
                f"{rows.rows} antennas. --antennas 1 takes them as pieces of one stream."
            ]
        if layout == "stream":
            return stream, []
        further = further_frames(stream, length)
        if length > MAX_WINDOW_LENGTH or is_one_stream(stream, length, further):
            return stream, [
                f"The {name} of {self.path} do not hold one frame each, and are taken as pieces of one "
                "stream. --layout windows keeps one frame of each."
            ]
        if further and length >= self.frame_length:
            assumed.append(
                f"The {name} of {self.path} are taken as triggered windows, which leaves out {further} "
                "further frames. --layout stream reads them as pieces of one stream."
            )
        return windows, assumed


def _end_to_end(recording: Recording, count: int) -> Recording:
    length = len(recording.source) // count
    source = side_by_side([recording.source.part(each * length, length) for each in range(count)])
    return replace(recording, source=source, window_length=None, joins=(), reread=None)

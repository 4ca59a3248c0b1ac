"""Check that what was found is what the user said it is."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from ...waveform.air_format import SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.errors import DataError
from ...waveform.search.placement import Placement
from ...waveform.search.scan import read_centred
from ...waveform.search.stream import holds_pilots
from ...waveform.search.window import place_frame
from .diagnosis import (
    Suggestion,
    band_hint,
    better_option,
    ends_there,
    interleaved_channels,
    is_narrow,
    misses_signal,
    other_modulation,
    other_options,
    shorter_frames,
)
from .options import ImportOptions
from .readers.sources import Recording
from .survey import Survey
from .windows import Window

_FRAMES_CHECKED = 3
_HEAD_SAMPLES = 13_000
_SILENT_SHARE = 0.03
_TRUE_PREAMBLES = 70.0


@dataclass(frozen=True)
class FormatChecks:
    path: Path
    survey: Survey
    options: ImportOptions

    def explain_nothing(self) -> None:
        """No frame was found: an error, except for triggered windows that do not seem to be misread."""
        recording, air_format = self.survey.recording, self.survey.air_format
        length = recording.window_length or len(recording.source)
        problem = (
            f"No frame of {air_format.users} users, {air_format.info_bits} info bits and spread "
            f"{air_format.spread} was found in {self.path}."
        )
        if too_short := length < air_format.frame_length:
            what = "Its rows have" if recording.window_length else "It has"
            problem += f" {what} {length:,} samples, and a frame takes {air_format.frame_length:,}."
        hint = self._likeliest_cause() if len(recording.source) > air_format.users * SLOT_LENGTH else None
        advice = hint or (
            "Other user counts and --conjugate find none either. Check the transmitters and gains, or "
            "--dtype, --info-bits, --spread, --modulation, --air-rate and --shift."
        )
        if too_short or not recording.rows or (hint and not self.options.skip_checks):
            self._refuse(problem, advice)
        self.survey.workspace.warn(f"{problem} {advice}")

    def _likeliest_cause(self) -> str | None:
        recording, air_format = self.survey.recording, self.survey.air_format
        if narrow := self._narrow_band():  # as two interleaved antennas that hear the same are, too
            channels = self._interleaved()
            return f"{narrow} {channels.text}" if channels else narrow
        if (other := self._other_reading()) and other.is_certain:
            return other.text
        return (
            other_options(recording, air_format, self.options)
            or (other.text if other else None)
            or shorter_frames(recording, air_format)
            or band_hint(self.survey.original)
        )

    def check_frames(self, windows: list[Window], recognised: bool) -> None:
        """Finding frames proves little: all formats share the training symbol, some pilots and payloads."""
        air_format, warn = self.survey.air_format, self.survey.workspace.warn
        found = [window for window in windows if window.sync is not None]
        levels = np.array([each.sync.ebn0_db(air_format) for each in found if each.sync])
        snrs = np.nan_to_num(10 ** (levels / 10))
        best = [found[index] for index in np.argsort(-snrs.sum(axis=1))[:_FRAMES_CHECKED]]

        hint = None if recognised else self._wrong_band(best)
        ends = (ends_there(self.survey.source, each.start or 0, air_format) for each in best)
        other = None if recognised or hint or all(ends) else self._other_reading()
        hint = other if other and other.is_certain else hint
        heads = [_head(self.survey.recording, window, air_format) for window in best]
        # A recognised payload leaves little doubt, so one frame is asked before all are.
        if not hint and (not recognised or better_option(heads[:1], air_format, self.options, False)):
            hint = better_option(heads, air_format, self.options, not recognised) or other
        if hint and hint.is_certain and not (recognised or self.options.skip_checks):
            advice = "Import it so, or pass --skip-checks to keep the options given."
            self._refuse(f"{self.path} does not look as described.", hint.text, advice)
        silent = np.flatnonzero(snrs.sum(axis=0) < _SILENT_SHARE * snrs.sum(axis=0).max()).tolist()
        if hint:
            warn(hint.text)
        elif silent and (len(found) >= _FRAMES_CHECKED or not recognised):
            warn(f"Users {silent} are silent or far below the others throughout. Check --users.")
        if not recognised and 2 * sum(map(self._has_other_length, best)) > len(best):
            warn(
                "The signal does not end where the frame should. Check --info-bits, --spread and "
                "--modulation."
            )

    def _other_reading(self) -> Suggestion | None:
        modulation = other_modulation(self.survey.recording, self.survey.sent)
        return modulation if modulation and modulation.is_certain else self._interleaved() or modulation

    def _interleaved(self) -> Suggestion | None:
        is_open = (
            not self.options.antennas and self.survey.recording is self.survey.original
        )  # resampling mixes channels
        return interleaved_channels(self.survey.recording, self.survey.air_format) if is_open else None

    def _wrong_band(self, windows: list[Window]) -> Suggestion | None:
        """A narrow signal correlates with the preamble by chance, but never as well as a faded frame does."""
        source = self.survey.source
        # Narrow traffic around frames that are themselves wide says nothing of the rate.
        cleaned = np.hstack([np.atleast_2d(each.cleaned(source, self.survey.air_format)) for each in windows])
        is_traffic = any(each.is_disturbed for each in windows) and not is_narrow(cleaned)
        if not is_traffic and (hint := self._narrow_band()):
            placements = (self._placement(window) for window in windows)
            if not any(each and each.best.preambles > _TRUE_PREAMBLES for each in placements):
                return Suggestion(hint, is_certain=True)
        if misses_signal(self.survey.original, self.options.shift, self.survey.recording.sample_rate):
            return Suggestion(
                f"The frames lie beside a stronger signal. {band_hint(self.survey.original)}", False
            )
        return None

    def _placement(self, window: Window) -> Placement | None:
        return place_frame(window.samples(self.survey.source), self.survey.air_format)[0]

    def _narrow_band(self) -> str | None:
        return band_hint(self.survey.original) if is_narrow(self.survey.source) else None

    def _refuse(self, *sentences: str) -> NoReturn:
        raise DataError(" ".join([*sentences, *self.survey.workspace.notes, *self.survey.workspace.warnings]))

    def _has_other_length(self, window: Window) -> bool:
        assert window.sync
        source, air_format = self.survey.source, self.survey.air_format
        placement = self._placement(window)
        end = window.span.start + window.sync.start + air_format.frame_length
        ends_early = placement is not None and placement.is_idle(air_format.payload_blocks)
        return ends_early or holds_pilots(source, air_format.users, end, window.span.stop)


def _head(recording: Recording, window: Window, air_format: AirFormat) -> Samples:
    """The frame's beginning, with room for more users' slots before it."""
    assert window.sync
    start = window.span.start + window.sync.start
    bounds = window.span if recording.window_length else range(len(recording.source))
    first = max(start - 6 * SLOT_LENGTH, bounds.start)
    last = start + min(air_format.frame_length, _HEAD_SAMPLES) + 6 * SLOT_LENGTH
    return read_centred(recording.source, first, min(last, bounds.stop))

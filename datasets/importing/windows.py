"""The windows that a recording gives, and what is known of each."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Samples
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.front_end import clean_window
from .readers.sources import Source

Progress = Callable[[str, int, int], None]


class Certainty(enum.Enum):
    """How a window came by its number."""

    RECOGNISED = "proven by its own chips"
    INFERRED = "the only one that fits between its neighbours"
    GUESSED = "one of several that fit; the frame is too weak to tell, so it is an error under any of them"


@dataclass(slots=True)
class Window:
    """start: of the frame in the source, if it was found or its neighbours place it.

    is_finite: the frame is free of NaN. is_mended: those beside it are replaced.
    is_broken: the frame does not run on across a gap or join. is_placed: the search did not find it.
    is_disturbed: the front end takes something out. is_hit: other traffic lies on the frame.
    number: its trigger, or its row of the payload file.
    """

    span: range
    sync: FrameSync | None
    start: int | None
    is_finite: bool = True
    is_mended: bool = False
    is_broken: bool = False
    is_placed: bool = False
    is_disturbed: bool = False
    is_hit: bool = False
    number: int | None = None
    certainty: Certainty | None = None

    @property
    def is_recognised(self) -> bool:
        return self.certainty is Certainty.RECOGNISED

    def samples(self, source: Source) -> Samples:
        samples = source[self.span.start : self.span.stop]
        return _mended(samples) if self.is_mended else samples

    def cleaned(self, source: Source, air_format: AirFormat) -> Samples:
        """What `sync` describes: without tones, bursts and an interferer."""
        if not (self.is_disturbed and self.sync):
            return self.samples(source)
        searched = clean_window(self.samples(source), air_format).searched
        samples: Samples = searched + np.reshape(self.sync.dc_offset, (-1, 1)).astype(np.complex64)
        return samples

    def raw(self, source: Source) -> NDArray[Any]:
        return self.samples(source) if self.is_mended else source.raw(self.span.start, self.span.stop)


def measured_window(source: Source, span: range, air_format: AirFormat, start: int | None = None) -> Window:
    """`start` is where a search of the stream, or the neighbours, put the frame."""
    samples = source[span.start : span.stop]
    is_whole = bool((finite := np.atleast_2d(np.isfinite(samples))).all())
    cleaned = clean_window(samples if is_whole else _mended(samples), air_format)
    start = span.start + cleaned.sync.start if cleaned.sync else start
    is_disturbed = bool(cleaned.tones or cleaned.bursts or cleaned.interferer)
    window = Window(
        span, cleaned.sync, start, is_mended=not is_whole, is_disturbed=is_disturbed, is_hit=cleaned.hit
    )
    if is_whole:
        return window
    recorded = finite[finite.any(axis=1)]  # an antenna that is NaN throughout is merely dead
    if start is not None:
        recorded = recorded[:, max(start - span.start, 0) : start - span.start + air_format.frame_length]
    if recorded.size and recorded.all():
        return window
    return Window(span, None, start, is_finite=False)


def _mended(samples: Samples) -> Samples:
    """The mean stands in for what is not finite, so that the DC offset stays."""
    finite = np.isfinite(samples)
    total = np.where(finite, samples, 0).sum(axis=-1, keepdims=True, dtype=complex)
    mean = total / np.maximum(finite.sum(axis=-1, keepdims=True), 1)
    return np.where(finite, samples, mean).astype(np.complex64)

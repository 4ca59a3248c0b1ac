"""Whether two stretches hold the same transmission, as two antennas hear it, whatever bits it carries.

On each data tone the coherence over M blocks is |Σ A·conj(B)|² / (Σ |A|² · Σ |B|²). Between different
payloads its median is 0.7 / M. Between antennas it is about one over the number of users.
"""

from collections import defaultdict
from itertools import islice, pairwise

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.search.scan import idle_margin, read_centred, without_tones
from ...waveform.search.window import locate_frame
from .readers.sources import Source
from .survey import Survey

_MOST_BLOCKS = 512
_FRAMES = 5
_COHERENT = 1.5  # times 1 / M: over five standard deviations above chance


def _tones(source: Source, start: int, air_format: AirFormat) -> Samples:
    """Shape ([antennas,] blocks, 48). A steady tone, or a few loud blocks, would make anything cohere."""
    first, count = start + air_format.users * SLOT_LENGTH, min(air_format.payload_blocks, _MOST_BLOCKS)
    centred = read_centred(source, first, first + count * BLOCK_LENGTH)
    samples = without_tones(np.atleast_2d(centred)).reshape(centred.shape).astype(complex)
    blocks = samples.reshape(*samples.shape[:-1], count, BLOCK_LENGTH)[..., CYCLIC_PREFIX_LENGTH:]
    tones = np.fft.fft(blocks)[..., DATA_TONES]
    even: Samples = tones / (np.linalg.norm(tones, axis=-1, keepdims=True) + 1e-100)
    return even


def _cohere(a: Samples, b: Samples) -> bool:
    powers = (np.abs(a) ** 2).sum(axis=0) * (np.abs(b) ** 2).sum(axis=0)
    return bool(np.median(np.abs((a * b.conj()).sum(axis=0)) ** 2 / (powers + 1e-300)) > _COHERENT / len(a))


def _mostly(votes: list[bool]) -> bool:
    return 2 * sum(votes) > len(votes)


def parts_are_channels(stream: Survey, count: int, *, least_frames: int = 2, is_bare: bool = False) -> bool:
    """Whether the equal parts of a stream hear the same frames. One without any is a dead antenna.

    is_bare: nothing says that there are parts, so all must hear, and not one payload over and over.
    """
    source, air_format, length = stream.source, stream.air_format, len(stream.source) / count
    offsets = defaultdict(list)
    for start in stream.whole_starts:
        part = int((start + air_format.frame_length / 2) // length)
        offsets[part].append(start - round(part * length))
    best = max(offsets, key=lambda part: len(offsets[part]), default=0)
    if len(offsets[best]) < least_frames or (is_bare and len(offsets) < count):
        return False

    def frames(part: int) -> list[Samples]:
        chosen = offsets[best][:: -(-len(offsets[best]) // _FRAMES)]
        return [_tones(source, round(part * length) + offset, air_format) for offset in chosen]

    if len(offsets) > 1 and _repeat_triggers(stream, length, best):
        return True
    own = frames(best)
    if is_bare and _mostly([_cohere(*pair) for pair in pairwise(own)]):
        return False
    return all(_mostly(list(map(_cohere, own, frames(part)))) for part in offsets if part != best)


def _repeat_triggers(stream: Survey, length: float, best: int) -> bool:
    """Radios with their own oscillators do not cohere, but have the same triggers at about one place."""
    frame, reach = stream.air_format.frame_length, 1.25 * idle_margin(stream.air_format)
    places: dict[int, dict[int | None, float]] = defaultdict(dict)
    for window in stream.numbered:
        if window.is_recognised and window.start is not None:
            part = int((window.start + frame / 2) // length)
            if window.number in places[part]:
                return False
            places[part][window.number] = window.start - part * length
    own = places.pop(best, {})
    votes = (
        [abs(own.get(number, np.inf) - at) < reach for number, at in each.items()] for each in places.values()
    )
    return len(own) > 1 and bool(places) and all(map(_mostly, votes))


def antennas_are_apart(survey: Survey) -> bool:
    """Whether the antennas that hear a frame clearly hear it further apart than a prefix can hold."""
    votes = []
    for window in islice((each for each in survey.windows if each.sync), _FRAMES):
        syncs = filter(
            None, (locate_frame(each, survey.air_format) for each in window.samples(survey.source))
        )
        starts = [sync.start for sync in syncs if (sync.channel_energy > sync.noise_variance).all()]
        votes += [max(starts) - min(starts) > 2 * CYCLIC_PREFIX_LENGTH] if len(starts) > 1 else []
    return _mostly(votes)


def antennas_differ(survey: Survey) -> bool:
    """Whether live antennas mostly hear different payloads, and so are no antennas."""
    votes: list[bool] = []
    for window in survey.windows:
        if window.sync and window.start is not None and window.sync.live.sum() > 1 and len(votes) < _FRAMES:
            first, *others = _tones(survey.source, window.start, survey.air_format)[window.sync.live]
            votes.append(
                not _mostly([_cohere(first, other) for other in others] + [True] * (len(others) > 1))
            )
    return survey.air_format.payload_blocks >= 16 and _mostly(votes)

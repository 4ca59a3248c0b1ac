"""Whether rows of `length` samples are pieces of one stream. `stream` is the survey of them joined."""

from itertools import pairwise

from .diagnosis import has_preambles
from .survey import Survey

_OVERHANG = 176  # a window's frame may lack this many samples


def further_frames(stream: Survey, length: int) -> int:
    """Intact frames that windows would lose: a row's second, and those across a join."""
    step, frame = float(length * stream.ratio), stream.air_format.frame_length

    def row(start: int) -> int | None:
        first, last = (start + _OVERHANG) // step, (start + frame - _OVERHANG) // step
        return int(first) if first == last or frame <= 2 * _OVERHANG else None

    def count(starts: list[int]) -> int:
        return len(starts) - len(set(map(row, starts)) - {None})

    if not count(stream.whole_starts):
        return 0
    has_numbers = any(each.is_recognised for each in stream.numbered)
    pairs = zip(stream.whole_starts, stream.numbered, strict=True)
    return count([at for at, each in pairs if not each.is_broken and (each.is_recognised or not has_numbers)])


def is_one_stream(stream: Survey, length: int, further: int) -> bool:
    step, frame = float(length * stream.ratio), stream.air_format.frame_length
    if step < frame and further and not any(each.is_recognised for each in stream.numbered):
        # Windows of frames that are shorter than the options say all begin with preambles.
        rows = (
            stream.source.part(round(row * step), round(step))
            for row in range(min(int(len(stream.source) / step), 8))
        )
        return not all(has_preambles(row, stream.air_format) for row in rows)
    if further or step < 2 * frame or len(stream.whole_starts) < 2:
        return 5 * further >= max(len(stream.whole_starts), 1)
    # Rare frames in long buffers: they lie anywhere, and most rows between two triggers are empty.
    known = [
        (each.start, each.number)
        for each in stream.numbered
        if each.start is not None and each.number is not None
    ]
    offsets = [start % step for start, _ in known] or [0]
    surplus = sum(b // step - a // step > n - m > 0 for (a, m), (b, n) in pairwise(known))
    return max(offsets) - min(offsets) > frame / 2 and 5 * surplus >= len(known)

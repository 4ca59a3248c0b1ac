"""What a worker does: build the receivers once, read its share of a capture, and score it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...datasets.captures.layout import DIGEST
from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.records import FrameFlag
from ...datasets.captures.selection import runs_of
from ...waveform.arrays import Ints
from ...waveform.errors import DataError
from ..receivers.rehearsal import warm_up
from ..registry.lookup import AnyReceiver, ReceiverSpec
from .scoring import Scores, score_frames

_MAX_KEPT_RECEIVERS = 64

# Kept between a worker's tasks.
_receivers: dict[tuple[str, str], AnyReceiver] = {}
_captures: dict[tuple[int, Path, str], Capture] = {}


def ready_receivers(specs: Sequence[ReceiverSpec]) -> dict[str, AnyReceiver]:
    """The receivers by name, with their kernels loaded. Quick from a process's second call on."""
    if len(_receivers) > _MAX_KEPT_RECEIVERS:
        _receivers.clear()
    keys = {spec: (spec.key, spec.modulation) for spec in specs}
    if new := {key: spec.build() for spec, key in keys.items() if key not in _receivers}:
        warm_up(list(new.values()), specs[0].modulation, specs[0].antennas)
        _receivers.update(new)
    return {spec.name: _receivers[key] for spec, key in keys.items()}


@dataclass(frozen=True, eq=False)
class Batch:
    """The frames of a capture that become the rows from `start` on, and who is to decode them."""

    path: Path
    content_hash: str
    start: int
    indices: Ints
    receivers: tuple[ReceiverSpec, ...]
    digests: bytes  # by which a worker knows that its `path` is the same capture


def score_batch(batch: Batch) -> tuple[int, Scores]:
    key = (os.getpid(), batch.path, batch.content_hash)  # a forked copy would share its file position
    if key not in _captures:
        close_captures()
        _captures[key] = open_capture(batch.path)
    capture = _captures[key]
    runs = runs_of(batch.indices)
    if b"".join(capture.column(DIGEST, *run).tobytes() for run in runs) != batch.digests:
        close_captures()
        raise DataError(
            f"{batch.path} was replaced during the run, or is another file for a worker. Run again."
        )
    frames = [frame for run in runs for frame in capture.read(*run)]
    if any(FrameFlag.DAMAGED in frame.flags for frame in frames):
        close_captures()  # a later run must see the file afresh, in case it has been restored
    header, receivers = capture.header, ready_receivers(batch.receivers)
    front_end = batch.receivers[0].info.front_end
    return batch.start, score_frames(frames, header.air_format, receivers, header.scale, front_end)


def close_captures() -> None:
    while _captures:
        _captures.popitem()[1].close()

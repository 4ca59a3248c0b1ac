"""Running receivers on frames and scoring them. Files and sweeps both go through here."""

import copy
import time
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.captures.layout import STATE_FIELDS
from ...datasets.captures.records import Frame, FrameFlag
from ...datasets.results.layout import UNSCORED, Status, blank_band, frame_columns, receiver_columns
from ...datasets.storage.tables import Rows, blank_rows, column
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Ints
from ...waveform.channel_state import ChannelState
from ...waveform.search.frame_sync import FrameSync
from ..receivers.interface import Decoded, Observation
from ..registry.abilities import antennas_used, takes_several_antennas
from ..registry.lookup import AnyReceiver
from .band import lost_frames, note_band
from .estimation_errors import estimation_errors

_UNREADABLE = FrameFlag.DAMAGED | FrameFlag.NOT_FINITE
_KINDS_THAT_FIT = {"i": "iu", "f": "iuf", "c": "iufc"}


@dataclass(frozen=True, eq=False)
class Scores:
    """Rows as a result file holds them: those of /frames and /frames/band, and each receiver's by name."""

    frames: Rows
    receivers: dict[str, Rows]


def score_frames(
    frames: Sequence[Frame],
    air_format: AirFormat,
    receivers: Mapping[str, AnyReceiver],
    scale: float = 1.0,
    front_end: bool = True,
) -> Scores:
    """Run every receiver on every frame. `scale` is the capture header's."""
    shared = blank_rows(frame_columns(air_format), len(frames)) | blank_band(air_format, len(frames))
    available = frames[0].antennas if frames else 1
    used = {name: antennas_used(receiver, available) for name, receiver in receivers.items()}
    verdicts = {name: _blank_verdicts(air_format, len(used[name]), len(frames)) for name in used}
    # Step by step over all frames: code that stays in the processor's caches runs much faster.
    observations = [
        _observe(frame, air_format, scale, front_end, shared, i) for i, frame in enumerate(frames)
    ]
    for index, (frame, observation) in enumerate(zip(frames, observations, strict=True)):
        _describe_frame(frame, observation, shared, index)
    for name, receiver in receivers.items():
        for index, (frame, observation) in enumerate(zip(frames, observations, strict=True)):
            if observation is None:
                verdicts[name]["status"][index] = Status.SKIPPED
            else:
                if available > 1:  # so that it is not timed as the receiver's work
                    _search(observation.select(used[name]))
                _run(receiver, observation, frame.truth, verdicts[name], index)

    lost = np.zeros(len(frames), bool)
    for name, rows in verdicts.items() if frames else ():
        _add_bit_errors(rows, frames, shared["transmitted"], air_format)
        _add_estimation_errors(rows, frames, air_format, used[name])
        rows["estimate/phase"] = rows["estimate/phase"].astype("<f4")
        lost |= lost_frames(rows, shared["transmitted"])
    for index, observation in enumerate(observations):
        if observation and observation.band:
            note_band(observation.band, shared, index, lost=bool(lost[index]))
    return Scores(shared, verdicts)


def _blank_verdicts(air_format: AirFormat, antennas: int, count: int) -> Rows:
    # A long frame's phases need double precision until they have been compared with the truth.
    phases = column("<f8", air_format.users, air_format.blocks)
    rows = blank_rows({**receiver_columns(air_format, antennas), "estimate/phase": phases}, count)
    for name in ("codeword", "present", "iterations"):
        rows[name].fill(UNSCORED)
    return rows


def _observe(
    frame: Frame, air_format: AirFormat, scale: float, front_end: bool, rows: Rows, index: int
) -> Observation | None:
    """The frame after its search, or None if no receiver may see it."""
    if frame.flags & _UNREADABLE:
        return None
    with np.errstate(all="ignore"):
        samples = frame.samples(scale).view()
    samples.flags.writeable = False
    observation, began = Observation(samples, air_format, front_end), time.perf_counter()
    sync = _search(observation)
    # The search hears nothing from an antenna with a sample that is not finite.
    if (sync is None or observation.antennas > 1) and not np.isfinite(samples).all():
        return None
    rows["search_seconds"][index] = time.perf_counter() - began
    return observation


def _describe_frame(frame: Frame, observation: Observation | None, rows: Rows, index: int) -> None:
    """Fill in what is the same for every receiver."""
    flags, measured = frame.flags, frame.measured_ebn0_db
    if observation is None:
        flags |= FrameFlag(0) if FrameFlag.DAMAGED in flags else FrameFlag.NOT_FINITE
    elif measured is None and (sync := observation.sync) and np.count_nonzero(sync.noise_variance):
        measured = sync.ebn0_db(observation.air_format)
    rows["trigger"][index] = frame.trigger
    rows["ebn0_db"][index] = frame.ebn0_db
    rows["flags"][index] = flags
    rows["has_bits"][index] = frame.bits is not None
    heard = True if frame.truth is None else frame.truth.response.any(axis=-1)
    rows["transmitted"][index] = np.atleast_2d(heard).any(axis=0)
    if measured is not None:
        rows["measured_ebn0_db"][index] = measured


def _search(observation: Observation) -> FrameSync | None:
    """Run the front end and the search, and keep one receiver from changing what the next one gets."""
    for record in (observation.sync, observation.band):
        for value in getattr(record, "__dict__", {}).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
    return observation.sync


def _run(
    receiver: AnyReceiver, observation: Observation, truth: ChannelState | None, rows: Rows, index: int
) -> None:
    began = time.perf_counter()
    try:
        try:
            decoded = decode_frame(receiver, observation, truth)
        finally:
            rows["seconds"][index] = time.perf_counter() - began
        verdict = _verdict(decoded, observation.air_format, rows)
    except (Exception, SystemExit) as error:
        verdict = {"status": Status.FAILED, "failure": _describe(error, rows["failure"].itemsize)}
    for name, value in verdict.items():
        rows[name][index] = value


def decode_frame(receiver: Any, observation: Observation, truth: ChannelState | None) -> Any:
    """Hand a receiver what it may see: its antennas, cleaned, and the truth if it is a benchmark."""
    if observation.antennas > 1 and not takes_several_antennas(receiver):
        observation, truth = observation.select([0]), truth and truth.select([0])
    observation = observation.cleaned
    if not hasattr(receiver, "decode_with_truth"):
        return receiver.decode(observation)
    if truth is None:
        raise _Nonsense("this frame's true channel is not stored")
    return receiver.decode_with_truth(observation, copy.deepcopy(truth))


class _Nonsense(Exception):
    """What a receiver returned cannot be scored."""


def _verdict(decoded: object, air_format: AirFormat, rows: Rows) -> dict[str, Any]:
    """The checked values of one row."""
    if not isinstance(decoded, Decoded):
        raise _Nonsense(f"it returned {type(decoded).__name__}, not Decoded")
    verdict = {
        name: _checked(name, value, (air_format.users,), "biu")
        for name in ("codeword", "present", "iterations")
        if (value := getattr(decoded, name)) is not None
    }
    verdict |= {name: verdict[name].astype(bool) for name in ("codeword", "present") if name in verdict}
    if not decoded.found:
        return {**verdict, "status": Status.NOT_FOUND}

    bits = _checked("bits", decoded.bits, (air_format.users, air_format.info_bits), "biuf")
    if np.count_nonzero(bits) != np.count_nonzero(ones := bits == 1):
        raise _Nonsense("its bits are not all 0 or 1")
    verdict["bits"] = np.packbits(ones, axis=-1)
    for name in STATE_FIELDS if decoded.estimate is not None else ():
        stored = rows[f"estimate/{name}"]
        value = getattr(decoded.estimate, name)
        if name in ("noise_variance", "dc_offset") and stored.ndim > 1 and np.ndim(value) == 0:
            value = np.full(stored.shape[1:], value)  # one for all antennas
        verdict[f"estimate/{name}"] = _checked(
            name, value, stored.shape[1:], _KINDS_THAT_FIT[stored.dtype.kind]
        )
    return verdict


def _checked(name: str, value: Any, shape: tuple[int, ...], kinds: str) -> Any:
    array = np.asarray(value)
    if array.shape != shape:
        raise _Nonsense(f"its {name} has shape {array.shape}, not {shape}")
    if array.dtype.kind not in kinds:
        raise _Nonsense(f"its {name} cannot be of type {array.dtype}")
    if "f" not in kinds and array.itemsize > 1 and max(map(abs, array.ravel().tolist())) >= 2**31:
        raise _Nonsense(f"its {name} is out of range")
    return array if shape else array.item()


def _describe(error: BaseException, limit: int) -> bytes:
    text = str(error)
    if not isinstance(error, _Nonsense):
        place = traceback.extract_tb(error.__traceback__)[-1]
        text = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {text}"
    return " ".join(text.split()).encode(errors="replace")[:limit].decode(errors="ignore").encode()


def _add_bit_errors(rows: Rows, frames: Sequence[Frame], transmitted: Ints, air_format: AirFormat) -> None:
    rows["bit_errors"].fill(UNSCORED)
    status = rows["status"]
    if known := [
        i for i, frame in enumerate(frames) if frame.bits is not None and status[i] != Status.SKIPPED
    ]:
        sent = np.packbits(np.array([frames[index].bits for index in known]), axis=-1)
        wrong = rows["bits"][known] ^ sent
        errors, some = np.zeros(wrong.shape[:-1], np.int32), wrong.any(axis=-1)
        errors[some] = np.unpackbits(wrong[some], axis=-1).sum(axis=-1)
        # The zeros that stand in for a lost frame would match a payload of zeros, which is no success.
        lost = (status[known, None] != Status.DECODED) | (rows["present"][known] == 0)
        errors[lost & (errors == 0)] = (air_format.info_bits + 1) // 2
        rows["bit_errors"][known] = np.where(transmitted[known], errors, UNSCORED)


def _add_estimation_errors(
    rows: Rows, frames: Sequence[Frame], air_format: AirFormat, antennas: Sequence[int]
) -> None:
    """For all frames in one call, which costs little more than one."""
    estimated = np.flatnonzero(~np.isnan(rows["estimate/cfo"]).all(axis=1)).tolist()
    states = {
        index: truth if truth.antennas == 1 else truth.select(antennas)
        for index in estimated
        if (truth := frames[index].truth) is not None
    }
    if known := list(states):
        estimates: dict[str, Any] = {name: rows[f"estimate/{name}"][known] for name in STATE_FIELDS}
        truths: dict[str, Any] = {
            name: np.array([getattr(state, name) for state in states.values()]) for name in STATE_FIELDS
        }
        with np.errstate(all="ignore"):
            errors = estimation_errors(ChannelState(**estimates), ChannelState(**truths), air_format)
        for name, values in zip(("cfo", "channel", "phase"), errors, strict=True):
            rows[f"{name}_squared_error"][known] = values

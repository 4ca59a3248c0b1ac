"""A capture's samples for other tools: SigMF, or a NumPy array."""

import hashlib
import json
import math
import shutil
import tarfile
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import IO

import numpy as np

from ...waveform.errors import SettingsError
from ..captures.layout import antenna_axis
from ..captures.reader import Capture, open_capture
from ..captures.records import CaptureHeader, Frame, FrameFlag
from ..captures.selection import FrameChoice
from ..storage.kinds import OTHER
from ..storage.outputs import PathLike, atomic_output
from .copies import warn_of_damage
from .sigmf_fields import (
    FRAME_KEY,
    HEADER_KEY,
    Fields,
    extension_of,
    format_time,
    frame_fields,
    header_fields,
)

_META, _DATA, _ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"


def export_sigmf(
    capture_path: PathLike,
    output_path: PathLike,
    *,
    force: bool = False,
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
) -> None:
    """Write a .sigmf-meta and .sigmf-data pair, or a .sigmf archive, that imports again without loss.

    The windows follow one another as stored, each with a capture segment and an annotation. Antennas are
    SigMF's interleaved channels. `frames` and `ebn0_db` are those of `Capture.select`.
    """
    output = Path(output_path)
    if output.suffix.lower() not in (_META, _DATA, _ARCHIVE):
        raise SettingsError(
            f"A capture exports to {_META}, {_ARCHIVE}, .npy or .h5, and {output.name} is none."
        )
    with open_capture(capture_path) as whole, ExitStack() as stack:
        capture = whole.select(frames, ebn0_db)

        def partial(path: Path) -> Path:
            return stack.enter_context(atomic_output(path, force=force, inputs=[capture_path], kind=OTHER))

        if output.suffix.lower() != _ARCHIVE:
            meta = partial(output if output.suffix.lower() == _META else output.with_suffix(_META))
            _write_pair(capture, meta, partial(output.with_suffix(_DATA)))
            return
        archive = partial(output)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=archive.parent, prefix=".")))
        _write_pair(capture, folder / f"{output.stem}{_META}", folder / f"{output.stem}{_DATA}")
        with tarfile.open(archive, "w", format=tarfile.PAX_FORMAT) as tar:
            for member in sorted(folder.iterdir(), reverse=True):
                tar.add(member, f"{output.stem}/{member.name}")


def export_samples(
    capture_path: PathLike,
    output_path: PathLike,
    *,
    force: bool = False,
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
) -> None:
    """Write the scaled samples as a complex64 .npy: (frames, samples), or (frames, antennas, samples)."""
    with (
        open_capture(capture_path) as whole,
        whole.select(frames, ebn0_db) as capture,
        atomic_output(output_path, force=force, inputs=[capture_path], kind=OTHER) as partial,
        partial.open("wb") as file,
    ):
        shape = (len(capture), *antenna_axis(capture.header.antennas), capture.header.window_length)
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
        for frame in _frames(capture):
            with np.errstate(all="ignore"):
                file.write(frame.samples(capture.header.scale).astype("<c8").data)


def _frames(capture: Capture) -> Iterable[Frame]:
    damaged = 0
    for frame in capture:
        damaged += FrameFlag.DAMAGED in frame.flags
        yield frame
    warn_of_damage(damaged)


def _write_pair(capture: Capture, meta_path: Path, data_path: Path) -> None:
    """The lists are written as the frames pass, so that memory does not grow with them."""
    header, digest = capture.header, hashlib.sha512()
    with (
        data_path.open("wb") as data,
        meta_path.open("w", encoding="utf-8") as meta,
        tempfile.TemporaryFile("w+", encoding="utf-8", dir=meta_path.parent) as annotations,
    ):
        meta.write('{"captures": [')
        for index, frame in enumerate(_frames(capture)):
            interleaved = frame.raw.swapaxes(0, 1) if header.antennas > 1 else frame.raw
            samples = interleaved.astype(frame.raw.dtype.newbyteorder("<")).tobytes()
            data.write(samples)
            digest.update(samples)
            _write_item(meta, index, _segment(frame, index, header))
            _write_item(annotations, index, _annotation(frame, index, header))
        meta.write('\n], "annotations": [')
        annotations.seek(0)
        shutil.copyfileobj(annotations, meta)
        meta.write(f'\n], "global": {json.dumps(_global(header, digest.hexdigest()), indent=2)}}}\n')


def _write_item(file: IO[str], index: int, item: Fields) -> None:
    file.write(f"{',' if index else ''}\n  {json.dumps(item, allow_nan=False)}")


def _global(header: CaptureHeader, sha512: str) -> Fields:
    return {
        "core:datatype": "ci16_le" if header.sample_type == "int16" else "cf32_le",
        "core:version": "1.2.0",
        **({"core:sample_rate": header.sample_rate} if math.isfinite(header.sample_rate) else {}),
        **({"core:num_channels": header.antennas} if header.antennas > 1 else {}),
        "core:sha512": sha512,
        "core:recorder": f"idmalab {version('idmalab')}",
        "core:description": f"OFDM-IDMA, {header.air_format.users} users; one triggered window per segment"
        + ("; simulated, not from radios" if header.source in ("simulation", "virtual") else ""),
        "core:extensions": [extension_of(header)],
        HEADER_KEY: header_fields(header),
    }


def _segment(frame: Frame, index: int, header: CaptureHeader) -> Fields:
    segment: Fields = {"core:sample_start": index * header.window_length}
    if math.isfinite(header.centre_frequency):
        segment["core:frequency"] = header.centre_frequency
    if frame.ticks >= 0:
        segment["core:global_index"] = frame.ticks
    if frame.utc_ns >= 0:
        segment["core:datetime"] = format_time(frame.utc_ns)
    return segment


def _annotation(frame: Frame, index: int, header: CaptureHeader) -> Fields:
    return {
        "core:sample_start": index * header.window_length,
        "core:sample_count": header.window_length,
        "core:label": f"trigger {frame.trigger}" if frame.trigger >= 0 else f"frame {index}",
        **({"core:comment": f"flagged {frame.flags.name}"} if frame.flags else {}),
        FRAME_KEY: frame_fields(frame, header.air_format),
    }

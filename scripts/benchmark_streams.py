"""Streams of simulated frames to time `idmalab import` on."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from idmalab.datasets import open_capture, simulate_capture
from idmalab.waveform import AirFormat

_INT16_GAIN = 1000  # leaves over 20 dB for the peaks, at 0 dB too


def write_stream(
    path: Path,
    frames: int,
    ebn0_db: float = 12,
    *,
    gap: int = 3000,
    known_payloads: bool = True,
    seed: int = 0,
) -> Path:
    """Write frames of the default format over the paper's channel, with about `gap` samples between them.

    A `.cf32` file is bare complex64, and a `.sigmf-data` file is int16 with its checksum in the metadata.
    Without `known_payloads` the frames have another format seed, so that `import` recognises none.
    """
    air_format, checksum = AirFormat(seed=0 if known_payloads else 1), hashlib.sha512()
    is_sigmf = path.suffix == ".sigmf-data"
    with path.open("wb") as file:
        for samples in _pieces(path.parent, air_format, frames, ebn0_db, gap, seed):
            data = np.rint(samples.view(np.float32) * _INT16_GAIN).astype("<i2") if is_sigmf else samples
            file.write(data)
            checksum.update(data)
    if is_sigmf:
        stated = {"datatype": "ci16_le", "version": "1.2.0", "sample_rate": 4e6}
        stated["sha512"] = checksum.hexdigest()
        metadata = {
            "global": {f"core:{name}": value for name, value in stated.items()},
            "captures": [{"core:sample_start": 0}],
            "annotations": [],
        }
        path.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return path


def _pieces(
    folder: Path, air_format: AirFormat, frames: int, ebn0_db: float, gap: int, seed: int
) -> Iterator[np.ndarray]:
    rng, size = np.random.default_rng(seed), (air_format.noise_variance(ebn0_db) / 2) ** 0.5
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        windows = simulate_capture(Path(scratch, "windows.h5"), air_format, [ebn0_db], frames, seed=seed)
        with open_capture(windows) as capture:
            for frame in capture:
                idle = max(gap - (len(frame.raw) - air_format.frame_length), 0)
                yield (rng.standard_normal(2 * idle, np.float32) * np.float32(size)).view(np.complex64)
                yield frame.raw

"""Simulated captures, with the true channel stored, and clean waveforms."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.channel.model import IDLE_SAMPLES, check_model, simulate_window
from ...waveform.channel.settings import ChannelModel, check_levels
from ...waveform.errors import SettingsError
from ...waveform.modulator import modulate
from ...waveform.sequences import trigger_payloads, user_payload
from ..storage.outputs import PathLike, atomic_output, check_output
from .records import CaptureHeader, Frame
from .writer import write_capture

NOMINAL_SAMPLE_RATE = ChannelModel.air_rate  # the paper's


def simulate_frame(
    air_format: AirFormat, model: ChannelModel, ebn0_db: float, seed: int, index: int
) -> Frame:
    """Trigger `index`'s test payloads through the channel. (seed, index) fixes channel and noise shape."""
    if seed < 0:
        raise SettingsError(f"The seed must be 0 or more, not {seed}.")
    bits = trigger_payloads(air_format, index)
    window, truth = simulate_window(air_format, bits, ebn0_db, model, np.random.default_rng([seed, index]))
    return Frame(np.asarray(window, np.complex64), trigger=index, ebn0_db=ebn0_db, bits=bits, truth=truth)


def simulate_capture(
    path: PathLike,
    air_format: AirFormat,
    ebn0_db: Sequence[float],
    frames: int,
    *,
    model: ChannelModel | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Path:
    """Write `frames` frames at each level, every one with a channel and noise of its own.

    `model` defaults to the paper's channel. `progress` is called with the frames done and their total.
    """
    channel = model or ChannelModel()
    levels = [float(level) for level in ebn0_db]
    if frames < 1 or not levels:
        raise SettingsError(f"Simulate at least 1 frame at 1 level, not {frames} at {len(levels)}.")
    check_levels(levels)
    check_model(channel, air_format)
    check_output(path, force=force, inputs=[file.path for file in channel.files.values()])
    total = frames * len(levels)

    def generate() -> Iterator[Frame]:
        for index in range(total):
            yield simulate_frame(air_format, channel, levels[index // frames], seed, index)
            if progress:
                progress(index + 1, total)

    header = CaptureHeader(
        air_format,
        window_length=air_format.frame_length + IDLE_SAMPLES,
        sample_type="complex64",
        source="simulation",
        sample_rate=channel.air_rate,
        has_truth=True,
        antennas=channel.antennas,
        provenance={
            "channel": channel.identity(),
            "ebn0_db": levels,
            "frames_per_level": frames,
            "seed": seed,
        },
    )
    write_capture(path, header, generate(), total, force=force)
    return Path(path)


def save_waveform(
    path: PathLike, air_format: AirFormat, user: int = 0, trigger: int = 0, *, force: bool = False
) -> Path:
    """Write one user's clean frame for a trigger's test payload, as a .npy of complex64."""
    if Path(path).suffix.lower() != ".npy":
        raise SettingsError(f"A waveform is written as NumPy's .npy, so give {path} that extension.")
    samples = modulate(air_format, user, user_payload(air_format, user, trigger))
    with atomic_output(path, force=force) as partial, partial.open("wb") as file:
        np.save(file, samples)
    return Path(path)

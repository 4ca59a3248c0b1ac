"""`inspect`: what the frame search makes of each window in a capture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.records import UNKNOWN, CaptureHeader, Frame, FrameFlag
from ...datasets.storage.outputs import PathLike
from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Reals
from ...waveform.errors import SettingsError
from ...waveform.search.front_end import CleanedWindow, clean_window
from .causes import beyond_cfo_range


@dataclass(frozen=True, kw_only=True)
class FrameRow:
    """A row of `idmalab inspect`. None stands for "not known", and the lists have one value a user.

    start: where the first path arrives; in the source for an imported stream, otherwise in the window.
    window_start: the same, always in the window. cfo: from the preamble, in subcarrier spacings.
    ebn0_db: the level that was set. noise_variance: per sample, in the capture's scaled units. It and
    measured_ebn0_db are means over the live antennas. dead_antennas: those that hear no user.
    antenna_*: a value for each antenna. Its energy is the users' mean |H|², and its Eb/N0 that of this mean.
    The rest is what the front end found; docs/files.md gives the keys of bursts and tones.

    >>> from idmalab.datasets import simulate_capture
    >>> from idmalab.waveform import AirFormat
    >>> (row,) = inspect_capture(simulate_capture("inspected.h5", AirFormat(2, 64), [30], 1, force=True))
    >>> row.found, [round(abs(cfo), 1) for cfo in row.cfo]
    (True, [0.2, 0.2])
    """

    frame: int
    trigger: int | None
    flags: list[str]
    ebn0_db: float | None
    found: bool = False
    start: int | None = None
    window_start: int | None = None
    cfo: list[float] | None = None
    cfo_hz: list[float] | None = None
    measured_ebn0_db: list[float | None] | None = None
    noise_variance: float | None = None
    antenna_energy: list[float] | None = None
    antenna_noise_variance: list[float] | None = None
    antenna_ebn0_db: list[float | None] | None = None
    dead_antennas: list[int] | None = None
    hit: bool = False
    preambles_hit: list[bool] | None = None
    interferer: bool = False
    bursts: list[dict[str, float]] = field(default_factory=list)
    tones: list[dict[str, float | str]] = field(default_factory=list)
    far_cfo: list[float | None] | None = None
    delay: list[float | None] | None = None


def inspect_capture(
    path: PathLike,
    frame: int | None = None,
    *,
    frames: str | slice | Sequence[int] | None = None,
    ebn0_db: Sequence[float] | None = None,
) -> list[FrameRow]:
    """Search every window of a capture for its frame, or only the one numbered `frame`.

    frames, ebn0_db: only those that `Capture.select` chooses.
    """
    if frame is not None and (frames is not None or ebn0_db is not None):
        raise SettingsError("--frame names one frame, so leave out --frames and --ebn0.")
    with open_capture(path) as capture:
        view = capture.select(frames, ebn0_db)
        every = zip(map(int, view.indices), view, strict=True)
        chosen = every if frame is None else [(frame, read_frame(capture, frame))]
        header = capture.header
        return [
            describe_frame(
                index, stored, header, clean_window(stored.samples(header.scale), header.air_format)
            )
            for index, stored in chosen
        ]


def read_frame(capture: Capture, index: int) -> Frame:
    if not 0 <= index < len(capture):
        held = f"frames 0 to {len(capture) - 1}" if len(capture) else "no frames"
        raise SettingsError(f"There is no frame {index}: {capture.path} holds {held}.")
    return capture[index]


def describe_frame(index: int, frame: Frame, header: CaptureHeader, window: CleanedWindow) -> FrameRow:
    row = FrameRow(
        frame=index,
        trigger=None if frame.trigger == UNKNOWN else frame.trigger,
        flags=[str(flag.name).lower() for flag in frame.flags],
        ebn0_db=None if math.isnan(frame.ebn0_db) else frame.ebn0_db,
    )
    if FrameFlag.DAMAGED in frame.flags:
        return row
    row, sync = _with_findings(row, window), window.sync
    if sync is None:
        return row
    energy, noise = np.atleast_2d(sync.channel_energy).mean(axis=1), np.atleast_1d(sync.noise_variance)
    ratios = np.divide(energy, noise, out=np.zeros(len(noise)), where=noise > 0)
    spacing = header.sample_rate / FFT_SIZE
    return replace(
        row,
        found=True,
        start=_start_in_source(frame, header, int(sync.start)),
        window_start=int(sync.start),
        cfo=sync.cfo.tolist(),
        cfo_hz=(sync.cfo * spacing).tolist() if math.isfinite(spacing) else None,
        measured_ebn0_db=_known(sync.ebn0_db(header.air_format)),
        noise_variance=float(noise[sync.live].mean()),
        antenna_energy=energy.tolist(),
        antenna_noise_variance=noise.tolist(),
        antenna_ebn0_db=_known(header.air_format.ebn0_db(ratios)),
        dead_antennas=np.flatnonzero(~sync.live).tolist(),
    )


def _with_findings(row: FrameRow, window: CleanedWindow) -> FrameRow:
    """Powers are in dB over the noise, or for want of a frame to measure it in, over the window's median."""
    sync = window.sync
    noise = (
        np.mean(np.atleast_1d(sync.noise_variance)[sync.live])
        if sync
        else np.median(np.abs(window.samples) ** 2)
    )

    def decibels(power: float | Reals) -> float:
        return 10 * math.log10(max(float(np.mean(power)), 1e-30) / max(float(noise), 1e-30))

    is_far = beyond_cfo_range({"far_cfo": window.far_cfo, "delay": window.delays})
    return replace(
        row,
        hit=window.hit,
        preambles_hit=window.preambles_hit.tolist() if sync else None,
        interferer=window.interferer,
        bursts=[
            {
                "first": int(b.first),
                "last": int(b.last),
                "power_db": decibels(b.power),
                "low": b.low,
                "high": b.high,
            }
            for b in window.bursts
        ],
        tones=[
            {"frequency": t.frequency, "power_db": decibels(t.power), "kind": t.kind} for t in window.tones
        ],
        far_cfo=_known(window.far_cfo) if is_far.any() else None,
        delay=_known(window.delays) if sync else None,
    )


def _known(levels: Reals) -> list[float | None]:
    return [level if math.isfinite(level) else None for level in levels.tolist()]


def _start_in_source(frame: Frame, header: CaptureHeader, start: int) -> int:
    if frame.source_index is None:
        return start
    ratio = header.provenance.get("source_samples_per_sample", 1)  # other than 1 for a resampled import
    usable = isinstance(ratio, int | float) and 0 < ratio < 1e9
    return frame.source_index + round(start * (float(ratio) if usable else 1))

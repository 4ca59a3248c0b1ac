"""One frame in pictures, for someone debugging a bench."""

import logging
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...datasets.captures.reader import open_capture
from ...datasets.captures.records import Frame
from ...datasets.results.layout import Status
from ...datasets.storage.outputs import PathLike
from ..analysis.inspection import FrameRow, describe_frame, read_frame
from ..receivers.interface import Decoded, Observation
from ..registry.lookup import ReceiverChoice, ReceiverSpec, choose_receivers
from ..running.scoring import decode_frame, score_frames
from ..running.tasks import ready_receivers
from .estimate_panels import (
    ANTENNAS_ACROSS,
    draw_antenna_levels,
    draw_channels,
    draw_constellations,
    draw_convergence,
    draw_each_antenna,
    draw_phases,
    equalised_symbols,
)
from .figures import check_figure_path, label_text, save_figure
from .frame_tables import troubles
from .sample_panels import draw_power, draw_spectrum, mark_foreign_signals
from .wording import antennas_used, made_up, with_remarks

_log = logging.getLogger(__name__)


def plot_frame(
    capture: PathLike,
    frame: int,
    output: PathLike | None = None,
    *,
    receiver: ReceiverChoice = "joint",
    force: bool = False,
) -> Figure:
    """Draw a frame's power and spectrum, and the channels, phases, constellations and convergence that
    `receiver` finds. The figure is saved if `output` names a .png, .svg or .pdf."""
    if output is not None:
        check_figure_path(output, force=force, inputs=[capture])
    with open_capture(capture) as opened:
        header, stored, name = opened.header, read_frame(opened, frame), opened.path.name
    air_format = header.air_format
    (spec,) = choose_receivers(
        [receiver], has_truth=header.has_truth, antennas=header.antennas, modulation=air_format.modulation
    )
    observation = Observation(stored.samples(header.scale), air_format)
    assert observation.band is not None
    row = describe_frame(frame, stored, header, observation.band)
    decoded = _decode(spec, observation, stored, header.scale) if row.found else None
    estimate = decoded.estimate if decoded else None
    if decoded and estimate is None:
        _log.warning("%s gives no estimate of the channel, so only the samples are drawn.", spec.name)
    used = spec.info.antennas or tuple(range(header.antennas))

    antenna_lines = math.ceil(header.antennas / ANTENNAS_ACROSS) * (header.antennas > 1)
    heights = [3.8] if estimate is None else [3.2, 3.2, *[2.8 * antenna_lines] * bool(antenna_lines), 5.6]
    figure = Figure(figsize=(13, sum(heights)), layout="constrained")
    remarks = ("told the truth" * spec.informed, antennas_used(spec.info.antennas))
    capture_name = with_remarks(name, made_up([header.source]))
    figure.suptitle(
        label_text(_title(capture_name, row, with_remarks(spec.name, *remarks), decoded, stored), 140)
    )
    bands = figure.add_gridspec(len(heights), height_ratios=heights)
    whole, close, spectrum = bands[0].subgridspec(1, 3).subplots(squeeze=False)[0]
    samples, without_tones = (
        np.nan_to_num(np.atleast_2d(stage).astype(np.complex128), posinf=0, neginf=0)
        for stage in (observation.samples, observation.band.with_bursts)
    )
    draw_power(whole, close, samples, without_tones, air_format, row.window_start)
    draw_spectrum(spectrum, samples, row.dead_antennas or ())
    mark_foreign_signals(whole, close, spectrum, row)
    if decoded is not None and estimate is not None:
        channel, phase, convergence = bands[1].subgridspec(1, 3).subplots(squeeze=False)[0]
        if header.antennas == 1:
            draw_channels(channel, estimate, "Channels")
        else:
            draw_antenna_levels(channel, row)
            draw_each_antenna(bands[2], estimate, used, row)
        draw_phases(phase, estimate, air_format)
        draw_convergence(convergence, decoded.convergence, air_format.users)
        panels = bands[-1].subgridspec(2, air_format.users).subplots(squeeze=False, sharex=True, sharey=True)
        symbols = equalised_symbols(observation.select(used).cleaned, decoded, estimate)
        draw_constellations(panels, symbols, decoded, air_format)
    if output is not None:
        save_figure(figure, output, force=force)
    return figure


def _decode(spec: ReceiverSpec, observation: Observation, frame: Frame, scale: float) -> Decoded | None:
    """Scoring checks the verdict, but keeps no convergence, so a sound one is asked for again."""
    receivers: dict[str, Any] = ready_receivers([spec])
    verdict = score_frames([frame], observation.air_format, receivers, scale).receivers[spec.name]
    if verdict["status"][0] == Status.FAILED:
        _log.warning(
            "%s failed, so only the samples are drawn: %s", spec.name, verdict["failure"][0].decode()
        )
    if verdict["status"][0] != Status.DECODED:
        return None
    decoded: Decoded = decode_frame(receivers[spec.name], observation, frame.truth)
    return decoded


def _title(capture: str, row: FrameRow, receiver: str, decoded: Decoded | None, frame: Frame) -> str:
    parts = [f"{capture}, frame {row.frame}"]
    if row.ebn0_db is not None:
        parts.append(f"set to {row.ebn0_db:g} dB")
    if row.flags:
        parts.append(f"SPOILED ({', '.join(row.flags)})")
    parts += troubles(row)
    if decoded is None:
        parts.append(f"not decoded by {receiver}" if row.found else "no frame found")
    elif frame.bits is None:
        parts.append(f"estimates by {receiver}")
    else:
        errors = (frame.bits != decoded.bits).sum(axis=1)
        parts.append(f"bit errors under {receiver}: {', '.join(map(str, errors))}")
    return "; ".join(parts)

"""One frame in pictures, for someone debugging a bench."""

import logging
import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from ...datasets.captures.reader import open_capture
from ...datasets.captures.records import Frame
from ...datasets.results.layout import Status
from ...datasets.storage.outputs import PathLike
from ...waveform.air_format import BLOCK_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState, cut_blocks
from ...waveform.constellations import map_chips
from ...waveform.modulator import encode, resource_grid
from ..analysis.inspection import FrameRow, describe_frame, read_frame
from ..receivers.interface import Decoded, Observation
from ..registry.lookup import ReceiverChoice, ReceiverSpec, choose_receivers
from ..running.scoring import decode_frame, score_frames
from ..running.tasks import ready_receivers
from .figures import check_figure_path, label_text, save_figure
from .frame_tables import troubles
from .wording import antennas_used, made_up, with_remarks

_log = logging.getLogger(__name__)

_USER_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")
_USER_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_ANTENNA_COLOURS = ("0.2", "#EE3377", "#56B4E9", "#999933", "#332288", "#44AA99", "#8C510A", "#AA33CC")
_ANTENNAS_ACROSS = 4
_FOREIGN = "#CC0000"
_SMOOTHING = 16  # samples, in the close view of the preambles
_SPECTRUM_BINS = 512
_CONSTELLATION_POINTS = 4000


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

    antenna_lines = math.ceil(header.antennas / _ANTENNAS_ACROSS) * (header.antennas > 1)
    heights = [3.8] if estimate is None else [3.2, 3.2, *[2.8 * antenna_lines] * bool(antenna_lines), 5.6]
    figure = Figure(figsize=(13, sum(heights)), layout="constrained")
    remarks = ("told the truth" * spec.informed, antennas_used(spec.info.antennas))
    capture_name = with_remarks(name, made_up([header.source]))
    figure.suptitle(
        label_text(_title(capture_name, row, with_remarks(spec.name, *remarks), decoded, stored), 140)
    )
    bands = figure.add_gridspec(len(heights), height_ratios=heights)
    whole, close, spectrum = bands[0].subgridspec(1, 3).subplots(squeeze=False)[0]
    samples = np.nan_to_num(np.atleast_2d(observation.samples).astype(np.complex128), posinf=0, neginf=0)
    _draw_power(whole, close, samples, air_format, row.window_start)
    _draw_spectrum(spectrum, samples, row.dead_antennas or ())
    _mark_foreign_signals(whole, close, spectrum, row)
    if decoded is not None and estimate is not None:
        channel, phase, convergence = bands[1].subgridspec(1, 3).subplots(squeeze=False)[0]
        if header.antennas == 1:
            _draw_channels(channel, estimate, "Channels")
        else:
            _draw_antenna_levels(channel, row)
            _draw_each_antenna(bands[2], estimate, used, row)
        _draw_phases(phase, estimate, air_format)
        _draw_convergence(convergence, decoded.convergence, air_format.users)
        panels = bands[-1].subgridspec(2, air_format.users).subplots(squeeze=False, sharex=True, sharey=True)
        symbols = equalised_symbols(observation.select(used).cleaned, decoded, estimate)
        _draw_constellations(panels, symbols, decoded, air_format)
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


def _user_style(user: int) -> dict[str, Any]:
    return {"color": _USER_COLOURS[user], "linestyle": _USER_DASHES[user], "linewidth": 1.2}


def _decibels(power: Reals) -> Reals:
    levels: Reals = 10 * np.log10(np.maximum(power, 1e-9 * power.max() or 1e-30))
    return levels


def _draw_antennas(axes: Axes, along: Reals, power: Reals) -> None:
    """power: (antennas, points)."""
    for antenna, levels in enumerate(_decibels(power)):
        colour = _ANTENNA_COLOURS[antenna]
        axes.plot(along, levels, color=colour, linewidth=0.8)


def _draw_power(whole: Axes, close: Axes, samples: Samples, air_format: AirFormat, start: int | None) -> None:
    power, length = np.abs(samples) ** 2, samples.shape[1]
    firsts = np.arange(0, length, max(min(BLOCK_LENGTH, length // 100), length // 2000, 1))
    _draw_antennas(
        whole, firsts * 1.0, np.add.reduceat(power, firsts, axis=1) / np.diff(firsts, append=length)
    )

    first = max(0, (start or 0) - 2 * SLOT_LENGTH)
    pieces = power[:, first : first + (air_format.users + 4) * SLOT_LENGTH]
    window = np.ones(min(_SMOOTHING, pieces.shape[1]))
    smooth = np.array([np.convolve(piece, window / len(window), "valid") for piece in pieces])
    _draw_antennas(close, first + len(window) / 2 + np.arange(smooth.shape[1]), smooth)
    if start is not None:
        whole.axvspan(start, start + air_format.frame_length, color="0.9")
        for user in range(air_format.users):
            left = start + user * SLOT_LENGTH
            close.axvspan(left, left + SLOT_LENGTH, color=_USER_COLOURS[user], alpha=0.2)
            close.text(
                left + SLOT_LENGTH / 2, 0.03, str(user), ha="center", transform=close.get_xaxis_transform()
            )
    whole.set(title="The window" + ", with the frame shaded" * (start is not None))
    close.set(title="The window's beginning" if start is None else "Each user's preamble slot")
    for axes in (whole, close):
        axes.set(xlabel="Sample in the window", ylabel="Power (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(5))


def _draw_spectrum(axes: Axes, samples: Samples, dead: Sequence[int]) -> None:
    antennas, length = samples.shape
    size = min(_SPECTRUM_BINS, length)
    segments = samples[:, : length // size * size].reshape(antennas, -1, size)
    taper = np.hanning(size + 2)[1:-1]
    power = np.mean(np.abs(np.fft.fft(segments * taper)) ** 2, axis=1) / np.sum(taper**2)
    tones = np.fft.fftshift(np.fft.fftfreq(size, 1 / FFT_SIZE))
    _draw_antennas(axes, tones, np.fft.fftshift(power, axes=1))
    axes.set(title="Spectrum", xlabel="Subcarrier", ylabel="Power (dB)")
    if antennas > 1:
        labels = [f"{antenna}{': dead' * (antenna in dead)}" for antenna in range(antennas)]
        axes.legend(labels, title="Antenna", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _mark_foreign_signals(whole: Axes, close: Axes, spectrum: Axes, row: FrameRow) -> None:
    limits = close.get_xlim()
    for burst in row.bursts:
        for axes in (whole, close):
            axes.axvspan(burst["first"], burst["last"], ymin=0.96, color=_FOREIGN, linewidth=0.8, gid="burst")
        spectrum.axvspan(burst["low"], burst["high"], ymax=0.03, color=_FOREIGN, alpha=0.4, linewidth=0)
    close.set_xlim(limits)
    if row.bursts:
        whole.set_title(f"{whole.get_title()}; bursts in red")
    for tone in row.tones:
        at = float(tone["frequency"])
        spectrum.axvline(at, color=_FOREIGN, linestyle=":", linewidth=1, gid="tone")
        spectrum.text(
            at, 0.97, f" {tone['kind']}", color=_FOREIGN, va="top", transform=spectrum.get_xaxis_transform()
        )


def _draw_channels(axes: Axes, estimate: ChannelState, title: str, *, legend: bool = True) -> None:
    """Of one antenna."""
    for user, gains in enumerate(_decibels(np.abs(estimate.response[:, DATA_TONES]) ** 2)):
        axes.plot(DATA_TONES, gains, label=f"user {user}", **_user_style(user))
    if estimate.noise_variance > 0:
        axes.axhline(10 * np.log10(estimate.noise_variance), color="0.6", linewidth=1, label="noise")
    axes.set(title=title, xlabel="Subcarrier", ylabel="$|H|^2$ (dB)")
    if legend:
        axes.legend(fontsize="small", ncols=1 + len(estimate.cfo) // 3)


def _draw_antenna_levels(axes: Axes, row: FrameRow) -> None:
    levels = np.array([row.antenna_energy, row.antenna_noise_variance], float)
    signal, noise = 10 * np.log10(np.where(levels > 0, levels, np.nan))
    antennas = np.arange(len(signal))
    axes.vlines(antennas, noise, signal, color="0.7")
    axes.plot(antennas, signal, "o", color="0.1", label="gain: the users' mean $|H|^2$")
    axes.plot(antennas, noise, "_", color="0.4", markersize=14, markeredgewidth=2, label="noise")
    axes.set_xticks(antennas, [f"{n}\ndead" if n in (row.dead_antennas or ()) else str(n) for n in antennas])
    axes.set(
        title="Antennas, from the preambles", xlabel="Antenna", ylabel="dB", xlim=(-0.5, len(signal) - 0.5)
    )
    axes.margins(y=0.3)
    axes.legend(fontsize="small", ncols=2, loc="upper center")


def _draw_each_antenna(band: SubplotSpec, estimate: ChannelState, used: Sequence[int], row: FrameRow) -> None:
    levels, dead = row.antenna_ebn0_db or [], row.dead_antennas or []
    lines = math.ceil(len(levels) / _ANTENNAS_ACROSS)
    panels = (
        band.subgridspec(lines, math.ceil(len(levels) / lines)).subplots(squeeze=False, sharey=True).ravel()
    )
    drawn = [antenna for antenna in used if antenna not in dead]
    for antenna, axes in enumerate(panels):
        if antenna >= len(levels):
            axes.remove()
            continue
        title = f"Antenna {antenna}" + (
            "" if levels[antenna] is None else f": $E_b/N_0$ {levels[antenna]:.1f} dB"
        )
        if antenna in drawn:
            _draw_channels(axes, estimate.select([used.index(antenna)]), title, legend=antenna == drawn[0])
        else:
            why = "dead: it hears no user" if antenna in dead else "not used by this receiver"
            axes.text(0.5, 0.5, why, ha="center", transform=axes.transAxes)
            axes.set(title=title, xticks=[])


def _draw_phases(axes: Axes, estimate: ChannelState, air_format: AirFormat) -> None:
    blocks = np.arange(air_format.preamble_blocks, air_format.blocks)
    for user, cfo in enumerate(estimate.cfo):
        rest = np.exp(
            1j * (estimate.phase[user, blocks] - 2 * np.pi * cfo * BLOCK_LENGTH / FFT_SIZE * blocks)
        )
        axes.plot(blocks, np.unwrap(np.angle(rest / rest[0])), label=f"CFO {cfo:+.4f}", **_user_style(user))
    axes.set(title="Phase, less the CFO's ramp", xlabel="Block", ylabel="Radians")
    axes.legend(fontsize="small", ncols=1 + air_format.users // 4)


def _draw_convergence(axes: Axes, convergence: Reals | None, users: int) -> None:
    axes.set(title="Convergence", xlabel="Round", ylabel="Share of parity checks failing")
    if convergence is None or np.shape(convergence)[1:] != (users,):
        axes.text(0.5, 0.5, "not reported by this receiver", ha="center", transform=axes.transAxes)
        return
    for user, shares in enumerate(np.transpose(convergence)):
        axes.plot(np.arange(1, len(shares) + 1), shares, marker=".", clip_on=False, **_user_style(user))
    axes.set_ylim(0, max(0.01, 1.05 * float(np.max(convergence, initial=0))))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def equalised_symbols(observation: Observation, decoded: Decoded, estimate: ChannelState) -> Samples:
    """The data tones, before and after the other users' decoded frames are cancelled: (2, users, symbols).

    Maximum-ratio combining over the antennas a, with G = exp(jθ)·H:  Σ G*·R/σ² / Σ |G|²/σ².
    """
    air_format, users = observation.air_format, range(observation.air_format.users)
    centred = np.atleast_2d(observation.samples) - np.reshape(estimate.dc_offset, (-1, 1))
    received = cut_blocks(np.nan_to_num(centred), estimate.start, air_format.blocks)
    rebuilt = [
        estimate.user_blocks(
            user, resource_grid(air_format, user, encode(air_format, user, decoded.bits[user]))
        )
        * (decoded.present is None or decoded.present[user])
        for user in users
    ]
    residual = received - np.sum(rebuilt, axis=0)
    noise = np.reshape(estimate.noise_variance, (-1, 1, 1))
    live = True if observation.sync is None else observation.sync.live[:, None, None]
    weights = live / np.where(noise > 0, noise, 1)
    symbols = np.empty((2, air_format.users, air_format.symbols), np.complex64)
    for user in users:
        ramp = np.exp(-2j * np.pi * estimate.cfo[user] * np.arange(FFT_SIZE) / FFT_SIZE)
        spectra = np.fft.fft(np.stack([received, residual + rebuilt[user]]) * ramp, norm="ortho")
        gains = estimate.block_responses(user)
        with np.errstate(all="ignore"):
            combined = (weights * gains.conj() * spectra).sum(axis=1) / (weights * np.abs(gains) ** 2).sum(
                axis=0
            )
            symbols[:, user] = combined[:, air_format.preamble_blocks :, DATA_TONES].reshape(2, -1)
    return symbols


def _draw_constellations(panels: Any, symbols: Samples, decoded: Decoded, air_format: AirFormat) -> None:
    every_group = np.array(list(product((-1.0, 1.0), repeat=air_format.chips_per_symbol)))
    ideal = map_chips(every_group.ravel(), air_format.chips_per_symbol)
    across, up = (3.5, 2.5) if air_format.chips_per_symbol == 1 else (1.9, 1.9)
    shown = np.random.default_rng(0).permutation(symbols.shape[-1])[:_CONSTELLATION_POINTS]
    for (stage, user), axes in np.ndenumerate(panels):
        points = symbols[stage, user, shown]
        axes.plot(
            points.real,
            points.imag,
            ".",
            color=_USER_COLOURS[user],
            markersize=2,
            alpha=0.35,
            rasterized=True,
        )
        axes.plot(ideal.real, ideal.imag, "k+")
        axes.set(xlim=(-across, across), ylim=(-up, up), aspect="equal")
        if stage == 0:
            axes.set_title(f"User {user}{_verdict(decoded, user)}")
        if user == 0:
            axes.set_ylabel(("Before cancellation", "Others cancelled")[stage])


def _verdict(decoded: Decoded, user: int) -> str:
    if decoded.present is not None and not decoded.present[user]:
        return ": absent"
    return "" if decoded.codeword is None else ": codeword" if decoded.codeword[user] else ": no codeword"

"""One frame in pictures, for someone debugging a bench."""

import logging
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...datasets.captures.reader import open_capture
from ...datasets.captures.records import Frame
from ...datasets.results.layout import Status
from ...datasets.storage.outputs import PathLike
from ...waveform.air_format import BLOCK_LENGTH, DATA_TONES, FFT_SIZE, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState, cut_blocks
from ...waveform.modulator import encode, resource_grid
from ..analysis.inspection import FrameRow, describe_frame, read_frame
from ..receivers.interface import Decoded, Observation
from ..registry.lookup import ReceiverChoice, ReceiverSpec, choose_receivers
from ..running.scoring import score_frames
from ..running.tasks import ready_receivers
from .figures import check_figure_path, label_text, save_figure

_log = logging.getLogger(__name__)

_USER_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")
_USER_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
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
    (spec,) = choose_receivers([receiver], has_truth=header.has_truth)
    air_format = header.air_format
    observation = Observation(stored.samples(header.scale), air_format)
    row = describe_frame(frame, stored, header, observation.sync)
    decoded = _decode(spec, observation, stored, header.scale) if row.found else None
    estimate = decoded.estimate if decoded else None
    if decoded and estimate is None:
        _log.warning("%s gives no estimate of the channel, so only the samples are drawn.", spec.name)

    figure = Figure(figsize=(13, 3.8 if estimate is None else 12), layout="constrained")
    figure.suptitle(label_text(_title(name, row, spec.name, decoded, stored), limit=150))
    bands = figure.add_gridspec(1) if estimate is None else figure.add_gridspec(3, height_ratios=(1, 1, 1.7))
    whole, close, spectrum = bands[0].subgridspec(1, 3).subplots(squeeze=False)[0]
    samples = np.nan_to_num(observation.samples.astype(np.complex128), posinf=0, neginf=0)
    _draw_power(whole, close, samples, air_format, row.window_start)
    _draw_spectrum(spectrum, samples)
    if decoded is not None and estimate is not None:
        channel, phase, convergence = bands[1].subgridspec(1, 3).subplots(squeeze=False)[0]
        _draw_channels(channel, estimate, air_format)
        _draw_phases(phase, estimate, air_format)
        _draw_convergence(convergence, decoded.convergence, air_format.users)
        panels = bands[2].subgridspec(2, air_format.users).subplots(squeeze=False, sharex=True, sharey=True)
        _draw_constellations(panels, equalised_chips(observation, decoded, estimate), decoded)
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
    receiver = receivers[spec.name]
    decoded: Decoded = (
        receiver.decode_with_truth(observation, frame.truth)
        if spec.informed
        else receiver.decode(observation)
    )
    return decoded


def _title(capture: str, row: FrameRow, receiver: str, decoded: Decoded | None, frame: Frame) -> str:
    parts = [f"{capture}, frame {row.frame}"]
    if row.ebn0_db is not None:
        parts.append(f"set to {row.ebn0_db:g} dB")
    if row.flags:
        parts.append(f"SPOILED ({', '.join(row.flags)})")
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


def _draw_power(whole: Axes, close: Axes, samples: Samples, air_format: AirFormat, start: int | None) -> None:
    power = np.abs(samples) ** 2
    firsts = np.arange(0, len(power), max(min(BLOCK_LENGTH, len(power) // 100), len(power) // 2000, 1))
    means = np.add.reduceat(power, firsts) / np.diff(firsts, append=len(power))
    whole.plot(firsts, _decibels(means), color="0.2", linewidth=0.8)

    first = max(0, (start or 0) - 2 * SLOT_LENGTH)
    piece = power[first : first + (air_format.users + 4) * SLOT_LENGTH]
    window = np.ones(min(_SMOOTHING, len(piece)))
    smooth = np.convolve(piece, window / len(window), "valid")
    close.plot(
        first + len(window) / 2 + np.arange(len(smooth)), _decibels(smooth), color="0.2", linewidth=0.8
    )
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


def _draw_spectrum(axes: Axes, samples: Samples) -> None:
    size = min(_SPECTRUM_BINS, len(samples))
    segments = samples[: len(samples) // size * size].reshape(-1, size)
    taper = np.hanning(size + 2)[1:-1]
    power = np.mean(np.abs(np.fft.fft(segments * taper)) ** 2, axis=0) / np.sum(taper**2)
    tones = np.fft.fftshift(np.fft.fftfreq(size, 1 / FFT_SIZE))
    axes.plot(tones, _decibels(np.fft.fftshift(power)), color="0.2", linewidth=0.8)
    axes.set(title="Spectrum", xlabel="Subcarrier", ylabel="Power (dB)")


def _draw_channels(axes: Axes, estimate: ChannelState, air_format: AirFormat) -> None:
    gains = _decibels(np.abs(estimate.response[:, DATA_TONES]) ** 2)
    for user in range(air_format.users):
        axes.plot(DATA_TONES, gains[user], label=f"user {user}", **_user_style(user))
    axes.set(title="Channels", xlabel="Subcarrier", ylabel="|H|² (dB)")
    axes.legend(fontsize="small", ncols=1 + air_format.users // 4)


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


def equalised_chips(observation: Observation, decoded: Decoded, estimate: ChannelState) -> Samples:
    """R / (exp(jθ)·H) on the data tones, before and after the other users' decoded frames are cancelled.

    Shape (2, users, chips).
    """
    air_format, users = observation.air_format, range(observation.air_format.users)
    received = cut_blocks(observation.samples - estimate.dc_offset, estimate.start, air_format.blocks)
    rebuilt = [
        estimate.user_blocks(
            user, resource_grid(air_format, user, encode(air_format, user, decoded.bits[user]))
        )
        * (decoded.present is None or decoded.present[user])
        for user in users
    ]
    residual = received - np.sum(rebuilt, axis=0)
    chips = np.empty((2, air_format.users, air_format.chips), np.complex64)
    for user in users:
        ramp = np.exp(-2j * np.pi * estimate.cfo[user] * np.arange(FFT_SIZE) / FFT_SIZE)
        spectra = np.fft.fft(np.stack([received, residual + rebuilt[user]]) * ramp, norm="ortho")
        with np.errstate(all="ignore"):
            equalised = spectra / estimate.block_responses(user)
            chips[:, user] = equalised[:, air_format.preamble_blocks :, DATA_TONES].reshape(2, -1)
    return chips


def _draw_constellations(panels: Any, chips: Samples, decoded: Decoded) -> None:
    shown = np.random.default_rng(0).permutation(chips.shape[-1])[:_CONSTELLATION_POINTS]
    for (stage, user), axes in np.ndenumerate(panels):
        points = chips[stage, user, shown]
        axes.plot(
            points.real,
            points.imag,
            ".",
            color=_USER_COLOURS[user],
            markersize=2,
            alpha=0.35,
            rasterized=True,
        )
        axes.plot([-1, 1], [0, 0], "k+")
        axes.set(xlim=(-3.5, 3.5), ylim=(-2.5, 2.5), aspect="equal")
        if stage == 0:
            axes.set_title(f"User {user}{_verdict(decoded, user)}")
        if user == 0:
            axes.set_ylabel(("Before cancellation", "Others cancelled")[stage])


def _verdict(decoded: Decoded, user: int) -> str:
    if decoded.present is not None and not decoded.present[user]:
        return ": absent"
    return "" if decoded.codeword is None else ": codeword" if decoded.codeword[user] else ": no codeword"

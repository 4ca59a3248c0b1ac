"""The panels of a frame's picture that show its samples: power, spectrum, bursts and tones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...waveform.air_format import BLOCK_LENGTH, FFT_SIZE, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Reals, Samples
from ..analysis.inspection import FrameRow

USER_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")
_ANTENNA_COLOURS = ("0.2", "#EE3377", "#56B4E9", "#999933", "#332288", "#44AA99", "#8C510A", "#AA33CC")
_FOREIGN = "#CC0000"
_SMOOTHING = 16  # samples, in the close view of the preambles
_SPECTRUM_BINS = 512


def decibels(power: Reals) -> Reals:
    levels: Reals = 10 * np.log10(np.maximum(power, 1e-9 * power.max() or 1e-30))
    return levels


def _draw_antennas(axes: Axes, along: Reals, power: Reals) -> None:
    """power: (antennas, points)."""
    for antenna, levels in enumerate(decibels(power)):
        colour = _ANTENNA_COLOURS[antenna]
        axes.plot(along, levels, color=colour, linewidth=0.8)


def draw_power(
    whole: Axes,
    close: Axes,
    samples: Samples,
    without_tones: Samples,
    air_format: AirFormat,
    start: int | None,
) -> None:
    """The close view is without the tones, which would hide the preambles."""
    power, length = np.abs(samples) ** 2, samples.shape[1]
    firsts = np.arange(0, length, max(min(BLOCK_LENGTH, length // 100), length // 2000, 1))
    _draw_antennas(
        whole, firsts * 1.0, np.add.reduceat(power, firsts, axis=1) / np.diff(firsts, append=length)
    )

    first = max(0, (start or 0) - 2 * SLOT_LENGTH)
    pieces = np.abs(without_tones[:, first : first + (air_format.users + 4) * SLOT_LENGTH]) ** 2
    window = np.ones(min(_SMOOTHING, pieces.shape[1]))
    smooth = np.array([np.convolve(piece, window / len(window), "valid") for piece in pieces])
    _draw_antennas(close, first + len(window) / 2 + np.arange(smooth.shape[1]), smooth)
    if start is not None:
        whole.axvspan(start, start + air_format.frame_length, color="0.9")
        for user in range(air_format.users):
            left = start + user * SLOT_LENGTH
            close.axvspan(left, left + SLOT_LENGTH, color=USER_COLOURS[user], alpha=0.2)
            close.text(
                left + SLOT_LENGTH / 2, 0.03, str(user), ha="center", transform=close.get_xaxis_transform()
            )
    whole.set(title="The window" + ", frame shaded" * (start is not None))
    close.set(title="The window's beginning" if start is None else "Each user's preamble slot")
    for axes in (whole, close):
        axes.set(xlabel="Sample in the window", ylabel="Power (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(5))


def draw_spectrum(axes: Axes, samples: Samples, dead: Sequence[int]) -> None:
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


def mark_foreign_signals(whole: Axes, close: Axes, spectrum: Axes, row: FrameRow) -> None:
    limits = close.get_xlim()
    for burst in row.bursts:
        for axes in (whole, close):
            axes.axvspan(burst["first"], burst["last"], ymin=0.96, color=_FOREIGN, linewidth=0.8, gid="burst")
        spectrum.axvspan(burst["low"], burst["high"], ymax=0.03, color=_FOREIGN, alpha=0.4, linewidth=0)
    close.set_xlim(limits)
    if row.bursts:
        whole.set_title(f"{whole.get_title()}; bursts in red")
    if row.tones:
        close.set_title(f"{close.get_title()}, less the tones")
    for tone in row.tones:
        at = float(tone["frequency"])
        spectrum.axvline(at, color=_FOREIGN, linestyle=":", linewidth=1, gid="tone")
        spectrum.text(
            at, 0.97, f" {tone['kind']}", color=_FOREIGN, va="top", transform=spectrum.get_xaxis_transform()
        )

"""The panels of a frame's picture that show what a receiver made of it."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from ...waveform.air_format import BLOCK_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState, cut_blocks
from ...waveform.constellations import map_chips
from ...waveform.modulator import encode, resource_grid
from ..analysis.inspection import FrameRow
from ..receivers.interface import Decoded, Observation
from .sample_panels import USER_COLOURS, decibels

_USER_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
ANTENNAS_ACROSS = 4
_CONSTELLATION_POINTS = 4000


def _user_style(user: int) -> dict[str, Any]:
    return {"color": USER_COLOURS[user], "linestyle": _USER_DASHES[user], "linewidth": 1.2}


def draw_channels(axes: Axes, estimate: ChannelState, title: str, *, legend: bool = True) -> None:
    """Of one antenna."""
    for user, gains in enumerate(decibels(np.abs(estimate.response[:, DATA_TONES]) ** 2)):
        axes.plot(DATA_TONES, gains, label=f"user {user}", **_user_style(user))
    if estimate.noise_variance > 0:
        axes.axhline(10 * np.log10(estimate.noise_variance), color="0.6", linewidth=1, label="noise")
    axes.set(title=title, xlabel="Subcarrier", ylabel="$|H|^2$ (dB)")
    if legend:
        axes.legend(fontsize="small", ncols=1 + len(estimate.cfo) // 3)


def draw_antenna_levels(axes: Axes, row: FrameRow) -> None:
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


def draw_each_antenna(band: SubplotSpec, estimate: ChannelState, used: Sequence[int], row: FrameRow) -> None:
    levels, dead = row.antenna_ebn0_db or [], row.dead_antennas or []
    lines = math.ceil(len(levels) / ANTENNAS_ACROSS)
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
            draw_channels(axes, estimate.select([used.index(antenna)]), title, legend=antenna == drawn[0])
        else:
            why = "dead: it hears no user" if antenna in dead else "not used by this receiver"
            axes.text(0.5, 0.5, why, ha="center", transform=axes.transAxes)
            axes.set(title=title, xticks=[])


def draw_phases(axes: Axes, estimate: ChannelState, air_format: AirFormat) -> None:
    blocks = np.arange(air_format.preamble_blocks, air_format.blocks)
    for user, cfo in enumerate(estimate.cfo):
        rest = np.exp(
            1j * (estimate.phase[user, blocks] - 2 * np.pi * cfo * BLOCK_LENGTH / FFT_SIZE * blocks)
        )
        axes.plot(blocks, np.unwrap(np.angle(rest / rest[0])), label=f"CFO {cfo:+.4f}", **_user_style(user))
    axes.set(title="Phase, less the CFO's ramp", xlabel="Block", ylabel="Radians")
    axes.legend(fontsize="small", ncols=1 + air_format.users // 4)


def draw_convergence(axes: Axes, convergence: Reals | None, users: int) -> None:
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


def draw_constellations(panels: Any, symbols: Samples, decoded: Decoded, air_format: AirFormat) -> None:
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
            color=USER_COLOURS[user],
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

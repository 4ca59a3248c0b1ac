"""A picture of the link trial's profile."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...waveform.air_format import DATA_TONES
from .profile import Profile, duration

_POWERS = {
    "leak_db": "leak",
    "tx_image_db": "transmit\nimage",
    "rx_image_db": "receive\nimage",
    "evm_db": "EVM",
}


def draw_profile(profile: Profile, path: Path, virtual: bool) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    (gains, noise), (timing, powers) = figure.subplots(2, 2)
    title = f"Link trial{' on virtual radios' * virtual}: {profile.describe()}"
    figure.suptitle(textwrap.fill(title, 120), fontsize="medium")
    width = 0.8 / max(1, len(profile.links))
    for place, link in enumerate(profile.links):
        colour, name = f"C{link.user}", f"user {link.user}"
        start_up = "not timed" if link.start_up is None else duration(link.start_up)
        gains.plot(DATA_TONES, link.gain_db, ".-", color=colour, label=name)
        timing.plot(link.arrival, link.cfo, "o", color=colour, label=f"{name}, start-up {start_up}")
        levels = np.array([getattr(link, key) for key in _POWERS], float)
        places = np.arange(len(_POWERS)) + (place + 0.5) * width - 0.4
        powers.bar_label(
            powers.bar(places, levels + 80, width, -80, color=colour), [f"{x:.0f}" for x in levels]
        )
    noise.plot(DATA_TONES, profile.noise_db, "k.-", label="noise")
    if profile.spurs:
        tones = [spur.tone for spur in profile.spurs]
        tops = np.interp(tones, DATA_TONES, profile.noise_db) + [spur.level_db for spur in profile.spurs]
        noise.plot(tones, tops, "rv", label="spurs")

    widest = max([0.5, *(1.1 * abs(link.cfo) for link in profile.links)])
    centre = np.mean([link.arrival for link in profile.links] or [0])
    gains.set(title="Gain across the band", xlabel="tone", ylabel="dB against the mean")
    noise.set(title="Noise and spurs", xlabel="tone", ylabel="dB against the mean noise")
    timing.set(title="Arrival, within a cyclic prefix, and CFO", xlim=(centre - 8, centre + 8))
    timing.set(xlabel="samples after the due time", ylabel="subcarrier spacings", ylim=(-widest, widest))
    powers.set(
        title="Against the signal (no bar: too weak to see)", ylabel="dB", ylim=(-80, 5), xlim=(-0.5, 3.5)
    )
    powers.set_xticks(range(len(_POWERS)), _POWERS.values())
    for axes in (gains, noise):
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, -3), max(high, 3))
    for axes in (gains, noise, timing):
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend()
    figure.savefig(path, dpi=130)

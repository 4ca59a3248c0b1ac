"""Streams of simulated frames, with what was put in them."""

from dataclasses import replace

import numpy as np

from idmalab.waveform.channel.model import ChannelModel, complex_noise, simulate_window
from idmalab.waveform.sequences import trigger_payloads

FLAT = ChannelModel(fading=False)


def build_stream(air_format, triggers, ebn0_db=18, gap=700, model=FLAT, seed=0, payloads=None):
    """The samples and each frame's start. `ebn0_db` may be one level a frame, over the same noise."""
    rng = np.random.default_rng(seed)
    levels = np.broadcast_to(ebn0_db, len(triggers))
    step = air_format.frame_length + gap
    starts = [gap + index * step for index in range(len(triggers))]
    samples = complex_noise(gap + len(triggers) * step, rng)
    samples *= air_format.noise_variance(levels.max()) ** 0.5
    samples += model.dc_offset**0.5
    model = replace(model, dc_offset=0)
    for index, (trigger, start) in enumerate(zip(triggers, starts, strict=True)):
        bits = trigger_payloads(air_format, trigger) if payloads is None else payloads[index]
        window, truth = simulate_window(air_format, bits, 200, model, rng)
        frame = window[truth.start :][: min(air_format.frame_length + 16, len(samples) - start)]
        samples[start : start + len(frame)] += frame * 10 ** ((levels[index] - levels.max()) / 20)
    return samples, starts

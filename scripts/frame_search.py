"""Measure how often the frame search misplaces a frame, and what it costs."""

import argparse
import math
import timeit

import numpy as np
import scipy.fft

from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.search.window import locate_frame

DECODABLE_DB = 2.0  # about the least Eb/N0 at which the code works even without fading
IMPAIRED = ChannelModel(fractional_delay=True, phase_noise=0.05, clock_drift_ppm=10, dc_offset=1, droop_db=6)
CASES = {
    **{f"U = {users}": (AirFormat(users), 2, ChannelModel()) for users in (1, 2, 3, 4, 6)},
    "U = 3, CFO ±0.5": (AirFormat(3), 2, ChannelModel(rho=0.5)),
    "U = 3, every impairment": (AirFormat(3), 2, IMPAIRED),
    "U = 3, first user absent": (AirFormat(3), 2, ChannelModel(power_db=(-math.inf, 0, 0))),
    "U = 3, last user absent": (AirFormat(3), 2, ChannelModel(power_db=(0, 0, -math.inf))),
    "U = 3, first user 20 dB down": (AirFormat(3), 24, ChannelModel(power_db=(-20, 0, 0))),
    "experiment's format, flat": (AirFormat(2, 4096, 1), 2, ChannelModel(fading=False)),
}


def table_row(name, air_format, ebn0_db, model, frames, seed):
    decodable = lost = lost_decodable = 0
    measured, true = [], []
    for index in range(frames):
        frame = simulate_frame(air_format, model, ebn0_db, seed, index)
        sync, truth = locate_frame(frame.raw, air_format), frame.truth
        energy = np.mean(np.abs(truth.response[:, DATA_TONES]) ** 2, axis=1)
        is_decodable = ebn0_db + 10 * np.log10(energy.max()) > DECODABLE_DB - 1e-3
        decodable += is_decodable
        if sync is None or not -16 <= sync.block_start - truth.start <= 12:
            lost += 1
            lost_decodable += is_decodable
        else:
            measured.append(sync.channel_energy.sum() / sync.noise_variance)
            true.append(energy.sum() / truth.noise_variance)
    bias_db = 10 * np.log10(sum(measured) / sum(true))
    return f"| {name} | {ebn0_db} | {lost} of {frames} | {lost_decodable} of {decodable} | {bias_db:+.2f} |"


def frame_ffts(ebn0_db, seed):
    """The mean over 20 frames of the least time of several runs, in FFTs over a frame's blocks."""
    air_format, ratios = AirFormat(3), []
    for index in range(20):
        samples = simulate_frame(air_format, ChannelModel(), ebn0_db, seed, index).raw
        blocks = samples[: air_format.blocks * 64].reshape(-1, 64)
        search = min(timeit.repeat(lambda: locate_frame(samples, air_format), number=1, repeat=15))  # noqa: B023
        ratios.append(search / min(timeit.repeat(lambda: scipy.fft.fft(blocks), number=1, repeat=60)))  # noqa: B023
    return np.mean(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    print("| case | Eb/N0, dB | lost or misplaced | of those with a user above 2 dB | Eb/N0 bias, dB |")
    print("|---|---|---|---|---|")
    for name, case in CASES.items():
        print(table_row(name, *case, arguments.frames, arguments.seed), flush=True)
    for ebn0_db in (12, 6, 2):
        print(f"U = 3 at {ebn0_db} dB: {frame_ffts(ebn0_db, arguments.seed):.1f} frame-FFTs")


if __name__ == "__main__":
    main()

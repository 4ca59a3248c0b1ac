"""Measure how often the frame search misplaces a frame, and what it costs."""

import argparse
import math
import re
import timeit

import numpy as np
import scipy.fft

from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.waveform.air_format import DATA_TONES, AirFormat
from idmalab.waveform.channel.interference import foreign_signals
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.search.front_end import clean_window
from idmalab.waveform.search.stream import find_frames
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


def qam(users, spread, modulation):
    return AirFormat(users, 2560, spread, modulation=modulation)


def one_live(antennas, noise_db=0):
    rest = antennas - 1
    return ChannelModel(
        antennas=antennas, antenna_gain_db=(0, *[-math.inf] * rest), antenna_noise_db=(0, *[noise_db] * rest)
    )


CASES |= {
    "U = 3, QPSK": (AirFormat(3, modulation="qpsk"), 4, ChannelModel()),
    "U = 2, spread 1, QPSK": (qam(2, 1, "qpsk"), 4, ChannelModel()),
    "U = 1, 16-QAM": (qam(1, 1, "16qam"), 6, ChannelModel()),
    "U = 2, 16-QAM": (qam(2, 2, "16qam"), 4, ChannelModel()),
    "U = 3, 2 antennas": (AirFormat(3), 0, ChannelModel(antennas=2)),
    "U = 4, spread 1, QPSK, 2 antennas": (qam(4, 1, "qpsk"), 0, ChannelModel(antennas=2)),
    "U = 3, spread 1, 16-QAM, 2 antennas": (qam(3, 1, "16qam"), 3, ChannelModel(antennas=2)),
    "U = 6, spread 1, QPSK, 4 antennas": (qam(6, 1, "qpsk"), -4, ChannelModel(antennas=4)),
    "U = 6, spread 1, 16-QAM, 4 antennas": (qam(6, 1, "16qam"), 0, ChannelModel(antennas=4)),
    "U = 3, 8 antennas": (AirFormat(3), -6, ChannelModel(antennas=8)),
    "U = 3, 2 antennas, one dead and 30 dB louder": (AirFormat(3), 2, one_live(2, 30)),
    "U = 3, 4 antennas, three dead": (AirFormat(3), 2, one_live(4)),
}

BURSTS = {"burst_db": 30, "burst_duty": 0.2}
SPARING = BURSTS | {"spare_preambles": True}
SCENES = {
    "nothing added": {},
    "tone at +25 dB": {"tone_db": 25},
    "leak at +10 dB": {"leak_db": 10},
    "leak at +10 dB during the frame, with phase noise": {
        "leak_db": 10,
        "leak_margin": 0,
        "phase_noise": 0.05,
    },
    "CFO ±1.3": {"rho": 1.3},
    "wide bursts": SPARING,
    "GFSK bursts": SPARING | {"burst_kind": "gfsk"},
    "O-QPSK bursts": SPARING | {"burst_kind": "oqpsk"},
    "wide bursts, on preambles too": BURSTS,
    "GFSK bursts, on preambles too": BURSTS | {"burst_kind": "gfsk"},
    "interferer at +20 dB, 2 antennas": {"interferer_db": 20, "antennas": 2},
}


def scene_row(name, settings, frames, seed):
    """Three users at 5 dB, in windows and joined into a stream, with the front end off and on."""
    air_format = AirFormat(3)
    sent = [simulate_frame(air_format, ChannelModel(**settings), 5, seed, index) for index in range(frames)]
    cleaned = [clean_window(frame.raw, air_format) for frame in sent]
    raw = [locate_frame(frame.raw, air_format, front_end=False) for frame in sent]
    lost = [sum(map(is_lost, syncs, sent)) for syncs in (raw, [each.sync for each in cleaned])]
    starts = [index * frame.raw.shape[-1] + frame.truth.start for index, frame in enumerate(sent)]
    stream = np.concatenate([frame.raw for frame in sent], axis=-1)
    if "interferer_db" in settings:  # in a stream it stays where it is
        quiet = ChannelModel(antennas=settings["antennas"])
        stream = np.hstack([simulate_frame(air_format, quiet, 5, seed, index).raw for index in range(frames)])
        stream += foreign_signals(
            ChannelModel(**settings), stream.shape[1], range(0), np.random.default_rng(seed)
        )
    found = list(find_frames(stream, air_format))
    right = np.count_nonzero(np.abs(np.subtract.outer(found, starts)) <= 20)
    hit = sum(each.hit for each in cleaned)
    return f"| {name} | {lost[0]} | {lost[1]} | {frames - right} | {len(found) - right} | {hit} |"


def is_lost(sync, frame):
    return sync is None or not -16 <= sync.block_start - frame.truth.start <= 12


def table_row(name, air_format, ebn0_db, model, frames, seed):
    decodable = lost = lost_decodable = 0
    measured, true = [], []
    for index in range(frames):
        frame = simulate_frame(air_format, model, ebn0_db, seed, index)
        sync, truth = locate_frame(frame.raw, air_format), frame.truth
        snr = np.mean(np.abs(truth.response[..., DATA_TONES]) ** 2, axis=-1).reshape(-1, air_format.users)
        snr /= np.reshape(truth.noise_variance, (-1, 1))
        is_decodable = air_format.ebn0_db(snr.sum(axis=0).max()) > DECODABLE_DB - 1e-3
        decodable += is_decodable
        if is_lost(sync, frame):
            lost += 1
            lost_decodable += is_decodable
        else:
            measured.append(np.nansum(10 ** (sync.ebn0_db(air_format) / 10)))
            true.append(snr[snr.any(axis=1)].mean(axis=0).sum() * air_format.noise_variance(0))
    bias_db = 10 * np.log10(sum(measured) / sum(true))
    return f"| {name} | {ebn0_db} | {lost} of {frames} | {lost_decodable} of {decodable} | {bias_db:+.2f} |"


def frame_ffts(ebn0_db, antennas, seed):
    """The mean over 20 frames of the least time of several runs, in FFTs over a frame's blocks."""
    air_format, ratios = AirFormat(3), []
    for index in range(20):
        samples = simulate_frame(air_format, ChannelModel(antennas=antennas), ebn0_db, seed, index).raw
        blocks = samples.ravel()[: air_format.blocks * 64].reshape(-1, 64)
        search = min(timeit.repeat(lambda: locate_frame(samples, air_format), number=1, repeat=15))  # noqa: B023
        ratios.append(search / min(timeit.repeat(lambda: scipy.fft.fft(blocks), number=1, repeat=60)))  # noqa: B023
    return np.mean(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--only", default="", help="run only the cases whose names match this pattern")
    parser.add_argument("--busy", action="store_true", help="run the busy band's scenes instead")
    arguments = parser.parse_args()
    if arguments.busy:
        print(
            "| scene | lost without the front end | lost | lost in a stream | misplaced there | called hit |"
        )
        print("|---|---|---|---|---|---|")
        for name, settings in SCENES.items():
            if re.search(arguments.only, name):
                print(scene_row(name, settings, arguments.frames, arguments.seed), flush=True)
        return
    print("| case | Eb/N0, dB | lost or misplaced | of those with a user above 2 dB | Eb/N0 bias, dB |")
    print("|---|---|---|---|---|")
    for name, case in CASES.items():
        if re.search(arguments.only, name):
            print(table_row(name, *case, arguments.frames, arguments.seed), flush=True)
    for ebn0_db, antennas in ((12, 1), (6, 1), (2, 1), (12, 2), (12, 8)):
        if re.search(arguments.only, name := f"time for U = 3 at {ebn0_db} dB, A = {antennas}"):
            print(f"{name}: {frame_ffts(ebn0_db, antennas, arguments.seed):.1f} frame-FFTs")


if __name__ == "__main__":
    main()

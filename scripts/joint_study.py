"""Measure the joint receiver against its targets, and ablate it. Prints the tables of docs/joint.md.

python scripts/joint_study.py            # about 20 minutes of CPU; an interrupted run goes on
python scripts/joint_study.py --scale 0.01 ablation
"""

import argparse
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from markdown_tables import Table, choose_parts, print_table

from idmalab.process import Comparison, GainRow, Joint, RateRow, compare_results, run_sweep
from idmalab.process.analysis.statistics import crossing
from idmalab.process.receivers.joint.ingredients import Ingredients
from idmalab.waveform import ChannelModel

JOINT, IDEAL = "joint", "joint-true-channel"
STRONGER_SAGE = "sage-ecm:strongest_first=true,pilot_blocks=5"
LEVELS = (4, 6, 8, 10)
TARGETS = (0.1, 0.01)
PAPER = ChannelModel()
OSCILLATORS = ChannelModel(
    phase_noise=0.05, clock_drift_ppm=10, fractional_delay=True, dc_offset=1, droop_db=6
)
NEAR_FAR = (0.0, 0.0, -20.0)
SEED = 2026


class Scene(NamedTuple):
    """`ideal` is the FER by Eb/N0 of a separate plain receiver that is told the channels and has no CFO."""

    users: int
    info_bits: int
    spread: int
    modulation: str
    antennas: int
    ideal: dict[float, float]
    first_level: float  # about where FER 0.1 is reached


SCENE_COLUMNS = ("U", "bits", "spread", "modulation", "antennas")
SCENES = (
    Scene(3, 2400, 3, "bpsk", 1, {4: 0.14, 6: 0.04}, 4),
    Scene(3, 2400, 3, "qpsk", 1, {4: 0.15, 6: 0.031, 8: 0.005}, 4),
    Scene(2, 2560, 1, "qpsk", 1, {4: 0.25, 6: 0.081, 8: 0.020}, 6),
    Scene(1, 2560, 1, "16qam", 1, {6: 0.15, 8: 0.053, 10: 0.013}, 6),
    Scene(2, 2560, 2, "16qam", 1, {4: 0.30, 6: 0.10, 8: 0.024}, 6),
    Scene(2, 2560, 1, "16qam", 1, {12: 0.095, 16: 0.010, 24: 0.005}, 10),
    Scene(3, 2400, 3, "bpsk", 2, {0: 0.16, 1: 0.055, 3: 0.005}, 0),
    Scene(4, 2560, 1, "qpsk", 2, {0: 0.33, 1: 0.080, 3: 0.006}, 1),
    Scene(3, 2560, 1, "16qam", 2, {3: 0.24, 4: 0.052, 6: 0.002}, 3),
    Scene(6, 2560, 1, "qpsk", 4, {-4: 0.33, -3: 0.052, -2: 0.008}, -3),
    Scene(6, 2560, 1, "16qam", 4, {0: 0.14, 1: 0.012}, 0),
)

QAM = {"users": [2], "info_bits": 2560, "spread": 1, "modulation": "16qam"}
ABLATION_SCENES = {  # Eb/N0, frames, channel, format
    "paper": (3, 200, PAPER, {}),
    "oscillators": (24, 200, replace(OSCILLATORS, power_db=NEAR_FAR), {}),
    "16-QAM": (9, 150, PAPER, QAM),
    "image": (32, 150, ChannelModel(power_db=(0, -25), iq_image_db=-26), QAM),
    "antennas": (0.5, 80, ChannelModel(antennas=2), QAM | {"users": [4], "modulation": "qpsk"}),
    "traffic": (
        5,
        150,
        ChannelModel(fading=False, burst_db=30, burst_duty=0.2),
        QAM | {"modulation": "qpsk"},
    ),
    "echoes": (28, 150, ChannelModel(taps=12, max_delay=16, power_db=(0, -15)), QAM),
}


@dataclass(frozen=True, kw_only=True)
class Ablated(Joint):
    without: tuple[str, ...] = ()

    @property
    def _ingredients(self) -> Ingredients:
        return Ingredients(**dict.fromkeys(self.without, False))


@dataclass(frozen=True)
class Study:
    work: Path
    scale: float
    jobs: int | None
    traffic: str | None
    traffic_rate: float | None

    def sweep(
        self, name: str, levels: Sequence[float], frames: int, receivers: Any, **options: Any
    ) -> Comparison:
        frames = math.ceil(frames * self.scale)
        folder = self.work / name
        run_sweep(folder, levels, frames=frames, receivers=receivers, seed=SEED, jobs=self.jobs, **options)
        return compare_results(folder)

    def paper(self) -> Comparison:
        return self.sweep("paper", LEVELS, 2000, [JOINT, IDEAL])

    def others(self) -> Table:
        """The Eb/N0 that each receiver needs beyond `joint`'s, on the same channels and noise"""
        self.paper()
        self.sweep("paper", (10, 12, 14), 2000, ["sage-ecm"])
        comparison = self.sweep("paper", (8, 10, 12), 2000, [STRONGER_SAGE])
        yield "FER", "receiver", "needs, dB", "`joint` needs, dB", "difference, dB (95%)"
        for target, name in ((0.1, IDEAL), (0.01, IDEAL), (0.02, "sage-ecm"), (0.02, STRONGER_SAGE)):
            (gain,) = (row for row in comparison.gains("fer", target, name) if row.receiver == JOINT)
            yield (
                target,
                f"`{name}`",
                *map(decibels, (gain.baseline_ebn0_db, gain.receiver_ebn0_db)),
                interval(gain),
            )

    def floor(self) -> Table:
        """Failed user-frames at 20 dB"""
        sizes = (0, 0.2, 0.4, 0.5)
        yield "U", *(f"ρ = {rho}" for rho in sizes), "all at +0.3", "user-frames in each"
        for users in (2, 3, 4, 6):
            frames, equal = math.ceil(1200 / users), ChannelModel(cfo=(0.3,) * users)
            rows = self.sweep(f"floor-{users}", [20], frames, [JOINT], users=[users], rho=sizes).rows
            rows += self.sweep(f"equal-{users}", [20], frames, [JOINT], users=[users], model=equal).rows
            yield users, *(row.frame_errors for row in rows), rows[0].user_frames

    def oscillators(self) -> Table:
        """Real oscillators, against the same frames without them"""
        real = self.sweep("oscillators", LEVELS, 2000, [JOINT], model=OSCILLATORS)
        yield "FER", "without, dB", "with, dB", "loss, dB"
        for target in TARGETS:
            yield target, *losses(needs(self.paper(), JOINT, target), needs(real, JOINT, target))

    def experiment(self) -> Table:
        """The experiment's format on a flat channel of unit gain"""
        flat = ChannelModel(fading=False, cfo=(0.06, 0.11))
        comparison = self.sweep(
            "experiment", (1.5, 2, 3), 1000, [JOINT, IDEAL], users=[2], info_bits=4096, spread=1, model=flat
        )
        yield "Eb/N0, dB", "`joint` FER", "given the channel", "user-frames"
        for ours, ideal in zip(rows_of(comparison, JOINT), rows_of(comparison, IDEAL), strict=True):
            yield ours.ebn0_db, f"{ours.fer:.4f}", f"{ideal.fer:.4f}", ours.user_frames

    def near_far(self) -> Table:
        """A user 20 dB below two others, by its own Eb/N0"""
        levels = [level + 20 for level in LEVELS]
        crowd = self.sweep("near-far", levels, 1000, [JOINT], model=ChannelModel(power_db=NEAR_FAR))
        alone = self.sweep(
            "alone", levels, 1000, [IDEAL], model=ChannelModel(power_db=(-math.inf, -math.inf, -20))
        )
        yield "FER", "alone and given the channel, dB", "among the others, dB", "loss, dB"
        for target in TARGETS:
            # Every error of the three users is charged to the weak one.
            yield target, *losses(needs(alone, IDEAL, target) - 20, needs(crowd, JOINT, target / 3) - 20)

    def absent(self) -> Table:
        """One of three users silent"""
        yield (
            "Eb/N0, dB",
            "silent user",
            "reported absent",
            "others called absent",
            "others' FER",
            "given the channel",
        )
        for user in (0, 2):
            model = ChannelModel(power_db=tuple(-math.inf if other == user else 0.0 for other in range(3)))
            comparison = self.sweep(f"absent-{user}", (6, 20), 500, [JOINT, IDEAL], model=model)
            for ours, ideal in zip(rows_of(comparison, JOINT), rows_of(comparison, IDEAL), strict=True):
                found = f"{(ours.reported_absent or 0) - (ours.wrongly_absent or 0)} of {ours.silent}"
                yield ours.ebn0_db, user, found, ours.wrongly_absent, f"{ours.fer:.4f}", f"{ideal.fer:.4f}"

    def scene(self, scene: Scene, receiver: str, model: ChannelModel, level: float) -> float:
        """The FER of 600 user-frames, or 360 where several antennas make the curve steep."""
        options = dict(zip(scene._fields[1:4], scene[1:4], strict=True))
        name = "-".join(map(str, (*scene[:5], receiver, "paper" if model is PAPER else "real", level)))
        model = replace(model, antennas=scene.antennas)
        frames = (600 if scene.antennas == 1 else 360) // scene.users
        return (
            self.sweep(name, [level], frames, [receiver], users=[scene.users], model=model, **options)
            .rows[0]
            .fer
        )

    def level_for_a_tenth(self, scene: Scene, receiver: str, model: ChannelModel, level: float) -> float:
        """Step by 1 dB until FER 0.1 lies between two levels."""
        rates = {level: self.scene(scene, receiver, model, level)}
        while not min(rates.values()) <= 0.1 < max(rates.values()):
            level += 1 if rates[level] > 0.1 else -1
            rates[level] = self.scene(scene, receiver, model, level)
        (left, above), (_, below) = sorted(list(rates.items())[-2:])
        return left + math.log(above / 0.1) / math.log(above / max(below, 1 / 1200))

    def qam_and_antennas(self) -> Table:
        """Eb/N0 for FER 0.1 with the true channel; what blindness costs; what real oscillators cost on top"""
        yield *SCENE_COLUMNS, "true channel, dB", "blind, loss", "real oscillators, further loss"
        for scene in SCENES:
            ideal = self.level_for_a_tenth(scene, IDEAL, PAPER, scene.first_level)
            blind = self.level_for_a_tenth(scene, JOINT, PAPER, round(ideal + 0.2))
            real = self.level_for_a_tenth(
                scene, JOINT, replace(OSCILLATORS, iq_image_db=-26), round(blind + 0.6)
            )
            yield *scene[:5], *map(decibels, (ideal, blind - ideal, real - blind))

    def plain_receiver(self) -> Table:
        """FER of `joint-true-channel`, and in brackets of the plain receiver"""
        yield *SCENE_COLUMNS, "FER at Eb/N0"
        for scene in SCENES:
            rates = (
                (self.scene(scene, IDEAL, PAPER, level), fer, level) for level, fer in scene.ideal.items()
            )
            yield *scene[:5], ", ".join("{:.3f} ({:.3f}) at {} dB".format(*rate) for rate in rates)

    def iq_image(self) -> Table:
        """FER under an IQ image of -26 dB: two 16-QAM users at spread 1, the second 25 dB below the first"""
        receivers = {"removed": Joint(), "left": Ablated(without=("image_removal",))}
        model = ChannelModel(power_db=(0, -25))
        clean = self.sweep("no-image", [35], 200, [JOINT], model=model, **QAM)
        image = self.sweep("image", [35], 200, receivers, model=replace(model, iq_image_db=-26), **QAM)
        yield "no image", "image removed", "image left in"
        yield tuple(
            f"{row.fer:.3f}" for row in (*clean.rows, *(rows_of(image, name)[0] for name in receivers))
        )

    def busy_band(self) -> Table:
        """Failed user-frames of 360 at 7 dB; powers are against one user's"""
        loud = ChannelModel(burst_db=30, burst_duty=0.2, spare_preambles=True)
        bursts = replace(loud, traffic=self.traffic, traffic_rate=self.traffic_rate)
        scenes = {
            "nothing": (7, PAPER),
            "nothing, at 6.5 dB": (6.5, PAPER),
            "nothing, at 5 dB": (5, PAPER),
            "bursts at +20 dB, 10% of the time": (7, replace(bursts, burst_db=20, burst_duty=0.1)),
            "bursts at +30 dB, 20% of the time": (7, bursts),
            "the same of GFSK": (7, replace(loud, burst_kind="gfsk")),
            "the same of O-QPSK": (7, replace(loud, burst_kind="oqpsk")),
            "a tone at +25 dB": (7, ChannelModel(tone_db=25)),
            "each user's carrier leak at +10 dB": (7, ChannelModel(leak_db=10)),
            "CFOs of ±1.3": (7, ChannelModel(rho=1.3)),
            "two antennas, a continuous interferer at +20 dB": (
                7,
                ChannelModel(antennas=2, interferer_db=20),
            ),
        }
        yield "added", "`joint`"
        for index, (name, (level, model)) in enumerate(scenes.items()):
            folder = f"busy-{index}{'-recorded' if model.traffic else ''}"
            yield name, self.sweep(folder, [level], 120, [JOINT], model=model).rows[0].frame_errors

    def ablation(self) -> Table:
        """User-frames lost and won with one ingredient switched off, on the same frames"""
        receivers = {field.name: Ablated(without=(field.name,)) for field in fields(Ingredients)}
        columns = [
            self.sweep(
                f"ablation-{index}", [level], frames, {JOINT: Joint(), **receivers}, model=model, **options
            )
            for index, (level, frames, model, options) in enumerate(ABLATION_SCENES.values())
        ]
        yield "without", *ABLATION_SCENES
        wholes = (rows_of(column, JOINT)[0] for column in columns)
        yield "nothing: fails on", *(f"{row.frame_errors} of {row.user_frames}" for row in wholes)
        pairs = [{row.receiver: row for row in column.pairs(JOINT)} for column in columns]
        for name in receivers:
            cells = (f"{each[name].only_receiver_fails} : {each[name].only_baseline_fails}" for each in pairs)
            yield name.replace("_", " "), *cells


def rows_of(comparison: Comparison, receiver: str) -> list[RateRow]:
    return [row for row in comparison.rows if row.receiver == receiver]


def needs(comparison: Comparison, receiver: str, fer: float) -> float:
    """The Eb/N0 at which the measured curve crosses this FER, or NaN if it does not."""
    rows = rows_of(comparison, receiver)
    low, high = crossing(np.array([row.ebn0_db for row in rows]), np.array([[row.fer for row in rows]]), fer)
    return float(low[0]) if low[0] == high[0] else math.nan


def decibels(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.2f}"


def interval(gain: GainRow) -> str:
    return f"{decibels(gain.gain_db)} ({decibels(gain.gain_low_db)} to {decibels(gain.gain_high_db)})"


def losses(before: float, after: float) -> Iterable[str]:
    return map(decibels, (before, after, after - before))


PARTS = (
    "others",
    "floor",
    "oscillators",
    "experiment",
    "near_far",
    "absent",
    "qam_and_antennas",
    "plain_receiver",
    "iq_image",
    "busy_band",
    "ablation",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, default=Path("build/joint-study"), help="where sweeps are kept")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every count of frames")
    parser.add_argument("--jobs", type=int, help="processes; by default one a core")
    parser.add_argument("--traffic", help="a recording to cut the bursts from; by default they are noise")
    parser.add_argument("--traffic-rate", type=float, help="its sample rate")
    arguments = choose_parts(parser, PARTS)
    study = Study(
        arguments.work / f"scale-{arguments.scale:g}",
        arguments.scale,
        arguments.jobs,
        arguments.traffic,
        arguments.traffic_rate,
    )
    for name in arguments.parts:
        print_table(getattr(study, name))


if __name__ == "__main__":
    main()

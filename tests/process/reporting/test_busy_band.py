import json
from dataclasses import replace

import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.captures.writer import write_capture
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.receivers.interface import Decoded
from idmalab.process.receivers.paper.sage import SageEcm
from idmalab.process.reporting.frame_plot import plot_frame
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.modulator import modulate

FORMAT = AirFormat(2, 640)


class GivesUpWhenHit:
    def decode(self, observation):
        return Decoded.not_found(FORMAT) if observation.band.hit else SageEcm().decode(observation)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """Frame 0 is clean, 1 has a tone, and 2 a burst over a third of its payload."""
    folder = tmp_path_factory.mktemp("busy")
    with open_capture(
        simulate_capture(folder / "clean.h5", FORMAT, [10], 3, model=ChannelModel(fading=False))
    ) as clean:
        header, frames = clean.header, list(clean)
    time = np.arange(header.window_length)
    noise = np.random.default_rng(0).normal(size=(len(time), 2)) @ [1, 1j]
    added = (0, 10 * np.exp(2j * np.pi * 11.3 / 64 * time), 10 * noise * ((time >= 2000) & (time < 4200)))
    spoilt = [
        replace(f, raw=(f.raw + more).astype(np.complex64)) for f, more in zip(frames, added, strict=True)
    ]
    write_capture(folder / "busy.h5", header, spoilt, 3)
    return folder / "busy.h5"


def test_inspect_lists_bursts_and_tones(command, busy):
    clean, toned, hit = json.loads(command("inspect", busy, "--json"))
    assert (clean["bursts"], clean["tones"], [row["hit"] for row in (clean, toned, hit)]) == (
        [],
        [],
        [False, False, True],
    )
    (tone,), (burst,) = toned["tones"], hit["bursts"]
    over_noise = 10 * np.log10(100 / FORMAT.noise_variance(10))
    assert (tone["frequency"], tone["power_db"]) == (
        pytest.approx(11.3, abs=0.01),
        pytest.approx(over_noise, abs=1),
    )
    assert (burst["first"], burst["last"]) == pytest.approx((2000, 4200), abs=40)
    assert burst["power_db"] == pytest.approx(over_noise + 3, abs=1)
    assert all(words in command("inspect", busy) for words in ("1 of 3 frames were hit", "+11.30"))


def test_the_picture_marks_them(busy):
    (line,) = [
        line for line in plot_frame(busy, 1, receiver="one-shot").axes[2].lines if line.get_gid() == "tone"
    ]
    assert line.get_xdata()[0] == pytest.approx(11.3, abs=0.01)
    figure = plot_frame(busy, 2, receiver="one-shot")
    assert [patch.get_gid() for patch in figure.axes[0].patches].count("burst") == 1
    assert "; hit;" in figure.get_suptitle()


def test_compare_and_the_report_give_both_rates_and_blame_the_traffic(command, busy):
    results = process_capture(busy, busy.with_name("r.h5"), GivesUpWhenHit(), jobs=1)
    assert "without the frames that were hit" in " ".join(command("compare", results).split())  # titles wrap
    rows = [json.loads(command("compare", results, "--json", *more))[0] for more in ((), ("--without-hit",))]
    assert [(row["frames"], row["hit"], row["frame_errors"]) for row in rows] == [(3, 1, 2), (2, 1, 0)]
    command("report", results, "-o", busy.with_name("r.html"))
    assert all(
        words in busy.with_name("r.html").read_text("utf-8") for words in ("traffic 2", "Without the frames")
    )


def test_a_user_outside_the_prefix_is_named_as_the_cause(command, busy, tmp_path):
    with open_capture(busy) as capture:
        header, frame = replace(capture.header, has_truth=False), capture[0]
    raw = (np.random.default_rng(0).normal(0, 0.2, (header.window_length, 2)) @ [1, 1j]).astype(np.complex64)
    for user, start in enumerate((200, 245)):
        raw[start : start + FORMAT.frame_length] += modulate(FORMAT, user, frame.bits[user])
    write_capture(tmp_path / "c.h5", header, [replace(frame, raw=raw, truth=None)], 1)
    assert "arrives outside the prefix" in command("inspect", tmp_path / "c.h5")
    comparison = compare_results(process_capture(tmp_path / "c.h5", tmp_path / "r.h5", "one-shot", jobs=1))
    (row,) = comparison.causes()
    assert row.delay == row.failed > 0
    assert "delay is out of range" in comparison.warnings[0]

    frames = [replace(frame, truth=None)] * 100 + [replace(frame, raw=raw, truth=None)]
    write_capture(tmp_path / "rare.h5", header, frames, len(frames))
    rare = compare_results(process_capture(tmp_path / "rare.h5", tmp_path / "rare-r.h5", "joint", jobs=1))
    assert not [warning for warning in rare.warnings if "delay" in warning]


def test_a_cfo_out_of_range_is_named_as_the_cause(command, tmp_path):
    capture = simulate_capture(
        tmp_path / "c.h5", FORMAT, [20], 2, model=ChannelModel(fading=False, cfo=(0.1, 3.2))
    )
    assert "user 1's CFO of +3.2 is out of range" in command("inspect", capture)
    comparison = compare_results(process_capture(capture, tmp_path / "r.h5", "sage-ecm", jobs=1))
    (row,) = comparison.causes()
    assert row.cfo == row.failed >= 2
    assert "CFO, typically 3.2" in comparison.warnings[0]

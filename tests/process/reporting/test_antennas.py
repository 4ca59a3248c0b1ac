import json

import numpy as np
import pytest

from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.analysis.inspection import inspect_capture
from idmalab.process.reporting.frame_plot import plot_frame
from idmalab.process.reporting.frame_tables import antennas_table
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    model = ChannelModel(
        fading=False, taps=1, antennas=4, antenna_gain_db=(0, -6, -np.inf, -3), antenna_noise_db=(0, 0, 0, 5)
    )
    air_format = AirFormat(2, 256, modulation="qpsk")
    return simulate_capture(tmp_path_factory.mktemp("antennas") / "c.h5", air_format, [25], 4, model=model)


def test_inspect_gives_each_antennas_gain_and_noise_and_names_the_dead_one(command, capture):
    gains, noises, levels, dead = list(zip(*antennas_table(inspect_capture(capture)).rows, strict=True))[1:]
    assert (gains[2], dead) == ("none", ("0/4", "0/4", "4/4", "0/4"))
    assert [float(gains[n]) for n in (0, 1, 3)] == pytest.approx([0, -6, -3], abs=0.5)
    assert [float(noise) for noise in noises] == pytest.approx([0, 0, 0, 5], abs=0.7)
    assert [float(levels[n]) for n in (0, 1, 3)] == pytest.approx([25, 19, 17], abs=0.7)
    assert json.loads(command("inspect", capture, "--json"))[0]["dead_antennas"] == [2]


def test_the_picture_has_a_panel_for_each_antenna_and_the_modulations_points(capture):
    figure = plot_frame(capture, 0, receiver="full-csi:antennas=3+2+0")
    assert all(words in figure.get_suptitle() for words in ("(simulated)", "told the truth", "antennas"))
    own = [axes for axes in figure.axes if axes.get_title().startswith("Antenna ")]
    assert [[text.get_text()[:8] for text in axes.texts] for axes in own] == [
        [],
        ["not used"],
        ["dead: it"],
        [],
    ]
    assert own[0].lines[0].get_ydata() - own[3].lines[0].get_ydata() == pytest.approx(3, abs=0.01)
    points, crosses = (line.get_xydata() for line in figure.axes[-1].lines)
    assert np.abs(crosses) == pytest.approx(np.full((4, 2), 0.5**0.5))
    assert np.abs(np.abs(points) - 0.5**0.5).mean() < 0.1


def test_rows_carry_the_format_and_the_antennas_that_each_receiver_used(capture):
    results = process_capture(capture, capture.with_name("r.h5"), ["full-csi", "full-csi:antennas=0"], jobs=1)
    rows = compare_results(results).rows
    assert [(row.modulation, row.antennas, row.antennas_used) for row in rows] == [
        ("qpsk", 4, None),
        ("qpsk", 4, (0,)),
    ]
    assert rows[0].goodput == 2 * 256 / (80 * (4 + 16))

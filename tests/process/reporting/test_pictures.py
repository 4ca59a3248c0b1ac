import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.datasets.captures.writer import CaptureWriter
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.analysis.inspection import inspect_capture
from idmalab.process.receivers.interface import Decoded, Observation
from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.process.reporting.estimate_panels import equalised_symbols
from idmalab.process.reporting.frame_plot import plot_frame
from idmalab.process.reporting.tables import rates_table
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.constellations import map_chips
from idmalab.waveform.errors import DataError, SettingsError
from idmalab.waveform.modulator import encode

MARKUP = '_<b id="x">$\\frac$ &amp; \x1b[2J'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def copy_capture(capture, path, change, **header):
    with (
        open_capture(capture) as source,
        CaptureWriter(path, replace(source.header, **header), capacity=3) as writer,
    ):
        for frame in source.read(30, 33):
            writer.append(change(frame))
    return path


def test_plots_save_in_three_forms_and_never_overwrite_unasked(command, small_results, tmp_path):
    starts = {tmp_path / "c.PNG": b"\x89PNG", tmp_path / "c.svg": b"<?xml", tmp_path / "c.pdf": b"%PDF"}
    command("compare", small_results, "--curves", "fer", *(f"--plot={path}" for path in starts))
    assert all(path.read_bytes().startswith(start) for path, start in starts.items())
    with pytest.raises(DataError, match="--force"):
        command("compare", small_results, "--plot", tmp_path / "c.svg")


def test_the_report_stands_alone_and_shows_text_from_files_as_text(command, small_capture, tmp_path):
    capture = copy_capture(
        small_capture, tmp_path / "a&b.h5", lambda frame: frame, provenance={MARKUP: MARKUP}
    )
    results = process_capture(capture, tmp_path / "r.h5", {MARKUP: "one-shot", "other": "sage-ecm"}, jobs=1)
    command("report", results, "-o", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"b", "script", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert sum(link.startswith("data:image/svg+xml") for link in page.links) == 3
    with open_capture(capture) as opened:
        expected = (MARKUP[:-4], "a&b.h5", opened.content_hash, "K=10", "only baseline", "idmalab process")
    assert all(text in page.text for text in expected)
    assert "\x1b" not in page.text + str(rates_table(compare_results(results).rows))


def test_inspect_gives_start_and_cfo_and_counts_a_streams_start_in_its_source(
    command, small_capture, tmp_path
):
    with open_capture(small_capture) as capture:
        truths = [frame.truth for frame in capture.read(30, 33)]
    stream = copy_capture(small_capture, tmp_path / "s.h5", lambda frame: replace(frame, source_index=10**10))
    rows = json.loads(command("inspect", stream, "--json"))
    for row, truth in zip(rows, truths, strict=True):
        assert row["start"] == 10**10 + row["window_start"]
        assert row["window_start"] == pytest.approx(truth.start, abs=2)
        assert row["cfo"] == pytest.approx(truth.cfo, abs=0.03)
        assert row["cfo_hz"] == pytest.approx(62_500 * np.array(row["cfo"]))
    assert json.loads(command("inspect", stream, "--json", "--frame", 1)) == rows[1:2]
    assert json.loads(command("inspect", stream, "--json", "--frames", "0:2:2")) == rows[::2]
    with pytest.raises(SettingsError, match="frames 0 to 2"):
        command("inspect", stream, "--frame", 3)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_window_without_a_frame_still_shows_its_samples(small_capture, tmp_path, value):
    capture = copy_capture(
        small_capture, tmp_path / "c.h5", lambda f: replace(f, raw=np.full_like(f.raw, value))
    )
    assert [(row.found, row.start, row.cfo) for row in inspect_capture(capture, 0)] == [(False, None, None)]
    figure = plot_frame(capture, 0, receiver="one-shot")
    assert "no frame found" in figure.get_suptitle()
    assert len(figure.axes) == 3


def test_inspect_draws_a_frame_beside_the_user(command, small_capture, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("inspect", small_capture, "--frame", 30, "-r", "sage-ecm")
    assert (tmp_path / "small-frame30.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("modulation", "antennas"), [("bpsk", 1), ("16qam", 3)])
def test_cancellation_leaves_each_user_its_own_symbols(modulation, antennas):
    air_format = AirFormat(3, 192, modulation=modulation)
    gains = (0, -np.inf, 6) if antennas > 1 else None
    model = ChannelModel(fading=False, dc_offset=1, antennas=antennas, antenna_gain_db=gains)
    frame = simulate_frame(air_format, model, 60, seed=0, index=0)
    before, after = equalised_symbols(Observation(frame.raw, air_format), Decoded(frame.bits), frame.truth)
    sent = [map_chips(encode(air_format, u, frame.bits[u]), air_format.chips_per_symbol) for u in range(3)]
    assert np.abs(after - sent).max() < 0.02
    assert np.mean(np.abs(before - sent) ** 2) > 0.3


def test_the_demo_runs_every_receiver_on_one_virtual_capture(command, tmp_path):
    table = command("demo", "-o", tmp_path / "demo", "--frames", 1, "--ebn0", "4:12:16")
    assert all(name in table.splitlines()[1] for name in BUILTIN_RECEIVERS)
    assert [line.split()[0] for line in table.splitlines()[3:5]] == ["4", "16"]
    assert max(map(len, table.splitlines())) <= 80
    comparison = compare_results(tmp_path / "demo" / "results.h5")
    assert comparison.provenance[0]["source"] == "virtual"
    assert comparison.rows[-1].fer == 0 < comparison.rows[1].fer
    assert {"curves.png", "frame.png", "report.html"} < {path.name for path in (tmp_path / "demo").iterdir()}
    with pytest.raises(DataError, match="--force"):
        command("demo", "-o", tmp_path / "demo")


def test_a_receiver_that_returns_nonsense_leaves_the_samples_drawn(small_capture, caplog):
    class Misshapen:
        def decode(self, observation):
            return Decoded(np.zeros(3))

    assert len(plot_frame(small_capture, 30, receiver=Misshapen()).axes) == 3
    assert "bits has shape (3,)" in caplog.text

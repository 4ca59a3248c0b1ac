from itertools import count

import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.importing import triggers
from idmalab.datasets.importing.importer import import_recording
from idmalab.datasets.importing.options import ImportOptions
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel, simulate_window
from idmalab.waveform.search.window import locate_frame
from idmalab.waveform.sequences import trigger_payloads


class Imported:
    def __init__(self, path, report):
        self.path, self.warnings = path, " ".join(report.warnings)
        self.notes, self.missing = " ".join(report.notes), report.missing
        with open_capture(path) as capture:
            self.header, self.frames, self.content_hash = capture.header, list(capture), capture.content_hash
        self.triggers = [frame.trigger for frame in self.frames]
        self.sound = [frame.trigger for frame in self.frames if not frame.flags]
        assert report.missing == self.header.provenance.get("missing_frames", 0)
        assert report.frames == len(self.frames)
        assert report.with_bits == sum(frame.bits is not None for frame in self.frames)

    @property
    def syncs(self):
        return [
            locate_frame(frame.samples(self.header.scale), self.header.air_format) for frame in self.frames
        ]

    @property
    def starts(self):
        step = self.header.provenance["source_samples_per_sample"]
        return [
            (frame.source_index or 0) + sync.start * step
            for frame, sync in zip(self.frames, self.syncs, strict=True)
        ]


@pytest.fixture(scope="session")
def small():
    return AirFormat(3, 480)


@pytest.fixture(scope="session")
def tiny():
    """Frames of 2,720 samples."""
    return AirFormat(2, 240)


@pytest.fixture(scope="session")
def heard(tiny):
    """Four simulated windows, shape (4, antennas, 3232), with triggers 0 to 3."""

    def simulate(antennas=2, air_format=tiny, ebn0_db=20, **model):
        channel, rng = ChannelModel(antennas=antennas, **model), np.random.default_rng(3)
        bits = (trigger_payloads(air_format, trigger) for trigger in range(4))
        return np.stack(
            [np.atleast_2d(simulate_window(air_format, each, ebn0_db, channel, rng)[0]) for each in bits]
        )

    return simulate


@pytest.fixture(scope="session")
def stream(small):
    """Triggers 0 to 2 with I and Q within ±1, and their starts."""
    samples, starts = build_stream(small, range(3))
    samples *= 0.9 / np.abs(samples.view(np.float32)).max()
    samples.flags.writeable = False
    return samples, starts


@pytest.fixture
def imported(tmp_path, small):
    numbers = count()

    def run(path, air_format=small, **options):
        output = tmp_path / f"capture{next(numbers)}.h5"
        return Imported(output, import_recording(path, output, air_format, ImportOptions(**options)))

    return run


@pytest.fixture
def saved(tmp_path):
    """Write an array as .npy, or headerless under any other name."""

    def save(name, array):
        np.save(tmp_path / name, array) if name.endswith(".npy") else array.tofile(tmp_path / name)
        return tmp_path / name

    return save


@pytest.fixture(autouse=True)
def _short_trigger_search(request, monkeypatch):
    if "whole_search" not in request.node.name:
        monkeypatch.setattr(triggers, "WIDE_SEARCH", 2048)

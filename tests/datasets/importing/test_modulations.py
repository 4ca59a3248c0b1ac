import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.datasets.importing.chip_match import SoftChips
from idmalab.datasets.importing.triggers import standard_payloads
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError
from idmalab.waveform.search.window import locate_frame


def with_(modulation):
    return AirFormat(2, 640, 1, modulation=modulation)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_only_the_right_candidate_scores(heard, modulation, antennas):
    air_format = with_(modulation)
    samples = heard(antennas, air_format)[0].squeeze()
    chips = SoftChips(samples, air_format, locate_frame(samples, air_format))
    scores = chips._scores(0, standard_payloads(air_format)(0, range(2000)), air_format.payload_blocks)
    assert scores[0] > 1 + 0.6 * chips.expected[0] > 5
    assert scores[1:].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("sent", "given", "name"),
    [
        ("qpsk", "bpsk", "a.cf32"),
        ("bpsk", "16qam", "a.npy"),
    ],
)
def test_a_wrong_modulation_names_the_right_one(imported, saved, heard, sent, given, name):
    path = saved(name, heard(1, with_(sent))[:, 0])
    with pytest.raises(DataError, match=f"--modulation {sent}"):
        imported(path, with_(given))
    result = imported(path, with_(sent))
    assert (result.triggers, result.warnings) == ([0, 1, 2, 3], "")


def test_a_payload_file_and_without_one_the_length_tell_the_modulation(imported, saved):
    table = np.random.default_rng(0).integers(0, 2, (3, 2, 640), np.uint8)
    path = saved("a.cf32", build_stream(with_("qpsk"), range(3), payloads=table[::-1])[0])
    assert "--modulation qpsk" in imported(path, with_("16qam")).warnings
    result = imported(path, with_("qpsk"), payload=saved("bits.npy", table))
    assert np.array_equal([frame.bits for frame in result.frames], table[::-1])

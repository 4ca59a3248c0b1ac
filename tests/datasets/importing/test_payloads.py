import numpy as np
import pytest
import scipy.stats
from stream_builder import build_stream

from idmalab.datasets.importing.chip_match import FALSE_MATCH, SoftChips, threshold
from idmalab.datasets.importing.triggers import standard_payloads
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.errors import DataError
from idmalab.waveform.search.window import locate_frame
from idmalab.waveform.sequences import trigger_payloads


def random_bits(air_format, frames):
    return np.random.default_rng(9).integers(0, 2, (frames, air_format.users, air_format.info_bits), np.uint8)


def as_rows(samples, starts, air_format):
    return np.stack([samples[start - 200 :][: air_format.frame_length + 400] for start in starts])


@pytest.mark.parametrize("triggers", [[0, 1, 4, 5], [1500, 1501, 1900], [5, 5, 0, 1], [300, 2, 1000]])
def test_triggers_are_recognised_in_any_sequence(imported, saved, small, triggers):
    result = imported(saved("a.cf32", build_stream(small, triggers, 12, model=ChannelModel())[0]))
    assert result.triggers == triggers
    for frame in result.frames:
        assert np.array_equal(frame.bits, trigger_payloads(small, frame.trigger))


def test_the_whole_search_reaches_far_and_can_be_moved(imported, saved, small):
    assert imported(saved("a.cf32", build_stream(small, [100_000])[0])).triggers == [100_000]
    path = saved("b.cf32", build_stream(small, [7_000_500, 7_000_501])[0])
    assert imported(path, first_trigger=7_000_000).triggers == [7_000_500, 7_000_501]


def test_frames_too_weak_to_decode_are_recognised(imported, saved):
    air_format = AirFormat(3)
    samples, starts = build_stream(air_format, [700, 705, 703], 0)
    assert imported(saved("a.npy", as_rows(samples, starts, air_format)), air_format).triggers == [
        700,
        705,
        703,
    ]


def test_rows_whose_frames_are_lost_still_count(imported, saved, small):
    samples, starts = build_stream(small, [3, 4, 5, 6, 8, 9, 10], [-40, 15, -40, 15, -40, 15, -40])
    result = imported(saved("a.npy", as_rows(samples, starts, small)))
    assert result.triggers == [-1, 4, 5, 6, -1, 9, -1]
    assert all(frame.bits is not None for frame in result.frames)
    assert "4 frames too weak" in result.warnings


def test_an_absent_user_does_not_hide_the_trigger(imported, saved, small):
    samples, _ = build_stream(small, [8, 9], model=ChannelModel(power_db=(-np.inf, 0, -20)))
    assert imported(saved("a.cf32", samples)).triggers == [8, 9]


def test_unknown_payloads_get_no_bits_but_a_measured_level(imported, saved, small):
    result = imported(saved("a.cf32", build_stream(small, range(3), 14, payloads=random_bits(small, 3))[0]))
    assert [(frame.trigger, frame.bits) for frame in result.frames] == [(-1, None)] * 3
    assert np.array([frame.measured_ebn0_db for frame in result.frames]) == pytest.approx(14, abs=1.2)
    assert not result.warnings


def test_other_data_between_test_payloads_gets_no_bits(imported, saved, small):
    payloads = np.stack([trigger_payloads(small, trigger) for trigger in range(3)])
    payloads[1] = random_bits(small, 1)[0]
    result = imported(saved("a.cf32", build_stream(small, range(3), payloads=payloads)[0]))
    assert [frame.bits is None for frame in result.frames] == [False, True, False]
    assert "no BER" in result.warnings


@pytest.mark.parametrize(("frames", "triggers"), [([1], [0, 1, 2]), ([0, 1, 2], [-1] * 3)])
def test_a_user_that_fails_once_is_scored_and_one_with_other_data_is_not(
    imported, saved, small, frames, triggers
):
    payloads = np.stack([trigger_payloads(small, trigger) for trigger in range(3)])
    payloads[frames, 1] = random_bits(small, 1)[0, 1]
    result = imported(saved("a.cf32", build_stream(small, range(3), payloads=payloads)[0]))
    assert result.triggers == triggers
    assert (
        ("Users [1]" in result.warnings)
        == all(frame.bits is None for frame in result.frames)
        == (len(frames) > 1)
    )


def test_payloads_too_short_to_prove_anything_are_not_matched(imported, saved):
    air_format = AirFormat(1, 16, 6)
    samples, _ = build_stream(air_format, range(3), 30, payloads=random_bits(air_format, 3))
    assert imported(saved("a.cf32", samples), air_format).triggers == [-1] * 3


@pytest.mark.parametrize("blocks", [1, 3, 30, 450])
def test_the_threshold_bounds_the_worst_case(blocks):
    """With real weights, q is chi-squared with one degree of freedom."""
    assert FALSE_MATCH / 1000 < scipy.stats.chi2.sf(threshold(blocks) * blocks, blocks) < FALSE_MATCH


def test_wrong_candidates_score_as_chance_does(small):
    samples, _ = build_stream(small, [0], 25)
    chips = SoftChips(samples, small, locate_frame(samples, small))
    scores = chips._scores(0, standard_payloads(small)(0, range(3000)), small.payload_blocks)
    assert scores[0] == pytest.approx(1 + chips.expected[0], rel=0.5)
    assert scores[1:].mean() == pytest.approx(1, abs=0.03)
    assert scores[1:].std() < (2 / 30) ** 0.5


@pytest.mark.parametrize("name", ["bits.npy", "bits.txt", "packed.bin", "unpacked.bin"])
def test_a_payload_file_serves_even_with_frames_missing(imported, saved, small, tmp_path, name):
    table = random_bits(small, 6)
    if name == "bits.txt":
        np.savetxt(tmp_path / name, table.reshape(18, -1), "%d", newline="\r\n")
    else:
        saved(name, np.packbits(table) if name == "packed.bin" else table)
    samples, _ = build_stream(small, range(3), payloads=table[[1, 2, 5]])
    result = imported(saved("a.cf32", samples), payload=tmp_path / name)
    assert np.array_equal([frame.bits for frame in result.frames], table[[1, 2, 5]])


def test_one_payload_serves_every_frame(imported, saved, small):
    (bits,) = random_bits(small, 1)
    samples, _ = build_stream(small, range(3), payloads=[bits] * 3)
    result = imported(saved("a.cf32", samples), payload=saved("bits.npy", bits))
    assert np.array_equal([frame.bits for frame in result.frames], [bits] * 3)
    assert not result.warnings


def test_a_wrong_payload_file_is_not_taken_silently(imported, saved, small, stream):
    path = saved("a.cf32", stream[0])
    assert "do not seem to carry" in imported(path, payload=saved("bits.npy", random_bits(small, 3))).warnings
    for bits, message in [
        (random_bits(small, 5), "none matches"),
        (random_bits(small, 3)[:, :2], "shape"),
        (random_bits(small, 3) * 2, "other than 0 and 1"),
        (np.zeros(7), "whole number of frames"),
    ]:
        with pytest.raises(DataError, match=message):
            imported(path, payload=saved("bits.npy", bits))

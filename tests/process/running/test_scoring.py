import sys
from dataclasses import replace

import numpy as np
import pytest

from idmalab.datasets.captures.records import Frame, FrameFlag
from idmalab.datasets.captures.simulation import simulate_frame
from idmalab.datasets.results.layout import Status
from idmalab.process.receivers import interface
from idmalab.process.receivers.interface import Decoded
from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.process.running.scoring import score_frames
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel, complex_noise

FORMAT = AirFormat(2, 100, 4)  # bits that do not fill their last byte
FRAME = simulate_frame(FORMAT, ChannelModel(fading=False), 20, seed=0, index=0)


class Scripted:
    def __init__(self, decode):
        self.decode = decode


RIGHT = Scripted(lambda observation: Decoded(FRAME.bits))


def score(receiver, frame=FRAME):
    scores = score_frames([frame], FORMAT, {"it": receiver})
    return {name: rows[0] for name, rows in (scores.frames | scores.receivers["it"]).items()}


def test_errors_are_counted_for_each_user():
    bits = FRAME.bits.copy()
    bits[1, [0, 50, 99]] ^= 1
    row = score(Scripted(lambda _: Decoded(bits, codeword=[True, False], iterations=[3, 20])))
    assert row["status"] == Status.DECODED
    assert [row[name].tolist() for name in ("bit_errors", "codeword", "present", "iterations")] == [
        [0, 3],
        [1, 0],
        [-1, -1],
        [3, 20],
    ]
    assert np.isnan(row["cfo_squared_error"]).all()


def test_an_estimate_is_stored_and_compared_with_the_truth():
    estimate = replace(FRAME.truth, cfo=FRAME.truth.cfo + np.array([0.01, 0]))
    row = score(Scripted(lambda _: Decoded(FRAME.bits, estimate=estimate)))
    np.testing.assert_allclose(row["cfo_squared_error"], [1e-4, 0])
    np.testing.assert_allclose(row["estimate/response"], estimate.response, rtol=1e-6)


def test_the_level_is_the_captures_or_else_measured():
    np.testing.assert_allclose(score(RIGHT)["measured_ebn0_db"], 20, atol=1.5)
    assert score(RIGHT, replace(FRAME, measured_ebn0_db=np.array([1, 2])))["measured_ebn0_db"].tolist() == [
        1,
        2,
    ]


@pytest.mark.parametrize(
    ("decode", "cause"),
    [
        (lambda o: 1 / 0, "ZeroDivisionError at test_scoring.py"),
        (lambda o: sys.exit(3), "SystemExit"),
        (lambda o: {}["é" * 500], "KeyError"),
        (lambda o: None, "NoneType, not Decoded"),
        (lambda o: Decoded(FRAME.bits[0]), "shape"),
        (lambda o: Decoded(1 - 2 * FRAME.bits.astype(int)), "0 or 1"),
        (lambda o: Decoded(FRAME.bits * np.nan), "0 or 1"),
        (lambda o: Decoded(FRAME.bits, codeword=True), "codeword has shape"),
        (lambda o: Decoded(FRAME.bits, estimate="good"), "AttributeError"),
        (lambda o: Decoded(FRAME.bits, estimate=replace(FRAME.truth, start=0.5)), "start"),
        (lambda o: Decoded(FRAME.bits, estimate=replace(FRAME.truth, start=2**63)), "start"),
        (lambda o: o.samples.fill(0), "read-only"),
        (lambda o: o.sync.cfo.fill(0), "read-only"),
    ],
)
def test_a_receiver_that_misbehaves_fails_that_frame_alone(decode, cause):
    scores = score_frames([FRAME], FORMAT, {"bad": Scripted(decode), "good": BUILTIN_RECEIVERS["one-shot"]()})
    bad, good = scores.receivers.values()
    assert bad["status"][0] == Status.FAILED and cause in bad["failure"][0].decode()
    assert not bad["bits"].any()
    assert bad["bit_errors"][0].tolist() == FRAME.bits.sum(axis=1).tolist()
    assert good["bit_errors"][0].tolist() == [0, 0]


def test_receivers_share_one_search_and_see_no_truth(monkeypatch):
    searches, seen, search = [], [], interface.clean_window
    monkeypatch.setattr(interface, "clean_window", lambda *given: searches.append(1) or search(*given))
    spy = Scripted(lambda observation: seen.append((observation.sync, set(vars(observation)))))
    score_frames([FRAME], FORMAT, {"a": spy, "b": spy})
    assert len(searches) == 1
    assert seen[0][1] == seen[1][1] == {"samples", "air_format", "front_end", "band", "sync"}


@pytest.mark.parametrize("name", [name for name in BUILTIN_RECEIVERS if name != "full-csi"])
def test_noise_and_zeros_are_not_found_and_count_as_errors(name):
    for raw in (complex_noise(len(FRAME.raw), np.random.default_rng(0)), 0 * FRAME.raw):
        row = score(BUILTIN_RECEIVERS[name](), replace(FRAME, raw=raw))
        assert (row["status"], row["flags"]) == (Status.NOT_FOUND, 0)
        assert (row["bit_errors"] > 0).all() and not row["bits"].any()


def test_a_lost_frame_is_wrong_even_if_zeros_were_sent():
    zeros = replace(FRAME, bits=0 * FRAME.bits)
    assert score(Scripted(lambda _: Decoded.not_found(FORMAT)), zeros)["bit_errors"].tolist() == [50, 50]
    one_absent = Scripted(lambda _: Decoded(zeros.bits, present=[True, False]))
    assert score(one_absent, zeros)["bit_errors"].tolist() == [0, 50]


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, np.nan)])
def test_samples_that_are_not_finite_flag_the_frame(value):
    raw = FRAME.raw.copy()
    raw[700] = value
    row = score(RIGHT, replace(FRAME, raw=raw))
    assert (row["flags"], row["status"]) == (FrameFlag.NOT_FINITE, Status.SKIPPED)


def test_a_damaged_frame_is_not_decoded_but_a_clipped_one_is():
    assert score(RIGHT, Frame(FRAME.raw, flags=FrameFlag.DAMAGED))["status"] == Status.SKIPPED
    row = score(RIGHT, replace(FRAME, flags=FrameFlag.CLIPPED))
    assert (row["flags"], row["status"]) == (FrameFlag.CLIPPED, Status.DECODED)


def test_nothing_is_scored_where_no_bits_are_known_or_none_were_sent():
    row = score(RIGHT, Frame(FRAME.raw))
    assert row["bit_errors"].tolist() == [-1, -1] and row["bits"].any()
    row = score(RIGHT, simulate_frame(FORMAT, ChannelModel(power_db=(0, -np.inf)), 20, seed=0, index=0))
    assert row["transmitted"].tolist() == [1, 0] and row["bit_errors"].tolist() == [0, -1]

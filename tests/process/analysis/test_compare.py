import csv
import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.datasets.captures.simulation import simulate_capture
from idmalab.datasets.captures.writer import CaptureWriter, write_capture
from idmalab.datasets.results.reader import open_results
from idmalab.process.analysis.comparison import compare_results
from idmalab.process.receivers.interface import Decoded
from idmalab.process.reporting.tables import rates_table
from idmalab.process.running.runner import process_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.channel.model import ChannelModel
from idmalab.waveform.errors import DataError, SettingsError


@dataclass
class Boaster:
    """Decodes nothing, claims a codeword for every user, and holds the last one absent."""

    def decode(self, observation):
        users = observation.air_format.users
        bits = np.zeros((users, observation.air_format.info_bits), np.uint8)
        return Decoded(bits, codeword=np.ones(users, bool), present=np.arange(users) < users - 1)


class Raiser:
    def decode(self, observation):
        raise ZeroDivisionError("no")


def altered(capture, folder, change, receivers=("sage-ecm",)):
    """The results of a copy of `capture` whose frames went through `change(index, frame)`."""
    with (
        open_capture(capture) as source,
        CaptureWriter(folder / "copy.h5", source.header, capacity=len(source)) as writer,
    ):
        for index, frame in enumerate(source):
            writer.append(change(index, frame))
    return process_capture(folder / "copy.h5", folder / "results.h5", list(receivers), jobs=1)


def test_rates_equal_a_plain_count_of_the_decoded_bits(small_capture, small_results):
    with open_capture(small_capture) as capture, open_results(small_results) as results:
        sent = np.array([frame.bits for frame in capture])
        wrong = {name: (results.bits(name) != sent).reshape(3, 12, 2, -1) for name in results.receivers}
    rows = compare_results(small_results).rows
    assert len(rows) == 9
    assert rows[1].bit_errors > 0
    for row in rows:
        errors = wrong[row.receiver][[6, 12, 24].index(row.ebn0_db)]
        assert (row.frames, row.user_frames) == (12, 24)
        assert (row.ber, row.fer) == pytest.approx((errors.mean(), errors.any(axis=-1).mean()))
        assert row.ber_low <= row.ber < row.ber_high
        assert row.fer_low <= row.fer <= row.fer_high


def test_no_error_gives_the_upper_limit_for_so_many_frames(small_results):
    row = compare_results(small_results).rows[-3]
    assert (row.receiver, row.fer, row.fer_low) == ("full-csi", 0, 0)
    assert (row.fer_high, row.ber_high) == pytest.approx((limit := 1 - 0.025 ** (1 / 12), limit / 2))


def test_estimation_errors_fall_with_the_level_and_vanish_with_the_truth(small_results):
    rows = compare_results(small_results).rows
    for name in ("cfo_mse", "channel_mse", "phase_mse"):
        one_shot = [getattr(row, name) for row in rows if row.receiver == "one-shot"]
        assert one_shot[0] > one_shot[1] > one_shot[2] > 0
        assert max(getattr(row, name) for row in rows if row.receiver == "full-csi") < 1e-10


def test_spoiled_frames_stand_apart_but_lost_ones_count(small_capture, tmp_path):
    def change(index, frame):
        if index == 35:
            return replace(frame, raw=np.zeros_like(frame.raw))
        return replace(frame, flags=FrameFlag.CLIPPED) if index < 12 or index == 30 else frame

    with pytest.raises(DataError, match="Raiser failed on every frame"):
        altered(small_capture, tmp_path, change, ["sage-ecm", Raiser()])
    comparison = compare_results(tmp_path / "results.h5")
    counts = [(row.frames, row.spoiled) for row in comparison.rows]
    assert counts == [(0, 12), (0, 12), (12, 0), (12, 0), (11, 1), (11, 1)]
    assert comparison.rows[0].fer is None
    sage, raiser = comparison.rows[-2:]
    assert (sage.not_found, sage.frame_errors, sage.spoiled_fer) == (1, 2, 0)
    assert (raiser.raised, raiser.fer, raiser.codeword_rate) == (11, 1, None)
    assert comparison.spoiled == {("copy.h5", "clipped"): [*range(12), 30]}
    assert comparison.pairs() == []


def test_gaps_in_an_imported_streams_triggers_are_missing_frames(small_capture, tmp_path, caplog):
    with open_capture(small_capture) as capture:
        header = replace(capture.header, source="import", provenance={})
        frames = [replace(capture[index], ebn0_db=np.nan) for index in (24, 25, 28, 29, 35)]
    write_capture(tmp_path / "c.h5", header, frames, len(frames))
    comparison = compare_results(process_capture(tmp_path / "c.h5", tmp_path / "r.h5", "sage-ecm", jobs=1))
    assert sum(row.missing for row in comparison.rows) == 7
    (total,) = comparison.totals()
    assert (total.fer, total.fer_with_missing) == (0, 7 / 12)
    assert "lacks 7 of the frames" in caplog.text


def test_unknown_payloads_give_a_codeword_rate_by_measured_level_and_no_ber(tmp_path):
    capture = simulate_capture(
        tmp_path / "c.h5", AirFormat(2, 160), [15, 25], frames=5, model=ChannelModel(fading=False)
    )

    def change(index, frame):
        return replace(frame, bits=None, ebn0_db=np.nan, raw=frame.raw * np.float32(index > 0))

    comparison = compare_results(altered(capture, tmp_path, change, ["sage-ecm", "one-shot"]), bin_db=5)
    rows = comparison.rows[::2]
    found = [(row.ebn0_db, row.level, row.frames, row.codeword_rate) for row in rows]
    assert found == [(15, "measured", 4, 1), (25, "measured", 5, 1), (None, "none", 1, 0)]
    assert {(row.ber, row.ber_high, row.fer, row.fer_high, row.wrong_codewords) for row in rows} == {
        (None,) * 5
    }
    assert comparison.pairs() == comparison.gains("fer", 0.1) == []
    assert "BER" not in rates_table(rows).header
    assert "codeword rate" in rates_table(rows).header


@pytest.mark.parametrize(("power_db", "silent", "wrongly_absent"), [((0, 0), 0, 4), ((0, -np.inf), 4, 0)])
def test_false_codewords_and_absences_are_counted(tmp_path, power_db, silent, wrongly_absent):
    simulate_capture(tmp_path / "c.h5", AirFormat(2, 160), [20], 4, model=ChannelModel(power_db=power_db))
    (row,) = compare_results(process_capture(tmp_path / "c.h5", tmp_path / "r.h5", Boaster(), jobs=1)).rows
    assert (row.codewords, row.wrong_codewords, row.user_frames) == (8, 8, 8 - silent)
    assert (row.reported_absent, row.silent, row.wrongly_absent) == (4, silent, wrongly_absent)


def test_files_of_one_capture_pair_and_keep_namesakes_apart(small_capture, small_results, tmp_path):
    receivers = {"one-shot": "one-shot", "sage-ecm": "sage-ecm:K=1"}
    second = process_capture(small_capture, tmp_path / "second.h5", receivers, jobs=1)
    comparison = compare_results([small_results, second])
    assert list(comparison.receivers) == ["full-csi", "one-shot", "sage-ecm", "sage-ecm@1"]
    assert len(comparison.rows) == 12
    assert len(comparison.pairs("sage-ecm@1")) == 9


def test_different_captures_are_never_paired(small_capture, small_results, tmp_path):
    other = simulate_capture(tmp_path / small_capture.name, AirFormat(2, 160), [6, 12, 24], 12, seed=1)
    stranger = process_capture(other, tmp_path / "r.h5", Boaster(), jobs=1)
    with pytest.raises(DataError, match="different captures"):
        compare_results([small_results, stranger])
    comparison = compare_results([small_results, stranger], unpaired=True)
    assert len({row.source for row in comparison.rows}) == 2
    assert comparison.pairs("Boaster") == comparison.gains("fer", 0.1, "Boaster") == []


def test_the_command_prints_each_table_as_text_json_and_csv(command, small_results, tmp_path):
    text = command("compare", small_results)
    assert all(title in text for title in ("Error rates", "CFO MSE", "only baseline", "Gain in dB"))
    rows = json.loads(command("compare", small_results, "--json", "--csv", tmp_path / "rates.csv"))
    assert {"receiver", "ebn0_db", "frames", "ber", "fer"} <= rows[0].keys()
    with (tmp_path / "rates.csv").open() as file:
        assert [float(row["ber"]) for row in csv.DictReader(file)] == [row["ber"] for row in rows]
    pairs = json.loads(command("compare", small_results, "--json", "--table", "pairs", "--baseline", "all"))
    assert len(pairs) == 9
    gains = json.loads(command("compare", small_results, "--json", "--table", "gains", "--at", "FER=0.3"))
    assert [(row["baseline"], row["target"]) for row in gains] == [("sage-ecm", 0.3)] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--at", "0.1"], "fer=0.02"),
        (["--at", "fer=nan"], "between 0 and 1"),
        (["--baseline", "sage"], "Choose from full-csi"),
        (["--bin-db", "0"], "at least"),
        (["--pool", "--unpaired"], "only one of them"),
        (["--mat", "rates.txt"], "end in .mat"),
        (["--csv", "a.mat", "--mat", "a.mat"], "same name"),
        (["--plot", "curves.bmp"], ".png, .svg or .pdf"),
        (["--plot", "curves.png", "--curves", "snr"], "Choose from ber"),
    ],
)
def test_mistakes_name_their_remedy(command, small_results, options, message):
    with pytest.raises(SettingsError, match=message):
        command("compare", small_results, *options)


def test_an_input_is_never_overwritten(command, small_results):
    for arguments in (["compare", "--csv"], ["report", "-o"]):
        with pytest.raises(DataError, match="also an input"):
            command(*arguments, small_results, small_results, "--force")

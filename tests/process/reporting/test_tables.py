import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from made_up_scores import RAISED, failing, source

from idmalab.process.analysis.comparison import Comparison
from idmalab.process.reporting import tables
from idmalab.process.reporting.findings import findings
from idmalab.process.reporting.report import write_report
from idmalab.process.reporting.table_files import save_table
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError

MARKED = source(
    {
        level: {"ideal": failing(few), "old": failing(many), "broken": np.full((100, 2), RAISED)}
        for level, few, many in ((0, 40, 90), (4, 2, 40), (8, 0, 2))
    },
    antennas=2,
    origin="virtual",
    missing=7,
    infos={"ideal": {"told_truth": True}, "old": {"antennas": (0,)}},
)


def every_table(comparison):
    return [
        tables.rates_table(comparison.rows),
        tables.overview_table(comparison.rows),
        tables.details_table(comparison.rows),
        tables.totals_table(comparison.totals()),
        tables.users_table(comparison.users(), comparison.rows),
        tables.pairs_table(comparison.pairs()),
        tables.gains_table(comparison.gains("fer", 0.1)),
    ]


def test_every_table_marks_truth_antennas_origin_and_missing_frames():
    for table in every_table(Comparison([MARKED])):
        expected = (
            "ideal *",
            "* was told the true channel",
            "old [0]",
            "2 antennas (virtual bench, no radio)",
        )
        assert all(text in " ".join(str(table).split()) for text in expected), table.title
        assert "7" in [row[table.header.index("missing")] for row in table.rows], table.title


def test_rates_stand_beside_their_counts_and_a_receiver_that_only_raised_has_none():
    table = tables.rates_table(Comparison([MARKED]).rows)
    ideal, _, broken = (dict(zip(table.header, row, strict=True)) for row in table.rows[:3])
    assert (ideal["failed"], ideal["FER"], ideal["bit errors"]) == ("80/200", "4.00e-01", "800/25600")
    assert ideal["FER with missing"] == f"{47 / 107:.2e}"
    assert {broken[name] for name in table.header if "ER" in name or name == "failed"} == {"raised", ""}
    assert "upper limit is wide" in str(table)


def test_tables_fit_a_terminal_and_lose_no_cell():
    qam = source(
        {4: {"joint-true-channel": failing(1234, 3000)}},
        capture="/lab/qam.h5",
        air_format=AirFormat(2, 2560, 1, 0, "16qam"),
    )
    for table in every_table(Comparison([MARKED, qam])):
        text = table.text(80)
        assert max(map(len, text.splitlines())) <= 80, text
        assert all(cell in text for row in table.rows for cell in row)


def test_the_overview_has_levels_down_and_receivers_across():
    table = tables.overview_table(Comparison([MARKED]).rows)
    assert table.header[:5] == ["Eb/N0", "sent", "ideal *", "old [0]", "broken !"]
    assert table.rows[2][:5] == ["8", "200", "<0.036 (0)", "0.020 (4)", "raised"]


@pytest.mark.parametrize(("modulation", "bits_a_tone"), [("bpsk", 1 / 3), ("qpsk", 2 / 3), ("16qam", 4 / 3)])
def test_goodput_is_the_delivered_bits_over_the_air_time(modulation, bits_a_tone):
    errors = np.hstack([failing(10, users=1), failing(50, users=1)])
    comparison = Comparison([source({4: {"a": errors}}, air_format=AirFormat(2, 2560, 1, 0, modulation))])
    samples = 80 * (4 + 2560 / (48 * bits_a_tone))
    users, (both,) = comparison.users(), comparison.rows
    assert [(row.user, row.fer, row.bits) for row in users] == [(0, 0.1, 256_000), (1, 0.5, 256_000)]
    assert [row.goodput for row in users] == pytest.approx([0.9 * 2560 / samples, 0.5 * 2560 / samples])
    assert (both.goodput, both.goodput_bps) == pytest.approx(
        (1.4 * 2560 / samples, 1.4 * 2560 / samples * 4e6)
    )
    assert both.goodput_low < both.goodput < both.goodput_high


def test_a_silent_user_delivers_nothing():
    errors = np.hstack([failing(0, users=1), np.full((100, 1), -1)])
    comparison = Comparison([source({4: {"a": errors}})])
    assert [row.goodput for row in comparison.users()] == [comparison.rows[0].goodput, None]


def test_files_hold_the_same_rows_and_marks(tmp_path):
    rows = Comparison([MARKED]).rows
    columns = scipy.io.loadmat(save_table(rows, tmp_path / "r.mat"), simplify_cells=True)
    with save_table(rows, tmp_path / "r.csv").open() as file:
        records = list(csv.DictReader(file))
    assert list(columns["fer"]) == [float(record["fer"]) for record in records] == [row.fer for row in rows]
    assert list(columns["receiver"][:3]) == ["ideal", "old", "broken"]
    assert (columns["told_truth"][0], columns["antennas_used"][1], columns["missing"][0]) == (1, "0", 7)
    assert np.isnan(columns["rho"]).all()
    assert (records[0]["told_truth"], records[1]["antennas_used"], records[0]["origin"]) == (
        "True",
        "0",
        "virtual",
    )


def test_the_command_gives_users_as_json_and_mat(command, small_results, tmp_path):
    options = ("--table", "users", "--remove", "one-shot", "--rename", "sage-ecm=SAGE", "--json")
    rows = json.loads(command("compare", small_results, *options, "--mat", tmp_path / "u.mat"))
    assert [(row["receiver"], row["user"], row["told_truth"]) for row in rows[1:3]] == [
        ("full-csi", 1, True),
        ("SAGE", 0, False),
    ]
    assert list(scipy.io.loadmat(tmp_path / "u.mat")["goodput"][:, 0]) == [row["goodput"] for row in rows]


@pytest.mark.parametrize(
    "options", [["compare", "--csv"], ["compare", "--mat"], ["compare", "-o"], ["report", "-o"]]
)
def test_no_output_replaces_a_capture(command, small_capture, small_results, tmp_path, options):
    (tmp_path / "c.png").write_bytes(before := small_capture.read_bytes())
    with pytest.raises(DataError, match="is a capture"):
        command(*options, tmp_path / "c.png", small_results, "--force")
    assert (tmp_path / "c.png").read_bytes() == before


def said(levels, **settings):
    (sentences,) = findings(Comparison([source(levels, **settings)])).values()
    return " ".join(sentences)


def test_findings_name_a_gain_only_when_its_interval_bears_it():
    def curves(scale):
        counts = {0: (4, 8), 4: (1, 4), 8: (0, 1)}
        return {
            level: {"sage-ecm": failing(b * scale, 20 * scale), "joint": failing(a * scale, 20 * scale)}
            for level, (a, b) in counts.items()
        }

    assert "For FER 0.1, joint needs 4.0 dB less Eb/N0 than sage-ecm (95%: " in said(curves(100))
    assert said(curves(1)).startswith("These frames do not tell joint from sage-ecm")


def test_findings_allow_for_having_picked_the_clearest_level():
    unequal, equal = {"a": failing(0), "b": failing(6)}, {"a": failing(0), "b": failing(0)}
    assert "a fails fewer user-frames than b: 0 against 12" in said({0: unequal})
    assert "do not tell" in said({0: unequal, 4: equal, 8: equal})


def test_the_report_opens_with_origin_findings_and_warnings_and_folds_long_tables(tmp_path):
    comparison = Comparison([replace(MARKED, unfinished="The sweep is unfinished.")])
    page = write_report(comparison, tmp_path / "r.html", targets=[("fer", 0.1), ("ber", 1e-9)]).read_text(
        "utf-8"
    )
    top = page[: page.index("<figure>")]
    expected = (
        "No radio was used",
        "old (antenna 0 only) needs",
        "7 missing frames",
        "unfinished",
        "broken raised",
    )
    assert all(text in top for text in expected)
    assert "than broken" not in top
    assert "<details><summary>Each user" in page
    assert "<details open><summary>Gain in dB" in page


def test_rows_without_a_gain_or_a_limit_can_be_left_out():
    rows = Comparison([source({n: {"a": failing(0, 10), "b": failing(0, 10)} for n in (4, 8)})]).gains(
        "ber", 1e-9
    )
    assert tables.gains_table(rows).rows == [["BER 1e-09", "b", "?", "a", "?", "?", "?"]]
    assert not tables.gains_table(rows, every_row=False).rows

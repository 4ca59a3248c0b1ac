import re
from dataclasses import replace

import numpy as np
import pytest
from made_up_scores import RAISED, failing, source

from idmalab.process.analysis.comparison import Comparison
from idmalab.process.registry.builtin import BENCHMARK_RECEIVERS, BUILTIN_RECEIVERS
from idmalab.process.reporting.curves import AXIS_LABELS, plot_curves
from idmalab.process.reporting.figures import label_text, lay_out
from idmalab.process.reporting.styles import receiver_styles
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import SettingsError

TWINS = source({0: {"joint": failing(30), "b": failing(31)}, 4: {"joint": failing(0), "b": failing(5)}})


def legend(figure):
    return [text.get_text().replace("\n", " ") for text in figure.legends[0].get_texts()]


def parts(axes, kind):
    return [each for each in axes.collections if each.get_gid() == kind]


def test_points_keep_their_level_while_intervals_step_aside_and_a_zero_shows_its_limit():
    rows = Comparison([TWINS]).rows
    (axes,) = plot_curves(rows, metrics=["fer"]).axes
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [(0, 0.3), (4, np.nan)])
    first, second, alone = (bar.get_segments()[0] for bar in parts(axes, "interval"))
    assert -0.2 < first[0, 0] < 0 < second[0, 0] < 0.2
    assert (alone[0, 0], *alone[:, 1]) == (4, rows[3].fer_low, rows[3].fer_high)
    (limit,) = parts(axes, "limit")
    assert tuple(limit.get_offsets()[0]) == (pytest.approx(4, abs=0.2), rows[2].fer_high)
    assert axes.get_ylim()[0] < rows[2].fer_high / 2
    assert axes.get_ylabel() == "FER, all users"


@pytest.mark.parametrize(
    ("origin", "title"),
    [
        ("simulation", "2 users (simulated)"),
        ("virtual", "2 users (virtual bench, no radio)"),
        ("hardware", "2 users"),
    ],
)
def test_every_panel_says_if_no_radio_was_used(origin, title):
    figure = plot_curves([replace(row, origin=origin) for row in Comparison([TWINS]).rows])
    assert [axes.get_title() for axes in figure.axes] == [title] * 2


def test_the_legend_marks_what_is_no_ordinary_curve():
    shaky = failing(20)
    shaky[:3] = RAISED
    errors = {"ideal": failing(1), "old": failing(9), "broken": np.full((100, 2), RAISED), "shaky": shaky}
    infos = {"ideal": {"told_truth": True}, "old": {"antennas": (0,)}}
    figure = plot_curves(Comparison([source({0: errors}, infos=infos, antennas=2, missing=4)]).rows)
    assert legend(figure)[:4] == [
        "ideal (told the truth)",
        "old (antenna 0 only)",
        "broken (only raised errors, so not drawn)",
        "shaky (raised on 3 of 100 frames)",
    ]
    assert "with 4 missing frames lost" in legend(figure)
    assert [np.isfinite(line.get_ydata()).sum() for line in figure.axes[0].lines] == [1, 1, 0, 0]


def test_formats_share_a_panel_as_separate_curves():
    def sweep(modulation, users, antennas):
        levels = {level: {"joint": failing(count, users=users)} for level, count in ((0, 50), (4, 1))}
        air_format = AirFormat(users, 128, 1, 0, modulation)
        return source(levels, capture=f"/{modulation}{antennas}", air_format=air_format, antennas=antennas)

    rows = Comparison([sweep("16qam", 6, 4), sweep("bpsk", 2, 1), sweep("bpsk", 2, 2)]).rows
    figure = plot_curves(rows, metrics=["goodput"])
    (axes,) = figure.axes
    assert figure.legends[0].get_title().get_text() == "joint"
    assert legend(figure)[:3] == [
        "2 users, BPSK, 1 antenna",
        "2 users, BPSK, 2 antennas",
        "6 users, 16-QAM, 4 antennas",
    ]
    assert [y for line in axes.lines for y in line.get_ydata()] == [row.goodput for row in rows]
    assert len({(line.get_color(), line.get_marker()) for line in axes.lines}) == 3
    assert len(plot_curves(rows, metrics=["goodput"], overlay=False).axes) == 3


def test_each_user_gets_a_panel():
    figure = plot_curves(Comparison([TWINS]).users(), metrics=["fer"])
    assert [(axes.get_title()[9:15], axes.get_ylabel()) for axes in figure.axes] == [
        ("user 0", "FER"),
        ("user 1", "FER"),
    ]


def test_rows_at_one_level_are_drawn_against_rho():
    row = Comparison([TWINS]).rows[0]
    (axes,) = plot_curves([replace(row, rho=rho) for rho in (0.4, 0, 0.2)], metrics=["fer"]).axes
    assert list(axes.lines[0].get_xdata()) == [0, 0.2, 0.4]


def test_a_pdf_is_one_column_wide_and_its_legend_fits(tmp_path):
    rows = Comparison([TWINS], rename={"b": "a receiver with a name " * 4}).rows
    figure = plot_curves(rows, tmp_path / "c.pdf", metrics=["fer"])
    assert re.search(rb"/MediaBox \[ 0 0 252 ", (tmp_path / "c.pdf").read_bytes())
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


@pytest.mark.parametrize(
    ("size", "panels", "side_by_side", "expected"),
    [
        (None, len(AXIS_LABELS), len(AXIS_LABELS), (3, 3, 13.8)),
        ("column", 2, 2, (1, 2, 3.5)),
        ("column", 6, 2, (2, 3, 3.5)),
        ("page", 6, 2, (2, 3, 7.16)),
        ("page", 4, 1, (2, 2, 7.16)),
        ("177.8x60mm", 3, 1, (3, 1, 7)),
        ((4, 8), 3, 1, (1, 3, 4)),
    ],
)
def test_panels_wrap_into_the_size(size, panels, side_by_side, expected):
    layout = lay_out(size, panels, side_by_side)
    assert (layout.columns, layout.lines, layout.width) == pytest.approx(expected)


@pytest.mark.parametrize("size", ["big", "0x3", "88", "nan", -1])
def test_a_wrong_size_names_the_right_ones(size):
    with pytest.raises(SettingsError, match="column, page"):
        lay_out(size, 1, 1)


def test_mathematics_is_kept_whole_and_what_is_none_is_shown_as_it_is():
    assert (
        label_text(r"one two $\hat\epsilon + \alpha$ three", 10)
        == "one two\n$\\hat\\epsilon + \\alpha$ three"
    )
    assert label_text(r"$\frac$ for 5$") == r"\$\frac\$ for 5\$"


def test_a_receivers_colour_depends_on_nothing_but_its_name():
    own = [f"mine:K={k}" for k in range(12)]
    styles = receiver_styles([*BUILTIN_RECEIVERS, *BENCHMARK_RECEIVERS, *own])
    assert all(receiver_styles([name])[name]["color"] == style["color"] for name, style in styles.items())
    assert len({(style["color"], style["marker"]) for style in styles.values()}) == len(styles)
    assert len({styles[name]["color"] for name in own}) > 5


def test_a_renamed_receiver_keeps_its_colour_unless_it_is_given_one():
    rows = Comparison([TWINS], rename={"joint": "Proposed"}).rows
    lines = plot_curves(rows, metrics=["fer"], colours={"b": "teal"}).axes[0].lines
    assert [line.get_color() for line in lines] == [receiver_styles(["joint"])["joint"]["color"], "teal"]
    with pytest.raises(SettingsError, match="not a colour"):
        plot_curves(rows, colours={"b": "tael"})

import numpy as np
import pytest

from idmalab.datasets.importing.readers import text_tables
from idmalab.waveform.errors import DataError, SettingsError

FORMS = {
    "comma": "{i}, {q}\n",
    "scientific": "{i:.9e} {q:+.9E}\r\n",
    "tabs and old line ends": "\t{i}\t{q}\t\r",
    "quoted": '"{i}","{q}"\n',
    "index": "{n},{i},{q}\n",
    "time and empty rows": "{t:.8f};{i};{q};\n;;;\n",
    "dates and notes": '2024-01-01 12:00:00,{i},{q},"a, b"\n',
    "pairs": "({i},{q})\n",
    "numpy": " ({i:.6e}{q:+.6e}j)\n",
    "matlab": "{i} + {q}i\n",
}


@pytest.fixture(autouse=True)
def _many_batches(monkeypatch):
    monkeypatch.setattr(text_tables, "_BATCH_CHARACTERS", 3000)


@pytest.fixture
def values(signal):
    return signal[:400] / np.float32(8)


def lines(form, values):
    return "".join(form.format(n=n, t=n / 4e6, i=z.real, q=z.imag) for n, z in enumerate(values.tolist()))


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_line(read, write, values, form):
    result = read(write("a.dat", lines(FORMS[form], values).replace("+ -", "- ").encode()))
    assert np.array_equal(result.samples, values)
    assert not result.warnings


@pytest.mark.parametrize("form", ["{i};{q}\n", "{i}\t{q}\n", '"{i}"|"{q}"\n'])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_what_a_spreadsheet_saves(read, write, values, form, encoding):
    table = lines(form, values).replace(".", ",").replace("|", ",")
    result = read(write("a.csv", f"sep=;\nMessung für 2 µs\n\nI;Q\n{table}Ende\n".encode(encoding)))
    assert np.array_equal(result.samples, values)
    assert "line 405 ('Ende')" in result.warnings


def test_names_and_stated_values_count(read, write, values):
    header = "InputCenter,2.4E+9\n# XDelta = 2.5e-7\nQuadrature (V),gain,In-phase (V)\n"
    result = read(write("a.txt", (header + lines("{q},30,{i}\n", values)).encode()))
    assert np.array_equal(result.samples, values)
    assert (result.sample_rate, result.centre_frequency) == (4e6, 2.4e9)


def test_a_time_column_gives_the_rate_and_shows_a_jump(read, write, values):
    rows = ["time (s),I,Q\n", *lines("{t:.8f},{i},{q}\n", values).splitlines(keepends=True)]
    assert read(write("a.csv", "".join(rows).encode())).sample_rate == 4e6
    assert read(write("a.csv", "".join(rows[:301] + rows[311:]).encode())).joins == [300]


def test_four_columns_are_two_channels_and_two_long_lines_are_i_and_q(read, write, values, tmp_path):
    assert np.array_equal(
        read(write("a.csv", lines("{i},{q},{q},{i}\n", values).encode())).samples[0], values
    )
    np.savetxt(tmp_path / "a.csv", [values.real, values.imag], delimiter=",")
    assert np.array_equal(read(tmp_path / "a.csv").samples, values)


@pytest.mark.parametrize(
    ("form", "message", "options"),
    [
        ("7,{i},{q}\n", "--variable 2,3", {"variable": "2,3"}),
        ("{i}\n{q}\n", "--dtype cf32", {"dtype": "cf32"}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, write, values, form, message, options):
    path = write("a.csv", lines(form, values).encode())
    with pytest.raises((DataError, SettingsError), match=message):
        read(path)
    assert np.array_equal(read(path, **options).samples, values)


@pytest.mark.parametrize("bad", ["12,", "12,#N/A", "(12),3", "1,2,3"])
def test_a_bad_line_is_named_and_never_skipped(read, write, values, bad):
    rows = lines("{i},{q}\n", values).splitlines()
    with pytest.raises(DataError, match="Line 301 "):
        read(write("a.csv", "\n".join([*rows[:300], bad, *rows[300:]]).encode()))


def test_a_bad_line_among_the_first_is_no_header(read, write, values):
    rows = lines("{i},{q}\n", values)
    with pytest.raises(DataError, match="Line 3 "):
        read(write("a.csv", f"I,Q\n1,2\n(3),4\n{rows}".encode()))
    assert "'n/a,4'" in read(write("a.csv", f"I,Q\nn/a,4\n{rows}".encode())).warnings


def test_numbers_that_are_not_i_and_q_are_refused(read, write, pairs, values):
    with pytest.raises(DataError, match="thousands"):
        read(write("a.csv", "".join(f"{i:,};{q:,}\n" for i, q in pairs.tolist()).encode()))
    with pytest.raises(DataError, match="Save I and Q"):
        read(write("a.csv", ("magnitude,phase\n" + lines("{i},{q}\n", values)).encode()))

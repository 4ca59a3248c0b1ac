import re

import numpy as np
import pytest
import scipy.signal
from stream_builder import build_stream

from idmalab.datasets.importing import conditioning
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, SettingsError


def said(imported, *arguments, **options):
    """The error, or else the warnings."""
    try:
        return imported(*arguments, **options).warnings
    except DataError as error:
        return str(error)


def recorded(samples, rate, offset=0.0):
    """A 4 MS/s signal as a receiver at another rate sees it, `offset` Hz above its centre."""
    samples = np.pad(samples, (0, -len(samples) % 400))
    wide = scipy.signal.resample(samples, round(len(samples) * rate / 4e6))
    return (wide * np.exp(2j * np.pi * offset / rate * np.arange(len(wide)))).astype(np.complex64)


@pytest.mark.parametrize(("rate", "offset"), [(6.25e6, -1e6), (61.44e6, 20e6), (4e6, 1e5)])
def test_another_rate_and_centre_give_the_same_frames(imported, saved, stream, monkeypatch, rate, offset):
    monkeypatch.setattr(conditioning, "BLOCK", 10_000)  # many seams
    plain = imported(saved("plain.cf32", stream[0]))
    path = saved("wide.cf32", recorded(stream[0], rate, offset) + 0.5)
    result = imported(path, rate=rate, air_rate=4e6, shift=-offset, frequency=2.4e9)
    assert result.triggers == [0, 1, 2]
    assert result.starts == pytest.approx(np.array(stream[1]) * rate / 4e6, abs=rate / 4e6)
    assert (result.header.sample_rate, result.header.centre_frequency) == (4e6, 2.4e9 + offset)
    for ours, theirs in zip(result.frames, plain.frames, strict=True):
        assert ours.measured_ebn0_db == pytest.approx(theirs.measured_ebn0_db, abs=0.4)


def test_the_outermost_pilots_pass_unchanged(imported, saved):
    tones = np.exp(2j * np.pi * np.outer([30.5, -30.5], np.arange(3000) / 2.5) / 64)
    result = imported(saved("a.npy", tones), AirFormat(1, 16), rate=10e6, air_rate=4e6, skip_checks=True)
    expected = np.exp(2j * np.pi * np.outer([30.5, -30.5], np.arange(1200)) / 64)
    assert np.abs([frame.raw for frame in result.frames] - expected)[:, 50:-50].max() < 3e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"air_rate": 4e6}, "Pass --rate"),
        ({"rate": 0}, "positive"),
        ({"rate": float("nan")}, "positive"),
        ({"rate": 4e6, "air_rate": 4}, "out of reach"),
        ({"rate": 4e6, "shift": 3e6}, "beyond"),
        ({"dtype": "f32"}, "not a complex sample type"),
        ({"channel": 1}, "SigMF"),
    ],
)
def test_impossible_options(imported, saved, stream, options, message):
    with pytest.raises(SettingsError, match=message):
        imported(saved("a.cf32", stream[0]), **options)


def test_a_forgotten_rate_or_a_wrong_shift_is_suggested(imported, saved, stream):
    path = saved("a.cf32", recorded(stream[0], 16e6, 3e6))
    for options in ({}, {"air_rate": 4e6, "shift": 3e6}):
        assert re.search(
            r"--air-rate 4e\+06 to \S+ and --shift near -3e\+06", said(imported, path, rate=16e6, **options)
        )


def test_swapped_i_and_q_name_the_flag_that_mends_them(imported, saved, stream):
    path = saved("a.npy", (stream[0].conj().view("f4") * 9000).astype("i2").reshape(-1, 2))
    with pytest.raises(DataError, match="suggests --conjugate"):
        imported(path)
    assert imported(path, conjugate=True).triggers == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "dtype", "right"),
    [
        ("a.cf32", "i2", "sc16"),
        ("a.sc16", ">i2", "sc16_be"),
    ],
)
def test_a_wrong_type_names_the_right_one(imported, saved, stream, name, dtype, right):
    with pytest.raises(DataError, match=rf"--dtype {right}\."):
        imported(saved(name, (stream[0][:9000].view("f4") * 9000).astype(dtype)))


@pytest.mark.parametrize(
    ("sent", "given", "same_spread"), [(1, 3, False), (2, 1, False), (2, 3, True), (3, 2, True)]
)
def test_a_wrong_user_count_names_the_right_one(imported, saved, sent, given, same_spread):
    path = saved("a.cf32", build_stream(AirFormat(sent, 480), range(3), gap=3000)[0])
    assert f"--users {sent}" in said(imported, path, AirFormat(given, 480, sent if same_spread else None))


@pytest.mark.parametrize("info_bits", [400, 560, 9600])
def test_a_wrong_length_does_not_pass_silently(imported, saved, stream, info_bits):
    assert "--info-bits" in said(imported, saved("a.cf32", stream[0]), AirFormat(3, info_bits))


def test_noise_is_an_error_and_leaves_no_file(imported, saved, small, tmp_path):
    with pytest.raises(DataError, match="No frame of 3 users"):
        imported(saved("a.cf32", build_stream(small, [0], -60, gap=20_000)[0]))
    assert [path.name for path in tmp_path.iterdir()] == ["a.cf32"]

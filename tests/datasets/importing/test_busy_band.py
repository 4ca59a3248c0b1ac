"""Tones, other traffic and a cheap receiver's offset."""

import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError

FORMAT = AirFormat(2, 480)


def turning(spacings, length):
    return np.exp(2j * np.pi * spacings / 64 * np.arange(length)).astype(np.complex64)


@pytest.fixture(scope="module")
def samples():
    return build_stream(FORMAT, range(4), 14, gap=600)[0][:-300]


@pytest.mark.parametrize(("offset", "rate"), [(1.1, None), (-7.9, 4e6)])
def test_a_common_offset_is_taken_out(imported, saved, samples, offset, rate):
    result = imported(saved("a.cf32", samples * turning(offset, len(samples))), FORMAT, rate=rate)
    assert result.triggers == [0, 1, 2, 3]
    assert result.header.provenance["offset_removed"] == pytest.approx(offset, abs=0.1)
    assert np.abs([sync.cfo for sync in result.syncs]).max() < 0.35
    assert "share an offset" in result.warnings


def test_an_offset_is_found_in_windows_of_unknown_payloads_and_can_be_left(imported, saved, heard):
    rows = heard(1, FORMAT)[:2, 0]
    path = saved("a.npy", rows * turning(4.3, rows.shape[1]))
    result = imported(path, AirFormat(2, 480, seed=9))
    assert result.header.provenance["offset_removed"] == pytest.approx(4.3, abs=0.25)
    assert all(result.syncs)
    left = imported(path, FORMAT, skip_checks=True)
    assert np.array_equal([frame.raw for frame in left.frames], np.load(path))
    assert "share an offset" in left.warnings


def test_wide_cfos_on_both_sides_are_no_offset(imported, saved, heard):
    rows = heard(1, FORMAT, rho=1.3)[:, 0]
    result = imported(saved("a.npy", rows), FORMAT)
    assert np.array_equal([frame.raw for frame in result.frames], rows)
    assert result.triggers == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "model",
    [
        {"tone_db": 25},
        {"burst_db": 20, "burst_kind": "gfsk", "burst_us": (100, 300)},
        {"burst_db": 20, "burst_width": 0.2, "burst_us": (100, 300)},
        {"interferer_db": 20, "antennas": 2},
    ],
)
def test_interference_costs_no_frame_its_bits_and_blames_no_option(imported, saved, heard, model):
    rows = heard(**{"antennas": 1, **model}, air_format=FORMAT, ebn0_db=12).squeeze()
    result = imported(saved("a.npy", rows), FORMAT)
    assert np.array_equal([frame.raw for frame in result.frames], rows)
    assert all(frame.bits is not None for frame in result.frames)
    assert sum(trigger == index for index, trigger in enumerate(result.triggers)) >= 3
    assert (
        "--" not in result.warnings + imported(saved("b.npy", rows[:2]), AirFormat(2, 480, seed=9)).warnings
    )


def test_swapped_i_and_q_are_not_taken_for_an_offset(imported, saved, samples):
    path = saved("a.cf32", (samples[:6400] * turning(2.5, 6400)).conj())
    with pytest.raises(DataError, match="suggests --conjugate"):
        imported(path, FORMAT)
    assert imported(path, FORMAT, conjugate=True).triggers == [0]


def test_a_tone_hides_no_wrong_option(imported, saved, samples):
    path = saved("a.cf32", (samples[:6400] + 18 * turning(11.3, 6400)).conj())
    with pytest.raises(DataError, match="--conjugate") as error:
        imported(path, FORMAT)
    assert "--air-rate" not in str(error.value)


def test_a_tone_does_not_make_antennas_of_buffers(imported, saved, samples):
    rows = (samples + 30 * turning(11.3, len(samples)))[300:].reshape(2, -1)
    result = imported(saved("a.npy", rows), FORMAT)
    assert (result.header.antennas, result.triggers) == (1, [0, 1, 2, 3])


def test_the_outside_windows(imported, outside_data):
    path, bits = outside_data / "reference/busy-band.npy", outside_data / "reference/busy-band-bits.npy"
    result = imported(path, AirFormat(2, 2400), payload=bits)
    assert np.array_equal([frame.raw for frame in result.frames], np.load(path))
    assert np.array_equal([frame.bits for frame in result.frames], np.load(bits))
    assert not result.warnings

"""Do what a message says, and the recording must come in."""

import json
import re
import shlex
import struct
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
from stream_builder import build_stream

from idmalab.datasets.captures.reader import open_capture
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import IdmalabError

FORMAT = ["--users", 2, "--info-bits", 240]


@pytest.fixture(scope="module")
def pairs(tiny):
    return np.rint(build_stream(tiny, range(2))[0].view("f4") * 2000).astype("<i2").reshape(-1, 2)


def refusal(call, *arguments, **options):
    with pytest.raises(IdmalabError) as error:
        call(*arguments, **options)
    return str(error.value)


def named_command(message):
    return shlex.split(re.search(r"`(.*?)`", message)[1])


def following(imported, path, air_format, **options):
    """Take each message's advice on options, for up to three rounds."""
    for _ in range(3):
        try:
            return imported(path, air_format, **options)
        except IdmalabError as error:
            message = str(error)
        if left := re.search(r"Leave (--\w+|it) out", message):
            del options[(left[1] if left[1] != "it" else message.split()[0])[2:]]
        else:
            name, value = re.search(
                r"(?:[Pp]ass|Try|with) --(dtype|antennas)(?: (\w+)\.| with their type)", message
            ).groups()
            options[name] = int(value) if name == "antennas" else value or "sc16"
    pytest.fail(f"The advice goes in circles: {message}")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            (f"bare.{ending}", {})
            for ending in (
                "dat",
                "cf32",
                "npy",
                "npz",
                "mat",
                "h5",
                "wav",
                "csv",
                "gz",
                "sdriq",
                "vrt",
                "sigmf-data",
            )
        ),
        ("bare.sc16", {"variable": "rx"}),
        ("bare.sc16", {"channel": 1}),
        ("vector.npy", {}),
        ("vector.npy", {"dtype": "cf32"}),
        ("pairs.npy", {"dtype": "cf32"}),
        ("pairs.npy", {"dtype": "sc16", "channel": 3}),
    ],
)
def test_advice_on_options_leads_to_the_frames(imported, tiny, pairs, tmp_path, name, options):
    with (path := tmp_path / name).open("wb") as file:
        pairs.tofile(file) if name.startswith("bare") else np.save(
            file, pairs.ravel() if "vector" in name else pairs
        )
    assert following(imported, path, tiny, **options).triggers == [0, 1]


def test_import_and_process_do_not_send_a_file_to_each_other(command, pairs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("plain.h5", "w") as file:
        file["rf_data"] = pairs
    _, *arguments = named_command(refusal(command, "process", "plain.h5").replace("FILE", "plain.h5"))
    command(*arguments, *FORMAT)
    capture = arguments[arguments.index("-o") + 1]
    with open_capture(capture) as opened:
        assert [frame.trigger for frame in opened] == [0, 1]
    _, *arguments = named_command(refusal(command, "import", capture, "-o", "again.h5"))
    command(*arguments, "-r", "one-shot", "-j", 1, "-o", "results.h5")
    _, *arguments = named_command(refusal(command, "import", "results.h5", "-o", "again.h5"))
    assert "one-shot" in command(*arguments)


def test_blue_converts_as_advised(imported, tiny, pairs, tmp_path, monkeypatch):
    from sigmf.convert.__main__ import main

    header = struct.pack("<12s20xddi2s2xd", b"BLUEEEEIEEEI", 512, pairs.nbytes, 1000, b"CI", 2.3e9).ljust(
        256, b"\0"
    )
    (path := tmp_path / "a b.tmp").write_bytes(
        (header + struct.pack("<ddi", 0, 2.5e-7, 1)).ljust(512, b"\0") + pairs.tobytes()
    )
    message = refusal(imported, path, tiny, dtype="sc16")
    assert "BLUE" in message
    monkeypatch.setattr(sys, "argv", named_command(message))
    main()
    result = imported(re.search(r"and import (.*)\.$", message)[1], tiny)
    assert (result.triggers, result.header.sample_rate) == ([0, 1], 4e6)


def test_archives_and_other_containers_are_named_whatever_their_name(imported, saved, tiny, pairs, tmp_path):
    inner = saved("a.sc16", pairs)
    with (
        zipfile.ZipFile(tmp_path / "zip.sc16", "w") as zipped,
        tarfile.open(tmp_path / "tar.sc16", "w:gz") as tar,
    ):
        zipped.write(inner, "a.sc16")
        tar.add(inner, "a.sc16")
    for name in ("zip", "tar"):
        assert re.search(f"{name} archive.*Unpack it", refusal(imported, tmp_path / f"{name}.sc16", tiny))
    for start, name in {
        b"Octave-1-L": "Octave",
        b"\xd4\xc3\xb2\xa1\2\0": "packet",
        b"fLaC\0\0\0\x22": "audio",
    }.items():
        inner.write_bytes(start + pairs.tobytes())
        assert name in refusal(imported, inner, tiny)


def test_the_outside_examples(command, outside_data, tmp_path, monkeypatch):
    monkeypatch.chdir(outside_data / "imports")
    air_format = [*FORMAT[:3], 480, "--format-seed", 41]
    for name, case in json.loads((outside_data / "imports/cases.json").read_text()).items():
        arguments = ["import", *case["arguments"], "-o", tmp_path / f"{name}.h5", *air_format]
        if name in ("midas_blue", "two_channels_interleaved"):
            assert case["or_says"][0] in refusal(command, *arguments)
            continue
        command(*arguments)
        with open_capture(tmp_path / f"{name}.h5") as capture:
            assert [frame.trigger for frame in capture if not frame.flags] == case["triggers"], name
            assert case["rate"] in (None, capture.header.sample_rate), name
            assert case["centre"] in (None, capture.header.centre_frequency), name
            assert capture[0].utc_ns > 0 or not case["timed"], name


def test_the_outside_recording_of_two_antennas(imported, outside_data):
    folder, air_format = outside_data / "reference", AirFormat(3, 2560, 1, modulation="16qam")
    result = imported(
        folder / "qam-two-antennas.npy", air_format, payload=folder / "qam-two-antennas-bits.npy"
    )
    assert (result.header.antennas, result.warnings) == (2, "")
    assert np.array_equal(
        [frame.bits for frame in result.frames], np.load(folder / "qam-two-antennas-bits.npy")
    )

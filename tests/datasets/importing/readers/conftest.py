"""Readers are tried without the frame search, on samples whose every value is checked."""

import struct
from types import SimpleNamespace

import numpy as np
import pytest

from idmalab.datasets.importing.opening import open_recording
from idmalab.datasets.importing.options import ImportOptions
from idmalab.datasets.importing.readers.sources import Workspace

EPOCH = 1_700_000_000


@pytest.fixture(scope="session")
def pairs():
    """Whole numbers, which every type but the 8-bit ones holds exactly. Shape (3000, 2)."""
    values = np.rint(np.random.default_rng(0).normal(0, 900, (3000, 2))).astype("<i2")
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def signal(pairs):
    return pairs.astype(np.float32).view(np.complex64)[:, 0]


@pytest.fixture
def read(tmp_path):
    def run(path, frame_length=1000, **options):
        with Workspace(tmp_path) as workspace:
            recording = open_recording(path, ImportOptions(**options), frame_length, workspace)
            return SimpleNamespace(
                **vars(recording),
                samples=recording.source[:],
                warnings=" ".join(workspace.warnings),
                notes=" ".join(workspace.notes),
                gaps=[each.first for each in recording.segments if each.after_gap],
                utc_ns=recording.segments[0].utc_ns if recording.segments else None,
            )

    return run


@pytest.fixture
def write(tmp_path):
    def run(name, *parts):
        (tmp_path / name).write_bytes(b"".join(map(bytes, parts)))
        return tmp_path / name

    return run


class Layouts:
    """Headers as their writers lay them out."""

    @staticmethod
    def chunk(name, data, size=None):
        return name + struct.pack("<I", len(data) if size is None else size) + data + b"\0" * (len(data) % 2)

    @classmethod
    def wav(cls, data, *, size=None, bits=16, channels=2, before=b"", after=b""):
        step = channels * bits // 8
        layout = struct.pack("<HHIIHH", 1, channels, 4_000_000, 4_000_000 * step, step, bits)
        body = b"WAVE" + cls.chunk(b"fmt ", layout) + before + cls.chunk(b"data", data, size) + after
        return cls.chunk(b"RIFF", body)

    @staticmethod
    def gnuradio(size, time, *, item=8, kind=5, rate=4e6, is_complex=True, centre=None):
        def entry(key, value):
            return b"\x09\x07\x02\0" + bytes([len(key)]) + key + value

        extra = (entry(b"rx_freq", struct.pack(">Bd", 4, centre)) if centre else b"") + b"\6"
        values = {
            b"strt": struct.pack(">BQ", 11, 149 + len(extra)),
            b"bytes": struct.pack(">BQ", 11, size),
            b"rx_rate": struct.pack(">Bd", 4, rate),
            b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, time[0], 4, time[1]),
            b"cplx": bytes([not is_complex]),
            **{
                key: struct.pack(">Bi", 3, n)
                for key, n in ((b"type", kind), (b"size", item), (b"version", 0))
            },
        }
        return b"".join(entry(*each) for each in values.items()) + b"\6" + extra

    @staticmethod
    def vita49(pairs, *, stream=1, length=100, has_trailer=False):
        packets = []
        for count, first in enumerate(range(0, len(pairs), length)):
            data = pairs[first : first + length].astype(">i2").tobytes() + b"\0\0\0\0" * has_trailer
            header = 0x1060_0000 | has_trailer << 26 | count % 16 << 16 | 5 + len(data) // 4
            packets.append(struct.pack(">IIIQ", header, stream, EPOCH, first * 250_000) + data)
        return packets

    @staticmethod
    def sdriq(bits=16, time=EPOCH * 1000):
        import zlib

        header = struct.pack("<IQQII", 4_000_000, 5_800_000_000, time, bits, 0)
        return header + struct.pack("<I", zlib.crc32(header))


@pytest.fixture(scope="session")
def layouts():
    return Layouts

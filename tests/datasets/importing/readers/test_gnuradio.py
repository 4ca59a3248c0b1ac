import subprocess
from pathlib import Path

import numpy as np
import pytest

from idmalab.waveform.errors import SettingsError

EPOCH = 1_700_000_000
SINK = """
import numpy as np, pmt
from gnuradio import blocks, gr

def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})

def tuned(offset, fraction):
    time = pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(fraction))
    numbers = {"rx_rate": 4e6, "rx_freq": 2.4e9}
    return [tag(offset, "rx_time", time), *(tag(offset, k, pmt.from_double(v)) for k, v in numbers.items())]

radio = [*tuned(0, 0.25), tag(1100, "burst", pmt.PMT_T), *tuned(2100, 0.25 + 2107 / 4e6)]
for name, tags, ratio in (("attached", radio, 1), ("detached", radio, 1), ("decimated", [], 0.5)):
    graph, source = gr.top_block(), blocks.vector_source_c(np.load("a.npy").tolist(), False, 1, tags)
    sink = blocks.file_meta_sink(
        8, name, 4e6 / ratio, ratio, blocks.GR_FILE_FLOAT, True, 500, pmt.make_dict(), name == "detached"
    )
    graph.connect(source, sink)
    graph.run()
    sink.close()
"""


def test_what_gnu_radio_writes(read, saved, signal, tmp_path):
    saved("a.npy", signal)
    python = Path("/usr/bin/python3")
    if not python.exists() or subprocess.run([python, "-Ic", "import pmt"], capture_output=True).returncode:
        pytest.skip("the system's Python has no GNU Radio")
    subprocess.run([python, "-Ic", SINK], cwd=tmp_path, check=True)
    for name in ("attached", "detached", "detached.hdr"):
        result = read(tmp_path / name)
        assert np.array_equal(result.samples, signal)
        assert (result.sample_rate, result.centre_frequency, result.gaps) == (4e6, 2.4e9, [2100])
        assert [each.utc_ns - EPOCH * 10**9 for each in result.segments] == [250_000_000, 250_526_750]
    assert read(tmp_path / "decimated").sample_rate == 4e6


@pytest.fixture
def sink(write, layouts):
    def run(data, times, detached=False, is_closed=True, **fields):
        parts = [part.tobytes() for part in np.split(data, len(times))]
        sizes = [len(part) for part in parts[:-1]] + [len(parts[-1]) * is_closed]
        headers = [layouts.gnuradio(size, time, **fields) for size, time in zip(sizes, times, strict=True)]
        if detached:
            write("a.cfile.hdr", *headers)
        return write("a.cfile", *(parts if detached else map(bytes.__add__, headers, parts)))

    return run


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize(
    ("counts", "gaps"),
    [
        ([0, 750, 1500, 2250], []),
        ([0, 750, 1501, 2251], [1500]),
        ([0, 0, 750, 1500], []),  # any other tag leaves the time a segment behind
        ([0, 0, 1500, 2300], [2250]),
    ],
)
def test_a_jump_in_time_is_a_gap(read, sink, signal, detached, counts, gaps):
    result = read(sink(signal, [(EPOCH, count / 4e6) for count in counts], detached, centre=2.4e9))
    assert np.array_equal(result.samples, signal)
    assert (result.gaps, result.utc_ns, result.centre_frequency, result.warnings) == (
        gaps,
        EPOCH * 10**9,
        2.4e9,
        "",
    )


@pytest.mark.parametrize("detached", [False, True])
def test_a_sink_that_was_killed(read, sink, signal, detached):
    result = read(sink(signal, [(5, 0), (5, 1500 / 4e6)], detached, is_closed=False))
    assert np.array_equal(result.samples, signal)
    assert "not closed" in result.warnings
    assert (result.utc_ns, result.segments[0].ticks) == (-1, 20_000_000)  # the radio's clock was never set


def test_vectors_are_channels(read, sink, signal):
    both = np.stack([signal, -signal], axis=1)
    assert np.array_equal(read(sink(both, [(0, 0)], item=16)).samples, both.T)


@pytest.mark.parametrize("fields", [{"item": 4}, {"item": 2, "kind": 1, "is_complex": False}])
def test_shorts_under_a_careless_header_name_their_type(read, sink, pairs, signal, fields):
    path = sink(pairs, [(0, 0)], **fields)
    with pytest.raises(SettingsError, match=r"--dtype sc16\."):
        read(path)
    assert np.array_equal(read(path, dtype="sc16").samples, signal)

import json

import numpy as np
import pytest
import sigmf

from idmalab.waveform.errors import DataError, IdmalabError, SettingsError

TIME, START = "2023-11-14T22:13:20.25Z", 1_700_000_000_250_000_000
INFO = {"core:datatype": "ci16_le", "core:sample_rate": 4e6}
CAPTURE = {"core:sample_start": 0, "core:frequency": 2.4e9, "core:datetime": TIME}


def metadata(info=(), capture=(), without=None):
    first = {key: value for key, value in CAPTURE.items() if key != without}
    return {"global": {**INFO, **dict(info)}, "captures": [{**first, **dict(capture)}]}


@pytest.fixture
def pair(write, pairs):
    def run(content, data=None, name="a"):
        write(f"{name}.sigmf-data", pairs.tobytes() if data is None else data)
        return write(
            f"{name}.sigmf-meta", (content if isinstance(content, str) else json.dumps(content)).encode()
        )

    return run


@pytest.mark.parametrize(
    "content",
    [
        metadata(without="core:sample_start"),
        {"version": "0.0.1", "_metadata": metadata()},
        [metadata()],
        {"global": INFO, "capture": [CAPTURE]},
        {"global": INFO, "captures": CAPTURE},
        metadata(capture={"core:time": TIME}, without="core:datetime"),
        metadata(capture={"frequency": 2.4e9}, without="core:frequency"),
        metadata({"core:frequency": 2.4e9}, without="core:frequency"),
        *(
            metadata(capture={"core:datetime": time})
            for time in (START / 1e9, START // 10**6, START, "1700000000.25")
        ),
        metadata(
            {"core:sample_rate": "4e6", "core:sha512": "", "core:offset": None}, {"core:sample_start": "0"}
        ),
        metadata({"core:datatype": "sc16"}),
        metadata({"core:datatype": "ri16_le", "core:num_channels": 2}),
        json.dumps(metadata()) + "]}",
    ],
)
def test_what_has_one_meaning_is_repaired_with_a_warning(read, pair, signal, content):
    result = read(pair(content))
    assert np.array_equal(result.samples, signal)
    assert (result.sample_rate, result.centre_frequency, result.utc_ns) == (4e6, 2.4e9, START)
    assert result.warnings


@pytest.mark.parametrize(
    "content",
    [
        "",
        "{}",
        '{"global": {"core:dataty',
        metadata({"core:datatype": "ri16_le", "core:num_channels": 2, "core:sample_rate": 48e3}),
        {"global": {}},
        *(metadata({"core:datatype": x}) for x in ("", "c12", "ri16_le")),
    ],
)
def test_metadata_without_a_usable_type_asks_for_one(read, pair, signal, content):
    with pytest.raises(IdmalabError, match=r"pass --dtype sc16\."):
        read(pair(content))
    assert np.array_equal(read(pair(content), dtype="sc16").samples, signal)


def test_dtype_overrules_a_wrong_type_and_keeps_the_rest(read, pair, signal):
    path = pair(metadata({"core:datatype": "cf64_le"}), signal.tobytes())
    assert "--dtype cf32" in read(path).warnings
    result = read(path, dtype="cf32")
    assert np.array_equal(result.samples, signal)
    assert (result.sample_rate, "--dtype cf32 is used" in result.warnings) == (4e6, True)


@pytest.mark.parametrize(
    ("second", "gaps", "joins"),
    [
        ({"core:datetime": "2023-11-14T22:13:20.250250000Z"}, [], [1000]),
        ({"core:datetime": "2023-11-14T22:13:20.250250500Z"}, [1000], []),
        ({"core:datetime": 1_700_000_000.25025}, [], [1000]),
        ({"core:datetime": "2023-11-14T22:13:20.250Z"}, [], [1000]),  # too coarse to tell
        ({"core:datetime": "2023-11-14T22:13:20.253Z"}, [1000], []),
        ({"core:datetime": "2023-11-14T22:13:21Z", "core:global_index": 1000}, [], []),
        ({}, [], [1000]),
    ],
)
def test_a_jump_in_time_is_a_gap_unless_the_count_denies_it(read, pair, second, gaps, joins):
    result = read(pair({"global": INFO, "captures": [CAPTURE, {"core:sample_start": 1000, **second}]}))
    assert (result.gaps, result.joins) == (gaps, joins)


def test_collections(read, pair, pairs, signal, tmp_path):
    for name, sign in (("a", 1), ("b", -1)):
        pair({**metadata({"core:version": "1.2.0"}), "annotations": []}, (sign * pairs).tobytes(), name)
    path = tmp_path / "set.sigmf-collection"
    sigmf.SigMFCollection(["a.sigmf-meta", "b.sigmf-meta"], base_path=tmp_path).tofile(path)
    with pytest.raises(SettingsError, match=r"b\.sigmf-meta.*--channel.*--antennas 2"):
        read(path)
    assert np.array_equal(read(path, channel=1).samples, -signal)
    assert np.array_equal(read(path, antennas=2).samples, [signal, -signal])
    path.write_text('{"collection": {"core:streams": [["b", "hash"]]}}')
    assert np.array_equal(read(path).samples, -signal)
    path.write_text('{"collection": {"core:streams": [{"name": "../b"}]}}')
    with pytest.raises(DataError, match="own folder"):
        read(path)


@pytest.mark.parametrize("is_beside", [False, True])
@pytest.mark.parametrize("bits", [8, 16])
def test_a_wav_that_the_library_has_converted(read, write, layouts, pairs, tmp_path, bits, is_beside):
    from sigmf.convert.wav import wav_to_sigmf

    path = write(
        "a.wav", layouts.wav((pairs if bits == 16 else (pairs // 40 + 128).astype("u1")).tobytes(), bits=bits)
    )
    wav_to_sigmf(path, tmp_path / "b", create_ncd=is_beside)
    assert np.array_equal(read(tmp_path / "b.sigmf-meta").samples, read(path).samples)

import pytest

from idmalab.capture.bench.files import load_bench, preset_names, write_preset
from idmalab.capture.doctor import diagnose
from idmalab.capture.recording.loop import record_capture
from idmalab.capture.virtual.models import model_of
from idmalab.waveform.air_format import AirFormat
from idmalab.waveform.errors import DataError, IdmalabError, SettingsError

PLAIN = """# Büro 3
rate = 4e6
frequency = 2462000000
trigger = "pps"
ebn0 = [8, 12]
delay = 0.05
[base]
args = "addr=192.168.10.2"
rx_gain = 40
[[user]]
args = "addr=192.168.20.2"
tx_gain = 10
"""


@pytest.fixture
def load(tmp_path):
    def run(content):
        path = tmp_path / "bench.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_bench(path)

    return run


@pytest.mark.parametrize("typed", ['"600 us"', '"600 µs"', '"600μs"', '"0.6 ms"', "6e-4"])
def test_lead_and_settle_are_seconds(load, typed):
    bench = load(f"lead = {typed}\nsettle = {typed}\n{PLAIN}")
    assert bench.lead == bench.settle == load(PLAIN).lead == 600e-6


def test_the_schedule_makes_room_for_a_long_settling_time(load):
    automatic = PLAIN.replace("delay = 0.05", "")
    usual, slow = load(automatic), load('settle = "110 ms"\n' + automatic)
    assert slow.delay_seconds == pytest.approx(usual.delay_seconds + 0.1)
    with pytest.raises(SettingsError, match="to hold `lead` and `settle`"):
        load('settle = "110 ms"\n' + PLAIN)


def test_a_plain_file_gives_its_values(load):
    bench = load(PLAIN)
    assert (bench.rate, bench.frequency, bench.trigger, bench.ebn0) == (4e6, 2.462e9, "pps", (8, 12))
    assert (bench.base.rx_gain, bench.user[0].tx_gain, bench.air_format) == (40, 10, AirFormat(1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(load, encoding, newline):
    assert load(PLAIN.replace("\n", newline).encode(encoding)) == load(PLAIN)


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        *[
            ("2462000000", text)
            for text in ('"2.462 GHz"', '"2462mhz"', '"2.462G"', '"2.462\u202fGHz"', "2.462e9")
        ],
        *[("4e6", text) for text in ('"4e6"', '"4 MS/s"', '" 4 Msps "', '"4000 kHz"', "4_000_000")],
        ('"pps"', '"PPS"'),
        ("rx_gain = 40", 'RX-Gain = "40 dB"'),
        ("[8, 12]", '["8dB", "+12"]'),
        *[("[8, 12]", text) for text in ('"8:4:12"', '"8:4:13 dB"', '[8, "12:1:12"]', '"8,12:1:12"')],
        ("0.05", '"50 ms"'),
        ("[[user]]", "[User]"),
    ],
)
def test_units_and_letter_case_change_nothing(load, plain, typed):
    assert load(PLAIN.replace(plain, typed)) == load(PLAIN)


@pytest.mark.parametrize(
    ("plain", "typed", "message"),
    [
        ("frequency", "frequncy", "`frequncy` is not a key. Did you mean `frequency`"),
        ("tx_gain", "tx_gian", r"in `user\[0\]`, `tx_gian` is not a key. Did you mean `tx_gain`"),
        ("[[user]]", "[[users]]", "Did you mean `user`"),
        ("tx_gain = 10", "frames = 10", "It belongs at the top"),
        ("rate = 4e6", "rate = 4e6\nRate = 5e6", "`rate` is given twice"),
        ("rate = 4e6", "rate = 4e6\nrate = 5e6", "Give each key once"),
        ("2462000000", "2.462", "A bare number is in Hz"),
        ("2462000000", '"2,462 GHz"', "decimal point and no commas"),
        ("2462000000", '"2.462 dB"', 'write it like "2.462 GHz"'),
        ("2462000000", "2.462 GHz", "line 3.*straight quotes"),
        ("2462000000", "nan", "finite"),
        ("rx_gain = 40", "rx_gain = true", "`base.rx_gain` is True"),
        ("frequency = 2462000000", "", "`frequency` is missing"),
        ('"pps"', '"gps"', "'beacon' or 'pps'"),
        ("[8, 12]", "[8, 8.0]", "lists a level twice"),
        ("[8, 12]", '"8:12"', "toml: A range in `ebn0` is FIRST:STEP:LAST, rising, such as 8:1:12"),
        ("[8, 12]", '"8:50:200"', r"`ebn0\[2\]` is 108"),
        ("delay = 0.05", "period = 0.01", "`period` must be at least"),
        ("delay = 0.05", "frames = 2.5", "`frames` is 2.5"),
        ("delay = 0.05", "frames = 1e12", "10,000,000"),
        ("[base]", "[format]\ninfo_bits = 1e12\n[base]", "the limit is 50000"),
        ("[base]", "[format]\ninfo_bits = 48\n[base]", "at least 512"),
        ("[base]", "[format]\nusers = 3\n[base]", r"3 users, but there are 1 \[\[user\]\]"),
        ("tx_gain = 10", "[[user]]\n" * 6, "1 to 6"),
        ("[base]", "[format]\nmodulation = '8psk'\n[base]", "bpsk, qpsk or 16qam, not '8psk'"),
        ("[base]", "[format]\nmodulation = 'QPSK'\ninfo_bits = 2000\n[base]", "Try 1984 or 2016 info bits"),
        ("[base]", "[format]\nmodulation = '16-QAM'\ninfo_bits = 1024\n[base]", "at least 2048"),
        ("rx_gain = 40", "channels = 2", r"such as \[0, 1\]"),
        ("rx_gain = 40", "antennas = 2", r"channels = \[0, 1\]"),
        ("rx_gain = 40", "channels = [1, 1]", r"twice. Write \[0, 1\]"),
        ("rx_gain = 40", "rx_gain = [40, 30]", "`rx_gain` has 2 values"),
        ("rx_gain = 40", "rx_gain = [400]", r"`base.rx_gain\[0\]` is 400"),
        ("tx_gain = 10", "channels = [0, 1]", "only the base station"),
        ("tx_gain = 10", "start_up = 0.002", r"under \[virtual\] or within a radio's `habits`"),
        ("tx_gain = 10", "[virtual]\nmodel = 'b200'", "'n210', 'b210', 'x310' or 'ideal'"),
        ("tx_gain = 10", "[virtual]\nleak = 40", "`virtual.leak` is 40"),
        ("tx_gain = 10", "[virtual]\nantenna_gain = [0, -6]", "one for each of `channels`"),
        ("tx_gain = 10", "[[virtual.fault]]\nkind = 'clipping'\nchannel = 1", r"base station uses \[0\]"),
        ("tx_gain = 10", "remote = true", "needs the beacon trigger"),
        ("tx_gain = 10", "[virtual]\nppm = [1]", "needs 2 values"),
        ("tx_gain = 10", "[[virtual.fault]]\nkind = 'vanish'\nuser = 4", "User 4 does not exist"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(load, plain, typed, message):
    with pytest.raises(SettingsError, match=message):
        load(PLAIN.replace(plain, typed))


@pytest.mark.parametrize(
    "content", [b"", b"\x89HDF\r\n\x1a\n\0\0", b"\xff\xfex", b"#" * 2**21, b"a=" + b"[" * 9999], ids=range(5)
)
def test_other_files_are_refused(load, content):
    with pytest.raises(IdmalabError, match=r"bench\.toml"):
        load(content)


def test_a_level_that_ebn0_overrides_is_warned_of(load, caplog):
    load(PLAIN)
    fixed = load(PLAIN.replace("ebn0 = [8, 12]", "") + "level = -20")
    assert not caplog.text
    load(PLAIN + "level = -20")
    load_bench(fixed, ebn0_db=[8])
    assert caplog.text.count("The `level` of user 0 is not used, because `ebn0`") == 2


def test_a_radios_own_model_and_habits_come_before_the_benchs(load):
    own = 'model = "X310"\nhabits = { leak = "-30 dB", spur = "off" }\n[[user]]\n'
    bench = load(f'model = "n210"\n{PLAIN}{own}[virtual]\nmodel = "b210"\nleak = -40\nstart_up = "2 ms"')
    base, first, second = (model_of(bench, user) for user in (None, 0, 1))
    assert (base.name, first.name, second.name) == ("B210", "X310", "B210")
    assert (base.habits.leak, first.habits.leak, first.habits.start_up) == (-40, -30, 0.002)
    assert first.habits.spur < -200 < second.habits.spur


def test_a_misspelt_preset_names_the_right_one():
    with pytest.raises(DataError, match="Did you mean `virtual`"):
        load_bench("virtaul")


def test_options_override_the_file_and_are_checked_too():
    bench = load_bench("VIRTUAL", frames=3, trigger="PPS", ebn0_db=[5], seed=9)
    assert (bench.frames, bench.trigger, bench.ebn0, bench.virtual.seed) == (3, "pps", (5,), 9)
    with pytest.raises(SettingsError, match="`frames` is 0"):
        load_bench("virtual", frames=0)
    with pytest.raises(SettingsError, match="Only a virtual bench"):
        load_bench("paper", seed=1)


@pytest.mark.parametrize("preset", preset_names())
def test_a_written_preset_loads_and_is_not_overwritten(preset, tmp_path):
    write_preset(tmp_path / "b.toml", preset)
    assert load_bench(tmp_path / "b.toml") == load_bench(preset)
    with pytest.raises(DataError, match="--force"):
        write_preset(tmp_path / "b.toml", preset)


def test_the_papers_bench_works_once_filled_in(tmp_path, brief_trial):
    write_preset(path := tmp_path / "b.toml")
    text = path.read_text()
    for key in ("args", "rx_gain", "tx_gain", "beacon_frequency"):
        text = text.replace(f"# {key} =", f"{key} =")
    path.write_text(text + "[virtual]\n")
    assert load_bench(path).air_format.payload_blocks == 256
    summary = record_capture(path, tmp_path / "c.h5", frames=1, ebn0_db=[20])
    assert (summary.frames, summary.spoiled) == (1, 0)


@pytest.mark.parametrize(
    ("preset", "line", "virtual", "model"),
    [
        ("paper", "[virtual]", False, "N210"),
        ("b210", "", True, "B210"),
        ("x310", "[virtual]", False, "X310"),
        ("paper", "", "b210", "B210"),
        ("virtual", "", False, "B210"),
        ("virtual", "", "n210", "N210"),
    ],
)
def test_one_flag_or_one_line_rehearses_a_new_file(tmp_path, preset, line, virtual, model):
    write_preset(path := tmp_path / "b.toml", preset)
    path.write_text(path.read_text() + line)
    findings = diagnose(path, virtual=virtual)
    assert all(finding.ok for finding in findings)
    assert sum(f"{model} (virtual)" in finding.message for finding in findings) >= 3


@pytest.mark.parametrize(
    ("plain", "typed", "message"),
    [
        ("addr=192.168.20.2", "", "user 0 lacks args"),
        ("addr=192.168.20.2", "type=usrp2", "user 0 lacks args"),
        ("tx_gain = 10", "", "user 0 lacks tx_gain"),
        ("20.2", "10.2", "Two radios have the args"),
    ],
)
def test_no_driver_is_loaded_until_devices_and_gains_are_named(
    load, tmp_path, monkeypatch, plain, typed, message
):
    monkeypatch.setattr(
        "idmalab.capture.recording.session.load_uhd", lambda: pytest.fail("the driver was loaded")
    )
    with pytest.raises(SettingsError, match=message):
        record_capture(load(PLAIN.replace(plain, typed)), tmp_path / "c.h5")
    with pytest.raises(SettingsError, match="Nothing is sent until"):
        record_capture("paper", tmp_path / "c.h5")

from contextlib import closing

import numpy as np
import pytest

from idmalab.capture.link.meter import Sent, find_user
from idmalab.capture.radios.radio import Radio
from idmalab.capture.recording.loop import record_capture
from idmalab.capture.triggers.beacon_trigger import BeaconTrigger
from idmalab.capture.triggers.beacon_user import BeaconUser
from idmalab.capture.triggers.payloads import Payloads
from idmalab.capture.virtual.driver import VirtualDriver
from idmalab.datasets.captures.reader import open_capture
from idmalab.datasets.captures.records import FrameFlag
from idmalab.waveform.errors import DataError, SettingsError

BITS = np.random.default_rng(0).integers(0, 2, (3, 2, 1024), np.uint8)


@pytest.fixture
def bits_file(tmp_path):
    np.save(tmp_path / "bits.npy", BITS)
    return tmp_path / "bits.npy"


def test_local_and_remote_users_send_the_files_rows_in_turn(make_bench, bits_file, tmp_path):
    record_capture(make_bench(remote=(1,), frames=4), tmp_path / "c.h5", payload=bits_file)
    with open_capture(tmp_path / "c.h5") as capture:
        header, frames = capture.header, list(capture)
    np.testing.assert_array_equal([frame.bits for frame in frames], BITS[[0, 1, 2, 0]])
    assert header.provenance["payload"]["rows"] == 3 and not any(frame.flags for frame in frames)
    for user in range(2):
        sent = Sent.of(header.air_format, user, BITS[1, user])
        assert find_user(frames[1].samples(header.scale)[None], sent).clear


def test_a_run_resumes_only_with_the_same_bits_in_any_form(make_bench, bits_file, tmp_path):
    bench, path = make_bench(trigger="pps", frames=2), tmp_path / "c.h5"
    record_capture(bench, path, payload=bits_file)
    np.packbits(BITS).tofile(tmp_path / "same.bin")
    assert record_capture(bench, path, payload=tmp_path / "same.bin", resume=True).frames == 2
    np.save(bits_file, BITS[::-1])
    for payload in (None, bits_file):
        with pytest.raises(SettingsError, match=r"begun with the bits that bits\.npy held"):
            record_capture(bench, path, payload=payload, resume=True)
    with pytest.raises(DataError, match="also an input"):
        record_capture(bench, bits_file, payload=bits_file, force=True)


def test_a_remote_user_with_other_bits_stays_silent_and_says_why(make_bench, bits_file):
    bench = make_bench()
    with closing(VirtualDriver(bench)) as driver:
        base, user = Radio(driver, bench, None), BeaconUser(bench, Radio(driver, bench, 0))
        serving = driver.spawn(lambda: user.serve(print))
        trigger = BeaconTrigger(make_bench(remote=(0, 1)), base, [], Payloads(bench.air_format, bits_file))
        trigger.fire(0, (0.0, 0.0))
        assert [burst.sender.user for burst in driver.air.bursts] == [None]
        with pytest.raises(SettingsError, match="same --payload"):
            serving.result(timeout=0)


def test_bits_that_are_all_alike_get_no_made_up_level_and_their_clipping_is_flagged(
    make_bench, bits_file, tmp_path
):
    np.save(bits_file, np.zeros((2, 1024), np.uint8))
    for level, flags in ((-20, 0), (0, FrameFlag.CLIPPED)):
        bench = make_bench(
            trigger="pps", frames=1, ebn0=[], each_user={"level": level}, virtual={"path_loss": [80, 80]}
        )
        record_capture(bench, tmp_path / "c.h5", payload=bits_file, force=True)
        with open_capture(tmp_path / "c.h5") as capture:
            (frame,) = capture
        assert frame.flags == flags
        assert frame.measured_ebn0_db is None or np.isnan(frame.measured_ebn0_db).all()

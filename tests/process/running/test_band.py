import shutil
from pathlib import Path

import numpy as np
import pytest

from idmalab.datasets import open_capture, open_results, simulate_capture, verify_file
from idmalab.datasets.results.editing import edit_results
from idmalab.process import Decoded, process_capture
from idmalab.waveform import AirFormat, ChannelModel
from idmalab.waveform.search.front_end import clean_window

AIR = AirFormat(2, 480)
DATA = Path(__file__).parents[2] / "data"


class Listener:
    """Reports the power that it is given, and the tones that it is told of."""

    def decode(self, observation):
        assert not observation.samples.flags.writeable
        tones = -2 if observation.band is None else len(observation.band.tones)
        return Decoded(np.zeros((2, 480)), iterations=[int(np.var(observation.samples)), tones])


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_plug_in_gets_cleaned_samples_unless_the_front_end_is_off(lab, antennas):
    model = ChannelModel(tone_db=25, fading=False, antennas=antennas)
    capture = simulate_capture("tone.h5", AIR, [20], 2, model=model)
    process_capture(capture, "r.h5", Listener(), jobs=1, front_end=False)
    with open_results("r.h5") as results:
        assert (results.frame_rows("hit")["hit"] == -1).all()
    process_capture(capture, "r.h5", Listener(), jobs=1)
    with open_results("r.h5") as results:
        switches = {name: info.front_end for name, info in results.receivers.items()}
        assert switches == {"Listener@1": False, "Listener": True}
        raw, cleaned = (results.receiver_rows(name)["iterations"].T for name in switches)
        assert (raw[0] > 20 * (cleaned[0] + 1)).all()
        assert (raw[1].tolist(), cleaned[1].tolist()) == ([-2, -2], [1, 1])
        assert results.frame_rows()["tones"].tolist() == [1, 1]


def test_the_findings_are_those_of_the_front_end_through_resuming_and_editing(lab, command):
    simulate_capture("busy.h5", AIR, [20], 8, model=ChannelModel(burst_db=20, burst_duty=0.1))
    with open_capture("busy.h5") as capture:
        bands = [clean_window(frame.raw, AIR) for frame in capture]
    assert {band.hit for band in bands} == {True, False}

    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        process_capture("busy.h5", "r.h5", "own:Signs", jobs=1, progress=interrupt)
    process_capture("busy.h5", "r.h5", ["own:Signs", "own:Signs:offset=1"], jobs=2)
    command("process", "busy.h5", "-o", "r.h5", "-r", "own:Fussy", "-j", 1, "--no-front-end")
    edit_results("r.h5", remove=["own:Signs", "own:Signs:offset=1"])
    with open_results("r.h5") as results:
        rows = results.frame_rows()
        assert not results.receivers["own:Fussy"].front_end
    assert rows["hit"].tolist() == [band.hit for band in bands]
    assert rows["bursts"].tolist() == [len(band.bursts) for band in bands]
    np.testing.assert_equal(rows["preambles_hit"], [band.preambles_hit for band in bands])
    assert (rows["burst_share"][rows["hit"] == 1] > 0).all() and rows["burst_share"].max() < 1
    assert not verify_file("r.h5").damaged


def test_a_cfo_out_of_reach_is_recorded(lab):
    simulate_capture("far.h5", AIR, [20], 1, model=ChannelModel(cfo=(0.1, 4.2), fading=False))
    with open_results(process_capture("far.h5", "r.h5", "own:Signs", jobs=1)) as results:
        np.testing.assert_allclose(results.frame_rows()["far_cfo"], [[np.nan, 4.2]], atol=0.1)


def test_what_was_measured_for_a_lost_frame_stays_whichever_receiver_comes_next(lab):
    shutil.copy(DATA / "results-v1.h5", "r.h5")
    delays = []
    for receiver in (None, "joint", "own:Signs", "joint:rounds=9"):  # only the third loses frames
        if receiver:
            process_capture(DATA / "capture-v1.h5", "r.h5", receiver, jobs=1)
        with open_results("r.h5") as results:
            rows = results.frame_rows()
            assert (results.format_version, set(rows["hit"].tolist())) == (1, {0 if receiver else -1})
            delays.append(bool(np.isfinite(rows["delay"]).any()))
    assert delays == [False, False, True, True]

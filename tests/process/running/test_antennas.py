from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from idmalab.datasets import Status, open_capture, open_results, simulate_capture
from idmalab.process import Decoded, Joint, process_capture
from idmalab.process.registry.lookup import choose_receivers
from idmalab.waveform import AirFormat, ChannelModel, SettingsError

AIR = AirFormat(2, 96)
ZEROS = np.zeros((2, 96))


class Plain:
    """Written for one antenna. It hands the truth back as its estimate."""

    def decode_with_truth(self, observation, truth):
        sync = observation.sync
        assert observation.samples.ndim == 1 and truth.response.shape == (2, 64)
        assert (
            sync.channel_energy.shape == (2,)
            and np.ndim(sync.noise_variance) == np.ndim(truth.dc_offset) == 0
        )
        return Decoded(observation.samples[:192].reshape(2, 96).real > 0, estimate=truth)


class Several:
    multi_antenna = True
    modulations = ("bpsk", "qpsk")

    def __init__(self, turn=1):
        self.turn = turn

    def decode_with_truth(self, observation, truth):
        assert observation.samples.shape[0] == 3
        response = truth.response * np.array([1, 1, self.turn])[:, None, None]
        return Decoded(ZEROS, estimate=replace(truth, response=response, dc_offset=0j))


class Pair(Several):
    def chosen_antennas(self, available):
        return 2, 0

    def decode_with_truth(self, observation, truth):
        return Decoded(ZEROS, estimate=truth.select([2, 0]))


def test_each_receiver_gets_the_antennas_that_it_takes_and_is_scored_on_them(lab):
    simulate_capture("three.h5", AIR, [25], 2, model=ChannelModel(antennas=3))
    chosen = {"plain": Plain(), "all": Several(), "wrong": Several(-1), "pair": Pair()}
    process_capture("three.h5", "r.h5", chosen, jobs=1)
    with open_results("r.h5") as results, open_capture("three.h5") as capture:
        assert (results.format_version, results.header.antennas) == (2, 3)
        assert [info.antennas for info in results.receivers.values()] == [(0,), None, None, (2, 0)]
        assert all(info.told_truth for info in results.receivers.values())
        truth = np.array([frame.truth.response for frame in capture])
        for name, used in {"plain": 0, "all": [0, 1, 2], "pair": [2, 0]}.items():
            rows = results.receiver_rows(name)
            assert (rows["status"] == Status.DECODED).all(), rows["failure"]
            np.testing.assert_allclose(rows["channel_squared_error"], 0, atol=1e-9)
            stored = results.receiver_rows(name, "estimate/response")["estimate/response"]
            np.testing.assert_allclose(stored, truth[:, used], atol=1e-5)
        # A rotation is free for a user, but not for each antenna.
        assert results.receiver_rows("wrong")["channel_squared_error"].min() > 0.05
        np.testing.assert_equal(results.bits("plain")[1].ravel(), capture[1].raw[0, :192].real > 0)
        assert np.isfinite(results.frame_rows()["measured_ebn0_db"]).all()


def test_a_receiver_runs_only_on_a_modulation_that_it_names(lab):
    simulate_capture("qpsk.h5", replace(AIR, modulation="qpsk"), [25], 1, model=ChannelModel(antennas=3))
    with pytest.raises(SettingsError, match=r"knows only bpsk.*modulations = \('bpsk', 'qpsk'\)"):
        process_capture("qpsk.h5", "r.h5", [Several(), "own:Signs"], jobs=1)
    assert not (lab / "r.h5").exists()
    with open_results(process_capture("qpsk.h5", "r.h5", Several(), jobs=1)) as results:
        assert (
            results.air_format.modulation == "qpsk" and not results.receiver_rows("Several")["status"].any()
        )


def test_the_setting_picks_antennas_and_a_subclass_with_its_own_decode_gets_one():
    class Tuned(Joint):
        pass

    class Wrapped(Joint):
        def decode(self, observation):
            return super().decode(observation)

    asked = ["joint", "joint:antennas=1", "joint:antennas=0+2", "joint:antennas=0+1+2", Tuned(), Wrapped()]
    specs = choose_receivers(asked, has_truth=False, antennas=3)
    assert [spec.info.antennas for spec in specs] == [None, (1,), (0, 2), None, None, (0,)]
    with pytest.raises(SettingsError, match="only antenna 0"):
        choose_receivers("joint:antennas=1", has_truth=False)


@pytest.mark.parametrize("gains", [(0,), (0, -np.inf, 0, 0)])
def test_the_manuals_receiver_for_qpsk_and_antennas_decodes(lab, gains):
    (lab / "combiner.py").write_bytes((Path(__file__).parents[3] / "examples" / "combiner.py").read_bytes())
    model = ChannelModel(antennas=len(gains), antenna_gain_db=gains)
    simulate_capture("qpsk.h5", AirFormat(2, 240, 8, modulation="qpsk"), [25], 4, model=model)
    with open_results(process_capture("qpsk.h5", "r.h5", "combiner:Combiner", jobs=1)) as results:
        assert np.median(results.receiver_rows("combiner:Combiner")["bit_errors"]) == 0

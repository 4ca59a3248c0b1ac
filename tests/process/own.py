"""Receivers as a user might write them."""

import os
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from idmalab.process.receivers.interface import Decoded


class Signs:
    """Bits that depend on the samples. It logs each call; after `patience` calls it waits on `hold`."""

    def __init__(self, offset=0, pause=0.0, patience=10**9, note="none"):
        self.offset, self.pause, self.patience = offset, pause, patience

    def decode(self, observation):
        calls = Path(__file__).with_name("calls")
        with calls.open("a") as log:
            log.write(f"{os.getpid()}\n")
        time.sleep(self.pause)
        while calls.with_name("hold").exists() and len(calls.read_text().split()) > self.patience:
            time.sleep(0.02)
        users, count = observation.air_format.users, observation.air_format.info_bits
        return Decoded(observation.samples[self.offset :][: users * count].reshape(users, count).real > 0)


class Fussy(Signs):
    """It raises while the file `broken` is there, or `flaky` is and the frame starts upwards."""

    def decode(self, observation):
        decoded, here = super().decode(observation), Path(__file__).parent
        if (here / "broken").exists() or ((here / "flaky").exists() and observation.samples[0].real > 0):
            raise FileNotFoundError("weights.npy")
        return decoded


class Crash:
    def decode(self, observation):
        os._exit(1)


class Threads(Signs):
    def decode(self, observation):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        return Decoded(np.zeros((observation.air_format.users, observation.air_format.info_bits)))

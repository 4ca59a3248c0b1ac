"""The joint receiver's discrete decisions: which CFO to lock to, who is absent, where the FFT windows go."""

import math

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.frame_sync import FrameSync
from ..kernels.sparse_channel import DELAYS
from .acquisition import acquire
from .cancellation import Mixture
from .ingredients import Ingredients
from .timing import best_block_shift
from .tracking import Tracker

_PRESENT_SCORE = 22.0  # noise alone scores about 8
_SAME_CFO = 0.01
_WORTH_RETIMING = 0.01  # interference between blocks, as a share of the noise
_MAX_RETIMINGS = 3


class Supervisor:
    """Starts every user, strongest first, and looks again at those that do not decode."""

    def __init__(self, mixture: Mixture, sync: FrameSync, ingredients: Ingredients) -> None:
        self._mixture, self._ingredients = mixture, ingredients
        self._energies: list[float] = (np.maximum(sync.channel_energy, 0) * mixture.gain**2).tolist()
        self._tried: list[list[float]] = [[] for _ in mixture.users]
        self._retimings = 0
        strongest_first = sorted(mixture.users, key=lambda user: -self._energies[user.index])
        self.trackers = [Tracker(user, ingredients) for user in strongest_first]
        # Until its own start, a user counts as flat interference.
        for user in mixture.users:
            user.response.fill(math.sqrt(self._energies[user.index]))
            user.cfo = float(sync.cfo[user.index])
        for tracker in self.trackers:
            self._start(
                tracker, acquire(tracker.user).cfo if ingredients.pilot_acquisition else tracker.user.cfo
            )

    def review(self) -> bool:
        """Returns whether something changed that deserves more rounds."""
        stuck = [tracker for tracker in self.trackers if not tracker.user.decoder.codeword]
        if not stuck:
            return False
        changes = [self._retime(), *(self._reacquire(tracker) for tracker in stuck)]
        return any(changes)

    def _start(self, tracker: Tracker, cfo: float) -> None:
        self._tried[tracker.user.index].append(cfo)
        tracker.start(cfo, self._energies[tracker.user.index])

    def _reacquire(self, tracker: Tracker) -> bool:
        user = tracker.user
        candidate = acquire(user)
        was_present, user.present = user.present, candidate.score > _PRESENT_SCORE
        if not user.present:
            if was_present:
                tracker.silence()
            return was_present
        known = [user.cfo, *self._tried[user.index]]
        is_new = min(abs(candidate.cfo - cfo) for cfo in known) > _SAME_CFO
        if not was_present or (
            is_new and self._ingredients.reacquisition and self._ingredients.pilot_acquisition
        ):
            self._start(tracker, candidate.cfo)
            return True
        return False

    def _retime(self) -> bool:
        if not self._ingredients.retiming or self._retimings == _MAX_RETIMINGS:
            return False
        profile = np.zeros(FFT_SIZE)
        profile[DELAYS] = sum(tracker.tap_powers for tracker in self.trackers if tracker.user.present)
        shift, saved = best_block_shift(profile)
        if saved < _WORTH_RETIMING * self._mixture.noise_variance:
            return False
        self._retimings += 1
        self._mixture.retime(shift)
        for tracker in self.trackers:
            tracker.shift_taps(shift)
        return True

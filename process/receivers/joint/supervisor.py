"""The joint receiver's discrete decisions: which CFO to lock to, who is absent, where the FFT windows go."""

import numpy as np

from ....waveform.air_format import FFT_SIZE
from ....waveform.search.frame_sync import FrameSync
from ...kernels.chips import DATA_BINS
from ...kernels.sparse_channel import DELAYS
from ..mixture import Mixture
from ..timing import best_block_shift
from ..user import User
from .acquisition import Candidate, acquire, lies_wide, pilots_contradict_preamble, preamble_is_hit
from .ingredients import Ingredients
from .tracking import Tracker

# Log-likelihood ratios. The best CFO that noise alone offers scores about 8.
_HINT_SCORE, _BACKING_SCORE, _PRESENT_SCORE, _CLEAR_PILOTS = 2.0, 8.0, 22.0, 25.0
_PRESENT_DATA_SCORE = 17.0
_CANCELLATION_DEPTH = 1e-3
_SAME_CFO = 0.01
_WELL_ON_ITS_WAY, _FAILING_ON_NOISE, _CHANCE_FIT = 0.08, 0.24, 2.0  # shares of failed checks
_WORTH_RETIMING = 0.01  # interference between blocks, as a share of the noise
_MAX_RETIMINGS = 3
_NARROW_CFO = 0.55
_FEWEST_LOUD = 3  # blocks


class Supervisor:
    """Starts every user, strongest first, and looks again at those that do not decode."""

    def __init__(self, mixture: Mixture, sync: FrameSync, ingredients: Ingredients) -> None:
        self._mixture, self._ingredients = mixture, ingredients
        self._tried: list[list[float]] = [[] for _ in mixture.users]
        self._retimings = 0
        self._first_weights = mixture.block_weights
        self._preamble_cfos: list[float] = sync.cfo.tolist()
        self._wide = max(map(abs, self._preamble_cfos)) > _NARROW_CFO
        self.trackers = [Tracker(user, ingredients) for user in mixture.strongest_first()]
        # Until its own start, a user counts as flat interference.
        for user in mixture.users:
            for antenna, energy in enumerate(mixture.energies[user.index]):
                user.response[antenna].fill(energy**0.5)
            user.has_channel = False
            user.cfo = self._preamble_cfos[user.index]
        self._starting: dict[int, float | None] = {user.index: None for user in mixture.users}

    def begin_turn(self, tracker: Tracker) -> None:
        """A user is acquired only when its turn comes, so that the stronger ones are already cancelled."""
        user = tracker.user
        if user.index not in self._starting:
            tracker.look()
            return
        if (cfo := self._starting.pop(user.index)) is None:
            cfo = acquire(user, wide=self._wide).cfo if self._ingredients.pilot_acquisition else user.cfo
        self._tried[user.index].append(cfo)
        tracker.start(cfo)

    def review(self, *, last_chance: bool) -> bool:
        """Returns whether something changed that deserves more rounds."""
        stuck = [tracker for tracker in self.trackers if not tracker.user.decoded]
        if not stuck:
            return False
        if self._notice_bursts(stuck):
            return True
        if last_chance and not self._wide:
            self._wide = any(lies_wide(tracker.user) for tracker in stuck)
        changes = [self._retime(), *(self._reacquire(tracker, last_chance) for tracker in stuck)]
        if any(changes) or not last_chance:
            return any(changes)
        for last_resort in (self._doubt_pilots, self._assume_single_path):
            changes = [last_resort(tracker) for tracker in stuck if tracker.user.present]
            if any(changes):
                return True
        return False

    def conclude(self) -> None:
        """Settle the estimates, and the list of who is present."""
        for tracker in self.trackers:
            tracker.apply_steps()
        users = self._mixture.users
        if self._mixture.all_decoded:
            return
        # What is far below the strongest user and did not decode is that user's leftovers.
        energies = [float(np.sum(np.abs(user.response[:, DATA_BINS]) ** 2)) for user in users]
        for user, energy in zip(users, energies, strict=True):
            user.present &= user.decoded or energy > _CANCELLATION_DEPTH * max(energies)

    def _notice_bursts(self, stuck: list[Tracker]) -> bool:
        """Bursts that the front end did not see, or was not asked to."""
        if self._mixture.block_weights is not None or not self._ingredients.block_noise:
            return False
        weights = self._mixture.weigh_blocks()
        if np.sum(weights[self._mixture.air_format.preamble_blocks :] < 1) < _FEWEST_LOUD:
            return False
        self._mixture.block_weights = weights
        for tracker in stuck:
            if not self._is_locked(tracker.user) and tracker.user.present:
                self._starting[tracker.user.index] = None
        return True

    def _assume_single_path(self, tracker: Tracker) -> bool:
        """Indoors a channel is nearly flat, and then pilots and data can make up for a lost preamble."""
        user = tracker.user
        untried = self._ingredients.single_path and not tracker.assumes_single_path
        if not (untried and tracker.trusts_pilots and preamble_is_hit(user)):
            return False
        tracker.assumes_single_path, self._starting[user.index] = True, None
        return True

    def _reacquire(self, tracker: Tracker, last_chance: bool) -> bool:
        user = tracker.user
        candidate = acquire(user, wide=self._wide)
        if self._confirms(user, candidate):
            return False
        if (last_chance or candidate.pilots < _CLEAR_PILOTS) and self._ingredients.data_acquisition:
            # Noise now and then makes a preamble rule out the true CFO.
            candidate = acquire(user, wide=self._wide, use_data=True, everywhere=last_chance)
        was_present, user.present = user.present, self._is_present(user, candidate)
        if not user.present:
            if was_present:
                tracker.silence()
            return was_present
        if not was_present or self._is_new(user, candidate):
            self._starting[user.index] = candidate.cfo
            return True
        return False

    def _doubt_pilots(self, tracker: Tracker) -> bool:
        """With a strong preamble, a user can do without pilots that are not its own."""
        user = tracker.user
        if doubted := tracker.trusts_pilots and pilots_contradict_preamble(user):
            tracker.trusts_pilots = False
            self._mixture.block_weights = self._first_weights  # the wrong pilots made blocks look loud
            self._starting[user.index] = self._preamble_cfos[user.index]
        return doubted

    def _confirms(self, user: User, candidate: Candidate) -> bool:
        """Whether clear pilots show the CFO in use, and the decoder finds more of its code than in noise."""
        air_format = self._mixture.air_format
        most_failed = (_FAILING_ON_NOISE - _CHANCE_FIT / air_format.info_bits**0.5) * air_format.code_bits
        is_clear = (
            user.present and candidate.pilots > _CLEAR_PILOTS and abs(candidate.cfo - user.cfo) < _SAME_CFO
        )
        return is_clear and user.decoder.failed_checks < most_failed and not self._is_new(user, candidate)

    def _is_locked(self, user: User) -> bool:
        """A decoder that is well on its way has the right CFO, however phase noise has spread the lines."""
        return user.decoder.failed_checks < _WELL_ON_ITS_WAY * self._mixture.air_format.code_bits

    def _is_new(self, user: User, candidate: Candidate) -> bool:
        if not (self._ingredients.reacquisition and self._ingredients.pilot_acquisition):
            return False
        same = _SAME_CFO if self._is_locked(user) else min(_SAME_CFO, 0.25 / self._mixture.air_format.blocks)
        return min(abs(candidate.cfo - cfo) for cfo in (user.cfo, *self._tried[user.index])) > same

    def _is_present(self, user: User, candidate: Candidate) -> bool:
        own = candidate.preamble + candidate.pilots
        if own > _PRESENT_SCORE:
            return True
        # Data cannot say whose it is, so it needs more backing while another user is undecoded too.
        others = (other for other in self._mixture.users if other is not user)
        alone = all(other.decoded or not other.present for other in others)
        return candidate.data > _PRESENT_DATA_SCORE and own > (_HINT_SCORE if alone else _BACKING_SCORE)

    def _retime(self) -> bool:
        if not self._ingredients.retiming or self._retimings == _MAX_RETIMINGS:
            return False
        profile = np.zeros(FFT_SIZE)
        profile[DELAYS] = sum(tracker.tap_powers for tracker in self.trackers if tracker.user.present)
        shift, saved = best_block_shift(profile)
        if saved < _WORTH_RETIMING * self._mixture.noise_variance.mean():
            return False
        self._retimings += 1
        self._mixture.retime(shift)
        for tracker in self.trackers:
            tracker.shift_taps(shift)
        return True

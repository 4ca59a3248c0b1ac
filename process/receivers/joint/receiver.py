"""The `joint` receiver: decoding, soft cancellation and estimation, finely interleaved."""

from dataclasses import dataclass, replace

import numpy as np

from ....waveform.channel_state import ChannelState
from ....waveform.search.frame_sync import FrameSync
from ..base import BuiltinReceiver
from ..interface import Decoded, Observation
from ..mixture import Mixture
from ..stop_rule import StopRule
from .ingredients import Ingredients
from .iq_image import remove_image
from .supervisor import Supervisor
from .tracking import Tracker
from .whitening import Whitening

_REFINING_TURNS = 3  # after these, a decoded user rests until the others catch up
_REVIEW_EVERY = 4
_MOST_NULLS = 2  # continuous interferers
_PATIENCE, _PROGRESS = 12, 0.99  # rounds in which the failed checks do not fall to this share


@dataclass(frozen=True, kw_only=True)
class _Schedule(BuiltinReceiver):
    """Up to `rounds` rounds; in each, every user gets one turn with `decoder_iterations` iterations.

    early_stop: end once all users have reached codewords, or those that have not are given up.
    """

    rounds: int = 60
    decoder_iterations: int = 6
    early_stop: bool = True
    antennas: str = "all"

    _ingredients = Ingredients()

    def _with_bursts(self, observation: Observation) -> Observation:
        """A muted block would turn the users that are cancelled from it into interference."""
        band = observation.band
        return Observation(band.with_bursts, observation.air_format) if band and band.bursts else observation

    def _heed_front_end(self, mixture: Mixture, observation: Observation) -> None:
        if observation.band and observation.band.bursts and self._ingredients.block_noise:
            mixture.block_weights = mixture.weigh_blocks()

    def _iterate(self, mixture: Mixture, trackers: list[Tracker], supervisor: Supervisor | None) -> None:
        stop = StopRule(mixture)
        fewest_failed, last_progress = np.inf, 0
        for round_number in range(1, self.rounds + 1):
            reviewing = round_number % _REVIEW_EVERY == 0
            for tracker in trackers:
                if tracker.user.present and not (self.early_stop and self._rests(tracker, stop, reviewing)):
                    self._take_turn(tracker, supervisor)
                    stop.note_turn(tracker.user, settled=tracker.settled)
                    if tracker.decoded_turns == 1:
                        for other in trackers:
                            other.prospect.doubt()
            mixture.end_round()

            if (failed := sum(mixture.convergence[-1])) < _PROGRESS * fewest_failed:
                fewest_failed, last_progress = failed, round_number
            stuck = [each for each in trackers if each.user.present and not each.user.decoded]
            hopeless = self.early_stop and bool(stuck) and all(each.prospect.stalled for each in stuck)
            finished = stop.reached or hopeless or round_number - last_progress >= _PATIENCE
            due = (reviewing or finished) and round_number < self.rounds
            if due and stuck and self._review(mixture, supervisor, last_chance=finished):
                stop, fewest_failed = StopRule(mixture), np.inf
                for tracker in trackers:
                    tracker.prospect.restart()
            elif finished and self.early_stop:
                break

    def _rests(self, tracker: Tracker, stop: StopRule, reviewing: bool) -> bool:
        idle = tracker.decoded_turns >= _REFINING_TURNS or tracker.prospect.stalled
        return (idle and not (reviewing or stop.mixture.all_decoded)) or stop.reached

    def _review(self, mixture: Mixture, supervisor: Supervisor | None, *, last_chance: bool) -> bool:
        """Returns whether something changed that deserves more rounds."""
        cleaned = self._ingredients.image_removal and remove_image(mixture)
        return (supervisor is not None and supervisor.review(last_chance=last_chance)) or cleaned

    def _take_turn(self, tracker: Tracker, supervisor: Supervisor | None) -> None:
        user = tracker.user
        if supervisor:
            supervisor.begin_turn(tracker)
            tracker.estimate()
        else:  # the parameters are given
            tracker.look()
        tracker.update_noise()
        user.decode(self.decoder_iterations, early_stop=self.early_stop)
        tracker.take_beliefs()
        if self._ingredients.giving_up:
            tracker.prospect.note_turn()
        if supervisor and tracker.decoded_turns == 1:  # now all the data is known
            tracker.estimate()
        user.cancel()


@dataclass(frozen=True, kw_only=True)
class Joint(_Schedule):
    """Estimates timing, noise, and each user's CFO, channel, phase noise and clock drift while it decodes.

    >>> from idmalab.waveform import AirFormat, modulate
    >>> window = modulate(air_format := AirFormat(1, 16), 0, [0, 1] * 8)
    >>> Joint().decode(Observation(window, air_format)).bits[0, :4].tolist()
    [0, 1, 0, 1]
    """

    def decode(self, observation: Observation) -> Decoded:
        observation = self._select(observation)
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        return self._decode(observation, sync, min(_MOST_NULLS, observation.antennas - 1))

    def _decode(self, observation: Observation, sync: FrameSync, nulls: int) -> Decoded:
        if nulls and (band := observation.band) and band.interferer:
            whitening = Whitening(band)
            whitened = Observation(whitening.samples, observation.air_format)
            decoded = self._decode(
                whitened, whitened.sync or replace(sync, dc_offset=0 * sync.dc_offset), nulls - 1
            )
            return replace(decoded, estimate=decoded.estimate and whitening.undo(decoded.estimate))
        if observation.antennas == 1 and (band := observation.band) and band.interferer:
            # One antenna cannot null it, but a narrow one was notched for the search.
            notched = band.searched[0] + np.complex64(sync.dc_offset)
            observation = Observation(notched, observation.air_format, front_end=False)
        mixture = Mixture.from_sync(self._with_bursts(observation), sync, self.decoder)
        self._heed_front_end(mixture, observation)
        supervisor = Supervisor(mixture, sync, self._ingredients)
        self._iterate(mixture, supervisor.trackers, supervisor)
        supervisor.conclude()
        return mixture.verdict()


@dataclass(frozen=True, kw_only=True)
class JointTrueChannel(_Schedule):
    """The same schedule, told the true timing, CFOs, channels and phases: the mark that `Joint` aims at."""

    def decode_with_truth(self, observation: Observation, truth: ChannelState) -> Decoded:
        observation, truth = self._select(observation), self._select_truth(observation, truth)
        mixture = Mixture.from_truth(self._with_bursts(observation), truth, self.decoder)
        self._heed_front_end(mixture, observation)
        self._iterate(mixture, [Tracker(user, self._ingredients) for user in mixture.strongest_first()], None)
        return mixture.verdict()

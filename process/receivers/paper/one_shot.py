"""Iterative soft interference cancellation with fixed parameters: the paper's two reference receivers."""

from collections.abc import Callable
from dataclasses import dataclass

from ....waveform.channel_state import ChannelState
from ...kernels.chips import Symbols
from ..base import BuiltinReceiver
from ..interface import Decoded, Observation
from ..mixture import Mixture
from ..stop_rule import StopRule
from ..user import User
from .estimators import NoiseEstimate, estimate_from_preamble, update_noise


@dataclass(frozen=True, kw_only=True)
class _SoftCanceller(BuiltinReceiver):
    """K rounds over the users, each with up to Z sum-product iterations."""

    K: int = 10
    Z: int = 20
    early_stop: bool = True
    noise_estimate: NoiseEstimate = "paper"

    def _cancel_and_decode(
        self, mixture: Mixture, begin_turn: Callable[[User], None], *, tracking: bool = False
    ) -> Decoded:
        for user in StopRule(mixture, early_stop=self.early_stop).turns(self.K, mixture.users):
            begin_turn(user)
            if tracking:
                user.track_interference()
            update_noise(user, self.noise_estimate)
            user.decode(self.Z, early_stop=self.early_stop)
            user.update_symbols(Symbols.HARD if user.decoded else Symbols.EXTRINSIC, variances=tracking)
            user.cancel()
        return mixture.verdict()


@dataclass(frozen=True, kw_only=True)
class OneShot(_SoftCanceller):
    """CFO and channel from the preamble, each block's phase from its two pilots, and none of them updated.

    restart: read the preamble and pilots again in every turn, with the other users cancelled.

    >>> from idmalab.waveform import AirFormat, modulate
    >>> window = modulate(air_format := AirFormat(1, 16), 0, [0, 1] * 8)
    >>> OneShot(restart=True).decode(Observation(window, air_format)).bits[0, :4].tolist()
    [0, 1, 0, 1]
    """

    # The paper's estimate cannot see the pilots' phase errors, and so would make these LLRs overconfident.
    noise_estimate: NoiseEstimate = "residual"
    restart: bool = False
    antennas: str = "all"

    def decode(self, observation: Observation) -> Decoded:
        observation = self._select(observation)
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        mixture = Mixture.from_sync(observation, sync, self.decoder)

        def estimate(user: User) -> None:
            estimate_from_preamble(user, sync.cfo[user.index])

        if not self.restart:
            for user in mixture.users:
                estimate(user)
        return self._cancel_and_decode(mixture, estimate if self.restart else User.demodulate)


@dataclass(frozen=True, kw_only=True)
class FullCsi(_SoftCanceller):
    """The same cancellation, told the true timing, CFOs, channels and phases.

    With QAM or several antennas, it combines by LMMSE under the other users' remaining variances.

    >>> from idmalab import datasets, waveform
    >>> path = datasets.simulate_capture("c.h5", air_format := waveform.AirFormat(2, 240), [20], frames=1)
    >>> with datasets.open_capture(path) as capture:
    ...     frame = capture[0]
    >>> FullCsi().decode_with_truth(Observation(frame.raw, air_format), frame.truth).codeword
    array([ True,  True])
    """

    antennas: str = "all"

    def decode_with_truth(self, observation: Observation, truth: ChannelState) -> Decoded:
        observation, truth = self._select(observation), self._select_truth(observation, truth)
        mixture = Mixture.from_truth(observation, truth, self.decoder)
        # The paper's own case keeps the paper's single variance.
        tracking = mixture.antennas > 1 or mixture.air_format.chips_per_symbol > 1
        return self._cancel_and_decode(mixture, User.demodulate, tracking=tracking)

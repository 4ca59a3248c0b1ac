"""Iterative soft interference cancellation with fixed parameters: the paper's two reference receivers."""

from collections.abc import Callable
from dataclasses import dataclass

from ....waveform.channel_state import ChannelState
from ...kernels.chips import Symbols
from ..base import BuiltinReceiver
from ..cancellation import Agreement, Mixture, User
from ..interface import Decoded, Observation
from .estimators import NoiseEstimate, estimate_from_preamble, update_noise


@dataclass(frozen=True, kw_only=True)
class _SoftCanceller(BuiltinReceiver):
    """K rounds over the users, each with up to Z sum-product iterations."""

    K: int = 10
    Z: int = 20
    early_stop: bool = True
    noise_estimate: NoiseEstimate = "paper"

    def _cancel_and_decode(self, mixture: Mixture, begin_turn: Callable[[User], None]) -> Decoded:
        agreement = Agreement(mixture)
        for _ in range(self.K):
            for user in mixture.users:
                begin_turn(user)
                update_noise(user, self.noise_estimate)
                user.decode(self.Z, early_stop=self.early_stop)
                user.update_symbols(Symbols.HARD if user.decoder.codeword else Symbols.EXTRINSIC)
                user.cancel()
                agreement.note_turn(user)
                if self.early_stop and agreement.reached:
                    mixture.end_round()
                    return mixture.verdict()
            mixture.end_round()
        return mixture.verdict()


@dataclass(frozen=True, kw_only=True)
class OneShot(_SoftCanceller):
    """CFO and channel from the preamble, each block's phase from its two pilots, and none of them updated.

    restart: read the preamble and pilots again in every turn, with the other users cancelled.
    """

    # The paper's estimate cannot see the pilots' phase errors, and so would make these LLRs overconfident.
    noise_estimate: NoiseEstimate = "residual"
    restart: bool = False
    antennas: str = "all"

    def decode(self, observation: Observation) -> Decoded:
        observation = self._select(observation)
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        mixture = Mixture.from_sync(observation.samples, observation.air_format, sync)

        def estimate(user: User) -> None:
            estimate_from_preamble(user, sync.cfo[user.index])

        if not self.restart:
            for user in mixture.users:
                estimate(user)
        return self._cancel_and_decode(mixture, estimate if self.restart else User.demodulate)


@dataclass(frozen=True, kw_only=True)
class FullCsi(_SoftCanceller):
    """The same cancellation, told the true timing, CFOs, channels and phases."""

    antennas: str = "all"

    def decode_with_truth(self, observation: Observation, truth: ChannelState) -> Decoded:
        observation, truth = self._select(observation), self._select_truth(observation, truth)
        mixture = Mixture.from_truth(observation.samples, observation.air_format, truth)
        return self._cancel_and_decode(mixture, User.demodulate)

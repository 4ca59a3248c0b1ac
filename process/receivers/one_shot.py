"""Iterative soft interference cancellation with fixed parameters: the paper's two reference receivers."""

from dataclasses import dataclass

from ...waveform.channel_state import ChannelState
from ..kernels.chips import Symbols
from .base import BuiltinReceiver
from .cancellation import Agreement, Mixture
from .estimators import estimate_from_preamble, update_noise
from .interface import Decoded, Observation


@dataclass(frozen=True, kw_only=True)
class _SoftCanceller(BuiltinReceiver):
    """K rounds over the users, each with up to Z sum-product iterations."""

    K: int = 10
    Z: int = 20
    early_stop: bool = True

    def _cancel_and_decode(self, mixture: Mixture) -> Decoded:
        agreement = Agreement(mixture)
        for _ in range(self.K):
            for user in mixture.users:
                user.demodulate()
                update_noise(user)
                user.decode(self.Z, early_stop=self.early_stop)
                user.update_symbols(Symbols.POSTERIOR if user.decoder.codeword else Symbols.EXTRINSIC)
                user.cancel()
                agreement.note_turn(user)
                if self.early_stop and agreement.reached:
                    mixture.end_round()
                    return mixture.verdict()
            mixture.end_round()
        return mixture.verdict()


@dataclass(frozen=True, kw_only=True)
class OneShot(_SoftCanceller):
    """CFO and channel from the preamble, each block's phase from its two pilots, and none of them updated."""

    def decode(self, observation: Observation) -> Decoded:
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        mixture = Mixture.from_sync(observation.samples, observation.air_format, sync)
        for user in mixture.users:
            estimate_from_preamble(user, sync.cfo[user.index])
        return self._cancel_and_decode(mixture)


@dataclass(frozen=True, kw_only=True)
class FullCsi(_SoftCanceller):
    """The same cancellation, told the true timing, CFOs, channels and phases."""

    def decode_with_truth(self, observation: Observation, truth: ChannelState) -> Decoded:
        return self._cancel_and_decode(Mixture.from_truth(observation.samples, observation.air_format, truth))

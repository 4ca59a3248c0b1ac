"""The paper's SAGE receivers: one user at a time, decode and re-estimate with the others cancelled."""

from dataclasses import dataclass
from typing import ClassVar

from ...kernels.chips import Symbols
from ..base import BuiltinReceiver
from ..cancellation import Agreement, Mixture, User
from ..interface import Decoded, Observation
from .estimators import (
    NoiseEstimate,
    estimate_from_preamble,
    update_cfo,
    update_channel,
    update_noise,
    update_phases,
)

_SETTLED_STEP, _SETTLED_CYCLE = 1e-4, 1e-3  # changes of CFO


@dataclass(frozen=True, kw_only=True)
class _Sage(BuiltinReceiver):
    """K SAGE iterations; in each, every user gets a cycle of up to Z inner iterations.

    decoder_iterations: per inner iteration; the decoder keeps its messages throughout.
    restart: begin every cycle from the preamble and pilots, not from the last cycle's estimates.
    noise_estimate: see `update_noise`.
    """

    K: int = 10
    Z: int = 20
    early_stop: bool = True
    decoder_iterations: int = 1
    restart: bool = True
    noise_estimate: NoiseEstimate = "paper"
    antennas: str = "all"

    _MIN_SUM: ClassVar[bool]

    def decode(self, observation: Observation) -> Decoded:
        observation = self._select(observation)
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        mixture = Mixture.from_sync(observation.samples, observation.air_format, sync)
        agreement = Agreement(mixture)
        for k in range(self.K):
            for user in mixture.users:
                # With nobody left to decode, the early stop waits only for the estimates to converge.
                polishing = self.early_stop and mixture.all_decoded
                if k == 0 or (self.restart and not polishing):
                    estimate_from_preamble(user, sync.cfo[user.index])
                else:
                    user.demodulate()
                cfo_before = user.cfo
                self._cycle(user, polishing)
                user.update_symbols(Symbols.HARD)
                user.cancel()
                agreement.note_turn(user, settled=polishing and abs(user.cfo - cfo_before) < _SETTLED_CYCLE)
                if self.early_stop and agreement.reached:
                    mixture.end_round()
                    return mixture.verdict()
            mixture.end_round()
        return mixture.verdict()

    def _cycle(self, user: User, polishing: bool) -> None:
        user.decoder.min_sum = self._MIN_SUM
        decoded = False
        for _ in range(self.Z):
            if not decoded:  # E-step
                update_noise(user, self.noise_estimate)
                user.decode(self.decoder_iterations, early_stop=self.early_stop)
                decoded = self.early_stop and user.decoder.codeword
                user.update_symbols(Symbols.HARD if self._MIN_SUM or decoded else Symbols.POSTERIOR)
            cfo_step = update_cfo(user)  # M-step
            user.demodulate()
            update_phases(user)
            update_channel(user)
            if decoded and (abs(cfo_step) < _SETTLED_STEP or not polishing):
                break


@dataclass(frozen=True, kw_only=True)
class SageEcm(_Sage):
    """Sum-product decoding; the symbols' posterior means drive the parameter updates."""

    _MIN_SUM = False


@dataclass(frozen=True, kw_only=True)
class SageMinSum(_Sage):
    """Min-sum decoding; its hard decisions drive the parameter updates."""

    _MIN_SUM = True

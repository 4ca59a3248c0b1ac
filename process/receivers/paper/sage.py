"""The paper's SAGE receivers: one user at a time, decode and re-estimate with the others cancelled.

Numbers in brackets are those of the paper's equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ...kernels.chips import Symbols
from ..base import BuiltinReceiver
from ..decoding import MinSum
from ..interface import Decoded, Observation
from ..mixture import Mixture
from ..stop_rule import StopRule
from ..user import User
from . import estimators
from .estimators import NoiseEstimate

_SETTLED_STEP, _SETTLED_CYCLE = 1e-4, 1e-3  # changes of CFO


class _SageStopRule(StopRule):
    """Also waits for the CFOs to converge, so that stopping early does not inflate the estimates' errors."""

    @property
    def polishing(self) -> bool:
        """Nobody is left to decode."""
        return self.early_stop and self.mixture.all_decoded

    def inner_iterations(self, user: User, limit: int) -> Iterator[bool]:
        """For each iteration of a cycle, whether it needs an E-step."""
        polishing, first_cfo, decoded = self.polishing, user.cfo, False
        for _ in range(limit):
            last_cfo = user.cfo
            yield not decoded
            decoded = self.early_stop and user.decoded
            if decoded and (not polishing or abs(user.cfo - last_cfo) < _SETTLED_STEP):
                break
        self.settled = polishing and abs(user.cfo - first_cfo) < _SETTLED_CYCLE


@dataclass(frozen=True, kw_only=True)
class _Sage(BuiltinReceiver):
    """K SAGE iterations; in each, every user gets a cycle of up to Z inner iterations.

    decoder_iterations: per inner iteration; the decoder keeps its messages throughout.
    restart: begin every cycle from the preamble and pilots, not from the last cycle's estimates.
    noise_estimate: see `update_noise`.
    strongest_first: take the users by their preambles' energy, not in the paper's fixed order.
    pilot_blocks: a cycle's first phases come from the pilots of this many blocks; the paper has one.
    """

    K: int = 10
    Z: int = 20
    early_stop: bool = True
    decoder_iterations: int = 1
    restart: bool = True
    noise_estimate: NoiseEstimate = "paper"
    strongest_first: bool = False
    pilot_blocks: int = 1
    antennas: str = "all"

    _SYMBOLS: ClassVar[Symbols]

    def decode(self, observation: Observation) -> Decoded:
        observation = self._select(observation)
        if (sync := observation.sync) is None:
            return Decoded.not_found(observation.air_format)
        mixture = Mixture.from_sync(observation, sync, self.decoder)
        stop = _SageStopRule(mixture, early_stop=self.early_stop)
        users = mixture.strongest_first() if self.strongest_first else mixture.users
        for user in stop.turns(self.K, users):
            # SAGE's E-step (7) is the mixture's: whatever a user reads has the others cancelled.
            if not user.iterations or (self.restart and not stop.polishing):
                estimators.estimate_from_preamble(user, sync.cfo[user.index], self.pilot_blocks)
            else:
                user.demodulate()
            for undecoded in stop.inner_iterations(user, self.Z):  # SAGE's M-step (8)
                if undecoded:
                    self._expect(user)
                self._maximise(user)
            user.update_symbols(Symbols.HARD)
            user.cancel()  # (9)
        return mixture.verdict()

    def _expect(self, user: User) -> None:
        estimators.update_noise(user, self.noise_estimate)  # (23)
        user.decode(self.decoder_iterations, early_stop=self.early_stop)  # on the evidence (22)
        certain = self.early_stop and user.decoded
        user.update_symbols(Symbols.HARD if certain else self._SYMBOLS, variances=False)  # (27) or (36)

    def _maximise(self, user: User) -> None:
        estimators.update_cfo(user)  # (30)
        estimators.update_phases_and_channel(user)  # (33) and (35)


@dataclass(frozen=True, kw_only=True)
class SageEcm(_Sage):
    """Sum-product decoding; the symbols' posterior means drive the parameter updates.

    >>> from idmalab.waveform import AirFormat, modulate
    >>> window = modulate(air_format := AirFormat(1, 16), 0, [0, 1] * 8)
    >>> SageEcm(K=4, Z=5).decode(Observation(window, air_format)).bits[0, :4].tolist()
    [0, 1, 0, 1]
    """

    _SYMBOLS = Symbols.POSTERIOR


@dataclass(frozen=True, kw_only=True)
class SageMinSum(_Sage):
    """Min-sum decoding; its hard decisions drive the parameter updates.

    >>> from idmalab.waveform import AirFormat, modulate
    >>> window = modulate(air_format := AirFormat(1, 16), 0, [0, 1] * 8)
    >>> SageMinSum().decode(Observation(window, air_format)).bits[0, :4].tolist()
    [0, 1, 0, 1]
    """

    decoder = MinSum
    _SYMBOLS = Symbols.HARD

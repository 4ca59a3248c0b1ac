"""Whether a user's decoder may still get anywhere."""

import math

from ...kernels.chips import total_certainty
from ..user import User

# The code opens where its input's mean of tanh² reaches about this. Short words scatter more around it.
_THRESHOLD, _SCATTER = 0.455, 1.2
_HORIZON = 8  # turns, at the last one's pace
_CLOSE = 0.025  # share of failed checks, below which the evidence is not judged
_STANDSTILL = 0.01  # change in the failed checks
_STALLED_TURNS = 2
_AMPLE_DB = 5.0  # Eb/N0 above which it is not the noise that holds a user back


class Prospect:
    """A turn is futile if the evidence is too weak for the code and hardly grows, or if nothing moves."""

    def __init__(self, user: User) -> None:
        self._user = user
        self.restart()

    def restart(self) -> None:
        self._certainty, self._failed, self._futile_turns = 1.0, 0, 0

    def doubt(self) -> None:
        """Something has changed that takes a turn to show."""
        self._futile_turns = min(self._futile_turns, _STALLED_TURNS - 1)

    def note_turn(self) -> None:
        user, air_format = self._user, self._user.mixture.air_format
        # A strong user's own estimates can creep along for thirty rounds, and then it decodes.
        if not (failed := user.decoder.failed_checks) or not self._is_faint():
            self.restart()
            return
        code_bits, needed = air_format.code_bits, _THRESHOLD - _SCATTER / math.sqrt(air_format.info_bits)
        certainty = total_certainty(user.despread) / code_bits
        in_reach = certainty + _HORIZON * abs(certainty - self._certainty)
        too_weak = in_reach < needed and failed > _CLOSE * code_bits and self._is_unhindered()
        still = abs(failed - self._failed) <= _STANDSTILL * failed and in_reach - certainty < _STANDSTILL
        self._futile_turns = self._futile_turns + 1 if too_weak or still else 0
        self._certainty, self._failed = certainty, failed

    def _is_faint(self) -> bool:
        mixture = self._user.mixture
        return mixture.snrs[self._user.index] * mixture.air_format.noise_variance(_AMPLE_DB) < 1

    def _is_unhindered(self) -> bool:
        """Users that mask each other can creep along for many rounds, and then all decode."""
        mixture = self._user.mixture
        return mixture.is_drowned or sum(user.present and not user.decoded for user in mixture.users) == 1

    @property
    def stalled(self) -> bool:
        return self._futile_turns >= _STALLED_TURNS

"""When a frame needs no more turns."""

from collections.abc import Iterator, Sequence

from .mixture import Mixture
from .user import User


class StopRule:
    """Reached once every user has held a codeword while all the others stood cancelled as codewords.

    A codeword found under interference is now and then a wrong neighbour, and its parameters are rough.
    """

    def __init__(self, mixture: Mixture, *, early_stop: bool = True) -> None:
        self.mixture, self.early_stop = mixture, early_stop
        self.settled = True  # a turn that clears this confirms nothing
        self._confirmed: set[int] = set()

    def turns(self, rounds: int, users: Sequence[User]) -> Iterator[User]:
        for _ in range(rounds):
            for user in users:
                yield user
                self.note_turn(user, settled=self.settled)
                if self.early_stop and self.reached:
                    self.mixture.end_round()
                    return
            self.mixture.end_round()

    def note_turn(self, user: User, *, settled: bool) -> None:
        if not self.mixture.all_decoded:
            self._confirmed.clear()
        elif settled:
            self._confirmed.add(user.index)

    @property
    def reached(self) -> bool:
        return not [user for user in self.mixture.users if user.present and user.index not in self._confirmed]

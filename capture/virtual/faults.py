"""The faults that a virtual bench is told to have."""

from collections.abc import Sequence

from ..bench.settings import FaultKind, FaultSettings


class FaultPlan:
    """A fault acts while its frames are recorded, or all the time if it names none.

    `frame` is the one being recorded, and None between frames.
    """

    def __init__(self, faults: Sequence[FaultSettings]):
        self._faults = faults
        self._vanished: set[int | None] = set()
        self.frame: int | None = None

    def active(self, kind: FaultKind, user: int | None) -> bool:
        return any(
            fault.kind == kind
            and fault.user == user
            and (
                fault.frame is None
                or (self.frame is not None and 0 <= self.frame - fault.frame < fault.frames)
            )
            for fault in self._faults
        )

    def vanished(self, user: int | None) -> bool:
        """A radio that has gone does not come back."""
        if self.active("vanish", user):
            self._vanished.add(user)
        return user in self._vanished

"""The faults that a virtual bench is told to have."""

from collections.abc import Sequence

from ..bench.virtual_settings import FaultKind, FaultSettings


class FaultPlan:
    """A fault acts while its frames are recorded, or all the time if it names none.

    `frame` is the one being recorded, and None between frames.
    """

    def __init__(self, faults: Sequence[FaultSettings]):
        self._faults = faults
        self._vanished: set[int | None] = set()
        self.frame: int | None = None

    def active(self, kind: FaultKind, user: int | None, channel: int | None = None) -> FaultSettings | None:
        """The fault of that kind that a radio has now, on the given channel or on any."""
        for fault in self._faults:
            if (fault.kind, fault.user) == (kind, user) and (
                channel is None or fault.channel in (None, channel)
            ):
                if fault.frame is None:
                    return fault
                if self.frame is not None and 0 <= self.frame - fault.frame < fault.frames:
                    return fault
        return None

    def vanished(self, user: int | None) -> bool:
        """A radio that has gone does not come back."""
        if self.active("vanish", user):
            self._vanished.add(user)
        return user in self._vanished

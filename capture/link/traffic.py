"""How busy the band is with other people's bursts."""

from collections import deque

import numpy as np

from ...waveform.arrays import Samples
from ...waveform.search.bursts import mark_bursts
from .meter import without_dc

NOTABLE_SHARE = 0.005  # of the time
_WINDOWS = 50


class Traffic:
    """Judged by the latest windows. In one that holds a frame, only bursts that rise above it show."""

    def __init__(self) -> None:
        self._shares: deque[float] = deque(maxlen=_WINDOWS)

    def note(self, samples: Samples, steady_samples: int | None = None) -> None:
        """`steady_samples` is the length of a payload, if users were sending."""
        # Differencing removes the users' leaks, which beat with each other like bursts.
        samples = np.diff(samples) if steady_samples else without_dc(samples)
        loud = mark_bursts(samples, steady_samples or samples.shape[1])
        self._shares.append(float(loud.marked.any(axis=0).mean()) if loud else 0.0)

    @property
    def share(self) -> float:
        """Of the time."""
        return float(np.mean(self._shares or [0]))

    @property
    def hit_share(self) -> float:
        """Of the windows."""
        return float(np.mean(np.array(self._shares or [0]) > 0))

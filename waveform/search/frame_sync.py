"""What the frame search learns about one window."""

from dataclasses import dataclass

from ..air_format import AirFormat
from ..arrays import Reals


@dataclass(frozen=True, eq=False)
class FrameSync:
    """All indices count from the window's first sample, and all powers are in its own units.

    start: where the frame's first path arrives.
    block_start: block m is best transformed from index block_start + 80m + 16. It lies a little before
        `start`, so that every user's echoes stay inside the prefix.
    cfo: (users,), from each user's preamble, in subcarrier spacings.
    channel_energy: (users,), mean |H[k]|² over the data tones, with the noise's share taken off.
    noise_variance: per complex sample.
    """

    start: int
    block_start: int
    cfo: Reals
    channel_energy: Reals
    noise_variance: float
    dc_offset: complex

    def ebn0_db(self, air_format: AirFormat) -> Reals:
        """Each user's measured Eb/N0, shape (users,). NaN for one with no energy that can be measured."""
        return air_format.ebn0_db(self.channel_energy / self.noise_variance)

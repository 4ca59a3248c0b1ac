"""What the frame search learns about one window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..air_format import AirFormat
from ..antennas import ComplexPerAntenna, RealPerAntenna, pick_antennas
from ..arrays import Bools, Reals


@dataclass(frozen=True, eq=False)
class FrameSync:
    """All indices count from the window's first sample, and all powers are in its own units.

    start: where the frame's first path arrives.
    block_start: block m is best transformed from index block_start + 80m + 16. It lies a little before
        `start`, so that every user's echoes stay inside the prefix.
    cfo: (users,), from each user's preamble, in subcarrier spacings.
    channel_energy: (users,), mean |H[k]|² over the data tones, with the noise's share taken off.
    noise_variance: per complex sample.
    dead: the antennas that hold no trace of the frame. Their channel energy is 0.

    With several antennas, channel_energy, noise_variance and dc_offset have a leading antenna axis.

    >>> energy, noise = np.array([[2.0], [0.0]]), np.array([0.6, 5.0])
    >>> sync = FrameSync(200, 196, np.zeros(1), energy, noise, np.zeros(2), dead=(1,))
    >>> sync.live.tolist(), sync.ebn0_db(AirFormat(users=1)).round(1).tolist()
    ([True, False], [10.0])
    """

    start: int
    block_start: int
    cfo: Reals
    channel_energy: Reals
    noise_variance: RealPerAntenna
    dc_offset: ComplexPerAntenna
    dead: tuple[int, ...] = ()

    @property
    def antennas(self) -> int:
        return len(self.channel_energy) if np.ndim(self.channel_energy) == 2 else 1

    @property
    def live(self) -> Bools:
        """Shape (antennas,): those that are not dead, or all if there is no other."""
        antennas = self.antennas
        return np.array(
            [antenna not in self.dead or len(self.dead) >= antennas for antenna in range(antennas)]
        )

    def select(self, antennas: Sequence[int]) -> "FrameSync":
        """These antennas alone, in this order. A single one has no antenna axis."""
        picked = pick_antennas(self, antennas, self.antennas, channel_energy=1, noise_variance=0, dc_offset=0)
        dead = tuple(place for place, antenna in enumerate(antennas) if antenna in self.dead)
        return replace(self, **picked, dead=dead)

    def ebn0_db(self, air_format: AirFormat) -> Reals:
        """Each user's mean Eb/N0 at one live antenna, (users,). NaN where no energy can be measured."""
        energies, noises = np.asarray(self.channel_energy), np.asarray(self.noise_variance)
        snrs = (
            energies / noises
            if energies.ndim == 1
            else (energies / noises.reshape(-1, 1))[self.live].mean(axis=0)
        )
        unit = air_format.noise_variance(0.0)
        return np.array([10 * math.log10(snr * unit) if snr > 0 else math.nan for snr in snrs.tolist()])

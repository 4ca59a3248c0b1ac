"""The parameters of one frame's signal model, whether true or estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .air_format import BIN_TONES, BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE
from .antennas import ComplexPerAntenna, RealPerAntenna, pick_antennas
from .arrays import Reals, Samples
from .errors import SettingsError


@dataclass(frozen=True, eq=False)
class ChannelState:
    """Sample n = 0..63 of block m lies at index start + 80m + 16 + n of the window, and equals

        dc_offset + noise + Σ_u exp(j·phase[u, m] + j2π·cfo[u]·n/64) · IDFT(X[u, m] · H[u, m])[n]

    with a unitary IDFT and H[u, m, k] = response[u, k] · exp(j2πk·clock_drift[u]·(80m + 48)/64).

    cfo: (users,), in subcarrier spacings. response: (users, 64), FFT bin order, in the samples' own units.
    phase: (users, blocks), radians. clock_drift: (users,), how much faster the user's sample clock runs,
    as a fraction. noise_variance: per complex sample.

    With several antennas, response, noise_variance and dc_offset have a leading antenna axis.

    >>> still = np.zeros(2)
    >>> state = ChannelState(0, still, np.ones((4, 2, 64)), np.zeros((2, 10)), still, np.ones(4), np.zeros(4))
    >>> state.antennas, state.select([0, 3]).response.shape, state.select([1]).response.shape
    (4, (2, 2, 64), (2, 64))
    """

    start: int
    cfo: Reals
    response: Samples
    phase: Reals
    clock_drift: Reals
    noise_variance: RealPerAntenna
    dc_offset: ComplexPerAntenna = 0j

    @property
    def antennas(self) -> int:
        return len(self.response) if np.ndim(self.response) == 3 else 1

    def select(self, antennas: Sequence[int]) -> "ChannelState":
        """These antennas alone, in this order. A single one has no antenna axis."""
        return replace(
            self, **pick_antennas(self, antennas, self.antennas, response=2, noise_variance=0, dc_offset=0)
        )

    def retimed(self, start: int) -> "ChannelState":
        """The same signal, described from another start within the cyclic prefix."""
        shift = start - self.start
        return replace(
            self,
            start=start,
            response=self.response * np.exp(2j * np.pi * BIN_TONES * shift / FFT_SIZE),
            phase=self.phase + 2 * np.pi * self.cfo[:, None] * shift / FFT_SIZE,
        )

    def block_responses(self, user: int) -> Samples:
        """exp(j·phase[u, m]) · H[u, m, k], shape ([antennas,] blocks, 64)."""
        centres = BLOCK_LENGTH * np.arange(self.phase.shape[1]) + CYCLIC_PREFIX_LENGTH + FFT_SIZE / 2
        slopes = 2 * np.pi * self.clock_drift[user] * centres / FFT_SIZE
        responses: Samples = self.response[..., user, None, :] * np.exp(
            1j * (self.phase[user, :, None] + slopes[:, None] * BIN_TONES)
        )
        return responses

    def user_blocks(self, user: int, grid: Samples) -> Samples:
        """One user's term of the sum for its symbols X: (blocks, 64) bins to ([antennas,] blocks, 64)."""
        ramp = np.exp(2j * np.pi * self.cfo[user] * np.arange(FFT_SIZE) / FFT_SIZE)
        blocks: Samples = ramp * np.fft.ifft(grid * self.block_responses(user), norm="ortho")
        return blocks


def cut_blocks(samples: Samples, start: int, blocks: int) -> Samples:
    """The blocks without their prefixes, shape ([antennas,] blocks, 64). Zeros stand in beyond the window."""
    if blocks < 1:
        raise SettingsError(f"A frame has at least one block, not {blocks}.")
    frame = padded_slice(np.asarray(samples), start, start + blocks * BLOCK_LENGTH)
    return frame.reshape(*frame.shape[:-1], blocks, BLOCK_LENGTH)[..., CYCLIC_PREFIX_LENGTH:]


def padded_slice(samples: NDArray[Any], first: int, last: int) -> NDArray[Any]:
    """samples[..., first:last], with zeros beyond either end."""
    if first >= 0 and last <= samples.shape[-1]:
        return samples[..., first:last]
    padded = np.zeros((*samples.shape[:-1], last - first), samples.dtype)
    inside = samples[..., max(first, 0) : max(last, 0)]
    padded[..., max(-first, 0) :][..., : inside.shape[-1]] = inside
    return padded

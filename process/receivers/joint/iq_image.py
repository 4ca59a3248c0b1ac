"""The receiver's IQ image, which no user's model explains and so limits cancellation."""

import numpy as np

from ...kernels import tiles
from ..mixture import Mixture

_MOST_NOISE = 0.1  # of the received power; above it, even an image of -20 dB hardly matters
_WORTH_REMOVING = 0.005  # as a share of the noise
_CLEAR = 4.0  # times its own estimate's variance


def remove_image(mixture: Mixture) -> bool:
    """Regress each antenna's residual on the conjugate of its rebuilt signal, and remove what clearly shows.

    Returns whether anything did.
    """
    noise = mixture.noise_variance
    if noise.min() > _MOST_NOISE:
        return False
    air_format = mixture.air_format
    rebuilt, residual = (
        tiles.complex_from_tiles(grid.swapaxes(0, 1), air_format.blocks)
        for grid in (sum((user.own for user in mixture.users[1:]), mixture.users[0].own), mixture.residual)
    )
    energy = np.sum(np.abs(rebuilt) ** 2, axis=(0, 2)) + 1e-20
    images = np.sum(residual * rebuilt, axis=(0, 2)) / energy
    # What is not rebuilt has an image too, and pilots are lines, so the errors are not quite independent.
    variance = 2 * np.mean(np.abs(residual) ** 2, axis=(0, 2)) / energy
    powers = np.abs(images) ** 2
    clear = (powers > _CLEAR * variance) & (powers * (1 - noise) > _WORTH_REMOVING * noise) & (powers < 0.25)
    if clear.any():
        mixture.remove_images(images * clear)
    return bool(clear.any())

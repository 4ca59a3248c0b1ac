"""The receiver's IQ image, which no user's model explains and so limits cancellation."""

import numpy as np

from ....waveform.air_format import FFT_SIZE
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
    signals = np.zeros_like(mixture.residual)
    for user in mixture.users:
        user.add_to(signals, 1.0)
    rebuilt, residual = (
        (grid[..., 0, :] + 1j * grid[..., 1, :]).reshape(mixture.antennas, -1)
        for grid in (signals, mixture.residual)
    )
    energy = np.array([np.vdot(each, each).real for each in rebuilt]) + 1e-20
    images = np.array(list(map(np.dot, residual, rebuilt))) / energy
    left = np.array([np.vdot(each, each).real for each in residual]) / (mixture.air_format.blocks * FFT_SIZE)
    # What is not rebuilt has an image too, and pilots are lines, so the errors are not quite independent.
    variance = 2 * left / energy
    powers = np.abs(images) ** 2
    clear = (powers > _CLEAR * variance) & (powers * (1 - noise) > _WORTH_REMOVING * noise) & (powers < 0.25)
    if clear.any():
        mixture.remove_images(images * clear)
    return bool(clear.any())

"""How far a frame's estimated parameters lie from the true ones."""

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState


def estimation_errors(
    estimate: ChannelState, truth: ChannelState, air_format: AirFormat
) -> tuple[Reals, Reals, Reals]:
    """Squared errors of the CFO, the channel and the phase, each of shape (users,).

        cfo      (ε̂ - ε)², in subcarrier spacings squared
        channel  mean |Ĥ·exp(-jα) - H|² over antennas, data tones and payload, over the users' mean |H|²
        phase    mean wrap(θ̂ + α - θ)² over the user's own preamble and the payload, in radians squared

    The samples fix only the product H·exp(jθ), so each user has a free rotation α, one for all antennas.
    It is chosen to fit the channel best, and what remains is charged to the phase. A silent user has NaN.
    If every field of both states has a leading axis of frames, so have the errors.
    """
    true, estimated = _data_tones(truth), _data_tones(estimate)
    energy = _energy(true)
    silent = np.where(energy > 0, 0.0, np.nan)
    mean_energy = energy.sum(-1, keepdims=True) / np.maximum((energy > 0).sum(-1, keepdims=True), 1)

    # As `ChannelState.retimed` does, describe the truth from the estimate's start.
    shift = np.asarray(estimate.start - truth.start)[..., None, None] / FFT_SIZE
    products = estimated * true.conj() * np.exp(-2j * np.pi * DATA_TONES * shift)
    drift_error = estimate.clock_drift - truth.clock_drift
    if drift_error.any():
        products *= _mean_drift_rotation(drift_error, air_format)
    overlap = products.sum((0, -1))
    distance = np.maximum(_energy(estimated) + energy - 2 * np.abs(overlap), 0)

    turns = np.subtract(estimate.phase, truth.phase, dtype=float)  # then in place, as a batch's are large
    turns *= 1 / (2 * np.pi)
    turns += np.angle(overlap)[..., None] / (2 * np.pi) - truth.cfo[..., None] * shift
    turns -= np.rint(turns)
    squares = np.square(turns, out=turns)
    users = np.arange(air_format.users)
    own_preamble = squares[..., users, 2 * users] + squares[..., users, 2 * users + 1]
    turn_error = own_preamble + squares[..., air_format.preamble_blocks :].sum(-1)

    return (
        (estimate.cfo - truth.cfo) ** 2 + silent,
        distance / (mean_energy + silent),
        (2 * np.pi) ** 2 * turn_error / (air_format.payload_blocks + 2) + silent,
    )


def _data_tones(state: ChannelState) -> Samples:
    """The response, shape (antennas, ..., users, data tones)."""
    response = state.response[..., DATA_TONES].astype(np.complex128)
    return np.moveaxis(response, -3, 0) if response.ndim > state.cfo.ndim + 1 else response[None]


def _energy(response: Samples) -> Reals:
    energy: Reals = (response.real**2 + response.imag**2).sum((0, -1))
    return energy


def _mean_drift_rotation(drift: Reals, air_format: AirFormat) -> Samples:
    """The mean over payload blocks m of exp(j2πk·drift·(80m + 48)/64), shape (..., users, data tones)."""
    turns_per_sample = drift[..., None].astype(np.float64) * DATA_TONES / FFT_SIZE
    middle_block = (air_format.preamble_blocks + air_format.blocks - 1) / 2
    middle = BLOCK_LENGTH * middle_block + CYCLIC_PREFIX_LENGTH + FFT_SIZE / 2
    # The exact sum also divides by the sinc of one block, which is 1 to within 2e-5 at 100 ppm.
    spread = np.sinc(turns_per_sample * BLOCK_LENGTH * air_format.payload_blocks)
    return np.asarray(spread * np.exp(2j * np.pi * turns_per_sample * middle), np.complex128)

"""The built-in sum-product decoder, for receivers of your own."""

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits, Reals
from ...waveform.errors import SettingsError
from ...waveform.sequences import chip_interleaver
from ..kernels.decoder import Decoder
from .layout import user_layout


def decode_chips(
    air_format: AirFormat, user: int, llrs: Reals, *, iterations: int = 20
) -> tuple[Bits, bool, Reals]:
    """Despread and decode one user's chips, stopping early on a codeword.

    llrs: log P(chip = +1) / P(chip = -1), shape (chips,), in the order sent.
    Returns the info bits, whether they are a codeword's, and each chip's extrinsic LLR.
    """
    air_format.check_user(user)
    llrs = np.asarray(llrs)
    if llrs.shape != (air_format.chips,) or np.iscomplexobj(llrs) or not np.isfinite(llrs).all():
        raise SettingsError(
            f"Expected {air_format.chips} finite real LLRs, not {llrs.dtype} of shape {llrs.shape}."
        )
    if iterations < 1:
        raise SettingsError(f"The decoder needs at least one iteration, not {iterations}.")
    decoder = Decoder(user_layout(air_format, user).graph)
    code_bit = chip_interleaver(air_format, user) // air_format.spread
    despread = np.bincount(code_bit, llrs)
    decoder.set_channel(despread / 2)
    decoder.iterate(iterations)
    extrinsic = 2 * decoder.extrinsic()[code_bit] + despread[code_bit] - llrs
    return decoder.bits(), decoder.codeword, extrinsic

"""The channel decoder as receivers see it, and the repeat-accumulate code's two."""

from functools import lru_cache
from typing import Protocol

import numpy as np

from ...waveform.air_format import CODE_REPETITIONS, AirFormat
from ...waveform.arrays import Bits, Ints, Reals
from ...waveform.errors import SettingsError
from ...waveform.sequences import chip_interleaver, code_interleaver
from ..kernels.decoder import CodeGraph, RepeatAccumulateDecoder
from ..kernels.tiles import Floats


class Decoder(Protocol):
    """One user's soft decoder, which keeps its messages until `reset`.

    `iterate` reads `channel`, writes `posterior` and `failed_checks`, and returns how many iterations ran.
    Both arrays hold half LLRs, code bit i's at flat index slots[i], and their size is a multiple of 16.
    """

    slots: Ints
    channel: Floats
    posterior: Floats
    failed_checks: int

    def __init__(self, air_format: AirFormat, user: int) -> None: ...
    def reset(self) -> None: ...
    def iterate(self, iterations: int, *, early_stop: bool) -> int: ...
    def bits(self) -> Bits: ...


@lru_cache(maxsize=24)
def _graph(air_format: AirFormat, user: int) -> CodeGraph:
    return CodeGraph.from_steps(code_interleaver(air_format, user) // CODE_REPETITIONS)


class SumProduct(RepeatAccumulateDecoder):
    def __init__(self, air_format: AirFormat, user: int) -> None:
        super().__init__(_graph(air_format, user))


class MinSum(RepeatAccumulateDecoder):
    def __init__(self, air_format: AirFormat, user: int) -> None:
        super().__init__(_graph(air_format, user), min_sum=True)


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
    decoder = SumProduct(air_format, user)
    code_bit = chip_interleaver(air_format, user) // air_format.spread
    despread = np.bincount(code_bit, llrs)
    decoder.set_channel(despread / 2)
    decoder.iterate(iterations)
    extrinsic = 2 * decoder.extrinsic()[code_bit] + despread[code_bit] - llrs
    return decoder.bits(), decoder.codeword, extrinsic

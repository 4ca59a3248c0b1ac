"""Info bits to chips, OFDM blocks and samples."""

import numpy as np
import scipy  # its fft loads on first use, which receiving is spared

from .air_format import BIN_TONES, CODE_REPETITIONS, CYCLIC_PREFIX_LENGTH, DATA_TONES, FFT_SIZE, AirFormat
from .arrays import Bits, Reals, Samples
from .constellations import map_chips
from .errors import SettingsError
from .sequences import chip_interleaver, code_interleaver

# The 802.11a long training sequence on tones -26..26.
_LTS_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"


def training_symbol(air_format: AirFormat) -> Reals:
    """T[k] in FFT bin order, shape (64,)."""
    symbol = np.zeros(FFT_SIZE, np.float32)
    symbol[np.arange(-26, 27)] = ["-0+".index(sign) - 1 for sign in _LTS_SIGNS]
    pilots = air_format.pilot_tones.ravel()
    outer = pilots[np.abs(pilots) > 26]
    symbol[outer] = -np.sign(outer)
    return symbol


def preamble_symbols(air_format: AirFormat) -> Samples:
    """The two blocks of a user's preamble slot in FFT bin order, shape (2, 64)."""
    symbol = training_symbol(air_format)
    shift = np.exp(-2j * np.pi * BIN_TONES * CYCLIC_PREFIX_LENGTH / FFT_SIZE)
    return np.stack([symbol * shift, symbol]).astype(np.complex64)


def encode(air_format: AirFormat, user: int, bits: Bits) -> Reals:
    """Repeat, accumulate, spread and interleave: bits (info_bits,) to chips of ±1, shape (chips,)."""
    air_format.check_user(user)
    bits = np.asarray(bits)
    if bits.shape != (air_format.info_bits,) or ((bits != 0) & (bits != 1)).any():
        raise SettingsError(f"A payload is {air_format.info_bits} values of 0 or 1; got shape {bits.shape}.")
    repeated = bits.astype(np.uint8).repeat(CODE_REPETITIONS)
    code = np.bitwise_xor.accumulate(repeated[code_interleaver(air_format, user)])
    chips: Reals = (1 - 2 * code.astype(np.float32)).repeat(air_format.spread)
    return chips[chip_interleaver(air_format, user)]


def resource_grid(air_format: AirFormat, user: int, chips: Reals) -> Samples:
    """X[m, k] of a whole frame in FFT bin order, shape (blocks, 64). The chips may be soft."""
    grid = np.zeros((air_format.blocks, FFT_SIZE), np.complex64)
    grid[2 * user : 2 * user + 2] = preamble_symbols(air_format)
    payload = grid[air_format.preamble_blocks :]
    payload[:, DATA_TONES] = np.reshape(
        map_chips(np.ravel(chips), air_format.chips_per_symbol), (-1, len(DATA_TONES))
    )
    payload[:, air_format.pilot_tones[user]] = 1
    return grid


def ofdm_modulate(grid: Samples) -> Samples:
    """x[n] = (1/8) Σ X[k] exp(+j2πkn/64) with its prefix: (blocks, 64) to (80·blocks,)."""
    return with_prefixes(scipy.fft.ifft(grid, norm="ortho"))


def with_prefixes(blocks: Samples) -> Samples:
    return np.concatenate([blocks[:, -CYCLIC_PREFIX_LENGTH:], blocks], axis=1).ravel()


def modulate(air_format: AirFormat, user: int, bits: Bits) -> Samples:
    """One user's clean frame, complex64 of shape (frame_length,)."""
    return ofdm_modulate(resource_grid(air_format, user, encode(air_format, user, bits)))

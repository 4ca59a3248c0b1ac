"""Maximum-ratio combining for QPSK: idmalab process C.h5 -r examples/combiner.py:Combiner"""

import numpy as np

from idmalab.process import Decoded, decode_chips
from idmalab.waveform import DATA_TONES, cut_blocks, preamble_symbols


class Combiner:
    modulations = ("qpsk",)
    multi_antenna = True

    def decode(self, observation):
        air, sync = observation.air_format, observation.sync
        if sync is None:
            return Decoded.not_found(air)
        samples = np.atleast_2d(observation.samples) - np.reshape(sync.dc_offset, (-1, 1))
        blocks = cut_blocks(samples[sync.live], sync.block_start, air.blocks)  # (antennas, blocks, 64)
        times = 80 * np.arange(air.blocks)[:, None] + np.arange(64)
        bits = np.zeros((air.users, air.info_bits), np.uint8)
        for user in range(air.users):
            spectrum = np.fft.fft(blocks * np.exp(-2j * np.pi * sync.cfo[user] * times / 64))
            channel = np.mean(spectrum[:, 2 * user : 2 * user + 2] * preamble_symbols(air).conj(), axis=1)
            power = np.mean(np.abs(spectrum) ** 2, axis=(1, 2), keepdims=True)
            combined = (spectrum * channel[:, None].conj() / power).sum(axis=0)
            pilots = combined[:, air.pilot_tones[user]].sum(axis=1, keepdims=True)
            symbols = (combined * np.exp(-1j * np.angle(pilots)))[air.preamble_blocks :, DATA_TONES]
            llrs = 2 * np.sqrt(2) * np.stack([symbols.real, symbols.imag], axis=-1)
            bits[user] = decode_chips(air, user, llrs.ravel())[0]
        return Decoded(bits)

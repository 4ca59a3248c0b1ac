"""Successive cancellation with smoothed pilots: idmalab process C.h5 -r examples/my_receiver.py:MyReceiver"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from idmalab.process import Decoded, Observation, decode_chips
from idmalab.waveform import DATA_TONES, cut_blocks, encode, preamble_symbols, resource_grid


@dataclass
class MyReceiver:
    smoothing: int = 5  # blocks over which the pilots are averaged

    def decode(self, observation: Observation) -> Decoded:
        air, sync = observation.air_format, observation.sync
        if sync is None:
            return Decoded.not_found(air)
        blocks = cut_blocks(observation.samples - sync.dc_offset, sync.block_start, air.blocks)
        times = 80 * np.arange(air.blocks)[:, None] + np.arange(64)
        bits, codeword = np.zeros((air.users, air.info_bits), np.uint8), np.zeros(air.users, bool)
        for user in np.argsort(-sync.channel_energy):  # strongest first
            rotation = np.exp(2j * np.pi * sync.cfo[user] * times / 64)
            spectrum = np.fft.fft(blocks / rotation)
            channel = np.mean(spectrum[2 * user : 2 * user + 2] * preamble_symbols(air).conj(), axis=0)
            pilots = (spectrum * channel.conj())[:, air.pilot_tones[user]].sum(axis=1)
            gains = np.outer(np.exp(1j * np.angle(uniform_filter1d(pilots, self.smoothing))), channel)
            received, gain = (grid[air.preamble_blocks :, DATA_TONES] for grid in (spectrum, gains))
            llrs = 4 * (received * gain.conj()).real / np.mean(np.abs(received) ** 2, axis=0)
            bits[user], codeword[user], _ = decode_chips(air, user, llrs.ravel())
            sent = resource_grid(air, user, encode(air, user, bits[user]))
            blocks = blocks - codeword[user] * rotation * np.fft.ifft(gains * sent)
        return Decoded(bits, codeword=codeword)

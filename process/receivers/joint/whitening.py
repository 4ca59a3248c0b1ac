"""A continuous interferer, turned down to the noise along the one direction that it has at each frequency.

It has no cyclic prefix, so a null on each block's own 64 tones would leave about 3% of it. This works on the
samples instead, in segments four times as long.
"""

from dataclasses import replace

import numpy as np

from ....waveform.air_format import BIN_TONES, FFT_SIZE
from ....waveform.channel_state import ChannelState
from ....waveform.search.front_end import CleanedWindow
from ....waveform.search.spectrogram import from_spectrogram, spectrogram

_SIZE = 256
_DOMINANCE = 2.0  # of the strongest direction over the next


class Whitening:
    """`samples` are the window's, filtered and free of DC."""

    def __init__(self, band: CleanedWindow) -> None:
        assert band.sync
        live, self._dc_offset = band.sync.live, np.asarray(band.sync.dc_offset)
        centred = np.where(live[:, None], band.with_bursts - self._dc_offset[:, None], 0).astype(np.complex64)
        sizes = np.where(live, centred.std(axis=1), 1).astype(np.float32)
        spectra = spectrogram(centred / sizes[:, None], _SIZE).transpose(2, 0, 1).copy()
        strengths, directions = np.linalg.eigh(spectra @ spectra.conj().swapaxes(1, 2) / spectra.shape[2])
        # The search measured the noise with one direction missing.
        noise = np.sum((band.sync.noise_variance / sizes**2)[live]) / max(live.sum() - 1, 1)
        excess = np.maximum(strengths[:, -1] - _DOMINANCE * strengths[:, -2], 0)
        along = directions[:, :, -1:] * directions[:, None, :, -1].conj()
        filters = np.eye(len(live)) - (1 - np.sqrt(noise / (noise + excess)))[:, None, None] * along
        whitened = filters.astype(np.complex64) @ spectra
        self.samples = from_spectrogram(whitened.transpose(1, 2, 0), centred.shape[1]) * sizes[:, None]
        self._inverses = np.linalg.inv(filters) * sizes[:, None] / sizes

    def undo(self, estimate: ChannelState) -> ChannelState:
        """The estimate for the antennas themselves, whose noise includes the interferer."""
        bins = np.rint((BIN_TONES + estimate.cfo[:, None]) * _SIZE / FFT_SIZE).astype(int) % _SIZE
        return replace(
            estimate,
            response=np.einsum("ukab,buk->auk", self._inverses[bins], estimate.response),
            noise_variance=np.mean(np.abs(self._inverses) ** 2, axis=0) @ estimate.noise_variance,
            dc_offset=self._dc_offset,
        )

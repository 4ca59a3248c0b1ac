"""What every built-in receiver iterates on: each user's estimates, and what they leave unexplained."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState
from ...waveform.search.frame_sync import FrameSync
from ..kernels import chips, fourier, tiles
from ..kernels.chips import DATA_BINS, Symbols
from ..kernels.lanes import LANES
from ..kernels.tiles import Floats
from .decoding import Decoder
from .interface import Decoded, Observation
from .resource_map import ResourceMap
from .timing import best_block_shift, delay_profile

NOISE_FLOOR = 1e-5  # of the received power: below it, float32 sums and the model are not to be trusted
_DATA_MEAN = np.isin(np.arange(FFT_SIZE), DATA_BINS) / len(DATA_BINS)
_Buffers = TypeVar("_Buffers")
_thread = threading.local()


def reused(kind: Callable[..., _Buffers], *arguments: object) -> _Buffers:
    """This thread's `kind(*arguments)`. Fresh memory would cost a frame more than a round of decoding."""
    if not hasattr(_thread, "make"):
        _thread.make = lru_cache(maxsize=6)(lambda kind, *arguments: kind(*arguments))
    buffers: _Buffers = _thread.make(kind, *arguments)
    return buffers


class Turn:
    """What the user whose turn it is sees: its spectrum R, the others' variance, and its chips' evidence."""

    def __init__(self, tile_count: int) -> None:
        self.spectrum = tiles.zeros(tile_count, FFT_SIZE, 2)
        self.interference, self.evidence = tiles.zeros(2, tile_count, FFT_SIZE)


class User:
    """One user's estimates, in units where the received power is about 1.

    response: H, (64,). phasors: e^{jθ} per block. symbols: the means of X. own: its rebuilt samples.
    noise: (64,), the variance of noise and of whatever else is not modelled.
    """

    def __init__(self, mixture: "Mixture", index: int, decoder: Decoder) -> None:
        self.mixture, self.turn, self.index, self.decoder = mixture, mixture.turn, index, decoder
        self.resources = ResourceMap(mixture.air_format, index, decoder)
        self.symbols = tiles.zeros(mixture.tiles, FFT_SIZE)
        self.own = tiles.zeros(mixture.tiles, FFT_SIZE, 2)
        self.phasors = tiles.zeros(mixture.tiles, 2)
        self.response: Samples = np.zeros(FFT_SIZE, np.complex64)
        self.noise = np.zeros(FFT_SIZE, np.float32)
        self.reset(1.0)

    def reset(self, noise_variance: float) -> None:
        self.forget_data()
        self.response.fill(0)
        self.phasors.fill(0)
        self.noise.fill(noise_variance)
        self.cfo = self.drift = 0.0
        self.iterations = 0
        self.present = True

    @property
    def decoded(self) -> bool:
        return self.decoder.failed_checks == 0

    def forget_data(self) -> None:
        """Back to knowing only the preamble and pilots."""
        self.symbols[:] = self.resources.known_symbols
        self.decoder.reset()

    def demodulate(self) -> None:
        """Fill the turn's spectrum with R = F Γ(-ε) r̂, where r̂ has the other users cancelled."""
        residual = self.mixture.residual
        fourier.demodulate(residual, self.own, self.index, self.cfo, self.drift, self.turn.spectrum)

    def decode(self, iterations: int, *, early_stop: bool) -> None:
        """Weigh the spectrum's chips and run the decoder on them."""
        turn = self.turn
        chips.weigh_chips(
            turn.spectrum, self.response, self.phasors, self.noise, turn.interference, turn.evidence
        )
        chips.despread(turn.evidence, self.resources.slot_chips, self.decoder.channel.reshape(-1, LANES))
        self.iterations += self.decoder.iterate(iterations, early_stop=early_stop)

    def update_symbols(self, kind: Symbols) -> None:
        beliefs = self.decoder.posterior.ravel(), self.resources.chip_slots, self.turn.evidence
        chips.respread(*beliefs, self.resources.is_payload, int(kind), self.symbols)

    def cancel(self) -> None:
        """Rebuild the user's samples from its estimates, and take them out of the residual."""
        model = self.symbols, self.response, self.phasors, self.index, self.cfo, self.drift
        fourier.cancel(*model, self.own, self.mixture.residual)

    def preamble(self) -> Samples:
        """The two blocks of the user's slot with the others cancelled, shape (2, 64)."""
        tile, lane = divmod(2 * self.index, LANES)
        parts = self.mixture.residual[tile, :, :, lane : lane + 2] + self.own[tile, :, :, lane : lane + 2]
        return np.ascontiguousarray(parts.transpose(2, 0, 1)).view(np.complex64)[..., 0]


class Mixture:
    """A frame under decoding: its users, and the residual that they leave unexplained."""

    def __init__(self, air_format: AirFormat, decoder: type[Decoder]) -> None:
        self.air_format = air_format
        self.tiles = tiles.tile_count(air_format.blocks)
        self.residual = tiles.zeros(self.tiles, FFT_SIZE, 2)
        self.turn = Turn(self.tiles)
        self.users = [User(self, index, decoder(air_format, index)) for index in range(air_format.users)]
        self.window: Samples = np.zeros(0, np.complex64)
        self.block_start = 0
        self.dc_offset = 0j
        self.gain = self.noise_variance = 1.0
        self.convergence: list[list[int]] = []

    @classmethod
    def from_sync(cls, observation: Observation, sync: FrameSync, decoder: type[Decoder]) -> "Mixture":
        """With nothing known of the users yet."""
        mixture = reused(cls, observation.air_format, decoder)
        energy = np.maximum(sync.channel_energy, 0)
        mixture._load(observation.samples, sync.block_start, sync.dc_offset, sync.noise_variance, energy)
        return mixture

    @classmethod
    def from_truth(cls, observation: Observation, truth: ChannelState, decoder: type[Decoder]) -> "Mixture":
        """With every parameter true, and the preambles and pilots cancelled."""
        mixture = reused(cls, observation.air_format, decoder)
        truth = truth.retimed(truth.start + best_block_shift(delay_profile(truth.response))[0])
        energy = np.mean(np.abs(truth.response[:, DATA_BINS]) ** 2, axis=1)
        mixture._load(observation.samples, truth.start, truth.dc_offset, truth.noise_variance, energy)
        responses = truth.response * mixture.gain * mixture._drift_to_middle(truth.clock_drift)
        for user in mixture.users:
            user.cfo, user.drift = float(truth.cfo[user.index]), float(truth.clock_drift[user.index])
            user.response[:] = responses[user.index]
            user.phasors[:] = tiles.to_tiles(np.exp(1j * truth.phase[user.index]))
            user.cancel()
        return mixture

    def _load(self, window: Samples, start: int, dc_offset: complex, noise: float, energy: Reals) -> None:
        self.window, self.dc_offset = window, dc_offset
        self.gain = 1 / math.sqrt(noise + float(energy.sum()) or 1)
        self.energies: list[float] = (energy * self.gain**2).tolist()
        self.noise_variance = max(noise * self.gain**2, NOISE_FLOOR)
        self.convergence = []
        self.turn.interference.fill(0)
        self._cut(start)
        for user in self.users:
            user.reset(self.noise_variance)

    def _cut(self, block_start: int) -> None:
        self.block_start = block_start
        tiles.load_blocks(
            self.window, block_start, self.air_format.blocks, self.dc_offset, self.gain, self.residual
        )
        for user in self.users:
            user.own.fill(0)

    def retime(self, shift: int) -> None:
        """Move the FFT windows later by `shift` samples, keeping all that has been learnt."""
        self._cut(self.block_start + shift)
        for user in self.users:
            user.response *= np.exp(2j * np.pi * (BIN_TONES + user.cfo) * shift / FFT_SIZE)
            user.cancel()

    def _drift_to_middle(self, drifts: Reals) -> Samples:
        """What takes a ChannelState's responses, which hold at the frame's start, to the kernels'."""
        middle = self.tiles * LANES / 2 * BLOCK_LENGTH + CYCLIC_PREFIX_LENGTH + FFT_SIZE / 2
        turn: Samples = np.exp(2j * np.pi * drifts[:, None] * middle / FFT_SIZE * BIN_TONES)
        return turn

    def strongest_first(self) -> list[User]:
        return sorted(self.users, key=lambda user: -self.energies[user.index])

    @property
    def all_decoded(self) -> bool:
        return all(user.decoded or not user.present for user in self.users)

    def end_round(self) -> None:
        self.convergence.append([user.decoder.failed_checks for user in self.users])

    def verdict(self) -> Decoded:
        users, blocks = self.users, self.air_format.blocks
        phasors: Floats = np.array([user.phasors for user in users])
        drifts = np.array([user.drift for user in users])
        responses: Samples = np.array([user.response for user in users]) / self._drift_to_middle(drifts)
        noises = np.array([user.noise for user in users])
        estimate = ChannelState(
            start=self.block_start,
            cfo=np.array([user.cfo for user in users]),
            response=responses / self.gain,
            phase=np.arctan2(phasors[:, :, 1], phasors[:, :, 0]).reshape(len(users), -1)[:, :blocks],
            clock_drift=drifts,
            noise_variance=min((noises @ _DATA_MEAN).tolist()) / self.gain**2,
            dc_offset=self.dc_offset,
        )
        return Decoded(
            bits=np.array([user.decoder.bits() for user in users]),
            codeword=np.array([user.decoded for user in users]),
            present=np.array([user.present for user in users]),
            iterations=np.array([user.iterations for user in users]),
            estimate=estimate,
            convergence=np.reshape(self.convergence, (-1, len(users))) / self.air_format.code_bits,
        )

"""What every built-in receiver iterates on: a frame's users, and what they leave unexplained."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ...waveform.air_format import BIN_TONES, BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel_state import ChannelState
from ...waveform.compiled.lanes import LANES
from ...waveform.search.frame_sync import FrameSync
from ..kernels import tiles
from ..kernels.chips import DATA_BINS, IS_DATA
from ..kernels.estimates import phase_angles, restore_units
from ..kernels.noise import NOISE_FLOOR
from ..kernels.tiles import Floats
from .decoding import Decoder
from .interface import Decoded, Observation
from .timing import best_block_shift, delay_profile
from .user import Turn, User

_DATA_MEAN = IS_DATA / len(DATA_BINS)
_USUAL, _LOUD = 0.3, 1.8  # a quantile of the blocks' energies, and a multiple of it
_DROWNED_SNR = 1.5  # of all users together, over all antennas
_KEPT = 6  # mixtures: for two decoders, on a few numbers of live antennas
_Buffers = TypeVar("_Buffers")
_thread = threading.local()


def _reused(air_format: AirFormat, antennas: int, decoder: type[Decoder]) -> "Mixture":
    """This thread's. Fresh memory would cost a frame more than a round of decoding."""
    if not hasattr(_thread, "make"):
        _thread.make = lru_cache(maxsize=_KEPT)(Mixture)
    mixture: Mixture = _thread.make(air_format, antennas, decoder)
    return mixture


def _per_antenna(value: object, antennas: int) -> list[Any]:
    values = value if isinstance(value, float | complex) else np.asarray(value).tolist()
    return values if isinstance(values, list) else [values] * antennas


class Mixture:
    """A frame under decoding. It holds only the live antennas, each scaled to a power of about 1.

    gain and noise_variance: (antennas,). energies: (users, antennas), as they were known at the outset.
    snrs: (users,), from those, summed over the antennas.
    is_drowned: whether it is the noise that limits the users, more than they limit each other.
    phasors, responses and noises: those of all users, each of which works on its own row.
    """

    gain: list[float]
    energies: list[list[float]]
    snrs: list[float]
    is_drowned: bool
    convergence: list[list[int]]
    block_weights: Reals | None  # from `weigh_blocks`, once bursts are expected
    _rows: list[int]  # the live ones among all antennas
    _all_noise: list[float]
    _all_offsets: list[complex]
    _windows: list[tuple[Samples, complex]]  # with their DC offsets

    def __init__(self, air_format: AirFormat, antennas: int, decoder: type[Decoder]) -> None:
        self.air_format, self.antennas = air_format, antennas
        self.blocks, self.payload_blocks = air_format.blocks, air_format.payload_blocks
        self.tiles = tiles.tile_count(self.blocks)
        self._grid = tiles.zeros(antennas, self.tiles, FFT_SIZE, 2)
        self._middle = self.tiles * LANES / 2 * BLOCK_LENGTH + CYCLIC_PREFIX_LENGTH + FFT_SIZE / 2
        self._buffers: dict[object, Any] = {}
        self._spared: User | None = None  # the user whose signal the grid holds
        self.noise_variance: Reals = np.ones(antennas)
        self.phasors = tiles.zeros(air_format.users, self.tiles, 2)
        self.responses: Samples = np.zeros((air_format.users, antennas, FFT_SIZE), np.complex64)
        self.noises = np.zeros(self.responses.shape, np.float32)
        self.turn = Turn(air_format, antennas)
        self.users = [User(self, index, decoder(air_format, index)) for index in range(air_format.users)]

    def buffers(self, kind: Callable[["Mixture"], _Buffers]) -> _Buffers:
        """`kind(self)`, which is made once and serves all users, frame after frame."""
        if kind not in self._buffers:
            self._buffers[kind] = kind(self)
        buffers: _Buffers = self._buffers[kind]
        return buffers

    @classmethod
    def from_sync(cls, observation: Observation, sync: FrameSync, decoder: type[Decoder]) -> "Mixture":
        """With nothing known of the users yet."""
        energies = sync.channel_energy.reshape(-1, observation.air_format.users).tolist()
        rows = sync.live.nonzero()[0].tolist() if sync.dead else list(range(len(energies)))
        return cls._loaded(observation, decoder, sync, sync.block_start, energies, rows)

    @classmethod
    def from_truth(cls, observation: Observation, truth: ChannelState, decoder: type[Decoder]) -> "Mixture":
        """With every parameter true, and the preambles and pilots cancelled."""
        responses = truth.response.reshape(truth.antennas, -1, FFT_SIZE)
        weighted = responses * (np.reshape(truth.noise_variance, (-1, 1, 1)) + 1e-30) ** -0.5
        truth = truth.retimed(
            truth.start + best_block_shift(delay_profile(weighted.reshape(-1, FFT_SIZE)))[0]
        )
        responses = truth.response.reshape(responses.shape)
        energy = np.abs(responses) ** 2 @ _DATA_MEAN
        live = energy.any(axis=1) | (not energy.any())
        rows = live.nonzero()[0].tolist()
        mixture = cls._loaded(observation, decoder, truth, truth.start, energy.tolist(), rows)
        # A ChannelState's responses hold at the frame's start, and the kernels' at its middle.
        turns = np.exp(2j * np.pi * truth.clock_drift[:, None] * mixture._middle / FFT_SIZE * BIN_TONES)
        responses = responses[live] * np.reshape(mixture.gain, (-1, 1, 1)) * turns
        phasors = tiles.to_tiles(np.exp(1j * truth.phase.T))
        for user in mixture.users:
            user.cfo, user.drift = float(truth.cfo[user.index]), float(truth.clock_drift[user.index])
            user.response[:] = responses[:, user.index]
            user.phasors[:] = phasors[:, user.index]
            user.cancel()
        return mixture

    @staticmethod
    def _loaded(
        observation: Observation,
        decoder: type[Decoder],
        levels: FrameSync | ChannelState,
        start: int,
        energies: list[list[float]],
        rows: list[int],
    ) -> "Mixture":
        """energies: (antennas, users). rows: the live antennas."""
        # In plain numbers: for so few, NumPy's overhead would be most of the work.
        mixture = _reused(observation.air_format, len(rows), decoder)
        noises = mixture._all_noise = _per_antenna(levels.noise_variance, len(energies))
        offsets = mixture._all_offsets = _per_antenna(levels.dc_offset, len(energies))
        samples = np.asarray(observation.samples).reshape(len(energies), -1)
        mixture._rows, mixture._windows, mixture.gain = rows, [], []
        mixture.energies, mixture.snrs, snr = [[] for _ in mixture.users], [0.0] * len(mixture.users), 0.0
        for antenna, row in enumerate(rows):
            power = noises[row] + sum(energies[row]) or 1.0
            noise = max(noises[row] / power, NOISE_FLOOR)
            mixture._windows.append((samples[row], offsets[row]))
            mixture.gain.append(power**-0.5)
            mixture.noise_variance[antenna] = mixture.noises[:, antenna] = noise
            snr += 1 / noise - 1
            for index, energy in enumerate(energies[row]):
                mixture.energies[index].append(energy / power)
                mixture.snrs[index] += energy / power / noise
        mixture.is_drowned, mixture.convergence, mixture.block_weights = snr < _DROWNED_SNR, [], None
        mixture.turn.set_interferers(())
        mixture.phasors.fill(0)
        mixture.responses.fill(0)
        mixture._cut(start)
        for user in mixture.users:
            user.reset()
        return mixture

    def _cut(self, block_start: int) -> None:
        self.block_start, self._spared = block_start, None
        for (window, offset), gain, grid in zip(self._windows, self.gain, self._grid, strict=True):
            tiles.load_blocks(window, block_start, self.blocks, offset, gain, grid)
        for user in self.users:
            user.withdraw()

    def sparing(self, user: User | None) -> Floats:
        """The samples with all other users cancelled, valid until another user is spared.

        A user that takes turn after turn is not cancelled in between. Its signal is rebuilt to put it back:
        keeping each user's would crowd the processor's cache, and cost more.
        """
        if user is not self._spared:
            if self._spared:
                self._spared.add_to(self._grid, -1.0)
            if user:
                user.add_to(self._grid, 1.0)
            self._spared = user
        return self._grid

    @property
    def residual(self) -> Floats:
        return self.sparing(None)

    def retime(self, shift: int) -> None:
        """Move the FFT windows later by `shift` samples, keeping all that has been learnt."""
        self._cut(self.block_start + shift)
        for user in self.users:
            user.response *= np.exp(2j * np.pi * (BIN_TONES + user.cfo) * shift / FFT_SIZE)
            user.cancel()

    def weigh_blocks(self) -> Reals:
        """1 for a block whose residual is about as loud as most, and else the inverse of how much louder."""
        first, by_tile = self.air_format.preamble_blocks, tiles.zeros(self.tiles)
        tiles.block_energies(self.residual, by_tile)
        energies = by_tile.ravel()[: self.air_format.blocks]
        usual = np.sort(energies[first:])[round(_USUAL * (len(energies) - first - 1))]
        return np.where(energies > _LOUD * usual, usual / (energies + 1e-20), 1)

    def remove_images(self, images: Samples) -> None:
        """Take each antenna's samples to be x + image·conj(x), and go on with x."""
        for row, image in enumerate(images.tolist()):
            window, offset = self._windows[row]
            centred = window - np.complex64(offset)
            self._windows[row] = (centred - image * centred.conj()) / (1 - abs(image) ** 2), 0j
        self.retime(0)

    def strongest_first(self) -> list[User]:
        return sorted(self.users, key=lambda user: -self.snrs[user.index])

    @property
    def all_decoded(self) -> bool:
        return not [user for user in self.users if user.present and not user.decoded]

    def end_round(self) -> None:
        self.convergence.append([user.decoder.failed_checks for user in self.users])

    def verdict(self) -> Decoded:
        users, blocks = self.users, self.blocks
        drifts, noise = np.array([user.drift for user in users]), self._all_noise.copy()
        responses = np.zeros((len(noise), len(users), FFT_SIZE), complex)
        for antenna, row in enumerate(self._rows):
            noise[row] = restore_units(
                self.responses, self.noises, antenna, self.gain[antenna], drifts, self._middle, responses[row]
            )
        several, phases = len(noise) > 1, np.empty((len(users), self.tiles, LANES), np.float32)
        phase_angles(self.phasors, phases)
        estimate = ChannelState(
            start=self.block_start,
            cfo=np.array([user.cfo for user in users]),
            response=responses if several else responses[0],
            phase=phases.reshape(len(users), -1)[:, :blocks],
            clock_drift=drifts,
            noise_variance=np.array(noise) if several else noise[0],
            dc_offset=np.array(self._all_offsets, complex) if several else complex(self._all_offsets[0]),
        )
        return Decoded(
            bits=np.array([user.decoder.bits() for user in users]),
            codeword=np.array([user.decoded for user in users]),
            present=np.array([user.present for user in users]),
            iterations=np.array([user.iterations for user in users]),
            estimate=estimate,
            convergence=np.array(self.convergence).reshape(-1, len(users)) / self.air_format.code_bits,
        )

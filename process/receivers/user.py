"""One user's estimates, and the steps of a turn that all built-in receivers share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.arrays import Samples
from ...waveform.compiled.lanes import LANES
from ...waveform.constellations import map_chips
from ..kernels import bursts, chips, combining, fourier, tiles
from ..kernels.chips import Symbols
from ..kernels.tiles import Floats
from .decoding import Decoder
from .resource_map import ResourceMap

if TYPE_CHECKING:
    from .mixture import Mixture

_CERTAIN, _UNWANTED = tiles.zeros(1, FFT_SIZE), tiles.zeros(0, FFT_SIZE)


class Turn:
    """What the user whose turn it is sees: its spectrum R, the others' variance, and its chips' evidence.

    kernels/combining.py and kernels/chips.py say what the grids hold.
    """

    def __init__(self, air_format: AirFormat, antennas: int) -> None:
        count, per_symbol = tiles.tile_count(air_format.blocks), air_format.chips_per_symbol
        self.unit = np.float32(map_chips(np.ones(per_symbol), per_symbol)[0].real)
        self.has_levels = per_symbol > 2  # a rail carries more than a sign
        self.spectrum = tiles.zeros(antennas, count, FFT_SIZE, 2)
        self.evidence = tiles.zeros(count, FFT_SIZE, per_symbol)
        self.matched = self.evidence[:, :, 0] if per_symbol == 1 else self.evidence
        if self.has_levels:
            self.matched = tiles.zeros(count, FFT_SIZE, 2)
        self.peak = self.unit * np.float32(3 if self.has_levels else 1)
        self.gains, self.prior_variances = tiles.zeros(2, count if per_symbol > 1 else 0, FFT_SIZE)

        self._some = tiles.zeros(antennas, count, FFT_SIZE)
        self.interference = self._none = tiles.zeros(antennas, 1, FFT_SIZE)
        sources = air_format.users - 1 if antennas > 1 else 0
        self._powers = tiles.zeros(sources, count, FFT_SIZE)
        self._directions = np.zeros((sources, FFT_SIZE, antennas, antennas), np.complex64)
        self.calm = tiles.zeros(count)
        self._burst_buffers = (
            tiles.zeros(count, FFT_SIZE),
            np.ones((count, FFT_SIZE, antennas, antennas), np.complex64),
        )
        self._bursts = self._no_bursts = self._burst_buffers[0][:0], self._burst_buffers[1][:0]
        self._directed = 0  # the first sources, which the antennas can be steered away from

    def set_interferers(self, others: Sequence["User"], cfo: float = 0.0) -> None:
        """Count what these users leave after cancellation, as it is seen at this CFO."""
        self._directed = 0
        self.interference = self._some if others else self._none
        self._bursts = self._no_bursts
        if others and len(self.spectrum) == 1:  # no directions to keep apart
            self.interference = self._some[:, : max(len(other.variances) for other in others)]
            for count, other in enumerate(others):
                combining.spread_variances(
                    other.variances, other.response, other.cfo - cfo, count > 0, self.interference[0]
                )
        elif others:
            for source, other in enumerate(sorted(others, key=lambda user: not user.has_channel)):
                offset = other.cfo - cfo
                combining.spread_variances(
                    other.variances, other.response, offset, False, self._powers[source]
                )
                combining.find_directions(other.response, offset, self._directions[source])
                self._directed += other.has_channel
            combining.sum_diagonals(self._powers[: len(others)], self._directions, self._some)

    def add_bursts(self, user: "User") -> None:
        """After `set_interferers`: also count what the model leaves in loud blocks, and fill `calm`."""
        model = self.spectrum, user.symbols, user.variances, user.response, user.phasors, user.noise
        tracked = self.interference
        if tracked.shape != self._some.shape:  # its last tile must outlast being overwritten
            tracked = tracked.copy()
        bursts.learn_bursts(*model, tracked, self.calm, *self._burst_buffers, self._some)
        self.interference = self._some
        if len(self.spectrum) > 1:
            self._bursts = self._burst_buffers

    def combine(self, user: "User") -> None:
        """By LMMSE, which is maximum-ratio combining unless an interferer has a direction."""
        model = self.spectrum, user.response, user.phasors, user.noise, self.interference, self.unit
        if self._directed or self._bursts is not self._no_bursts:
            sources = self._powers[: self._directed], self._directions[: self._directed]
            combining.lmmse(*model, self.matched, self.gains, *sources, *self._bursts)
        else:
            combining.maximum_ratio(*model, self.matched, self.gains)


class User:
    """One user's estimates, in units where each antenna receives a power of about 1.

    response: H, (antennas, 64); until `has_channel`, only its power means anything.
    phasors: e^{jθ} per block. symbols and variances: of X; the means are real for BPSK.
    lasting_bins: how many of its bins hold symbols that are not zero along the payload.
    noise: (antennas, 64), the variance of noise and of whatever else is not modelled.
    """

    def __init__(self, mixture: "Mixture", index: int, decoder: Decoder) -> None:
        self.mixture, self.turn, self.index, self.decoder = mixture, mixture.turn, index, decoder
        self.resources = ResourceMap(mixture.air_format, index, decoder)
        self._means = tiles.zeros(*self.resources.known_symbols.shape[:-1])
        self._means[:] = self.resources.known_symbols
        self._variances = tiles.zeros(mixture.tiles, FFT_SIZE)
        self._ignores_pilots = False
        self.phasors: Floats = mixture.phasors[index]
        self.response: Samples = mixture.responses[index]
        self.noise: Floats = mixture.noises[index]
        self._priors = tiles.zeros(mixture.tiles if self.turn.has_levels else 0, FFT_SIZE, 4)
        self._rails = self._means.reshape(mixture.tiles, FFT_SIZE, -1, LANES)
        self.despread = decoder.channel.reshape(-1, LANES)
        self._beliefs = decoder.posterior.reshape(-1, LANES), self.resources.chip_slots, self.turn.evidence
        self._bit_means = tiles.zeros(len(self.despread))
        self.withdraw()
        self.reset()

    def reset(self) -> None:
        self.forget_data()
        self.cfo = self.drift = 0.0
        self.iterations = 0
        self.present = self.has_channel = True

    def forget_data(self) -> None:
        """Back to knowing only the preamble and pilots."""
        resources = self.resources
        if self._ignores_pilots:
            self.mixture.sparing(self)
            self._means[:], self._ignores_pilots = resources.known_symbols, False
        self.symbols, self.variances = resources.known_symbols, resources.known_variances
        self.lasting_bins = len(resources.pilot_tones)
        if self.turn.has_levels:
            self._priors.fill(0)
        self.decoder.reset()
        self.decoded = False

    def ignore_pilots(self) -> None:
        """From the known symbols on until `forget_data`, they are neither believed nor cancelled."""
        self.mixture.sparing(self)
        self._means[:] = self.symbols
        self.symbols, self._ignores_pilots = self._means, True
        self._rails[:, self.resources.pilot_tones] *= 1 - self.resources.is_payload[:, None, None]

    @property
    def samples(self) -> Floats:
        """r̂, which has the other users cancelled."""
        return self.mixture.sparing(self)

    def demodulate(self) -> None:
        """Fill the turn's spectrum with R = F Γ(-ε) r̂."""
        fourier.demodulate(self.mixture.sparing(self), self.index, self.cfo, self.drift, self.turn.spectrum)

    def track_interference(self) -> None:
        """Fill the turn's interference with the other users' remaining variances."""
        others = [
            user for user in self.mixture.users if user is not self and user.present and not user.decoded
        ]
        self.turn.set_interferers(others, self.cfo)

    def decode(self, iterations: int, *, early_stop: bool) -> None:
        """Combine the antennas, demap, and run the decoder."""
        turn = self.turn
        turn.combine(self)
        if turn.has_levels:
            chips.demap_16qam(turn.matched, turn.gains, self._priors, turn.evidence)
        chips.despread(turn.evidence, self.resources.slot_chips, self.despread)
        self.iterations += self.decoder.iterate(iterations, early_stop=early_stop)
        self.decoded = not self.decoder.failed_checks

    def update_symbols(self, kind: Symbols, *, variances: bool = True) -> None:
        """Take the decoder's beliefs. A receiver that reads no variances can save writing them."""
        turn = self.turn
        if kind is Symbols.PROPAGATED and not len(turn.gains):
            kind = Symbols.EXTRINSIC
        soft = kind is not Symbols.HARD and (variances or turn.has_levels)
        self.symbols, self.variances = self._means, self._variances if soft else _CERTAIN
        self.lasting_bins = len(self.resources.bins)
        moments = self._rails, self._variances if soft else _UNWANTED, turn.prior_variances
        common = *self._beliefs, self.resources.is_payload, int(kind), turn.unit, *moments
        if turn.has_levels:
            chips.respread_16qam(*common, turn.matched, turn.gains, self.decoded, self._priors)
        else:
            chips.respread(*common, self._bit_means)
        if kind is Symbols.PROPAGATED:
            sample = turn.matched, turn.gains, turn.prior_variances
            chips.take_out_sample(*sample, turn.unit, turn.peak, self.symbols, self.variances)

    def cancel(self) -> None:
        """Take the user out of what the others see, by its estimates as they stand when one of them looks."""
        self.mixture.sparing(self)
        self._outdated = True

    def withdraw(self) -> None:
        """The mixture holds fresh samples, from which nothing is cancelled."""
        self._cancelled: tuple[Floats, Samples, Floats, int, float, float] | None = None
        self._outdated = False

    def add_to(self, samples: Floats, sign: float) -> None:
        """Add or subtract the signal by which it is cancelled, if it is."""
        if self._outdated:  # the symbols need no copy: they change only while the user is spared
            self._cancelled = (
                self.symbols,
                self.response.copy(),
                self.phasors.copy(),
                self.index,
                self.cfo,
                self.drift,
            )
            self._outdated = False
        if self._cancelled:
            fourier.add_signal(*self._cancelled, sign, samples)

    def preamble(self) -> Samples:
        """The two blocks of the user's slot with the others cancelled, shape (antennas, 2, 64)."""
        parts = self.samples[:, 0, :, :, 2 * self.index : 2 * self.index + 2]
        return np.ascontiguousarray(parts.transpose(0, 3, 1, 2)).view(np.complex64)[..., 0]

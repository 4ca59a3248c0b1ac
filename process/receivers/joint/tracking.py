"""The joint receiver's estimators for one user: phase track, CFO, channel, clock drift and noise."""

import math

import numpy as np

from ....waveform.air_format import DATA_TONES, FFT_SIZE
from ....waveform.arrays import Reals, Samples
from ...kernels import noise, phase_smoother, sparse_channel, tiles, weighted_least_squares
from ...kernels.chips import Symbols
from ...kernels.pilot_lines import CYCLES_PER_BLOCK
from ..mixture import Mixture
from ..user import User
from .acquisition import acquire_drift
from .ingredients import Ingredients
from .prospect import Prospect
from .single_path import fit_single_path

_RADIANS_PER_BLOCK = 2 * math.pi * CYCLES_PER_BLOCK
_DRIFT_PRIOR = 20e-6  # standard deviation: crystals are within about this of each other
_OUTER_TONE, _SETTLED_RADIANS = int(DATA_TONES[-1]), 0.1
_FIRST_PASSES = 3  # of tap learning; later turns add one each
# Too high a level makes the soft symbols too sure, and they in turn make the level too low. Among
# strong users that swing helps them to part, so it is damped only in strong noise.
_INERTIA = 0.4
_GUESS_SNR = 2.0  # on each tone
_FEWEST_CALM = 8  # blocks from which the tones' noise is learnt
_FIXED_STEP_VARIANCE = np.full_like(phase_smoother.STEP_VARIANCES, 1e-4)
_INDEPENDENT_PHASES = np.full_like(phase_smoother.STEP_VARIANCES, 1e3)


class _Scratch:
    """What no turn leaves to the next."""

    def __init__(self, mixture: Mixture) -> None:
        blocks, antennas = mixture.blocks, mixture.antennas
        self.weighted_symbols = tiles.zeros(antennas, *mixture.users[0].symbols.shape[:-1])
        self.phase_evidence = tiles.zeros(tiles.tile_count(blocks), 2)
        self.phase_messages = tiles.zeros(blocks, 2)
        self.sums: Samples = np.empty((2, antennas, FFT_SIZE), np.complex128)
        self.misfit: Reals = np.empty((antennas, 2, FFT_SIZE))
        self.totals: Reals = np.empty((3, antennas, FFT_SIZE))
        self.channel_evidence = self.sums[0], self.totals[0]


class Tracker:
    """A turn begins with `start` or `look`; the other steps read the spectrum that these leave."""

    def __init__(self, user: User, ingredients: Ingredients) -> None:
        self.user, self.mixture, self.ingredients = user, user.mixture, ingredients
        self.tap_powers: Reals = np.empty(sparse_channel.TAPS)
        self.decoded_turns, self.prospect = 0, Prospect(user)
        self._codeword = b""
        self.trusts_pilots, self.assumes_single_path = True, False
        self._guess: Samples | None = None
        self._blocks = user.mixture.blocks
        self._cfo_step = self._drift_step = 0.0
        self._ripples = np.zeros(user.mixture.antennas)
        self._scratch = user.mixture.buffers(_Scratch)
        self._step_variances = phase_smoother.STEP_VARIANCES
        if not ingredients.phase_smoothing:
            self._step_variances = _INDEPENDENT_PHASES
        elif not ingredients.phase_noise_learning:
            self._step_variances = _FIXED_STEP_VARIANCE

    def start(self, cfo: float) -> None:
        """In place of `look`: start afresh at this CFO, with the channel from preamble and pilots."""
        user, mixture = self.user, self.mixture
        if user.iterations:
            user.forget_data()
        if not self.trusts_pilots:
            user.ignore_pilots()
        self.prospect.restart()
        user.cfo, self._codeword = cfo, b""
        user.drift = acquire_drift(user, _DRIFT_PRIOR) if self.ingredients.drift_tracking else 0.0
        levels = zip(mixture.energies[user.index], mixture.noise_variance.tolist(), strict=True)
        self.tap_powers.fill(
            sum(max(energy, 0.05 * floor) for energy, floor in levels) / (8 * mixture.antennas)
        )
        self._ripples.fill(0)
        self._cfo_step = self._drift_step = 0.0
        phase_smoother.fill_ramp(cfo * _RADIANS_PER_BLOCK, self._blocks, user.phasors)
        self._guess = None
        # At first, the user's own preamble looks like a burst.
        for _ in range(1 if mixture.block_weights is None else 2):
            self.look()
            self._weigh()
            self._update_channel(_FIRST_PASSES)
        if self.assumes_single_path:
            self._update_phases()
            self._update_channel()
            self._guess = fit_single_path(user, *self._scratch.channel_evidence)
            self._update_channel(_FIRST_PASSES)
        user.has_channel = True

    def take_beliefs(self) -> None:
        """After decoding. The symbols of a codeword that has not changed are there already."""
        user = self.user
        before, self._codeword = self._codeword, user.decoder.bits().tobytes() if user.decoded else b""
        if not (user.decoded and self._codeword == before):
            user.update_symbols(Symbols.HARD if user.decoded else self.ingredients.soft_symbols)
        self.decoded_turns = self.decoded_turns + 1 if user.decoded else 0

    def silence(self) -> None:
        """Take an absent user out of the model."""
        self.user.forget_data()
        self.user.response.fill(0)
        self.user.cancel()

    def shift_taps(self, shift: int) -> None:
        """Follow a move of the FFT windows."""
        taps = np.arange(sparse_channel.TAPS)
        faint = float(self.tap_powers.min())
        self.tap_powers[:] = np.interp(taps + shift, taps, self.tap_powers, left=faint, right=faint)

    @property
    def settled(self) -> bool:
        """False while a large correction of the drift has yet to reach the channel and phases."""
        outer_turn = self._drift_step * _RADIANS_PER_BLOCK * _OUTER_TONE * self._blocks / 2
        return abs(outer_turn) < _SETTLED_RADIANS

    def apply_steps(self) -> None:
        """CFO and drift change the spectrum itself, so their corrections wait for the end of a turn."""
        self.user.cfo += self._cfo_step
        self.user.drift += self._drift_step
        self._cfo_step = self._drift_step = 0.0

    def look(self) -> None:
        """Fill the turn's spectrum and interference for this user."""
        self.apply_steps()
        self.user.demodulate()
        if self.ingredients.variance_tracking:
            self.user.track_interference()
        else:
            self.user.turn.set_interferers(())
        if self.mixture.block_weights is not None:
            self.user.turn.add_bursts(self.user)

    def _weigh(self) -> None:
        user, turn, scratch = self.user, self.user.turn, self._scratch
        weighted_least_squares.phase_evidence(
            turn.spectrum,
            user.symbols,
            user.variances,
            user.response,
            user.noise,
            turn.interference,
            user.resources.bins,
            user.lasting_bins,
            scratch.weighted_symbols,
            scratch.phase_evidence,
        )

    def estimate(self) -> None:
        """Update every parameter from the symbols as they stand."""
        self._update_phases()
        self._update_channel()
        self._update_drift()

    def _update_phases(self) -> None:
        """Smooth the phase along the frame. The slope that remains corrects the CFO."""
        self._weigh()
        user, scratch = self.user, self._scratch
        slope = phase_smoother.smooth_phases(
            scratch.phase_evidence,
            self._blocks,
            user.cfo * _RADIANS_PER_BLOCK,
            self._step_variances,
            scratch.phase_messages,
            user.phasors,
        )
        self._cfo_step = slope / _RADIANS_PER_BLOCK

    def _update_channel(self, passes: int = 1) -> None:
        """Weighted LMMSE over the delay taps, from preamble, pilots and soft data."""
        user, scratch = self.user, self._scratch
        weighted_least_squares.tone_evidence(
            user.turn.spectrum,
            user.symbols,
            scratch.weighted_symbols,
            user.phasors,
            user.resources.bins,
            user.lasting_bins,
            scratch.sums,
            scratch.totals,
        )
        sums, totals = scratch.channel_evidence
        if self._guess is not None and not user.decoded:  # stands in for the preamble
            weight = _GUESS_SNR / (np.abs(self._guess) ** 2 + 1e-12)
            sums, totals = sums + weight * self._guess, totals + weight
        if not self.ingredients.tap_model:
            user.response[:] = sums / (totals + 1 / self.tap_powers.sum())
            return
        passes *= self.ingredients.tap_learning
        is_soft = user.lasting_bins > len(user.resources.pilot_tones) and not user.decoded
        inertia = _INERTIA if is_soft and self.ingredients.level_damping and self.mixture.is_drowned else 0.0
        sparse_channel.estimate_response(
            sums, totals, self.tap_powers, self._ripples, passes, inertia, user.response
        )

    def _update_drift(self) -> None:
        if self.ingredients.drift_tracking:
            self._drift_step = weighted_least_squares.drift_step(
                self._scratch.sums, self._scratch.totals, self.user.response, self.user.drift, _DRIFT_PRIOR
            )

    def update_noise(self) -> None:
        """Whatever the model misses, errors of estimation included, counts as noise."""
        user, misfit = self.user, self._scratch.misfit
        counted, blocks = user.resources.is_payload, self.mixture.payload_blocks
        if self.mixture.block_weights is not None:
            counted = counted * user.turn.calm
            if (blocks := int(counted.sum())) < _FEWEST_CALM:
                return
        model = user.turn.spectrum, user.symbols, user.variances, user.response, user.phasors
        noise.tone_misfit(*model, counted, user.turn.interference, misfit)
        noise.shrink_noise(misfit, blocks, self.mixture.noise_variance, user.noise)

"""The joint receiver's parts as switches, so that the ablation can measure what each one is worth."""

from dataclasses import dataclass

from ...kernels.chips import Symbols


@dataclass(frozen=True)
class Ingredients:
    """Each comment says what happens without it."""

    pilot_acquisition: bool = True  # the CFO starts from the preamble's estimate
    reacquisition: bool = True  # a user that is stuck keeps its first CFO
    data_acquisition: bool = True  # looking again uses only the preamble and pilots
    tap_model: bool = True  # each tone's gain is estimated on its own
    tap_learning: bool = True  # all taps are taken to be equally likely
    level_damping: bool = True  # in strong noise too, the channel's level follows each estimate at once
    phase_smoothing: bool = True  # each block's phase is estimated on its own
    phase_noise_learning: bool = True  # the random walk's variance is fixed at 1e-4 rad² a block
    extrinsic_symbols: bool = True  # posterior means cancel and estimate
    propagation: bool = True  # QAM is cancelled by the decoder's extrinsic means alone
    variance_tracking: bool = True  # interference is one figure a tone, not one a chip
    drift_tracking: bool = True  # sample clocks are taken to agree
    retiming: bool = True  # the FFT windows stay where the frame search put them
    image_removal: bool = True  # the receiver's IQ image counts as noise
    block_noise: bool = True  # every block of a frame has the same noise
    single_path: bool = True  # a user whose preamble is lost to a burst has only its pilots
    giving_up: bool = True  # a user that has stalled goes on taking turns

    @property
    def soft_symbols(self) -> Symbols:
        if not self.extrinsic_symbols:
            return Symbols.POSTERIOR
        return Symbols.PROPAGATED if self.propagation else Symbols.EXTRINSIC

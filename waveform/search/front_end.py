"""The front end that all receivers share: clean a window, find its frame, and say what was in the way."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..air_format import CYCLIC_PREFIX_LENGTH, SLOT_LENGTH, AirFormat
from ..arrays import Bools, Reals, Samples
from .bursts import Burst
from .cleaning import Cleaning, clean_and_place
from .frame_sync import FrameSync
from .measures import measure_frame
from .preambles import FAR_CFO_SPAN, MAX_CFO
from .starts import centre, place_in_window
from .strays import Strays, find_strays, may_hold_far_preamble
from .tones import Tone

_HIT_SAMPLES = CYCLIC_PREFIX_LENGTH  # the frame's ends are known no better
_HIT_EXCESS = 0.3


@dataclass(frozen=True, eq=False)
class CleanedWindow:
    """A window after the front end. Both arrays have its shape and its constant DC.

    samples: without tones, leak and drifting DC, and with the bursts turned down.
    with_bursts: the same with the bursts left in, for a receiver that weighs each block by its noise.
        Where there was nothing to remove, both are the array that was given.
    sync: the frame search's result, None if it found no frame.
    interferer: whether the frame was found beneath a continuous interferer. That was nulled, between the
        antennas or in its band, for the search alone, so `sync` gives the energies and noise after the null.

    >>> from idmalab.waveform import modulate
    >>> air_format = AirFormat(users=1, info_bits=960)
    >>> rng = np.random.default_rng(0)
    >>> window = np.pad(modulate(air_format, 0, rng.integers(2, size=960)), 300)
    >>> window += 0.1 * rng.normal(size=5560) + 9 * np.exp(2j * np.pi * 11.3 / 64 * np.arange(5560))
    >>> window[2000:2500] += 20 * rng.normal(size=500)
    >>> cleaned = clean_window(window, air_format)
    >>> cleaned.sync.start, round(cleaned.tones[0].frequency, 2), cleaned.hit, cleaned.preambles_hit.tolist()
    (300, 11.3, True, [False])
    """

    samples: Samples
    with_bursts: Samples
    air_format: AirFormat
    sync: FrameSync | None
    tones: tuple[Tone, ...]
    bursts: tuple[Burst, ...]
    interferer: bool
    _cleaning: Cleaning | None = field(repr=False)  # None if there was nothing to remove

    @cached_property
    def searched(self) -> Samples:
        """What `sync` describes, shape (antennas, n): without DC or interferer, with noise for bursts."""
        return self._cleaning.searched if self._cleaning else centre(self.samples)[0]

    @property
    def hit(self) -> bool:
        """Whether other traffic lies on the frame, or anywhere in a window whose frame was not found."""
        if self.sync is None:
            return bool(self.bursts)
        return self.interferer or self._is_hit(self.sync.start, self.air_format.frame_length)

    @property
    def preambles_hit(self) -> Bools:
        """Shape (users,): whether a burst lies on each one's preamble. All False if no frame was found."""
        sync, users = self.sync, self.air_format.users
        if sync is None or not self.bursts:
            return np.zeros(users, bool)
        return np.array([self._is_hit(sync.start + user * SLOT_LENGTH, SLOT_LENGTH) for user in range(users)])

    def _is_hit(self, first: int, length: int) -> bool:
        assert self.sync
        return any(
            burst.overlap(first, first + length) >= min(_HIT_SAMPLES, burst.last - burst.first)
            and np.reshape(burst.excess, -1)[self.sync.live].max() > _HIT_EXCESS
            for burst in self.bursts
        )

    @property
    def delays(self) -> Reals:
        """Shape (users,): each one's strongest path, in samples after `sync.block_start`. NaN if not clear.

        It is sought within half a slot either way. The prefix holds 0 to 16.
        """
        return self._strays.delays

    @cached_property
    def _strays(self) -> Strays:
        if self.sync is None:
            return Strays(np.full(self.air_format.users, np.nan), may_be_far=True)
        return find_strays(self.searched, self.sync)

    @cached_property
    def far_cfo(self) -> Reals:
        """Shape (users,): the CFO of a preamble beyond the ±1.5 spacings of `sync`, up to ±8.5. Else NaN."""
        # The search for them takes as long as twenty frames, so two quicker tests come first.
        if not (self._strays.may_be_far and may_hold_far_preamble(self.searched, self.air_format)):
            return np.full(self.air_format.users, np.nan)
        return np.where(np.abs(self.rough_cfo) > MAX_CFO + 0.05, self.rough_cfo, np.nan)

    @cached_property
    def rough_cfo(self) -> Reals:
        """Shape (users,): each clear preamble's CFO, sought up to ±8.5 spacings. Else NaN."""
        samples = self.searched
        placement = place_in_window(
            samples, self._cleaning.foreign if self._cleaning else None, self.air_format, FAR_CFO_SPAN
        )
        if placement is None:
            return np.full(self.air_format.users, np.nan)
        cfo = measure_frame(samples, placement, np.zeros(len(samples), complex)).cfo
        return np.where(placement.best.is_clear, cfo, np.nan)


def clean_window(samples: Samples, air_format: AirFormat) -> CleanedWindow:
    """Run the front end and the frame search on samples of shape ([antennas,] n), which are not changed."""
    centred, dc_offsets = centre(samples)
    cleaning, placement = clean_and_place(centred, air_format)
    if cleaning.searched is centred:  # keeping no copy lets the next window reuse its memory, which is cached
        sync = measure_frame(centred, placement, dc_offsets) if placement else None
        return CleanedWindow(samples, samples, air_format, sync, (), (), False, None)
    dc_offsets = dc_offsets + cleaning.dc_change
    sync = measure_frame(cleaning.searched, placement, dc_offsets, cleaning.foreign) if placement else None
    if sync and cleaning.nulled:  # one that hears only the interferer still serves to null it
        sync = replace(sync, dead=tuple(antenna for antenna in sync.dead if antenna not in cleaning.nulled))

    def as_given(stage: Samples) -> Samples:
        if stage is centred:
            return samples
        return (stage + dc_offsets.astype(np.complex64)[:, None]).reshape(np.shape(samples))

    with_bursts = as_given(cleaning.without_tones)
    quietened = as_given(cleaning.quietened) if cleaning.bursts else with_bursts
    return CleanedWindow(
        quietened,
        with_bursts,
        air_format,
        sync,
        cleaning.tones,
        cleaning.bursts,
        bool(cleaning.nulled),
        cleaning,
    )

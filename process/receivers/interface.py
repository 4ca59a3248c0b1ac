"""What a receiver is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.antennas import check_antennas
from ...waveform.arrays import Bits, Bools, Ints, Reals, Samples
from ...waveform.channel_state import ChannelState
from ...waveform.search.frame_sync import FrameSync
from ...waveform.search.front_end import CleanedWindow, clean_window
from ...waveform.search.window import locate_frame


@dataclass(frozen=True, eq=False)
class Observation:
    """One window of samples, at any scale, and the air format. Nothing else reaches a receiver.

    samples: (samples,) from one antenna, or (antennas, samples). Only a receiver whose class sets
    `multi_antenna = True` is handed several; any other gets the first.
    front_end: whether tones, carrier leak and bursts are looked for and taken out.

    >>> Observation(np.zeros((2, 4000), np.complex64), AirFormat(1, 160)).select([1]).samples.shape
    (4000,)
    """

    samples: Samples
    air_format: AirFormat
    front_end: bool = True

    @cached_property
    def band(self) -> CleanedWindow | None:
        """What the front end found, None if it is off. It runs once, with the frame search."""
        return clean_window(self.samples, self.air_format) if self.front_end else None

    @property
    def cleaned(self) -> "Observation":
        """With the front end's samples in place of the raw ones, and the same findings."""
        if (band := self.band) is None or band.samples is self.samples:
            return self
        band.samples.flags.writeable = False
        cleaned = Observation(band.samples, self.air_format)
        vars(cleaned).update(band=band, _raw=self)
        return cleaned

    @cached_property
    def sync(self) -> FrameSync | None:
        """The frame search's result, None if it found no frame. Receivers of one window share it."""
        return self.band.sync if self.band else locate_frame(self.samples, self.air_format, front_end=False)

    @property
    def antennas(self) -> int:
        return len(self.samples) if np.ndim(self.samples) == 2 else 1

    def select(self, indices: Sequence[int]) -> "Observation":
        """What these antennas alone saw, with a search of its own. One antenna gives 1-D samples."""
        chosen = tuple(check_antennas(indices, self.antennas))
        if isinstance(raw := vars(self).get("_raw"), Observation):
            return raw.select(chosen).cleaned
        if chosen == tuple(range(self.antennas)) and (len(chosen) > 1 or np.ndim(self.samples) == 1):
            return self
        if chosen not in self._selections:
            samples = self.samples[list(chosen) if len(chosen) > 1 else chosen[0]]
            samples.flags.writeable = self.samples.flags.writeable
            self._selections[chosen] = Observation(samples, self.air_format, self.front_end)
        return self._selections[chosen]

    @cached_property
    def _selections(self) -> dict[tuple[int, ...], "Observation"]:
        return {}


@dataclass(frozen=True, eq=False)
class Decoded:
    """A receiver's verdict on one frame. Only `bits` is required.

    bits: (users, info_bits). codeword: (users,), whether the decoder reached a codeword.
    present: (users,), False for a user that the receiver holds to be absent.
    iterations: (users,), decoder iterations run. estimate: the final parameters.
    convergence: (rounds, users), the share of parity checks that failed after each round.

    >>> Decoded(bits=np.zeros((3, 2400), np.uint8)).found
    True
    """

    bits: Bits
    codeword: Bools | None = None
    present: Bools | None = None
    iterations: Ints | None = None
    estimate: ChannelState | None = None
    convergence: Reals | None = None
    found: bool = True

    @classmethod
    def not_found(cls, air_format: AirFormat) -> "Decoded":
        """The verdict on a window without a frame: all bits zero."""
        nobody = np.zeros(air_format.users, bool)
        bits = np.zeros((air_format.users, air_format.info_bits), np.uint8)
        return cls(bits, codeword=nobody, present=nobody, found=False)


@runtime_checkable
class Receiver(Protocol):
    """Anything with this method. Its settings are its constructor's keyword arguments.

    >>> class GivesUp:
    ...     def decode(self, observation):
    ...         return Decoded.not_found(observation.air_format)
    >>> isinstance(GivesUp(), Receiver)
    True
    """

    def decode(self, observation: Observation) -> Decoded: ...


@runtime_checkable
class InformedReceiver(Protocol):
    """A benchmark that is told the true channel, and so runs only where the truth is stored."""

    def decode_with_truth(self, observation: Observation, truth: ChannelState) -> Decoded: ...

"""How to read a recording."""

import math
from dataclasses import dataclass

from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.errors import SettingsError
from ..storage.outputs import PathLike

LAYOUTS = ("windows", "stream", "interleaved", "end-to-end")


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """The options of `idmalab import`, under the same names. Rates and frequencies are in Hz.

    dtype: the sample type, such as `sc16`; by default the header or the extension tells.
    rate, frequency: the recording's sample rate and centre; by default its metadata tells.
    air_rate: the transmitters' sample rate, to which the recording is resampled; by default `rate`.
    shift: how far to move the spectrum up; -1e6 for a signal 1 MHz above the recording's centre.
    conjugate: exchange I and Q, before any shift. channel: the one to take of several, from 0.
    variable: the array of a .mat, .npz or HDF5 file, two of them as `I,Q`, or the columns of text.
    payload: a file with the bits sent. first_trigger: where the search for trigger numbers begins.
    skip_checks: import even if a checksum fails, or other options fit the signal better, and leave in
    a frequency offset that all users share.
    antennas: how many the file holds, to be stored together.
    layout: one of LAYOUTS; by default the samples tell.

    >>> ImportOptions(dtype="sc16", rate=10e6, air_rate=4e6).air_rate
    4000000.0
    """

    dtype: str | None = None
    rate: float | None = None
    frequency: float | None = None
    air_rate: float | None = None
    shift: float = 0.0
    conjugate: bool = False
    channel: int | None = None
    variable: str | None = None
    payload: PathLike | None = None
    first_trigger: int = 0
    skip_checks: bool = False
    antennas: int | None = None
    layout: str | None = None

    def __post_init__(self) -> None:
        for flag, value in (
            ("--rate", self.rate),
            ("--air-rate", self.air_rate),
            ("--frequency", self.frequency),
        ):
            if value is not None and not 0 < value <= 1e12:
                raise SettingsError(
                    f"{flag} must be a positive number of Hz up to 1e12, such as 4e6, not {value}."
                )
        if self.antennas is not None and not 1 <= self.antennas <= MAX_ANTENNAS:
            raise SettingsError(f"--antennas must be from 1 to {MAX_ANTENNAS}, not {self.antennas}.")
        if self.layout not in (None, *LAYOUTS):
            raise SettingsError(f"--layout is one of {', '.join(LAYOUTS)}, not {self.layout}.")
        if self.layout in LAYOUTS[2:] and (self.antennas or 1) == 1:
            raise SettingsError(
                f"--layout {self.layout} says how antennas lie. Pass their number with --antennas."
            )
        if not math.isfinite(self.shift):
            raise SettingsError(f"--shift must be a number of Hz, not {self.shift}.")
        if not 0 <= self.first_trigger < 2**62:
            raise SettingsError(f"--first-trigger must be from 0 to 2^62 - 1, not {self.first_trigger}.")

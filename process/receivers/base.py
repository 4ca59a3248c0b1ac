"""What the built-in receivers share besides their mathematics."""

import re
from dataclasses import fields
from numbers import Integral
from typing import Any, ClassVar, get_args

import numpy as np

from ...waveform.channel_state import ChannelState
from ...waveform.errors import SettingsError
from .decoding import Decoder, SumProduct
from .interface import Observation

MAX_ITERATIONS = 10_000


class BuiltinReceiver:
    """A frozen dataclass whose whole-number settings are iteration counts.

    Each has the setting `antennas`: "all", or those to use, as in "0" or "0+1". Numbers do as well.
    A subclass hands it another decoder by setting `decoder`.
    """

    multi_antenna = True
    modulations = ("bpsk", "qpsk", "16qam")
    decoder: ClassVar[type[Decoder]] = SumProduct

    def __post_init__(self: Any) -> None:
        text = "+".join(map(str, np.ravel(self.antennas)))
        if not re.fullmatch(r"all|[0-7](\+[0-7])*", text) or len(set(text.split("+"))) <= text.count("+"):
            raise SettingsError(
                f"antennas must be all, or different numbers from 0 to 7 as in 0+1, not {self.antennas!r}."
            )
        object.__setattr__(self, "antennas", text)
        for setting in fields(self):
            name, value = setting.name, getattr(self, setting.name)
            is_count = isinstance(value, Integral) and not isinstance(value, bool)
            if type(setting.default) is bool and value not in (True, False):
                raise SettingsError(f"{name} must be true or false, not {value!r}.")
            if type(setting.default) is int and not (is_count and 1 <= value <= MAX_ITERATIONS):
                raise SettingsError(
                    f"{name} must be a whole number from 1 to {MAX_ITERATIONS}, not {value!r}."
                )
            if (choices := get_args(setting.type)) and type(choices[0]) is str and value not in choices:
                raise SettingsError(f"{name} must be {' or '.join(choices)}, not {value!r}.")

    def chosen_antennas(self: Any, available: int) -> tuple[int, ...]:
        """The antennas that it uses, of this many."""
        chosen = tuple(range(available) if self.antennas == "all" else map(int, self.antennas.split("+")))
        if max(chosen) >= available:
            held = "only antenna 0" if available == 1 else f"antennas 0 to {available - 1}"
            raise SettingsError(f"antennas={self.antennas} cannot be used: the samples have {held}.")
        return chosen

    def _select(self, observation: Observation) -> Observation:
        return observation.select(self.chosen_antennas(observation.antennas)).cleaned

    def _select_truth(self, observation: Observation, truth: ChannelState) -> ChannelState:
        if truth.antennas != observation.antennas:
            raise SettingsError(
                f"The truth has {truth.antennas} antennas, the samples {observation.antennas}."
            )
        return truth.select(self.chosen_antennas(truth.antennas)) if truth.antennas > 1 else truth

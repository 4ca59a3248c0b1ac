"""What the built-in receivers share besides their mathematics."""

from dataclasses import fields
from numbers import Integral
from typing import Any, get_args

import numpy as np

from ...waveform.air_format import AirFormat
from ...waveform.channel.model import ChannelModel, simulate_window
from ...waveform.errors import SettingsError
from ...waveform.sequences import trigger_payloads
from .interface import InformedReceiver, Observation, Receiver

MAX_ITERATIONS = 10_000


class BuiltinReceiver:
    """A frozen dataclass whose whole-number settings are iteration counts."""

    def __post_init__(self: Any) -> None:
        for setting in fields(self):
            name, value = setting.name, getattr(self, setting.name)
            is_count = isinstance(value, Integral) and not isinstance(value, bool)
            if type(setting.default) is bool and value not in (True, False):
                raise SettingsError(f"{name} must be true or false, not {value!r}.")
            if type(setting.default) is int and not (is_count and 1 <= value <= MAX_ITERATIONS):
                raise SettingsError(
                    f"{name} must be a whole number from 1 to {MAX_ITERATIONS}, not {value!r}."
                )
            if type(setting.default) is str and value not in (choices := get_args(setting.type)):
                raise SettingsError(f"{name} must be {' or '.join(choices)}, not {value!r}.")

    def _rehearse(self) -> None:
        """Decode one small frame, which loads every kernel that the receiver uses."""
        air_format = AirFormat(users=2, info_bits=64)
        bits, rng = trigger_payloads(air_format, 0), np.random.default_rng(0)
        window, truth = simulate_window(air_format, bits, 25, ChannelModel(fading=False), rng)
        observation = Observation(window, air_format)
        if isinstance(self, InformedReceiver):
            self.decode_with_truth(observation, truth)
        elif isinstance(self, Receiver):
            self.decode(observation)

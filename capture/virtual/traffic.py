"""Others on the virtual air: steady tones, bursts, and a continuous interferer."""

import functools
import re

import numpy as np

from ...waveform.air_format import FFT_SIZE
from ...waveform.arrays import Samples
from ...waveform.channel.interference import draw_bursts, recorded_traffic
from ...waveform.channel.model import complex_noise, draw_taps
from ...waveform.channel.settings import ChannelModel
from ...waveform.channel_state import padded_slice
from ...waveform.errors import IdmalabError
from ..bench.virtual_settings import TrafficSettings
from .filters import NO_FILTER, RateFilter, link_taps
from .front_end import amplitude, tone_from

_SLOT = 1 << 15  # samples that are drawn at a time
_BURSTS, _INTERFERER, _TONES = range(1 << 30, (1 << 30) + 3)  # keep their random numbers apart


class Traffic:
    """All listeners hear the same at the same time, whatever they are tuned to, each by paths of its own.

    Samples are counted from the start of virtual time. Powers are in units of a listener's usual noise.
    """

    def __init__(self, settings: TrafficSettings, rate: float, echoes: bool, entropy: tuple[int, ...]):
        given = settings.model_dump(include=set(TrafficSettings.model_fields), exclude_none=True)
        try:
            self._model = ChannelModel(**given, air_rate=rate, fading=echoes)
            recorded_traffic(self._model)
        except IdmalabError as error:  # it speaks of `simulate`'s options, which have these keys' names
            message = re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", str(error))
            raise type(error)(f"Under [virtual]: {message}") from None
        self._entropy = entropy
        # Drawn from the seed alone, so that a resumed run finds it where it was.
        self._tones = self._model.tone_at or [
            np.random.default_rng([entropy[0], _TONES]).uniform(-26.5, 26.5)
        ]
        self._sources = functools.lru_cache(maxsize=4)(self._draw_sources)
        self._heard_in = functools.lru_cache(maxsize=8)(self._carry)

    def heard(self, listener: int, rate_filter: RateFilter, first: int, count: int) -> list[Samples]:
        """The signals that make up `count` samples behind a listener's filter; none on an empty band."""
        model, signals = self._model, []
        if model.tone_db is not None:
            places, turns = (
                np.array(self._tones) / FFT_SIZE,
                self._rng(_TONES, listener).random(len(self._tones)),
            )
            sizes = amplitude(model.tone_db) * rate_filter.gain(places) * np.exp(2j * np.pi * turns)
            signals += [
                np.complex64(size) * tone_from(place, first, count)
                for place, size in zip(places, sizes, strict=True)
            ]
        if model.burst_db is not None or model.interferer_db is not None:
            for slot in range(max(0, (first - FFT_SIZE) // _SLOT), (first + count - 1) // _SLOT + 1):
                begin = first - slot * _SLOT
                signals.append(
                    padded_slice(self._heard_in(slot, listener, rate_filter), begin, begin + count)
                )
        return signals

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._entropy, *purpose])

    def _draw_sources(self, slot: int) -> list[tuple[int, Samples, tuple[int, ...]]]:
        """Each one's first sample in the slot, its samples, and the place that it is sent from."""
        model = self._model
        sources: list[tuple[int, Samples, tuple[int, ...]]] = []
        if model.burst_db is not None:
            for index, (first, burst) in enumerate(draw_bursts(model, _SLOT, self._rng(_BURSTS, slot))):
                sources.append((first, amplitude(model.burst_db) * burst, (_BURSTS, slot, index + 1)))
        if model.interferer_db is not None:
            steady = amplitude(model.interferer_db) * complex_noise(_SLOT, self._rng(_INTERFERER, slot))
            sources.append((0, steady, (_INTERFERER, 0, 1)))
        return sources

    def _carry(self, slot: int, listener: int, rate_filter: RateFilter) -> Samples:
        """One slot, with its echoes into the next."""
        heard = np.zeros(_SLOT + FFT_SIZE, np.complex64)
        for first, signal, place in self._sources(slot):
            paths = draw_taps(self._model, self._rng(*place, listener))
            taps = np.convolve(paths / np.linalg.norm(paths), link_taps(NO_FILTER, rate_filter))
            for lag, tap in enumerate(taps.astype(np.complex64)):
                heard[first + lag :][: len(signal)] += tap * signal
        return heard

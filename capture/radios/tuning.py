"""Judging where a radio's LO has landed, and finding a setting that puts it somewhere harmless."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...waveform.air_format import DATA_TONES, FFT_SIZE
from ..bench.settings import Bench

TOLERANCE = 1e3  # Hz


@dataclass(frozen=True)
class Landing:
    """One tune, in Hz: the carrier and the LO as asked for and as reported, and the board's filter width."""

    carrier: float
    actual_carrier: float
    lo: float
    actual_lo: float
    bandwidth: float
    board: str

    @property
    def reached(self) -> bool:
        return abs(self.actual_carrier - self.carrier) <= TOLERANCE


@dataclass(frozen=True)
class Flaw:
    """`harm` goes on from "At this frequency". A flaw that is not `fatal` costs only some tones."""

    harm: str
    fatal: bool


def flaw_of(landing: Landing, bench: Bench) -> Flaw | None:
    # UHD 4.1 and later round this board's divider. When they round up, the chip is not told, and the
    # signal goes out a whole step lower than the driver reports.
    if "XCVR2450" in landing.board and landing.actual_lo - landing.lo > TOLERANCE:
        return Flaw("this UHD would put the XCVR2450 on another frequency, perhaps outside the band", True)
    offset, spacing = landing.actual_lo - landing.carrier, bench.rate / FFT_SIZE
    tones = np.append(DATA_TONES, bench.air_format.pilot_tones)
    place, tone = f"the LO lands {offset / 1e6:+.4g} MHz from the carrier", round(offset / spacing)
    edge = landing.bandwidth / 2
    if tone and 0 < edge < abs(offset) + (tones.max() + 0.5) * spacing:
        whole = abs(offset) > edge
        signal = "the signal" if whole else "part of the signal"
        return Flaw(f"{place}, which puts {signal} outside the board's {edge / 1e6:g} MHz filter", whole)
    if tone in tones:
        return Flaw(f"{place}, so carrier leak and DC offset fall on tone {tone}", False)
    return None


def tuning_advice(landing: Landing, key: str, bench: Bench, tune: Callable[[float, float], Landing]) -> str:
    """A setting that was tried on the radio, by `tune(frequency, lo_offset)`. `key` names the frequency."""
    just_past_the_lo = round(landing.actual_lo - landing.carrier + 0.1e6, -5)
    for frequency, offset in (
        (landing.carrier, 0),
        (landing.carrier, just_past_the_lo),
        (landing.actual_lo, 0),
    ):
        tried = tune(frequency, offset)
        if tried.reached and not flaw_of(tried, bench):
            changes = [f'set {key} = "{frequency / 1e9:.10g} GHz"'] if frequency != landing.carrier else []
            if offset != bench.lo_offset:
                changes += [f'set lo_offset = "{offset / 1e6:g} MHz"' if offset else "leave out lo_offset"]
            return f"To avoid that, {' and '.join(changes)}."
    return f"Try another {key} or lo_offset."

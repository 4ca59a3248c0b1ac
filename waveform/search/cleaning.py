"""Take tones and bursts out of samples, and place a frame in what is left."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..air_format import BLOCK_LENGTH, AirFormat
from ..arrays import Bools, Samples
from .bursts import Burst, filled, mark_bursts, turn_down
from .glance import may_hold_burst, may_hold_tone
from .nulling import null_strongest
from .placement import Placement
from .starts import place_in_window
from .tones import Tone, remove_tones

_MOST_REFITS = _MOST_NULLS = 2
_BEYOND_DOUBT = 60.0  # log odds of the preambles
_NULL_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The stages, each (antennas, n) and free of DC. A stage that found nothing is the array before it.

    searched: what the frame search reads. foreign: its samples that lie in bursts.
    dc_change: (antennas,), the constant that was taken off once the tones were gone.
    nulled: the antennas on which an interferer was nulled in `searched`.
    """

    without_tones: Samples
    quietened: Samples
    searched: Samples
    dc_change: Samples | complex = 0j
    foreign: Bools | None = None
    tones: tuple[Tone, ...] = ()
    bursts: tuple[Burst, ...] = ()
    nulled: frozenset[int] = frozenset()


def clean(centred: Samples, air_format: AirFormat) -> Cleaning:
    if not any(
        may_hold_tone(row) or may_hold_burst(row) for row in np.ascontiguousarray(centred, np.complex64)
    ):
        return Cleaning(centred, centred, centred)
    payload = air_format.payload_blocks * BLOCK_LENGTH
    # A strong tone hides bursts, and two that beat look like bursts. Bursts in turn hide and bend tones.
    steady, tones = remove_tones(centred)
    loud = mark_bursts(steady, payload)
    for _ in range(_MOST_REFITS):
        if not loud:
            break
        before = loud.marked
        refitted, tones = remove_tones(centred, before)
        if refitted is not steady:
            steady, loud = refitted, mark_bursts(refitted, payload)
        if loud and np.mean(loud.marked != before) < 0.01:
            break
    if not (tones or loud):
        return Cleaning(centred, centred, centred)
    calm = ~loud.marked if loud else np.ones(centred.shape, bool)
    dc_change = ((steady * calm).sum(axis=1) / calm.sum(axis=1).clip(1)).astype(np.complex64)
    steady = steady - dc_change[:, None]
    if not loud:
        return Cleaning(steady, steady, steady, dc_change, tones=tones)
    quietened, bursts = turn_down(steady, loud)
    return Cleaning(steady, quietened, filled(quietened, loud), dc_change, loud.marked, tones, bursts)


def clean_and_place(
    centred: Samples,
    air_format: AirFormat,
    place: Callable[[Samples, Bools | None, AirFormat], Placement | None] = place_in_window,
) -> tuple[Cleaning, Placement | None]:
    """`place` is given samples and the mask of bursts. If it is in doubt, an interferer may be the cause."""
    cleaning = clean(centred, air_format)
    placement = place(cleaning.searched, cleaning.foreign, air_format)
    samples, nulled = cleaning.searched, set[int]()
    for _ in range(min(max(1, len(centred) - 1), _MOST_NULLS)):
        evidence = placement.best.preambles if placement else -np.inf
        if evidence > _BEYOND_DOUBT or (null := null_strongest(samples)) is None:
            break
        samples, shares = null
        nulled.update(np.flatnonzero(shares > shares.max() / 10).tolist())
        rest = clean(samples, air_format)  # what the interferer has hidden
        beneath = place(
            rest.searched, rest.foreign if cleaning.foreign is None else cleaning.foreign, air_format
        )
        if beneath and beneath.best.preambles > evidence + _NULL_GAIN:
            cleaning, placement = replace(cleaning, searched=rest.searched, nulled=frozenset(nulled)), beneath
    return cleaning, placement

"""Decide whether a range of starts holds a frame, and with which CFOs and antennas."""

import math

from ..air_format import SLOT_LENGTH, AirFormat
from ..arrays import Bools, Samples
from ..channel.settings import MAX_ANTENNAS
from .antenna import SPECTRUM_BLOCKS, AntennaEvidence
from .placement import CLEAR_PREAMBLES, Placement
from .preambles import WIDE_CFO_SPAN
from .wifi import is_foreign

_FRAME_EVIDENCE = 24.0
_SHAPE_EVIDENCE = 10.0
_CHANCE_SHAPE = 1.5  # what each further antenna's noise adds to that
_WEAK_PLACE = 6.0
_WIDER_GAIN = 8.0  # in the preambles' log odds, to believe a CFO beyond ±0.5


def weigh_starts(
    samples: Samples, foreign: Bools | None, air_format: AirFormat, first: int, last: int, cfo_span: int = 1
) -> Placement | None:
    """The evidence of the antennas that hear a frame between these starts. None if there is no frame.

    samples: (antennas, n), free of DC, holding a frame's length. foreign: those that lie in bursts.
    CFOs are sought over `cfo_span` subcarrier spacings, and out to ±1.5 if that leaves a slot unexplained.
    """

    def evidence(span: int) -> dict[int, AntennaEvidence]:
        assert len(samples) <= MAX_ANTENNAS, "the kernels have room for no more"
        heard = {}
        for index in range(len(samples)):
            marked = None if foreign is None else foreign[index]
            each = AntennaEvidence(samples[index], marked, air_format, first, last - first + 1, span)
            if not each.is_blank():
                heard[index] = each
        return heard

    if not (antennas := evidence(cfo_span)):
        return None
    placement = Placement(antennas, air_format, first, last, cfo_span)
    if cfo_span < WIDE_CFO_SPAN and not _explains_slots(placement) and (wider := evidence(WIDE_CFO_SPAN)):
        wide = Placement(wider, air_format, first, last, WIDE_CFO_SPAN)
        if wide.quick_place.preambles > placement.quick_place.preambles + _WIDER_GAIN:
            antennas, placement = wider, wide
    if len(antennas) > 1 and not (hearing := placement.hearing()).all():
        kept = {index: antennas[index] for index, hears in zip(antennas, hearing, strict=True) if hears}
        placement = Placement(kept, air_format, first, last, placement.cfo_span)
    return placement if _holds_frame(placement) else None


def _holds_frame(placement: Placement) -> bool:
    preambles = placement.best.preambles
    if preambles > CLEAR_PREAMBLES:
        return not is_foreign(placement)
    # A spur or an impulse can pass for pilots, but it has neither preambles nor a payload's edges.
    ratios = [each.noise / each.payload_power for each in placement.antennas]
    quiet = placement.air_format.users * SLOT_LENGTH + min(placement.count, placement.room)
    edges = quiet * sum(ratio - 1 - math.log(ratio) for ratio in ratios) - _CHANCE_SHAPE * (len(ratios) - 1)
    has_shape = preambles + placement.trust * edges > _SHAPE_EVIDENCE and not placement.is_idle(0)
    return (
        has_shape and preambles + placement.pilots.presence() > _FRAME_EVIDENCE and not is_foreign(placement)
    )


def _explains_slots(placement: Placement) -> bool:
    """Whether each slot holds a preamble that accounts for what repeats in it. A wrong CFO does not."""
    place = placement.quick_place
    if place.senders < placement.air_format.users or place.preambles <= CLEAR_PREAMBLES:
        return False
    if min(place.echo_snr) > 0.45 * SLOT_LENGTH * len(placement.antennas):
        return True
    for user, snr in enumerate(place.echo_snr):
        repeated = sum(each.repetition(place.start + user * SLOT_LENGTH) - 0.1 for each in placement.antennas)
        if snr <= 0.6 * SLOT_LENGTH * repeated:
            return False
    return True


def has_payload(placement: Placement) -> bool:
    """Whether a payload follows the preambles at once: not so for a beacon, or a part of a frame."""
    place, blocks = placement.best, placement.air_format.payload_blocks
    echoes = (each.echoes[:, placement.arrivals(place.start)] for each in placement.antennas)
    preamble_power = placement.pooled(float(each.max(axis=(0, 2)).sum()) for each in echoes) / SLOT_LENGTH
    if placement.payload_power < preamble_power / 2 or placement.is_idle(0):
        return False
    if place.preambles <= CLEAR_PREAMBLES:
        placed = place.preambles + place.lead > _WEAK_PLACE and not placement.is_idle(blocks)
        return placed and placement.pilots.presence() > _FRAME_EVIDENCE
    loud = placement.payload_power - placement.noise > preamble_power / 4
    return loud or blocks < SPECTRUM_BLOCKS[0] or placement.pilots.presence() > _FRAME_EVIDENCE

"""A frequency offset that all users share, as a receiver with a cheap oscillator gives them."""

import numpy as np

from ...waveform.air_format import FFT_SIZE, AirFormat
from ...waveform.arrays import Reals, Samples
from ...waveform.channel.model import tone
from ...waveform.search.window import find_cfos
from .diagnosis import CONVINCING, is_narrow, loud_pieces, misses_signal, preamble_evidence
from .survey import Survey

_HARMLESS = 0.6  # subcarrier spacings; every receiver takes about this much
_PROBES = 6
_PROBE_BLOCKS = 16


def common_offset(survey: Survey) -> float:
    """In subcarrier spacings: the middle of the users' CFOs, or 0 if it is harmless or cannot be told."""
    source, air_format = survey.source, survey.air_format
    found = [each for each in survey.numbered if each.sync] if survey.found else []
    known = [each for each in found if each.is_recognised]
    if 4 * sum(bool(each.sync and np.abs(each.sync.cfo).max() > _HARMLESS) for each in known) < len(known):
        return 0.0
    chosen = known or found
    probes = [each.samples(source) for each in chosen[:: -(-len(chosen) // _PROBES) or 1]]
    cfos = _cfos(probes, air_format)
    if known or (len(cfos) and not _middle(cfos)):
        return _middle(cfos)
    if len(source) < air_format.frame_length or is_narrow(source):  # which resembles a preamble anywhere
        return 0.0
    if misses_signal(survey.original, survey.shift, survey.recording.sample_rate):  # so does its alias
        return 0.0
    if not len(cfos):
        probes = list(loud_pieces(source, air_format, _PROBES))
        air_format = AirFormat(air_format.users, 16 * min(air_format.payload_blocks, _PROBE_BLOCKS), 1)
        cfos = _without_strays(_cfos(probes, air_format))
    if not (offset := _middle(cfos)):
        return 0.0

    # With I and Q swapped, the training symbol resembles itself 6 spacings away. So both ways are weighed,
    # and if the swapped one wins, its offset is taken out for the checks to name --conjugate.
    swapped = [probe.conj() for probe in probes]
    other = _middle(_without_strays(_cfos(swapped, air_format)))
    choices = [
        (_evidence(probes, offset, air_format), offset),
        (_evidence(swapped, other, air_format), -other),
    ]
    evidence, best = max(choices)
    return best if evidence > max(CONVINCING, 0.8 * _evidence(probes, 0, air_format)) else 0.0


def _cfos(probes: list[Samples], air_format: AirFormat) -> Reals:
    cfos: Reals = np.array([find_cfos(probe, air_format) for probe in probes]).ravel()
    return cfos[np.isfinite(cfos)]


def _without_strays(cfos: Reals) -> Reals:
    """A part of a frame can show a CFO that is two spacings off."""
    return cfos[np.abs(cfos - np.sort(cfos)[len(cfos) // 2]) < 1.5] if len(cfos) else cfos


def _middle(cfos: Reals) -> float:
    offset = float(cfos.min() + cfos.max()) / 2 if len(cfos) else 0.0
    return round(offset, 2) if abs(offset) > _HARMLESS else 0.0


def _evidence(probes: list[Samples], offset: float, air_format: AirFormat) -> float:
    turned = (probe * tone(-offset / FFT_SIZE, probe.shape[-1]) for probe in probes)
    return max(preamble_evidence(probe, air_format.users, air_format.payload_blocks) for probe in turned)

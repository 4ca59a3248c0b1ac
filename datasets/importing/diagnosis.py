"""Say which option would make a recording fit, when no frame is found or the frames found look wrong."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ...waveform.air_format import BLOCK_LENGTH, MAX_USERS, SLOT_LENGTH, AirFormat
from ...waveform.arrays import Samples
from ...waveform.channel.model import tone
from ...waveform.channel.settings import MAX_ANTENNAS
from ...waveform.errors import SettingsError
from ...waveform.search.scan import read_centred
from ...waveform.search.stream import find_frames, is_whole, window_around
from ...waveform.search.tones import remove_tones
from ...waveform.search.window import place_frame
from .labels import Labeller, SentBits
from .options import ImportOptions
from .readers.sample_types import TypeGuess, declared_type, type_name
from .readers.sources import Recording, Source
from .windows import measured_window

_PROBE_BLOCKS = 144  # the other formats are tried with this much payload, since their length is unknown
_PROBE_SAMPLES = 1 << 17
CONVINCING = 45.0
_SPECTRUM_BINS = 256
_SHORTEST_FIRST = ("16qam", "qpsk", "bpsk")


def preamble_evidence(samples: Samples, users: int, blocks: int, least_senders: int = 0) -> float:
    """Log odds that the samples hold a frame of so many users, from its preambles and pilots."""
    placement, _ = place_frame(samples, AirFormat(users, 16 * min(blocks, _PROBE_BLOCKS), 1))
    return placement.fit() if placement and placement.best.senders >= least_senders else 0.0


class Suggestion(NamedTuple):
    text: str
    is_certain: bool


def better_option(
    probes: Sequence[Samples], air_format: AirFormat, options: ImportOptions, may_be_swapped: bool = True
) -> Suggestion | None:
    """The user count or conjugation that fits these stretches better than the one given."""

    def fit(users: int, conjugate: bool) -> list[float]:
        # With enough silent users, a format would also fit two separate frames.
        senders = users // 2 + 1 if air_format.payload_blocks >= 16 else users
        if users > air_format.users:
            senders = max(senders, air_format.users + 1)
        elif (users, conjugate) == (air_format.users, False):
            senders = 0
        return [
            preamble_evidence(probe.conj() if conjugate else probe, users, air_format.payload_blocks, senders)
            for probe in probes
        ]

    keys = list(product(range(1, MAX_USERS + 1), (False, True)[: 1 + may_be_swapped]))
    evidence = np.array([fit(*key) for key in keys])
    # A find in mid-frame fits some format by chance, far worse than a real one, and must not tip the sum.
    evidence = evidence[:, evidence.max(axis=0) >= min(evidence.max() / 3, 2 * CONVINCING)]
    fits = dict(zip(keys, evidence.sum(axis=1).tolist(), strict=True))
    own, best = fits[air_format.users, False], max(fits.values())
    # More users than there are fit nearly as well, as if some were silent, so the fewest win a tie.
    users, conjugate = next(key for key, value in fits.items() if value >= min(0.95 * best, best))
    is_certain = best > max(own + 20 * evidence.shape[1], 1.12 * own)
    flags = [f"--users {users}"] if users != air_format.users else []
    if conjugate:
        flags.append("leaving out --conjugate" if options.conjugate else "--conjugate (I and Q swapped)")
    if best < CONVINCING or not flags or not (is_certain or users < air_format.users):
        return None
    return Suggestion(f"The signal suggests {' and '.join(flags)}.", is_certain)


def other_options(recording: Recording, air_format: AirFormat, options: ImportOptions) -> str | None:
    """What a search of the loudest stretch under other options suggests."""
    suggestion = better_option([_loudest(recording.source)], air_format, options)
    return next(_other_types(recording, air_format), suggestion.text if suggestion else None)


def frame_evidence(source: Source, air_format: AirFormat) -> float:
    """Log odds that the loudest stretch holds the beginning of a frame, of whatever length."""
    return preamble_evidence(_loudest(source), air_format.users, min(air_format.payload_blocks, 8))


def interleaved_channels(recording: Recording, air_format: AirFormat) -> Suggestion | None:
    source = recording.source
    if source.channels > 1 or recording.window_length:
        return None
    least = max(CONVINCING, 2 * frame_evidence(source, air_format))
    for count in range(2, MAX_ANTENNAS + 1):
        if frame_evidence(source.deinterleaved(count), air_format) > least:
            text = f"Read as {count} interleaved channels, it has frames: pass --antennas {count}."
            return Suggestion(text, is_certain=True)
    return None


def other_modulation(recording: Recording, sent: SentBits) -> Suggestion | None:
    """A payload that is recognised proves it. Where the signal ends only suggests it."""
    own, likely = sent.air_format, None
    span = _loudest_span(recording.source, max(_PROBE_SAMPLES, 3 * own.frame_length * own.chips_per_symbol))
    source = recording.source.part(span.start, len(span))
    for modulation in _SHORTEST_FIRST:
        try:
            air_format = replace(own, modulation=modulation)
        except SettingsError:
            continue
        whole = (start for start in find_frames(source, air_format) if is_whole(start, source, air_format))
        starts = list(islice(whole, 8))
        if not likely and 2 * sum(ends_there(source, start, air_format) for start in starts) > len(starts):
            likely = modulation
        if modulation != own.modulation:
            windows = [
                measured_window(source, window_around(at, source, air_format), air_format) for at in starts
            ]
            windows.sort(key=lambda each: -np.nansum(each.sync.ebn0_db(air_format)) if each.sync else np.inf)
            Labeller(source, replace(sent, air_format=air_format)).recognise(windows[:1])
            if windows and windows[0].is_recognised:
                return Suggestion(f"The frames carry {sent.name} with --modulation {modulation}.", True)
    if likely in (None, own.modulation):
        return None
    return Suggestion(
        f"The frames' length suggests --modulation {likely}, or other --info-bits or --spread.", False
    )


def ends_there(source: Source, start: int, air_format: AirFormat) -> bool:
    """Whether the signal lasts until the frame's end, and no longer."""
    end, payload = start + air_format.frame_length, start + air_format.users * SLOT_LENGTH
    stretch = min(air_format.payload_blocks, 4) * BLOCK_LENGTH
    powers = np.abs(remove_tones(np.atleast_2d(read_centred(source, payload, end + 152)))[0]) ** 2
    parts = powers[:, :stretch], powers[:, -152 - stretch : -152], powers[:, -128:]
    first, last, after = (part.mean(axis=1) for part in parts)
    return bool(np.any((last > 0.7 * first) & (after < 0.6 * first)))


def has_preambles(source: Source, air_format: AirFormat) -> bool:
    return preamble_evidence(_loudest(source), air_format.users, 1) >= CONVINCING


def shorter_frames(recording: Recording, air_format: AirFormat) -> str | None:
    if not has_preambles(recording.source, air_format):
        return None
    return (
        f"There are preambles, but no whole frame of {air_format.frame_length:,} samples. "
        "Check --info-bits, --spread and --modulation."
    )


def _other_types(recording: Recording, air_format: AirFormat) -> Iterator[str]:
    if recording.reread is None:
        return
    for name in TypeGuess(recording.source).ranking()[:4]:
        if name == type_name(recording.source.component):
            return
        probe = _loudest(recording.reread(declared_type(name)))
        if preamble_evidence(probe, air_format.users, air_format.payload_blocks) > CONVINCING:
            yield f"There are frames with --dtype {name}."


def is_narrow(samples: Source | Samples) -> bool:
    """Whether the signal fills far less of the band than fading could explain."""
    band = _band(samples, contrast=10)
    return band is not None and band[0] < 0.5


def misses_signal(original: Recording, shift: float, air_rate: float) -> bool:
    """Whether the shift leaves the recording's strongest signal well off the centre."""
    width, centre = _band(original.source, contrast=10) or (1, 0)
    return (
        width < 0.5
        and air_rate < 0.7 * original.sample_rate
        and abs(centre * original.sample_rate + shift) > air_rate / 4
    )


def _band(samples: Source | Samples, contrast: float) -> tuple[float, float] | None:
    """The signal's width and centre as fractions of the rate, if it stands out so far from the floor."""
    probe = (
        _loudest(samples) if isinstance(samples, Source) else samples - samples.mean(axis=-1, keepdims=True)
    )
    probe = remove_tones(np.atleast_2d(probe))[0]
    pieces = probe[..., : probe.shape[-1] // _SPECTRUM_BINS * _SPECTRUM_BINS].reshape(-1, _SPECTRUM_BINS)
    # OFDM's power varies as noise's does. Where it is steady, Bluetooth, ZigBee or the like has taken over.
    powers = np.abs(pieces).astype(float) ** 2
    pieces = pieces[powers.var(axis=1) > 0.3 * powers.mean(axis=1) ** 2]
    if len(pieces) < 16:
        return None
    spectrum = (np.abs(np.fft.fft(pieces * np.hanning(_SPECTRUM_BINS))) ** 2).mean(axis=0)
    floor, top = np.percentile(spectrum, [5, 97])
    occupied = spectrum > max(2 * floor, top / 30)
    if not top > contrast * floor or not occupied.any():
        return None
    centre = np.angle(occupied @ tone(1 / _SPECTRUM_BINS, _SPECTRUM_BINS)) / (2 * np.pi)
    return float(occupied.mean()), float(centre)


def band_hint(recording: Recording) -> str | None:
    """Where the signal lies, if not where a frame would."""
    width, centre = _band(recording.source, contrast=3) or (1, 0)
    if width > 0.7 and abs(centre) < 0.02:
        return None
    rate = recording.sample_rate
    if math.isnan(rate):
        return (
            f"The signal fills {width:.0%} of the band around {centre:+.2f} of the rate, and a frame fills "
            "about 85% around 0. Pass --rate, with --air-rate and --shift."
        )
    return (
        f"The signal is about {width * rate:.2g} Hz wide around {centre * rate:+.2g} Hz, which suggests "
        f"--air-rate {width * rate:.2g} to {width * rate / 0.8:.2g} and --shift near "
        f"{-centre * rate:.2g}. Give exact values."
    )


def loud_pieces(source: Source, air_format: AirFormat, count: int) -> Iterator[Samples]:
    """Overlapping parts of the loudest stretch, one of which holds the beginning of any frame in it."""
    span, reach = _loudest_span(source, _PROBE_SAMPLES), (air_format.preamble_blocks + 24) * BLOCK_LENGTH
    step = max(-(-len(span) // count), air_format.frame_length)
    return (read_centred(source, at, min(at + step + reach, len(source))) for at in span[::step])


def _loudest(source: Source) -> Samples:
    span = _loudest_span(source, _PROBE_SAMPLES)
    return read_centred(source, span.start, span.stop)


def _loudest_span(source: Source, length: int) -> range:
    """A stretch that is likely to hold a frame's start, found without reading everything."""
    firsts = np.linspace(0, max(len(source) - 2048, 0), 256).astype(int).tolist()
    levels = np.array([np.abs(read_centred(source, first, first + 2048)).mean() for first in firsts])
    loud = firsts[int(np.argmax(levels >= (levels.max() + levels.min()) / 2))]
    first = max(0, min(loud - length // 2, len(source) - length))
    return range(first, min(first + length, len(source)))

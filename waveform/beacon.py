"""The beacon: a short message that tells the users when to send, and how strongly.

It is differential BPSK on a 32-sample chirp, so one matched filter gives its timing, its CFO and its bits,
with no channel estimate, at CFOs of several subcarrier spacings. The CFO is read modulo two spacings.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load on first use

from .air_format import MAX_USERS
from .arrays import Bools, Ints, Reals, Samples

Levels = tuple[float | None, ...]  # each user's transmit level in dB below its highest; None is silence

_SYMBOL = 32
_CHIRP = np.exp(0.8j * np.pi * (np.arange(_SYMBOL) - 15.5) ** 2 / _SYMBOL).astype(np.complex64)
_SYNC = bytes.fromhex("1acffc1d")  # the CCSDS marker, chosen for its low sidelobes
_FIELDS = struct.Struct(f">IH{MAX_USERS}H")
_SILENT = 0xFFFF
_BITS = 8 * (len(_SYNC) + _FIELDS.size + 4)
_ECHOES = 3  # paths this many samples either side of the strongest are combined with it
_LEAST_LIKENESS = 0.6
_CANDIDATES = 6
_COVERED = 2.0  # times the usual symbol's power
_FEWEST_CHECKED = 20  # bits of the checksum; a wrong guess passes them once in a million times
_DC_PERIOD = 512  # samples; what is slower than this is taken for a DC offset that has not settled
_LEAD_STEP = 1e-5  # seconds

CFO_PERIOD = 1 / _SYMBOL  # cycles per sample
STRETCH_STEP = 1e-3
BEACON_LENGTH = _SYMBOL * (_BITS + 1)
SEARCH_OVERLAP = BEACON_LENGTH + 2 * _SYMBOL


@dataclass(frozen=True)
class Orders:
    """What the base station has learnt that the users must do. Every beacon repeats it, in a trailer.

    lead: seconds of zeros before a burst, in steps of 10 µs. stretch: seconds added to the bench's delay, in
    steps of 1 ms. payloads: 16 bits that stand for the bits to send. advances: samples, for each user.
    """

    lead: float
    stretch: float
    payloads: int
    advances: tuple[int, ...]


@dataclass(frozen=True)
class Beacon:
    """`fingerprint` stands for the settings that both ends must share. Levels go in steps of 0.01 dB."""

    trigger: int
    fingerprint: int
    levels: Levels
    orders: Orders | None = None


@dataclass(frozen=True)
class HeardBeacon:
    """`start` is the index at which the strongest path begins; `cfo` is in cycles per sample.

    orders_lost: a trailer was sent, but failed its checksum.
    """

    beacon: Beacon
    start: int
    cfo: float
    orders_lost: bool = False


def trailer_length(users: int) -> int:
    """Samples that the orders for so many users add to a beacon."""
    return _SYMBOL * 8 * (_trailer(users).size + 4) if users else 0


def beacon_samples(beacon: Beacon) -> Samples:
    """The beacon at unit power: BEACON_LENGTH samples, and then its trailer if it has orders."""
    signs = np.cumprod(np.r_[1, _signs(_message(beacon))])
    return np.outer(signs.astype(np.float32), _CHIRP).ravel()


def _message(beacon: Beacon) -> bytes:
    steps = [_SILENT if level is None else round(-100 * level) for level in beacon.levels]
    fields = _FIELDS.pack(beacon.trigger, beacon.fingerprint, *steps, *[_SILENT] * (MAX_USERS - len(steps)))
    message = _SYNC + _sealed(fields)
    if orders := beacon.orders:
        times = math.ceil(round(orders.lead / _LEAD_STEP, 6)), round(orders.stretch / STRETCH_STEP)
        message += _sealed(_trailer(len(orders.advances)).pack(*times, orders.payloads, *orders.advances))
    return message


def find_beacon(samples: Samples, users: int = 0, expected: Sequence[Beacon] = ()) -> HeardBeacon | None:
    """A beacon that lies wholly within the samples and passes its checksum. It has MAX_USERS levels.

    Given the number of `users`, its orders are read too, if it was sent with any. One that someone else's
    burst has partly covered is still heard, if what is left of it proves it to be one of `expected`.
    """
    starts = len(samples) - BEACON_LENGTH - trailer_length(users) + 1
    if starts <= 2 * _SYMBOL:
        return None
    size = scipy.fft.next_fast_len(len(samples))
    spectrum = scipy.fft.fft(samples - samples.mean(), size)
    spectrum[: size // _DC_PERIOD + 1] = spectrum[-(size // _DC_PERIOD) :] = 0
    symbols = len(samples) - _SYMBOL + 1
    powers = scipy.ndimage.uniform_filter1d(
        np.abs(scipy.fft.ifft(spectrum)) ** 2, _SYMBOL, origin=-_SYMBOL // 2
    )
    powers = np.maximum(powers[:symbols], np.float32(1e-20))
    # Every symbol counts against its own power, so that a stronger signal, nearby or on top, cannot win.
    matched = scipy.fft.ifft(spectrum * scipy.fft.fft(_CHIRP, size).conj())[:symbols] / np.sqrt(powers)
    turns = matched[_SYMBOL:] * matched[:-_SYMBOL].conj()

    for known in (_SYNC, *map(_message, expected[:1])):
        for start, paths in _likely_starts(turns, starts, _signs(known)[:_BITS]):
            places = start + _SYMBOL * np.arange(_BITS + trailer_length(users) // _SYMBOL + 1)
            by_path = turns[np.arange(-_ECHOES, _ECHOES + 1)[:, None] + places[:-1]].astype(np.complex128)
            loud = powers[places] > _COVERED * np.quantile(powers[places[:_BITS]], 0.2)
            soft, covered = (paths.conj() @ by_path).real, loud[1:] | loud[:-1]
            if beacon := _read(soft, covered, users, expected):
                turn = np.abs(paths) @ by_path[:, :_BITS] @ _signs(_message(beacon))[:_BITS]
                sent = (
                    covered[_BITS:].any()
                    or np.abs(soft[_BITS:]).sum() > np.abs(soft[:_BITS]).mean() * (len(soft) - _BITS) / 2
                )
                cfo = float(np.angle(turn)) / (2 * np.pi * _SYMBOL)
                return HeardBeacon(beacon, start, cfo, bool(sent and not beacon.orders))
    return None


def _likely_starts(turns: Samples, starts: int, signs: Ints) -> Iterator[tuple[int, Samples]]:
    """Where a message that begins with these signs may start, each with its paths' strengths and turns."""
    sizes = np.abs(turns[: starts + len(signs) * _SYMBOL])
    sync, ceiling = np.zeros(starts, np.complex64), np.zeros(starts, np.float32)
    for index, sign in enumerate(signs):
        part = slice(index * _SYMBOL, index * _SYMBOL + starts)
        (np.add if sign > 0 else np.subtract)(sync, turns[part], out=sync)
        ceiling += sizes[part]
    strength = np.abs(sync)
    likeness = strength / np.maximum(ceiling, np.float32(1e-30))

    for _ in range(_CANDIDATES):
        likeliest = int(likeness.argmax())
        if likeness[likeliest] < _LEAST_LIKENESS:
            break
        near = slice(max(0, likeliest - _SYMBOL), likeliest + _SYMBOL)
        start = near.start + int(strength[near].argmax())
        # At the very edge the true peak may lie outside, and a sidelobe would give a wrong time.
        if _SYMBOL <= start < starts - _SYMBOL:
            yield start, sync[start - _ECHOES : start + _ECHOES + 1]
        likeness[near] = 0


def _read(soft: Reals, covered: Bools, users: int, expected: Sequence[Beacon]) -> Beacon | None:
    message, trailer = np.packbits(soft[:_BITS] < 0).tobytes(), np.packbits(soft[_BITS:] < 0).tobytes()
    beacon = None
    if message[len(_SYNC) :] == _sealed(fields := message[len(_SYNC) : -4]):
        trigger, fingerprint, *steps = _FIELDS.unpack(fields)
        beacon = Beacon(
            trigger, fingerprint, tuple(None if step == _SILENT else -step / 100 for step in steps)
        )
        if users and trailer == _sealed(trailer[:-4]):
            lead, stretch, payloads, *advances = _trailer(users).unpack(trailer[:-4])
            return replace(
                beacon, orders=Orders(lead * _LEAD_STEP, stretch * STRETCH_STEP, payloads, tuple(advances))
            )
    # The fields must be borne out by themselves or by their checksum. Orders do not change during a run.
    fields_seen, checked = (
        not covered[8 * len(_SYNC) : _BITS - 32].any(),
        np.sum(~covered[_BITS - 32 : _BITS]),
    )
    for guess in expected if covered.any() and (beacon or fields_seen or checked >= _FEWEST_CHECKED) else ():
        signs = _signs(_message(guess))
        if (covered[: len(signs)] | (signs * soft[: len(signs)] > 0)).all() and beacon in (
            None,
            replace(guess, orders=None),
        ):
            return guess
    return beacon


def _trailer(users: int) -> struct.Struct:
    return struct.Struct(f">3H{users}h")


def _sealed(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4)


def _signs(message: bytes) -> Ints:
    return 1 - 2 * np.unpackbits(np.frombuffer(message, np.uint8)).astype(np.int64)

"""The beacon: a short message that tells the users when to send, and how strongly.

It is differential BPSK on a 32-sample chirp, so one matched filter gives its timing, its CFO and its bits,
with no channel estimate, at any CFO within about ±1 subcarrier spacing.
"""

import math
import struct
import zlib
from dataclasses import dataclass

import numpy as np
import scipy.fft

from .air_format import MAX_USERS
from .arrays import Ints, Samples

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
_DC_PERIOD = 512  # samples; what is slower than this is taken for a DC offset that has not settled
_LEAD_STEP = 1e-5  # seconds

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
    steps = [_SILENT if level is None else round(-100 * level) for level in beacon.levels]
    fields = _FIELDS.pack(beacon.trigger, beacon.fingerprint, *steps, *[_SILENT] * (MAX_USERS - len(steps)))
    message = _SYNC + _sealed(fields)
    if orders := beacon.orders:
        times = math.ceil(round(orders.lead / _LEAD_STEP, 6)), round(orders.stretch / STRETCH_STEP)
        message += _sealed(_trailer(len(orders.advances)).pack(*times, orders.payloads, *orders.advances))
    signs = np.cumprod(np.r_[1, _signs(message)])
    return np.outer(signs.astype(np.float32), _CHIRP).ravel()


def find_beacon(samples: Samples, users: int = 0) -> HeardBeacon | None:
    """A beacon that lies wholly within the samples and passes its checksum. It has MAX_USERS levels.

    Given the number of `users`, its orders are read too, if it was sent with any.
    """
    starts = len(samples) - BEACON_LENGTH - trailer_length(users) + 1
    if starts <= 2 * _SYMBOL:
        return None
    size = scipy.fft.next_fast_len(len(samples))
    spectrum = scipy.fft.fft(samples - samples.mean(), size) * scipy.fft.fft(_CHIRP, size).conj()
    spectrum[: size // _DC_PERIOD + 1] = spectrum[-(size // _DC_PERIOD) :] = 0
    matched = scipy.fft.ifft(spectrum)[: len(samples) - _SYMBOL + 1]
    turns = matched[_SYMBOL:] * matched[:-_SYMBOL].conj()

    sizes = np.abs(turns[: starts + 8 * len(_SYNC) * _SYMBOL])
    sync, ceiling = np.zeros(starts, np.complex64), np.zeros(starts, np.float32)
    for index, sign in enumerate(_signs(_SYNC)):
        part = slice(index * _SYMBOL, index * _SYMBOL + starts)
        (np.add if sign > 0 else np.subtract)(sync, turns[part], out=sync)
        ceiling += sizes[part]
    strength = np.abs(sync)
    likeness = strength / np.maximum(ceiling, np.float32(1e-30))  # a stronger signal nearby cannot win

    for _ in range(_CANDIDATES):
        likeliest = int(likeness.argmax())
        if likeness[likeliest] < _LEAST_LIKENESS:
            break
        near = slice(max(0, likeliest - _SYMBOL), likeliest + _SYMBOL)
        start = near.start + int(strength[near].argmax())
        # At the very edge the true peak may lie outside, and a sidelobe would give a wrong time.
        if _SYMBOL <= start < starts - _SYMBOL and (heard := _read(turns, sync, start, users)):
            return heard
        likeness[near] = 0
    return None


def _read(turns: Samples, sync: Samples, start: int, users: int) -> HeardBeacon | None:
    paths = start + np.arange(-_ECHOES, _ECHOES + 1)
    symbols = np.arange(_BITS + trailer_length(users) // _SYMBOL)
    by_path = turns[paths[:, None] + _SYMBOL * symbols].astype(np.complex128)
    soft = (sync[paths].conj() @ by_path).real
    message, trailer = np.packbits(soft[:_BITS] < 0).tobytes(), np.packbits(soft[_BITS:] < 0).tobytes()
    if message[len(_SYNC) :] != _sealed(fields := message[len(_SYNC) : -4]):
        return None
    trigger, fingerprint, *steps = _FIELDS.unpack(fields)
    levels = tuple(None if step == _SILENT else -step / 100 for step in steps)
    orders = None
    if users and trailer == _sealed(trailer[:-4]):
        lead, stretch, payloads, *advances = _trailer(users).unpack(trailer[:-4])
        orders = Orders(lead * _LEAD_STEP, stretch * STRETCH_STEP, payloads, tuple(advances))
    turn = np.abs(sync[paths]) @ by_path[:, :_BITS] @ _signs(message)
    cfo = float(np.angle(turn)) / (2 * np.pi * _SYMBOL)
    garbled = bool(users and not orders and np.abs(soft[_BITS:]).mean() > 0.5 * np.abs(soft[:_BITS]).mean())
    return HeardBeacon(Beacon(trigger, fingerprint, levels, orders), start, cfo, garbled)


def _trailer(users: int) -> struct.Struct:
    return struct.Struct(f">3H{users}h")


def _sealed(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4)


def _signs(message: bytes) -> Ints:
    return 1 - 2 * np.unpackbits(np.frombuffer(message, np.uint8)).astype(np.int64)

"""Interleavers and test payloads, from SHAKE-256 so that no library generator can change them."""

import hashlib
from functools import lru_cache

import numpy as np

from .air_format import AirFormat
from .arrays import Bits, Ints
from .errors import SettingsError


def _random_bytes(label: str, count: int) -> bytes:
    return hashlib.shake_256(f"idmalab/1/{label}".encode("ascii")).digest(count)


@lru_cache(maxsize=48)
def _permutation(label: str, length: int) -> Ints:
    order = np.argsort(np.frombuffer(_random_bytes(label, 8 * length), "<u8"), kind="stable")
    order.flags.writeable = False
    return order


def code_interleaver(air_format: AirFormat, user: int) -> Ints:
    """p: step i of the accumulator takes info bit p[i] // 3."""
    return _permutation(f"code/{air_format.seed}/{user}", air_format.code_bits)


def chip_interleaver(air_format: AirFormat, user: int) -> Ints:
    """q: chip i carries code bit q[i] // S."""
    return _permutation(f"chip/{air_format.seed}/{user}", air_format.chips)


def user_payload(air_format: AirFormat, user: int, trigger: int) -> Bits:
    """One user's test payload for a trigger number, shape (info_bits,)."""
    air_format.check_user(user)
    if trigger < 0:
        raise SettingsError(f"Trigger numbers start at 0, so {trigger} has no payload.")
    packed = _random_bytes(f"payload/{air_format.seed}/{user}/{trigger}", -(-air_format.info_bits // 8))
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=air_format.info_bits)


def trigger_payloads(air_format: AirFormat, trigger: int) -> Bits:
    """Every user's test payload for a trigger number, shape (users, info_bits)."""
    return np.stack([user_payload(air_format, user, trigger) for user in range(air_format.users)])

"""Interleavers and test payloads, from SHAKE-256 so that no library generator can change them."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .air_format import AirFormat
from .arrays import Bits, Ints
from .errors import SettingsError

_DOMAIN = "idmalab/1"


@lru_cache(maxsize=48)
def _permutation(label: str, length: int) -> Ints:
    keys = hashlib.shake_256(f"{_DOMAIN}/{label}".encode("ascii")).digest(8 * length)
    order = np.argsort(np.frombuffer(keys, "<u8"), kind="stable")
    order.flags.writeable = False
    return order


def code_interleaver(air_format: AirFormat, user: int) -> Ints:
    """p: step i of the accumulator takes info bit p[i] // 3."""
    return _permutation(f"code/{air_format.seed}/{user}", air_format.code_bits)


def chip_interleaver(air_format: AirFormat, user: int) -> Ints:
    """q: chip i carries code bit q[i] // S."""
    return _permutation(f"chip/{air_format.seed}/{user}", air_format.chips)


def packed_payloads(air_format: AirFormat, user: int, triggers: Sequence[int]) -> Bits:
    """One user's test payloads, shape (triggers, bytes), with the first bit the most significant."""
    air_format.check_user(user)
    if (lowest := min(triggers)) < 0:
        raise SettingsError(f"Trigger numbers start at 0, so {lowest} has no payload.")
    label, size = (
        f"{_DOMAIN}/payload/{air_format.seed}/{user}/%d".encode("ascii"),
        -(-air_format.info_bits // 8),
    )
    packed = b"".join([hashlib.shake_256(label % trigger).digest(size) for trigger in triggers])
    return np.frombuffer(packed, np.uint8).reshape(-1, size)


def user_payload(air_format: AirFormat, user: int, trigger: int) -> Bits:
    """One user's test payload for a trigger number, shape (info_bits,)."""
    return np.unpackbits(packed_payloads(air_format, user, [trigger]), count=air_format.info_bits)


def trigger_payloads(air_format: AirFormat, trigger: int) -> Bits:
    """Every user's test payload for a trigger number, shape (users, info_bits)."""
    return np.stack([user_payload(air_format, user, trigger) for user in range(air_format.users)])

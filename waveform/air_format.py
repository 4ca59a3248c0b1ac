"""The air format: the frame's dimensions and its subcarrier plan."""

import math
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Ints, Reals
from .errors import SettingsError

FFT_SIZE = 64
CYCLIC_PREFIX_LENGTH = 16
BLOCK_LENGTH = FFT_SIZE + CYCLIC_PREFIX_LENGTH
SLOT_LENGTH = 2 * BLOCK_LENGTH  # one user's preamble
CODE_REPETITIONS = 3
MAX_USERS = 6
CHIPS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4}
MAX_PAYLOAD_BLOCKS = 50_000  # a second of air at 4 MS/s, 80 times the paper's longest frame

DATA_TONES = np.array([k for k in range(-26, 27) if abs(k) not in (0, 7, 21)])
BIN_TONES = np.fft.fftfreq(FFT_SIZE, 1 / FFT_SIZE).astype(int)  # the tone k of each FFT bin
_PILOT_ORDER = (7, 21, 27, 28, 29, 30)


@dataclass(frozen=True, init=False)
class AirFormat:
    """What transmitter and receiver agree on. `spread` defaults to `users`.

    >>> AirFormat(users=3).frame_length
    36480
    >>> AirFormat(users=2, info_bits=2560, spread=1, modulation="16qam").payload_blocks
    40
    """

    users: int
    info_bits: int
    spread: int
    seed: int
    modulation: str

    def __init__(
        self,
        users: int = 3,
        info_bits: int = 2400,
        spread: int | None = None,
        seed: int = 0,
        modulation: str = "bpsk",
    ):
        spread = users if spread is None else spread
        for name, value in {"users": users, "info_bits": info_bits, "spread": spread, "seed": seed}.items():
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise SettingsError(f"The air format's {name} must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value))
        object.__setattr__(self, "modulation", str(modulation).lower().replace("-", ""))
        self._check()

    def _check(self) -> None:
        if self.modulation not in CHIPS_PER_SYMBOL:
            raise SettingsError(f"The modulation is bpsk, qpsk or 16qam, not {self.modulation!r}.")
        if not 1 <= self.users <= MAX_USERS:
            raise SettingsError(f"The air format has 1 to {MAX_USERS} users, not {self.users}.")
        if self.info_bits < 1 or self.spread < 1:
            raise SettingsError(
                f"Info bits and spread must be at least 1, not {self.info_bits} and {self.spread}."
            )
        if not 0 <= self.seed < 2**63:
            raise SettingsError(f"The format seed must be from 0 to 2^63 - 1, not {self.seed}.")
        multiple = len(DATA_TONES) // CODE_REPETITIONS * self.chips_per_symbol
        step = multiple // math.gcd(multiple, self.spread)
        most = MAX_PAYLOAD_BLOCKS * multiple // self.spread // step * step
        if self.payload_blocks > MAX_PAYLOAD_BLOCKS:
            raise SettingsError(
                f"{self.info_bits} info bits at spread {self.spread} need {self.payload_blocks} payload "
                f"blocks, and the limit is {MAX_PAYLOAD_BLOCKS}. Use less spread"
                + (f", or at most {most} info bits." if most else ".")
            )
        if self.info_bits % step:
            below = self.info_bits // step * step
            nearest = " or ".join(str(bits) for bits in (below, below + step) if 0 < bits <= most)
            raise SettingsError(
                f"With {self.modulation}, info bits times spread must be a multiple of {multiple} to fill "
                f"whole blocks, and {self.info_bits} x {self.spread} is not. "
                + (f"Try {nearest} info bits." if nearest else "Use less spread.")
            )

    def identity(self) -> dict[str, Any]:
        """The fields as hashes, fingerprints and stored settings take them: BPSK's name no modulation."""
        return {name: value for name, value in asdict(self).items() if value != "bpsk"}

    @property
    def chips_per_symbol(self) -> int:
        return CHIPS_PER_SYMBOL[self.modulation]

    @property
    def code_bits(self) -> int:
        return CODE_REPETITIONS * self.info_bits

    @property
    def chips(self) -> int:
        return self.code_bits * self.spread

    @property
    def symbols(self) -> int:
        return self.chips // self.chips_per_symbol

    @property
    def preamble_blocks(self) -> int:
        return 2 * self.users

    @property
    def payload_blocks(self) -> int:
        per_block = CHIPS_PER_SYMBOL[self.modulation] * len(DATA_TONES)
        return CODE_REPETITIONS * self.info_bits * self.spread // per_block

    @property
    def blocks(self) -> int:
        return self.preamble_blocks + self.payload_blocks

    @property
    def frame_length(self) -> int:
        """Samples in a frame."""
        return self.blocks * BLOCK_LENGTH

    @property
    def pilot_tones(self) -> Ints:
        """Each user's two pilot tones, shape (users, 2). Negative tones index FFT bins as they are."""
        tones = sorted(sign * k for k in _PILOT_ORDER[: self.users] for sign in (-1, 1))
        return np.array(tones).reshape(2, self.users).T

    def noise_variance(self, ebn0_db: float) -> float:
        """N0 per complex sample for a channel of unit energy: Eb/N0 = 3S / (m·N0)."""
        return float(CODE_REPETITIONS * self.spread / self.chips_per_symbol * 10 ** (-ebn0_db / 10))

    def ebn0_db(self, energy: Reals | float, noise_variance: Reals | float = 1.0) -> Reals:
        """Eb/N0 for a channel's energy beside this noise. NaN where there is none."""
        ratio = np.asarray(energy * self.noise_variance(0.0) / noise_variance)
        return 10 * np.log10(np.where(ratio > 0, ratio, np.nan))

    def check_user(self, user: int) -> None:
        if not 0 <= user < self.users:
            raise SettingsError(f"User {user} does not exist: this format has users 0 to {self.users - 1}.")

"""Air format, version 1: the frame's dimensions and its subcarrier plan."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from .arrays import Ints, Reals
from .errors import SettingsError

FFT_SIZE = 64
CYCLIC_PREFIX_LENGTH = 16
BLOCK_LENGTH = FFT_SIZE + CYCLIC_PREFIX_LENGTH
SLOT_LENGTH = 2 * BLOCK_LENGTH  # one user's preamble
CODE_REPETITIONS = 3
MAX_USERS = 6
MAX_PAYLOAD_BLOCKS = 50_000  # a second of air at 4 MS/s, 80 times the paper's longest frame

DATA_TONES = np.array([k for k in range(-26, 27) if abs(k) not in (0, 7, 21)])
BIN_TONES = np.fft.fftfreq(FFT_SIZE, 1 / FFT_SIZE).astype(int)  # the tone k of each FFT bin
_PILOT_ORDER = (7, 21, 27, 28, 29, 30)


@dataclass(frozen=True, init=False)
class AirFormat:
    """What transmitter and receiver agree on. `spread` defaults to `users`.

    >>> AirFormat(users=3).frame_length
    36480
    """

    users: int
    info_bits: int
    spread: int
    seed: int

    def __init__(self, users: int = 3, info_bits: int = 2400, spread: int | None = None, seed: int = 0):
        spread = users if spread is None else spread
        for name, value in {"users": users, "info_bits": info_bits, "spread": spread, "seed": seed}.items():
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise SettingsError(f"The air format's {name} must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value))
        self._check()

    def _check(self) -> None:
        if not 1 <= self.users <= MAX_USERS:
            raise SettingsError(f"The air format has 1 to {MAX_USERS} users, not {self.users}.")
        if self.info_bits < 1 or self.spread < 1:
            raise SettingsError(
                f"Info bits and spread must be at least 1, not {self.info_bits} and {self.spread}."
            )
        if not 0 <= self.seed < 2**63:
            raise SettingsError(f"The format seed must be from 0 to 2^63 - 1, not {self.seed}.")
        if self.info_bits * self.spread % 16:
            raise SettingsError(
                f"Info bits times spread must be a multiple of 16 to fill whole blocks, and {self.info_bits} "
                f"x {self.spread} is not. Try {-(-self.info_bits // 16) * 16} info bits."
            )
        if self.payload_blocks > MAX_PAYLOAD_BLOCKS:
            raise SettingsError(
                f"{self.info_bits} info bits at spread {self.spread} need {self.payload_blocks} payload "
                f"blocks, and the limit is {MAX_PAYLOAD_BLOCKS}. Use fewer bits or less spread."
            )

    @property
    def code_bits(self) -> int:
        return CODE_REPETITIONS * self.info_bits

    @property
    def chips(self) -> int:
        return self.code_bits * self.spread

    @property
    def preamble_blocks(self) -> int:
        return 2 * self.users

    @property
    def payload_blocks(self) -> int:
        return self.chips // len(DATA_TONES)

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
        """N0 per complex sample for a channel of unit energy: Eb/N0 = 3S / N0."""
        return float(CODE_REPETITIONS * self.spread * 10 ** (-ebn0_db / 10))

    def ebn0_db(self, snr: Reals | float) -> Reals:
        """Eb/N0 for a channel's energy over the noise variance. NaN where there is no energy."""
        return 10 * np.log10(np.where(snr > 0, snr * self.noise_variance(0.0), np.nan))

    def check_user(self, user: int) -> None:
        if not 0 <= user < self.users:
            raise SettingsError(f"User {user} does not exist: this format has users 0 to {self.users - 1}.")

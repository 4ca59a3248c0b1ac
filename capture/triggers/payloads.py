"""The bits that the users send: the test payloads, or the rows of a file."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.importing.payload_file import read_payloads
from ...datasets.importing.readers.sources import Workspace
from ...datasets.storage.outputs import PathLike
from ...waveform.air_format import AirFormat
from ...waveform.arrays import Bits
from ...waveform.sequences import user_payload

FIRST_PROBE = 2**31  # triggers that only measure are numbered from here, apart from the recorded ones


class Payloads:
    """Trigger t carries row t of the file, which starts over when it runs out. Probes carry test payloads.

    description: of the file, for the capture. digest: 16 bits for the beacon, 0 without a file.
    """

    def __init__(self, air_format: AirFormat, path: PathLike | None = None):
        self._air_format, self._rows = air_format, None
        self.description: dict[str, Any] | None = None
        self.digest = 0
        if path is not None:
            with Workspace(Path(path).parent) as workspace:
                self._rows = read_payloads(Path(path), air_format, workspace)
            self._rows = self._rows & np.packbits(np.ones(air_format.info_bits, np.uint8))  # no padding bits
            sha256 = hashlib.sha256(self._rows.tobytes()).hexdigest()
            self.description = {"name": Path(path).name, "rows": len(self._rows), "sha256": sha256}
            self.digest = 1 + int(sha256, 16) % 0xFFFF

    def from_file(self, trigger: int) -> bool:
        return self._rows is not None and trigger < FIRST_PROBE

    def bits(self, user: int, trigger: int) -> Bits:
        if self._rows is None or not self.from_file(trigger):
            return user_payload(self._air_format, user, trigger)
        return np.unpackbits(self._rows[trigger % len(self._rows), user], count=self._air_format.info_bits)

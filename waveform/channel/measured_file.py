"""A user's file of measurements, read once so that its hash is that of what every worker uses."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import DataError


@dataclass(frozen=True)
class MeasuredFile:
    path: Path
    sha256: str
    content: bytes = field(repr=False, compare=False)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "MeasuredFile":
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise DataError(f"Cannot read {path}: {error.strerror}. Check its name.") from error
        return cls(Path(path), hashlib.sha256(content).hexdigest(), content)

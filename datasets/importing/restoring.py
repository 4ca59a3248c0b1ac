"""Rebuild a capture from its own SigMF export."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...waveform.air_format import AirFormat
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import check_header
from ..captures.records import CaptureHeader, Frame
from ..exporting.sigmf_fields import (
    EXTENSION,
    FRAME_KEY,
    HEADER_KEY,
    READABLE_VERSIONS,
    Fields,
    frame_from,
    header_from,
)
from .readers.sources import Recording, Workspace


class ExportedCapture:
    """The header and the frames that the metadata describes."""

    def __init__(self, recording: Recording, metadata: Fields, path: Path, workspace: Workspace):
        self._source, self._path = recording.source, path
        with self._reading():
            self._check_version(metadata["global"].get("core:extensions", []))
            header = header_from(metadata["global"][HEADER_KEY])
            check_header(header)
            if header.sample_type != recording.source.sample_type:
                raise ValueError("core:datatype was changed")
            if header.antennas != recording.source.channels:
                raise ValueError("core:num_channels was changed")
            described = [each for each in metadata["annotations"] if FRAME_KEY in each]
            self._frames = [(int(each["core:sample_start"]), dict(each[FRAME_KEY])) for each in described]
        self._frames = [
            each for each in self._frames if 0 <= each[0] <= len(self._source) - header.window_length
        ]
        if lost := len(described) - len(self._frames):
            workspace.warn(f"{path} was cut: {lost} of its {len(described)} frames are left out.")
        self.header: CaptureHeader = replace(
            header, sample_rate=recording.sample_rate, centre_frequency=recording.centre_frequency
        )
        missing = header.provenance.get("missing_frames", 0)
        self.missing: int = missing if isinstance(missing, int) else 0
        self.with_bits = sum("bits" in fields for _, fields in self._frames)

    def _check_version(self, extensions: list[dict[str, Any]]) -> None:
        for extension in extensions:
            if extension["name"] == EXTENSION["name"] and not extension["version"].startswith(
                READABLE_VERSIONS
            ):
                raise DataError(f"{self._path} was exported by a newer idmalab. Upgrade to import it.")

    def check_format(self, air_format: AirFormat | None) -> None:
        own = self.header.air_format
        if air_format not in (None, own):
            raise SettingsError(
                f"{self._path} was exported with --users {own.users} --info-bits {own.info_bits} --spread "
                f"{own.spread} --format-seed {own.seed} --modulation {own.modulation}. Give these or none."
            )

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[Frame]:
        for first, fields in self._frames:
            raw = self._source.raw(first, first + self.header.window_length)
            with self._reading():
                frame = frame_from(fields, raw, self.header.air_format)
            yield frame

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
            raise DataError(
                f"The idmalab fields of {self._path} are damaged ({error!r:.200}). Export it again, or "
                f"delete {HEADER_KEY} from its metadata to import it as a plain stream."
            ) from None

"""The recording loop."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.captures.records import CaptureHeader, Frame
from ...datasets.captures.writer import CaptureWriter
from ...datasets.storage.kinds import CAPTURE
from ...datasets.storage.outputs import PREPARING, PathLike, check_output, writer_lock
from ...waveform.beacon import Levels
from ...waveform.errors import RadioError
from ..bench.files import load_bench
from ..bench.settings import Bench, radio_name
from ..link.levels import Leveller
from ..link.station import Station
from ..link.trial import prove_link
from ..radios.driver import Driver
from ..radios.radio import Radio, check_named, open_radios
from ..radios.streams import FULL_SCALE
from ..triggers.choice import open_trigger
from ..triggers.payloads import Payloads
from ..triggers.trigger import window_length
from .progress import Progress
from .resuming import Tally, check_same_radios, plan_of, tally_of
from .saver import Saver
from .session import open_driver

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CaptureSummary:
    """What the file holds. `flagged` counts frames by cause; `out_of_reach` gives the reason by level.

    >>> summary = record_capture("virtual-paper", "capture.h5", frames=2, ebn0_db=[20], trigger="pps")
    >>> summary.frames, summary.spoiled, summary.flagged
    (2, 0, {})
    """

    path: Path
    frames: int
    spoiled: int
    flagged: dict[str, int]
    out_of_reach: dict[float, str]


def record_capture(
    bench: Bench | PathLike,
    output: PathLike,
    *,
    frames: int | None = None,
    trigger: str | None = None,
    ebn0_db: Sequence[float] | None = None,
    seed: int | None = None,
    resume: bool = False,
    force: bool = False,
    on_saved: Callable[[Progress], None] | None = None,
    payload: PathLike | None = None,
    modulation: str | None = None,
    virtual: bool | str = False,
) -> CaptureSummary:
    """Record `frames` triggers at each level on a bench: a file, a preset's name or a `Bench`.

    `frames`, `trigger`, `ebn0_db`, `modulation` and the virtual bench's `seed` override the bench's own.
    `virtual` rehearses it on virtual radios: of its own models, or of the one named. `payload` is a file of
    bits to send instead of the test payloads. `on_saved` is called on another thread as each frame reaches
    the disk. However the run ends, those frames stay in the file, and `resume` with the same settings goes
    on after them. A level out of reach is left out, with a warning.
    """
    sources = [source for source in (bench, payload) if source is not None and not isinstance(source, Bench)]
    bench = load_bench(
        bench,
        frames=frames,
        trigger=trigger,
        ebn0_db=ebn0_db,
        seed=seed,
        virtual=virtual,
        modulation=modulation,
    )
    sources += [bench.virtual.traffic] if bench.virtual and bench.virtual.traffic else []
    payloads = Payloads(bench.air_format, payload)
    check_named(bench, [None, *bench.local_users])
    resuming = resume and Path(output).exists()
    path = check_output(output, force=force or resuming, inputs=sources, kind=CAPTURE)
    with ExitStack() as stack:
        writer = stack.enter_context(CaptureWriter.resume(path)) if resuming else None
        tally = tally_of(path, bench, payloads) if resuming else Tally()
        preparing = stack.enter_context(ExitStack())
        if not resuming:  # so that a follower waits for this run, and passes over a file that it replaces
            preparing.enter_context(writer_lock(path, PREPARING))
        run = Recording(bench, path, tally, on_saved, payloads)
        if run.tally.frames < bench.planned_frames:
            with open_driver(bench, run.tally.frames, payloads) as driver:
                run.record(driver, writer, force, preparing.close)
    return run.summary()


class Recording:
    """One run on open radios."""

    def __init__(
        self,
        bench: Bench,
        path: Path,
        tally: Tally,
        on_saved: Callable[[Progress], None] | None,
        payloads: Payloads,
    ):
        self.bench, self.path, self.tally, self._payloads = bench, path, tally, payloads
        self._on_saved = on_saved or (lambda progress: None)
        self._out_of_reach: dict[float, str] = {}

    def record(
        self,
        driver: Driver,
        writer: CaptureWriter | None,
        force: bool = False,
        on_made: Callable[[], None] = lambda: None,
    ) -> None:
        """Without a `writer`, the file is made once the bench has proved to work."""
        bench = self.bench
        radios = open_radios(driver, bench, [None, *bench.local_users])
        if writer is not None:
            check_same_radios(writer, _read_back(radios))
        if (file := self._payloads.description) and 1 < file["rows"] != bench.planned_frames:
            rest = "they start over" if file["rows"] < bench.planned_frames else "the rest is not sent"
            _log.info(
                "%s has bits for %d frames, of %d: %s.",
                file["name"],
                file["rows"],
                bench.planned_frames,
                rest,
            )
        trigger = open_trigger(bench, radios, self._payloads)
        with ExitStack() as files, closing(trigger):  # transmitters stop first
            station = Station(trigger)
            profile = prove_link(station)
            leveller = Leveller(station, profile)
            measured = {"calibration": leveller.calibrate(), "profile": asdict(profile)}
            targets = [ebn0 for ebn0 in bench.ebn0 if self._left(ebn0) and self._in_reach(leveller, ebn0)]
            if bench.ebn0 and not targets and writer is None:
                raise RadioError("No level is within reach, so nothing was recorded.")
            if writer is None:
                header = self._header(driver, radios, measured)
                writer = CaptureWriter(self.path, header, capacity=bench.planned_frames, force=force)
                files.enter_context(writer)
                on_made()
            saver = files.enter_context(Saver(writer))
            for ebn0, levels in self._steps(leveller, targets):
                for _ in range(self._left(ebn0)):
                    self._record_frame(station, saver, ebn0, levels)

    def summary(self) -> CaptureSummary:
        flagged = {str(flag.name).lower(): count for flag, count in self.tally.flags.items()}
        return CaptureSummary(self.path, self.tally.frames, self.tally.spoiled, flagged, self._out_of_reach)

    def _left(self, ebn0_db: float) -> int:
        return self.bench.frames - (
            self.tally.frames if math.isnan(ebn0_db) else self.tally.by_level[ebn0_db]
        )

    def _in_reach(self, leveller: Leveller, ebn0_db: float) -> bool:
        if reason := leveller.obstacle(ebn0_db):
            _log.warning("Eb/N0 %g dB is out of reach and is left out: %s.", ebn0_db, reason)
            self._out_of_reach[ebn0_db] = reason
        return not reason

    def _steps(self, leveller: Leveller, targets: Sequence[float]) -> Iterator[tuple[float, Levels]]:
        if not self.bench.ebn0:
            yield math.nan, tuple(user.level for user in self.bench.user)
        for ebn0_db in targets:
            levels = leveller.levels_at(ebn0_db)
            if self._in_reach(leveller, ebn0_db):
                yield ebn0_db, levels

    def _record_frame(self, station: Station, saver: Saver, ebn0_db: float, levels: Levels) -> None:
        index, air_format = self.tally.frames, station.air_format
        station.driver.begin_frame(index)
        measured = station.measure(index, levels)
        shot = measured.shot
        frame = Frame(
            raw=shot.window.raw,
            ticks=shot.window.ticks,
            utc_ns=shot.utc_ns,
            trigger=index,
            ebn0_db=ebn0_db,
            measured_ebn0_db=station.measured_ebn0_db(measured.readings),
            flags=shot.flags,
            bits=np.stack([self._payloads.bits(user, index) for user in range(air_format.users)]),
            truth=station.driver.end_frame(shot.window.ticks),
        )
        self.tally.add(ebn0_db, shot.flags)
        progress = Progress.of(frame, measured, self.tally, self.bench.planned_frames, station.traffic.share)
        saver.put(frame, partial(self._on_saved, progress))
        station.check_health(shot)

    def _header(self, driver: Driver, radios: Sequence[Radio], measured: dict[str, Any]) -> CaptureHeader:
        payload = self._payloads.description
        return CaptureHeader(
            air_format=self.bench.air_format,
            window_length=window_length(self.bench.air_format),
            sample_type="int16",
            source=driver.source,
            scale=1 / FULL_SCALE,
            sample_rate=radios[0].read_back["rx_rate"],
            centre_frequency=radios[0].read_back["rx_freq"],
            has_truth=driver.knows_truth,
            provenance={
                "bench": plan_of(self.bench),
                "radios": _read_back(radios),
                **measured,
                "uhd": driver.version(),
                **({"payload": payload} if payload else {}),
            },
            antennas=len(radios[0].channels),
        )


def _read_back(radios: Sequence[Radio]) -> dict[str, dict[str, Any]]:
    return {radio_name(radio.user).removeprefix("the "): radio.read_back for radio in radios}

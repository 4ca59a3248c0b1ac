"""Monte Carlo over Eb/N0, CFO and the number of users, keeping scores but no samples."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.results.layout import never_worked
from ...datasets.results.sweep_folder import StoredSweep
from ...datasets.results.sweep_manifest import Request
from ...datasets.storage.kinds import SWEEP_MANIFEST
from ...datasets.storage.outputs import PathLike, writer_lock
from ...datasets.storage.tables import MAX_FRAMES
from ...waveform.air_format import AirFormat
from ...waveform.channel.model import check_model
from ...waveform.channel.settings import ChannelModel, check_levels
from ...waveform.errors import DataError, SettingsError
from ..registry.lookup import ReceiverChoices, ReceiverSpec, choose_receivers
from .sweep_point import Batch, PointRun, simulator_code
from .workers import Workers

_log = logging.getLogger(__name__)


def run_sweep(
    output: PathLike,
    ebn0_db: Sequence[float],
    *,
    users: Sequence[int] = (3,),
    rho: Sequence[float] | None = None,
    receivers: ReceiverChoices = None,
    frames: int = 1000,
    errors: int | None = None,
    info_bits: int = 2400,
    spread: int | None = None,
    format_seed: int = 0,
    model: ChannelModel | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
    modulation: str = "bpsk",
    front_end: bool = True,
) -> Path:
    """Run all receivers on the same simulated frames at every combination of `users`, `rho` and `ebn0_db`.

    A point ends after `frames` frames, or sooner once every receiver has failed in `errors` of them. The
    folder `output` is continued, and may gain points, receivers and frames, unless `force` starts it afresh.
    `model` is the paper's channel by default, and gives the antennas; `rho` replaces its own. `progress` is
    called with the point, the frames done and their total. The rest is as in `process_capture`: frames on
    which a receiver raised are tried again, and one that raised on all of them is an error at the end.
    """
    model, path = model or ChannelModel(), Path(output)
    formats = [AirFormat(count, info_bits, spread, format_seed, modulation) for count in users]
    models = [replace(model, rho=float(size) + 0.0) for size in ((model.rho,) if rho is None else rho)]
    _check(formats, models, ebn0_db, frames, errors, seed)
    modulation = formats[0].modulation
    specs = choose_receivers(
        receivers, has_truth=True, antennas=model.antennas, modulation=modulation, front_end=bool(front_end)
    )
    if path.exists() and not path.is_dir():
        raise DataError(f"{path} is a file, and a sweep is a folder. Choose another output.")

    settings: dict[str, Any] = {
        "info_bits": info_bits,
        "spread": spread,
        "format_seed": format_seed,
        **({} if modulation == "bpsk" else {"modulation": modulation}),
        "seed": seed,
        "channel": {name: value for name, value in model.identity().items() if name != "rho"},
    }
    code = simulator_code()
    batches = [
        Batch(air_format, point_model, float(level) + 0.0, seed, code, tuple(specs))
        for air_format, point_model, level in product(formats, models, ebn0_db)
    ]
    statuses: dict[str, set[int]] = {spec.name: set() for spec in specs}
    causes: dict[str, str] = {}
    with Workers(jobs, scheduler) as workers, writer_lock(path / SWEEP_MANIFEST), ExitStack() as stack:
        sweep = StoredSweep.begin(path, settings, force=force)
        places = _enrol(sweep, specs, code)
        sweep.save_manifest(Request([batch.point for batch in batches], places, frames, errors))
        ready = cache(lambda: stack.enter_context(workers.prepared(specs)))
        for batch in batches:
            run = PointRun(sweep, batch, frames, errors)
            run.finish(ready, progress or (lambda *_: None))
            statuses = {name: seen | run.statuses(name) for name, seen in statuses.items()}
            causes |= run.causes
    if broken := [name for name in causes if never_worked(np.array(list(statuses[name])))]:
        failures = " ".join(f"{name} failed on every frame: {causes[name].rstrip('.')}." for name in broken)
        raise DataError(f"{failures} Mend that and run the sweep again. The other scores are in {path}.")
    return path


def _enrol(sweep: StoredSweep, specs: Sequence[ReceiverSpec], code: str) -> list[int]:
    """The receivers' places, on the frames that the simulator of this code draws."""
    known = len(sweep.simulators)
    simulator, places = sweep.simulator_number(code), []
    if 0 < known <= simulator:
        _log.info(
            "%s was drawn by other simulator code. Its scores stay, but are not paired with new ones.",
            sweep.path,
        )
    for spec in specs:
        place, retired = sweep.enrol(spec.info, simulator)
        places.append(place)
        if retired:
            _log.info(
                "%s, the front end or the simulator has changed. Its earlier scores stay as %s.",
                spec.name,
                retired,
            )
    return places


def _check(
    formats: list[AirFormat],
    models: list[ChannelModel],
    levels: Sequence[float],
    frames: int,
    errors: int | None,
    seed: int,
) -> None:
    if not (formats and models and len(levels)):
        raise SettingsError("A sweep needs at least one value each of Eb/N0, users and rho.")
    if not 1 <= frames <= MAX_FRAMES:
        raise SettingsError(f"--frames must be from 1 to {MAX_FRAMES:,}, not {frames}.")
    if errors is not None and errors < 1:
        raise SettingsError(f"--errors must be at least 1, not {errors}. Leave it out to run all frames.")
    if seed < 0:
        raise SettingsError(f"The seed must be 0 or more, not {seed}.")
    if len(models) > 1 and models[0].cfo is not None:
        raise SettingsError("--cfo fixes each user's CFO, so rho cannot be swept. Leave one of them out.")
    check_levels(levels)
    for air_format in formats:
        check_model(models[0], air_format)

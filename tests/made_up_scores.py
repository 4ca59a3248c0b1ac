"""Sources with chosen errors, for testing a comparison without decoding anything."""

import zlib
from pathlib import Path

import numpy as np

from idmalab.datasets.results.layout import ReceiverInfo, Status, frame_columns, receiver_columns
from idmalab.datasets.storage.tables import blank_rows
from idmalab.process.running.groups import Group, Point, Source
from idmalab.waveform.air_format import AirFormat

RAISED = 99  # as a frame's bit errors: the receiver raised on it
TWO_USERS = AirFormat(2, 128)


def failing(count, frames=100, users=2):
    """Bit errors, (frames, users), with every user of the first `count` frames failed."""
    return np.repeat(10 * (np.arange(frames) < count)[:, None], users, axis=1)


def group(
    level, errors, *, air_format=TWO_USERS, antennas=1, origin="simulation", first=0, name="c.h5", salt=0
):
    count = max(map(len, errors.values()))
    frames = blank_rows(frame_columns(air_format), count) | {"index": first + np.arange(count)}
    frames["trigger"][:], frames["transmitted"][:] = frames["index"], 1
    frames["measured_ebn0_db"][:] = level + salt * 1e-12
    receivers = {}
    for receiver, values in errors.items():
        rows = receivers[receiver] = blank_rows(receiver_columns(air_format), len(values))
        rows["bit_errors"][:] = values
        rows["status"][np.asarray(values)[:, 0] == RAISED] = Status.FAILED
    point = Point(float(level), "set", air_format.users, None, name, air_format.modulation, antennas)
    return Group(point, air_format, frames, receivers, origin, 4e6)


def source(levels, *, path="r.h5", capture="/lab/c.h5", made="", missing=0, first=0, infos=None, **settings):
    """levels: {Eb/N0: {receiver: bit errors}}. infos: by receiver, fields of its ReceiverInfo."""
    salt, name = zlib.crc32(capture.encode()), Path(capture).name
    groups = [
        group(level, errors, first=first + 10_000 * place, name=name, salt=salt, **settings)
        for place, (level, errors) in enumerate(levels.items())
    ]
    receivers = {
        name: ReceiverInfo(**{"name": name, "settings": {}, "version": "1"} | (infos or {}).get(name, {}))
        for errors in levels.values()
        for name in errors
    }
    provenance = {"results": path, "capture": capture, "made_utc": made}
    return Source(Path(path), f"{salt:08x}", provenance, receivers, groups, missing=missing)

"""The tables of `inspect`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..analysis.causes import beyond_prefix
from ..analysis.inspection import FrameRow
from ..analysis.rates import mean_ebn0_db
from .text_table import Table, number

_LISTED = 40  # bursts or tones; a long capture in a busy band has thousands


def inspection_tables(rows: Sequence[FrameRow]) -> list[Table]:
    every = (frames_table(rows), antennas_table(rows), bursts_table(rows), tones_table(rows))
    return [table for table in every if table.rows]


def troubles(row: FrameRow) -> Iterator[str]:
    """What the front end found in the frame's way."""
    if hit := [str(user) for user, is_hit in enumerate(row.preambles_hit or ()) if is_hit]:
        yield f"hit on the preamble of user {', '.join(hit)}"
    elif row.hit:
        yield "under a continuous interferer" if row.interferer else "hit"
    for user, cfo in enumerate(row.far_cfo or ()):
        if cfo is not None:
            yield f"user {user}'s CFO of {cfo:+.1f} is out of range"
    found = {"delay": np.array(row.delay or [None], float), "far_cfo": np.array(row.far_cfo or [None], float)}
    for user in np.flatnonzero(beyond_prefix(found)).tolist():
        yield f"user {user} arrives outside the prefix"


def frames_table(rows: Sequence[FrameRow]) -> Table:
    def each(values: Sequence[float | None] | None, style: str) -> str:
        return " ".join(number(value, style) or "?" for value in values or ())

    columns: dict[str, Callable[[FrameRow], str]] = {
        "frame": lambda row: str(row.frame),
        "trigger": lambda row: number(row.trigger, "d"),
        "start": lambda row: number(row.start, "d") or "not found",
        "CFO": lambda row: each(row.cfo, "+.3f"),
        "Eb/N0 set": lambda row: number(row.ebn0_db, "g"),
        "measured": lambda row: each(row.measured_ebn0_db, "5.1f"),
        "dead": lambda row: " ".join(map(str, row.dead_antennas or ())),
        "bursts": lambda row: str(len(row.bursts) or ""),
        "tones": lambda row: str(len(row.tones) or ""),
        "trouble": lambda row: "; ".join(troubles(row)),
        "flags": lambda row: ", ".join(row.flags),
    }
    notes = ["CFO, in subcarrier spacings, and measured Eb/N0, in dB, are per user and from the preambles."]
    notes += ["dead: the antennas that hear no user."] * any(row.dead_antennas for row in rows)
    cells = {name: values for name, cell in columns.items() if any(values := [cell(row) for row in rows])}
    return Table(
        "Frames",
        list(cells),
        [list(row) for row in zip(*cells.values(), strict=True)],
        notes,
        keys=("frame",),
    )


def antennas_table(rows: Sequence[FrameRow]) -> Table:
    """Means over the frames that were found. It has no rows for a single antenna."""
    found = [row for row in rows if len(row.antenna_energy or ()) > 1]
    header = ["antenna", "gain", "noise", "Eb/N0", "dead"]
    if not found:
        return Table("Antennas", header, [])
    energy = np.mean([row.antenna_energy or [] for row in found], axis=0)
    noise = np.mean([row.antenna_noise_variance or [] for row in found], axis=0)
    levels = mean_ebn0_db(np.array([row.antenna_ebn0_db for row in found], float).T)
    with np.errstate(divide="ignore", invalid="ignore"):
        gains, floors = 10 * np.log10([energy / energy.max(), noise / noise[energy.argmax()]])
    lines = [
        [
            str(antenna),
            *(f"{decibels:z.1f}" if np.isfinite(decibels) else "none" for decibels in figures),
            f"{sum(antenna in (row.dead_antennas or ()) for row in found)}/{len(found)}",
        ]
        for antenna, figures in enumerate(zip(gains, floors, levels, strict=True))
    ]
    note = (
        "gain, noise: in dB against the antenna with the most signal; over few frames, gain is mostly "
        "fading. dead: frames in which it heard no user."
    )
    return Table("Antennas", header, lines, [note])


def bursts_table(rows: Sequence[FrameRow]) -> Table:
    lines = [
        [
            *(str(row.frame), f"{burst['first']:.0f}", f"{burst['last'] - burst['first']:.0f}"),
            *(f"{burst['power_db']:.1f}", f"{burst['low']:+z.1f} to {burst['high']:+z.1f}"),
        ]
        for row in rows
        for burst in row.bursts
    ]
    note = "from: the sample in the window. power: in dB over the noise. band: in subcarrier spacings."
    title = f"Bursts: {sum(row.hit for row in rows)} of {len(rows)} frames were hit"
    return _shortened(Table(title, ["frame", "from", "samples", "power", "band"], lines, [note]))


def tones_table(rows: Sequence[FrameRow]) -> Table:
    lines = [
        [str(row.frame), str(tone["kind"]), f"{tone['frequency']:+z.2f}", f"{tone['power_db']:.1f}"]
        for row in rows
        for tone in row.tones
    ]
    note = (
        "at: in subcarrier spacings. power: in dB over the noise. A leak lies where a user's carrier may, "
        "and a drift at DC. The front end removes them all."
    )
    return _shortened(Table("Tones", ["frame", "kind", "at", "power"], lines, [note]))


def _shortened(table: Table) -> Table:
    """Those of a single frame are all shown."""
    if len(table.rows) <= _LISTED or table.rows[0][0] == table.rows[-1][0]:
        return table
    more = f"{len(table.rows) - _LISTED} more follow. Choose frames with --frames, or get all with --json."
    return Table(table.title, table.header, table.rows[:_LISTED], [more, *table.notes])

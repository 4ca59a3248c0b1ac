"""What `info` prints of a file, a sweep or a folder."""

import sys
from collections.abc import Iterator
from typing import Any

_MAX_SHOWN_LEVELS = 40


def print_summary(summary: dict[str, Any] | list[dict[str, Any]]) -> None:
    if isinstance(summary, dict):
        _print_columns(list((_sweep_lines if summary["kind"] == "sweep" else _file_lines)(summary)))
    else:
        _print_columns(
            [("file", "kind", "frames", "users", "Eb/N0 (dB)", "holds"), *map(_folder_line, summary)]
        )


def _file_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield summary["kind"], f"{summary['path']} (format version {summary['format_version']})"
    yield "frames", _frames(summary["frames"], summary["planned_frames"])
    if summary["missing"]:
        yield "missing", f"{summary['missing']} more were sent, and are not in the capture"
    if isinstance(selection := summary["provenance"].get("selection"), dict):
        yield "chosen", f"frames {selection.get('frames')!s:.200} of {selection.get('capture')}"
    yield _levels_line(summary)
    flags = ", ".join(f"{name} {count}" for name, count in summary["flags"].items())
    yield "flagged", f"{summary['flagged_frames']}: {flags}" if flags else "none"
    yield from _band_lines(summary)
    yield "bits sent", f"known for {summary['frames_with_known_bits']} frames"
    yield "true channel", "stored" if summary["has_truth"] else "unknown"
    yield "air format", _pairs(summary["air_format"])
    yield "window", f"{summary['window_length']} {summary['sample_type']} samples"
    yield "antennas", str(summary["antennas"])
    for name, unit in (("sample_rate", "MS/s"), ("centre_frequency", "MHz")):
        if isinstance(summary[name], float):
            yield name.replace("_", " "), f"{summary[name] / 1e6:.10g} {unit}"
    yield "source", summary["source"]
    if summary.get("first_frame_utc"):
        yield "recorded", f"{summary['first_frame_utc']} to {summary['last_frame_utc']}"
    for receiver in summary.get("receivers", ()):
        yield _receiver_line(receiver, _frames(receiver["frames"], summary["planned_frames"]))
    for name, done in summary.get("abandoned", {}).items():
        yield "abandoned", f"{name} ({done} frames; an earlier version that never finished)"
    for name in ("content_hash", "capture_path", "capture_hash"):
        if name in summary:
            yield name.replace("_", " "), summary[name]
    yield "written", f"{summary['created_utc']} by {_pairs(summary['software'])}"
    yield (
        "provenance",
        f"{', '.join(summary['provenance'])} (shown by --json)" if summary["provenance"] else "none",
    )


def _sweep_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    settings, points = dict(summary["settings"]), summary["points"]
    channel, seed = settings.pop("channel"), settings.pop("seed")
    yield "sweep", f"{summary['path']} (format version {summary['format_version']})"
    yield "frames", f"{summary['frames']}, simulated from seed {seed}"
    yield "unfinished points", str(len(summary["unfinished_points"]) or "none known")
    yield _levels_line(summary)
    yield from _band_lines(summary)
    for name in ("users", "rho"):
        yield name, _values(points, name) or "none"
    yield "air format", _pairs(_set_only(settings | {"modulation": summary["modulation"]}))
    yield "channel", _pairs(_set_only(channel | {"antennas": summary["antennas"]}))
    for number, code in enumerate(summary["simulators"]):
        yield f"simulator {number}", f"code {code or 'not recorded'}"
        for receiver in summary["receivers"]:
            if receiver["simulator"] == number:
                yield _receiver_line(receiver, receiver["frames"])
    yield "written", f"by {_pairs(summary['software'])}"


def _levels_line(summary: dict[str, Any]) -> tuple[str, str]:
    return "Eb/N0 in dB (frames)", _listed(
        [f"{_level(each)} ({each['frames']})" for each in summary["levels"]]
    )


def _band_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if examined := summary.get("examined_frames"):
        yield "hit by other traffic", f"{summary['hit_frames']} of the {examined} frames examined"


def _receiver_line(receiver: dict[str, Any], frames: object) -> tuple[str, str]:
    details = (
        f"{frames} frames",
        "told the true channel" * receiver["told_truth"],
        "no front end" * (not receiver["front_end"]),
        receiver["antennas"] and f"only antenna {'+'.join(map(str, receiver['antennas']))}",
        _pairs(receiver["settings"]),
        receiver["version"],
    )
    return "receiver", f"{receiver['name']} ({'; '.join(filter(None, details))})"


def _folder_line(summary: dict[str, Any]) -> tuple[str, ...]:
    if "error" in summary:
        return summary["path"], "unreadable", "", "", "", summary["error"]
    if summary["kind"] == "sweep":
        frames = f"{summary['frames']}{', unfinished' * bool(summary['unfinished_points'])}"
        users = _values(summary["points"], "users")
    else:
        frames = _frames(summary["frames"], summary["planned_frames"])
        frames += f", {summary['missing']} missing" * bool(summary["missing"])
        users = str(summary["air_format"]["users"])
    return (
        summary["path"],
        summary["kind"],
        frames,
        users,
        _listed([_level(level) for level in summary["levels"]]),
        ", ".join(receiver["name"] for receiver in summary.get("receivers", ())) or summary["source"],
    )


def _values(points: list[dict[str, Any]], name: str) -> str:
    return _listed([f"{value:g}" for value in sorted({point[name] for point in points} - {None})])


def _set_only(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _frames(count: int, planned: int) -> str:
    return str(count) if count == planned else f"{count} of {planned}"


def _level(level: dict[str, Any]) -> str:
    return "none" if level["ebn0_db"] is None else f"{float(level['ebn0_db']):g}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MAX_SHOWN_LEVELS]) + (", ..." if len(items) > _MAX_SHOWN_LEVELS else "")


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in values.items())


def _print_columns(lines: list[tuple[str, ...]]) -> None:
    cells = [[for_terminal(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def for_terminal(text: str) -> str:
    """Escapes also what this terminal cannot encode."""
    from ..datasets.summary import printable

    encoding = sys.stdout.encoding or "ascii"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)

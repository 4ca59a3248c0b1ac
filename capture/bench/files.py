"""Reading bench files and presets."""

import codecs
import difflib
import logging
import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...datasets.storage.outputs import PathLike, atomic_output
from ...waveform.errors import DataError, SettingsError
from .settings import Bench

_log = logging.getLogger(__name__)

MAX_FILE_BYTES = 1 << 20
_PRESETS = resources.files("idmalab.datasets") / "presets"
_HOW_TO_ADD = {
    "frequency": 'add a line such as frequency = "2.462 GHz" at the top',
    "base": "add a [base] table for the base station",
    "user": "add a [[user]] table for each user",
}


def preset_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml")
    )


def load_bench(
    source: Bench | PathLike,
    *,
    frames: int | None = None,
    trigger: str | None = None,
    ebn0_db: Sequence[float] | None = None,
    seed: int | None = None,
    virtual: bool | str = False,
    modulation: str | None = None,
) -> Bench:
    """Read a bench file or a preset, and apply the overrides given. `seed` is the virtual bench's.

    `virtual` makes the radios virtual: True for the models that the file names, or a model's name.

    >>> load_bench("virtual", ebn0_db=[8, 12]).ebn0
    (8.0, 12.0)
    """
    bench = source if isinstance(source, Bench) else _validate(_parse(source), str(source))
    overrides = {"frames": frames, "trigger": trigger, "ebn0": None if ebn0_db is None else list(ebn0_db)}
    table = bench.model_dump(exclude_unset=True)
    table.update({key: value for key, value in overrides.items() if value is not None})
    if bench.virtual and bench.virtual.traffic and not isinstance(source, Bench):
        table["virtual"]["traffic"] = str(
            (Path(source).parent / Path(bench.virtual.traffic).expanduser()).resolve()
        )
    if modulation is not None:
        table.setdefault("format", {})["modulation"] = modulation
    if virtual:
        table["virtual"] = (table.get("virtual") or {}) | ({} if virtual is True else {"model": virtual})
    if seed is not None:
        if table.get("virtual") is None:
            raise SettingsError("Only a virtual bench takes a seed. Leave it out.")
        table["virtual"]["seed"] = seed
    loaded = _validate(table, "The options")
    _warn_of_unused_levels(loaded)
    return loaded


def _warn_of_unused_levels(bench: Bench) -> None:
    users = [f"user {index}" for index, user in enumerate(bench.user) if "level" in user.model_fields_set]
    if users and bench.ebn0:
        _log.warning(
            "The `level` of %s is not used, because `ebn0` sets every user's. Leave out one of the two.",
            " and ".join(users),
        )


def write_preset(path: PathLike, preset: str = "paper", *, force: bool = False) -> None:
    """Write a preset out, with its comments, for editing."""
    if preset.lower() not in preset_names():
        raise SettingsError(f"There is no preset {preset!r}. {_presets_like(preset)}")
    with atomic_output(path, force=force) as partial:
        partial.write_bytes((_PRESETS / f"{preset.lower()}.toml").read_bytes())


def _presets_like(name: str) -> str:
    close = difflib.get_close_matches(name.lower(), preset_names(), 1)
    return f"Did you mean `{close[0]}`?" if close else f"The presets are {', '.join(preset_names())}."


def _read(source: PathLike) -> bytes:
    path, name = Path(source), str(source).lower()
    if name in preset_names() and not path.is_file():
        return (_PRESETS / f"{name}.toml").read_bytes()
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"There is no bench file or preset {source}. {_presets_like(name)}") from None
    except OSError as error:
        raise DataError(f"Cannot read the bench file {source}: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise DataError(f"{source} is over 1 MB, so it is no bench file. `idmalab init` writes one.")
    return data


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    # Keys and values are ASCII, so text in a legacy code page can only be a comment.
    return data.decode("utf-8-sig", errors="replace")


def _parse(source: PathLike) -> dict[str, Any]:
    try:
        text = _decode(_read(source))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DataError(f"{source} is not text, so it is no bench file. `idmalab init` writes one.")
    text = re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{source} is not valid TOML: {error}.{_syntax_hint(text, str(error))}") from None


def _syntax_hint(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.rstrip("\n").split("\n")[int(place[1]) - 1 if place else -1 :][:1] or [""]
    if "twice" in complaint or "overwrite" in complaint:
        remedy = "Give each key once, and start each user with [[user]], in double brackets."
    else:
        remedy = 'Put text and numbers with units in straight quotes, as in frequency = "2.462 GHz".'
    return f" The line is `{line[0].strip()[:100]}`. {remedy}"


def _validate(table: dict[str, Any], origin: str) -> Bench:
    try:
        return Bench.model_validate(table)
    except ValidationError as error:
        message = _explain(error.errors()[0])
        raise SettingsError(f"{origin}: {message}{'' if message.endswith(('.', '?')) else '.'}") from None


def _explain(problem: Mapping[str, Any]) -> str:
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])[1:]
    place = re.sub(r"\.<(one|each)>", "", place)
    if problem["type"] == "missing":
        return f"`{place}` is missing: {_HOW_TO_ADD.get(place, 'add it')}"
    complaint = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        complaint = "it should be a table, with a heading in brackets"
    if problem["type"] in ("too_long", "too_short") and place == "user":
        return "a bench has 1 to 6 [[user]] tables"
    if problem["type"] == "greater_than_equal" and place.endswith(("frequency", "rate")):
        complaint += '. A bare number is in Hz; add the unit, as in "2.462 GHz" or "4 MHz"'
    if isinstance(problem.get("ctx", {}).get("error"), SettingsError):
        return str(complaint)  # a whole message already
    if isinstance(problem["input"], dict):
        return f"in `{place}`, {complaint}" if place else str(complaint)
    return f"`{place}` is {repr(problem['input'])[:80]}, but {complaint}".replace(", but write", "; write")

"""What a receiver says that it can take. One that says nothing knows BPSK on one antenna."""

from typing import Any


def takes_several_antennas(receiver: object) -> bool:
    return bool(_declared(receiver, "multi_antenna", False))


def antennas_used(receiver: Any, available: int) -> tuple[int, ...]:
    if not takes_several_antennas(receiver):
        return (0,)
    choose = getattr(receiver, "chosen_antennas", range)
    return tuple(choose(available))


def modulations_of(receiver: object) -> tuple[str, ...]:
    listed = _declared(receiver, "modulations", "bpsk")
    return (listed,) if isinstance(listed, str) else tuple(listed)


def _declared(receiver: object, name: str, default: Any) -> Any:
    """A subclass with a `decode` of its own does not inherit what a built-in receiver says of itself."""
    if name in getattr(receiver, "__dict__", ()):
        return getattr(receiver, name)
    own = [base for base in type(receiver).__mro__ if not base.__module__.startswith("idmalab.")]
    members = {member for base in own for member in vars(base)}
    if name not in members and members & {"decode", "decode_with_truth"}:
        return default
    return getattr(receiver, name, default)

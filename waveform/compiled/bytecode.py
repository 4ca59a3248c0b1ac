"""Which names a compiled function uses."""

import dis
from collections.abc import Iterator
from functools import cache
from types import CodeType

_IMPORT = dis.opmap["IMPORT_NAME"]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@cache
def names_used(code: CodeType) -> tuple[list[str], list[str], list[str]]:
    """All the names in a function, the globals among them, and the modules that it imports as it runs."""
    parts = list(nested_code(code))
    return (
        sorted({name for part in parts for name in part.co_names}),
        sorted({name for part in parts for name in _globals_read(part)}),
        [name for part in parts for name in _imports(part)],
    )


def _operations(code: CodeType) -> Iterator[tuple[int, int]]:
    """Each instruction's opcode and argument, in a tenth of the time that `dis` takes."""
    high, data = 0, code.co_code
    for opcode, low in zip(data[::2], data[1::2], strict=True):
        if opcode == dis.EXTENDED_ARG:
            high = (high | low) << 8
        elif opcode:
            yield opcode, high | low
            high = 0


def _globals_read(code: CodeType) -> Iterator[str]:
    for opcode, argument in _operations(code):
        if dis.opname[opcode] in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield code.co_names[argument >> (dis.opname[opcode] == "LOAD_GLOBAL")]


def _imports(code: CodeType) -> Iterator[str]:
    """In `from a import b`, b may be a module too."""
    steps = list(dis.get_instructions(code)) if _IMPORT in code.co_code[::2] else []
    steps = [step for step in steps if step.opcode != dis.EXTENDED_ARG]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opcode == _IMPORT:
            name = "." * level.argval + step.argval
            yield from (name + "." * bool(step.argval) + member for member in members.argval or ())
            yield name

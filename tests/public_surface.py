"""Describes all that a program can rely on. Run with a release's Python, it prints that release's snapshot:

python tests/public_surface.py > tests/released/VERSION.json
"""

import dataclasses
import enum
import importlib
import inspect
import json
import typing

import pydantic
import typer.main

REQUIRED = "(required)"
_ALSO_PUBLIC = {"cli.demo": ["run_demo"]}
_PROTOCOL_METHODS = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__")


def plain(value):
    """A default as text. Objects are named by their type, as their fields may grow."""
    if isinstance(value, enum.Enum):
        return repr(value.value)
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(plain, value))}]"
    if isinstance(value, pydantic.BaseModel) or dataclasses.is_dataclass(value):
        return type(value).__name__
    return repr(value) if isinstance(value, int | float | complex | None) else str(value)


def parameters(function):
    return [
        [each.name, each.kind.name, REQUIRED if each.default is each.empty else plain(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe_class(name, kind):
    yield name, None
    if issubclass(kind, enum.Enum):
        yield from ((f"{name}.{key}", repr(member.value)) for key, member in kind.__members__.items())
    elif issubclass(kind, BaseException):
        yield from ((f"{name} is {base.__name__}", None) for base in kind.__mro__[1:-2])
    else:
        if not getattr(kind, "_is_protocol", False) and not issubclass(kind, pydantic.BaseModel):
            yield f"{name}()", parameters(kind)
        ours = [base for base in kind.__mro__ if base.__module__.startswith("idmalab")]
        members = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
        for key in sorted(members):
            if not key.startswith(("_", "model_")) or key in _PROTOCOL_METHODS:
                yield f"{name}.{key}", None
                if inspect.isroutine(member := getattr(kind, key, None)) and callable(member):
                    yield f"{name}.{key}()", parameters(member)


def describe_names():
    packages = dict.fromkeys(("waveform", "datasets", "capture", "process"))
    for package, names in (packages | _ALSO_PUBLIC).items():
        module = importlib.import_module(f"idmalab.{package}")
        for name in names or module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                yield from describe_class(f"{package}.{name}", value)
            elif callable(value):
                yield f"{package}.{name}()", parameters(value)
            else:
                yield f"{package}.{name}", None


def describe_bench_keys(model, table="bench file: "):
    def models_in(annotation):
        if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
            yield annotation
        for inner in typing.get_args(annotation):
            yield from models_in(inner)

    for name, field in model.model_fields.items():
        key = table + (field.alias or name)
        yield key, None
        if not field.is_required():
            yield f"{key} may be left out", None
        for inner in models_in(field.annotation):
            yield from describe_bench_keys(inner, f"{key}.")


def describe_commands():
    from idmalab.cli.main import app

    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        line = f"idmalab {name}".strip()
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each not in arguments]
        # As a call: arguments by position, and the options that must be given by name.
        yield (
            f"{line}()",
            [
                *(
                    [f"argument {index}", "POSITIONAL_ONLY", REQUIRED if each.required else "optional"]
                    for index, each in enumerate(arguments)
                ),
                *([each.opts[0], "KEYWORD_ONLY", REQUIRED] for each in options if each.required),
            ],
        )
        yield from ((f"{line} takes many arguments", None) for each in arguments if each.nargs == -1)
        for option in options:
            if option.default is not None:
                yield f"{line} {option.opts[0]} defaults to", plain(option.default)
            for spelling in (*option.opts, *option.secondary_opts):
                yield f"{line} {spelling}", "switch" if option.is_flag else "value"
                if option.multiple:
                    yield f"{line} {spelling} repeats", None
                for choice in getattr(option.type, "choices", ()):
                    yield f"{line} {spelling} {getattr(choice, 'value', choice)}", None


def describe():
    from idmalab.capture import Bench

    return dict([*describe_names(), *describe_bench_keys(Bench), *describe_commands()])


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")

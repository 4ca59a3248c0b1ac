"""Lists and ranges of numbers as users write them, in options and bench files. It does without NumPy."""

import math

from .errors import SettingsError


def number_list(text: str, name: str, most: int = 1000) -> tuple[float, ...]:
    """The numbers in a list whose items may be ranges, FIRST:STEP:LAST. Errors speak of `name`.

    >>> number_list("4:2:8,15", "--ebn0")
    (4.0, 6.0, 8.0, 15.0)
    """
    values: list[float] = []
    for item in text.split(","):
        try:
            first, *rest = map(float, item.split(":"))
        except ValueError:
            raise SettingsError(
                f"{name} takes numbers separated by commas, such as 8,12, or a range such as 4:2:8; "
                f"got {text!r}."
            ) from None
        if not rest:
            values.append(first)
        elif len(rest) == 2 and 0 < rest[0] < math.inf and 0 <= (steps := (rest[1] - first) / rest[0]) < most:
            values += [round(first + rest[0] * step, 9) for step in range(math.floor(steps + 1e-9) + 1)]
        else:
            example = "{}:1:{}".format(*item.split(":")) if len(rest) == 1 and first <= rest[0] else "8:2:20"
            raise SettingsError(
                f"A range in {name} is FIRST:STEP:LAST, rising, such as {example}, and has at most "
                f"{most} values; got {item!r}."
            )
    return tuple(values)


def whole_number_list(text: str, name: str, most: int = 1000) -> tuple[int, ...]:
    """`number_list` for counts and indices."""
    values = number_list(text, name, most)
    if not all(value.is_integer() for value in values):
        raise SettingsError(f"{name} takes whole numbers, such as 2,3,4 or 0:1:9; got {text!r}.")
    return tuple(map(int, values))

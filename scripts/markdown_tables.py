"""What the measuring scripts share: named parts, each of which prints one table of the docs."""

import argparse
from collections.abc import Callable, Iterator, Sequence

Table = Iterator[Sequence[object]]  # the header, then the rows


def choose_parts(
    parser: argparse.ArgumentParser, parts: Sequence[str], on_request: Sequence[str] = ()
) -> argparse.Namespace:
    """Parse the command line, with `parts` as its positional arguments."""
    others = f"; or {', '.join(on_request)}" if on_request else ""
    parser.add_argument(
        "parts", nargs="*", default=parts, help=f"any of {', '.join(parts)}, by default all{others}"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*parts, *on_request}:
        parser.error(f"there is no part {unknown.pop()}")
    return arguments


def print_table(part: Callable[[], Table]) -> None:
    """The part's docstring is the title."""
    header, *rows = part()
    print(f"{part.__doc__}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)

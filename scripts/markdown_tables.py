"""What the measuring scripts share: named parts, each of which prints one table of the docs."""

import argparse
from collections.abc import Callable, Iterator, Sequence

Table = Iterator[Sequence[object]]  # the header, then the rows


def choose_parts(parser: argparse.ArgumentParser, parts: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, with `parts` as its positional arguments."""
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of {', '.join(parts)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    return arguments


def print_table(part: Callable[[], Table]) -> None:
    """The part's docstring is the title."""
    header, *rows = part()
    print(f"{part.__doc__}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)

"""Running error rates on standard error."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..process.analysis.rates import RateRow
from ..process.following.status import Following
from ..process.following.table import by_level, running_table
from .progress import before_log_lines

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 5.0


@contextmanager
def live_rates() -> Iterator[Callable[[Following], None]]:
    """Yield `show(status)`. A terminal gets one table that changes; a log, the levels that have changed."""
    display = _Display()
    try:
        with before_log_lines(display.live.stop):
            yield display.show
    finally:
        display.close()


class _Display:
    """Drawn by the caller's thread alone, since a process that forks workers should have no other."""

    def __init__(self) -> None:
        self._console = Console(file=sys.stderr)
        self.live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._status: Following | None = None
        self._levels: dict[str, list[RateRow]] = {}
        self._changed: dict[str, None] = {}  # the latest last
        self._drawn_at = -math.inf

    def show(self, status: Following) -> None:
        before, self._status, self._levels = self._levels, status, by_level(status.rows)
        for level, rows in self._levels.items():
            if rows != before.get(level):
                self._changed.pop(level, None)
                self._changed[level] = None
        on_terminal = self._console.is_interactive
        if time.monotonic() - self._drawn_at < (_REDRAW_SECONDS if on_terminal else _LOG_SECONDS):
            return
        if on_terminal:
            self._redraw(status)
        elif self._changed:
            print(self._text(status, list(self._changed)), end="\n\n", file=sys.stderr, flush=True)
            self._changed.clear()
        else:
            return
        self._drawn_at = time.monotonic()

    def _redraw(self, status: Following) -> None:
        shown = list(self._changed)
        while (text := self._text(status, shown)).count("\n") + 1 >= self._console.height and len(shown) > 1:
            del shown[0]
        self.live.update(Text(text))
        self.live.start()
        self._console.show_cursor()  # a kill would leave it hidden
        self.live.refresh()

    def _text(self, status: Following, shown: list[str]) -> str:
        title = f"Decoded {status.decoded} of {status.saved} saved frames; {status.planned} are planned."
        if status.state != "recording":
            title += f" The capture {status.state}."
        elif status.ebn0_db is not None:
            title += f" Recording at {status.ebn0_db:g} dB."
        table = running_table(title, {level: rows for level, rows in self._levels.items() if level in shown})
        return table.text(self._console.width if self._console.is_interactive else None)

    def close(self) -> None:
        self.live.stop()
        if self._status is not None:
            print(self._text(self._status, list(self._levels)), file=sys.stderr)

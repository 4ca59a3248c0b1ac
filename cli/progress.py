"""A progress bar on standard error, and a hint when it is interrupted."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 30.0


@contextmanager
def frame_progress() -> Iterator[Callable[[object, int, int], None]]:
    """Yield `show(what, done, total)`. Each new `what` gets a bar; a log file gets a line now and then."""
    bar = _Bar()
    try:
        with before_log_lines(bar.make_room):
            yield bar.show
    finally:
        bar.stop()


@contextmanager
def before_log_lines(make_room: Callable[[], None]) -> Iterator[None]:
    def passing(record: logging.LogRecord) -> bool:
        make_room()
        return True

    handlers = logging.getLogger().handlers
    for handler in handlers:
        handler.addFilter(passing)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(passing)


@contextmanager
def resume_hint(*, force: bool = False, redo: bool = False, all_saved: bool = True) -> Iterator[None]:
    """On Ctrl-C, say how to go on. The very same command would not do if it discards results."""
    try:
        yield
    except KeyboardInterrupt:
        change = " without --force" if force else " with -r in place of --redo" if redo else ""
        saved = "What was done is saved" if all_saved else "All but the latest results are saved"
        print(f"Stopped. {saved}: to resume, run the same command{change}.", file=sys.stderr)
        raise typer.Exit(130) from None


class _Bar:
    """Drawn by the caller's thread alone, since a process that forks workers should have no other."""

    def __init__(self) -> None:
        self._console = Console(file=sys.stderr)
        self._progress: Progress | None = None
        self._what: object = None
        self._drawn_at = 0.0

    def show(self, what: object, done: int, total: int) -> None:
        if self._progress is None or what != self._what:
            self.stop()
            self._progress, self._what = self._new_progress(), what
            self._progress.add_task(str(what), total=total, completed=done)
            self._drawn_at = time.monotonic()
        progress, live = self._progress, self._console.is_interactive
        progress.update(progress.task_ids[0], completed=done)
        if done >= total:
            self.stop()
        elif live and not progress.live.is_started:
            progress.start()
            self._console.show_cursor()  # a kill would leave it hidden
        elif time.monotonic() - self._drawn_at > (_REDRAW_SECONDS if live else _LOG_SECONDS):
            progress.refresh() if live else self._console.print(progress)
            self._drawn_at = time.monotonic()

    def _new_progress(self) -> Progress:
        return Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("frames"),
            TimeRemainingColumn(elapsed_when_finished=True),
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def make_room(self) -> None:
        """Clear the bar before a log line; the next `show` draws it again."""
        if self._progress is not None:
            self._progress.live.stop()

    def stop(self) -> None:
        if self._progress is not None:
            self._progress.live.stop()
            self._console.print(self._progress)
            self._progress = None

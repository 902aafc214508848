"""A progress bar on standard error."""

import contextlib
from collections.abc import Iterator

from rich import progress
from rich.console import Console

from .monitor import Monitor


class Bar(Monitor):
    def __init__(self, display: progress.Progress):
        self._display = display
        self._task: progress.TaskID | None = None

    def begin(self, label: str, work: int | None) -> None:
        if self._task is None:
            self._display.start()
        else:
            self._display.remove_task(self._task)
        self._task = self._display.add_task(label, total=work)

    def advance(self, work: int) -> None:
        if self._task is not None:
            self._display.advance(self._task, work)


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Monitor]:
    """A bar if one is wanted; with None, if standard error is a terminal."""
    console = Console(stderr=True)
    if not (console.is_terminal if wanted is None else wanted):
        yield Monitor()
        return
    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    display = progress.Progress(*columns, console=console, redirect_stdout=False)
    try:
        yield Bar(display)
    finally:
        if display.live.is_started:
            display.stop()

"""Progress: a bar in a terminal or a notebook, plain lines in a log."""

import contextvars
import html
import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import rich.progress
from rich.console import Console

logger = logging.getLogger("terasolve")

#: Work that ends sooner than this is not worth a bar.
_BAR_DELAY = 0.3
_SECONDS_BETWEEN_LINES = 10.0
_unseen = contextvars.ContextVar("unseen", default=False)


@contextmanager
def unseen() -> Iterator[None]:
    """Show no progress for the work inside, since its caller does."""
    token = _unseen.set(True)
    try:
        yield
    finally:
        _unseen.reset(token)


def announce(lines: Iterable[str]) -> None:
    """Lines for every user: in the log if that is shown, and else printed.

    A level above INFO on the package's own logger silences them.
    """
    if _unseen.get() or logger.level > logging.INFO:
        return
    for line in lines:
        if logger.isEnabledFor(logging.INFO) and logger.hasHandlers():
            logger.info("%s", line)
        else:
            print(line, file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


class Progress:
    """Counts the steps of one piece of work. Any thread may advance it."""

    #: Bars on show, so that nested pieces of work share one display.
    _display: rich.progress.Progress | None = None
    _lock = threading.Lock()

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._started = self._logged = float("inf") if _unseen.get() else time.monotonic()
        self._bar: rich.progress.TaskID | None = None
        self._terminal: bool | None = None
        self._cell: Any = None
        self._drawn = 0.0
        # Output from another thread must name the cell that it belongs to.
        self._context = contextvars.copy_context()

    def advance(self, steps: int = 1, note: str = "") -> None:
        """Record finished steps, with a word on where things stand."""
        now = time.monotonic()
        with self._lock:
            self._done += steps
            if now - self._started < _BAR_DELAY:
                return
            if self._terminal is None:
                self._terminal = Console(stderr=True).is_terminal
            if _in_notebook():
                if now - self._drawn > _BAR_DELAY:
                    self._drawn = now
                    self._context.run(self._show_in_cell, note)
            elif self._terminal:
                self._draw(note)
            elif now - self._logged >= _SECONDS_BETWEEN_LINES:
                self._logged = now
                count = f"{self._done}/{self._total}" if self._total else str(self._done)
                logger.info("%s: %s after %.0f s %s", self._label, count, now - self._started, note)

    def _show_in_cell(self, note: str) -> None:
        from IPython.display import display

        extent = f' value="{self._done}" max="{self._total}"' if self._total else ""
        words = html.escape(f"{self._done} {note}")
        bar = f"{html.escape(self._label)} <progress{extent}></progress> {words}"
        if self._cell is None:
            self._cell = display({"text/html": bar}, raw=True, display_id=True)
        else:
            self._cell.update({"text/html": bar}, raw=True)

    def _draw(self, note: str) -> None:
        if Progress._display is None:
            Progress._display = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}"),
                rich.progress.BarColumn(),
                rich.progress.MofNCompleteColumn(),
                rich.progress.TimeRemainingColumn(),
                rich.progress.TextColumn("{task.fields[note]}"),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            Progress._display.start()
        if self._bar is None:
            self._bar = Progress._display.add_task(self._label, total=self._total, note=note)
        Progress._display.update(self._bar, completed=self._done, note=note)

    def close(self) -> None:
        """Take the bar away, for good: a cluster may still report steps afterwards."""
        with self._lock:
            self._started = float("inf")
            if self._cell is not None:
                self._cell.update({"text/html": ""}, raw=True)
            display = Progress._display
            if self._bar is not None and display is not None:
                display.remove_task(self._bar)
                if not display.tasks:
                    display.stop()
                    Progress._display = None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Progress]:
    """Show the progress of the work inside the ``with`` block."""
    shown = Progress(label, total)
    try:
        yield shown
    finally:
        shown.close()

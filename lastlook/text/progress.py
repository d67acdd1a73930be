"""Progress on stderr, for commands that may take a while."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share done: a bar on a terminal, or else a line every 5 s."""
    console = Console(stderr=True)
    if console.is_interactive:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    printed = time.monotonic()

    def print_line(share: float) -> None:
        nonlocal printed
        if time.monotonic() - printed >= _SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            print(f"{title}: {share:.0%}", file=sys.stderr, flush=True)

    yield print_line


@contextmanager
def working(activity: str, in_logs: bool = False) -> Iterator[None]:
    """Show the latest step of work whose length is unknown.

    A terminal gets a spinner. With `in_logs`, any other stderr gets a line every 5 s. The work
    reports its steps to the logger `lastlook.progress`, at the level INFO.
    """
    console, started, done = Console(stderr=True), time.monotonic(), threading.Event()
    latest = Text(activity)

    def note(step: logging.LogRecord) -> bool:
        latest.plain = f"{activity}: {step.getMessage()}"
        return False  # so that no handler prints the step too

    def print_lines() -> None:
        while not done.wait(_SECONDS_BETWEEN_LINES):
            print(f"{latest} ({time.monotonic() - started:.0f} s)", file=sys.stderr, flush=True)

    steps = logging.getLogger("lastlook.progress")
    level = steps.level
    steps.setLevel(logging.INFO)
    steps.addFilter(note)
    try:
        if console.is_interactive:
            with console.status(latest):
                yield
        else:
            if in_logs:
                threading.Thread(target=print_lines, daemon=True).start()
            yield
    finally:
        done.set()
        steps.removeFilter(note)
        steps.setLevel(level)

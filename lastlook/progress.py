"""Signs of life, on stderr, for commands that may take a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share done on stderr: a bar, or in a log a line at times."""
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
def working(activity: str) -> Iterator[None]:
    """Spin, in a terminal, through work of unknown length."""
    console = Console(stderr=True)
    with console.status(Text(activity)) if console.is_interactive else nullcontext():
        yield

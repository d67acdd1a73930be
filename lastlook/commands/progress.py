"""A spinner for commands that may take a while."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.text import Text


@contextmanager
def working(activity: str) -> Iterator[None]:
    """Spin on stderr, if that is a terminal."""
    console = Console(stderr=True)
    with console.status(Text(activity)) if console.is_terminal else nullcontext():
        yield

"""A call by keywords. Where there is a C compiler, quick_call.pyx replaces this file."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def quick_call(function: Callable[..., T], values: tuple[Any, ...], names: tuple[str, ...]) -> T:
    """Pass the last of the `values` under the `names`, and the others by position."""
    count = len(values) - len(names)
    return function(*values[:count], **dict(zip(names, values[count:], strict=True)))

"""A cache for the arrays that every tier and volatility would work out again."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kept(count: int) -> Callable[[F], F]:
    """`lru_cache` for a function that gives an array or a tuple of them. They become read-only."""

    def keep(function: F) -> F:
        @wraps(function)
        def read_only(*arguments: object) -> Any:
            found = function(*arguments)
            for array in found if isinstance(found, tuple) else [found]:
                array.flags.writeable = False
            return found

        return cast(F, lru_cache(maxsize=count)(read_only))

    return keep

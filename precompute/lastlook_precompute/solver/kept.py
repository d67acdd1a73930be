"""A cache for the arrays that every tier and volatility would work out again."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])


class _HashableArray(Struct, frozen=True):
    content: bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


def kept(count: int) -> Callable[[F], F]:
    """`lru_cache` for a function whose arguments may be arrays, which match by content.

    It must give an array or a tuple of them. Callers share those, so they become read-only.
    """

    def keep(function: F) -> F:
        @lru_cache(maxsize=count)
        def find(*keys: object) -> Any:
            found = function(*map(_from_key, keys))
            for array in found if isinstance(found, tuple) else [found]:
                array.flags.writeable = False
            return found

        @wraps(function)
        def cached(*arguments: object) -> Any:
            return find(*[_as_key(a) if isinstance(a, np.ndarray) else a for a in arguments])

        return cast(F, cached)

    return keep


def _as_key(array: NDArray[Any]) -> _HashableArray:
    return _HashableArray(array.tobytes(), array.dtype, array.shape)


def _from_key(key: object) -> object:
    if isinstance(key, _HashableArray):
        return np.frombuffer(key.content, key.dtype).reshape(key.shape)
    return key

"""A cache for what the books work out from a policy."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from lastlook.policy import Policy

T = TypeVar("T")
_MAX_VERSIONS = 4096


def cached_by_version(derive: Callable[[Policy], T]) -> Callable[[Policy], T]:
    """Unlike `lru_cache`, this keeps no table in memory once it has been replaced."""
    cache: dict[str, T] = {}

    @wraps(derive)
    def cached(policy: Policy) -> T:
        try:
            return cache[policy.version]
        except KeyError:
            if len(cache) == _MAX_VERSIONS:
                cache.clear()
            return cache.setdefault(policy.version, derive(policy))

    return cached

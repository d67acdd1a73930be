"""The threads that solves run on. NumPy and LAPACK release the GIL for much of the work."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from multiprocessing.pool import ThreadPool
from threading import Lock
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_MAX_THREADS = 4  # more only wait for the GIL
_blas_lock, _blas_limit, _blas_users = Lock(), ExitStack(), 0


def thread_pool() -> ThreadPool:
    """Unlike an executor, this pool does not wait for running solves after Ctrl-C."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPool(min(cores or 1, _MAX_THREADS))


class cached(Generic[T]):
    """`cached_property`, whose lock in Python 3.11 makes threads wait even on different objects."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: object, owner: type) -> T:
        vars(instance)[self._compute.__name__] = value = self._compute(instance)
        return value


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are too narrow for BLAS threads, which only get in each other's way.

    The limit is the whole process's, so of solves that overlap, the last to end lifts it.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController()

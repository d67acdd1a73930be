"""The threads that solves run on. NumPy and LAPACK release the GIL for much of the work."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from multiprocessing import parent_process
from multiprocessing.pool import ThreadPool
from threading import Lock
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
_MAX_THREADS = 4  # more only wait for the GIL
_blas_lock, _blas_limit, _blas_users = Lock(), ExitStack(), 0


def in_threads(function: Callable[[T], R], items: Sequence[T], are_large: bool) -> list[R]:
    """`map`, on several cores if the arrays are large. With small ones threads only trade the GIL.

    A worker process uses one thread, since the other cores have workers of their own.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(cores or 1, len(items), _MAX_THREADS)
    if count < 2 or not are_large or parent_process():
        return list(map(function, items))
    with ThreadPool(count) as pool:  # unlike an executor, it does not wait for them after Ctrl-C
        return list(pool.imap(function, items))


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

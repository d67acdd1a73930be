"""The threads that solves run on. NumPy and LAPACK release the GIL for much of the work."""

import os
from contextlib import AbstractContextManager
from functools import cache
from multiprocessing.pool import ThreadPool

from threadpoolctl import ThreadpoolController

_MAX_THREADS = 4  # more only wait for the GIL


def thread_pool() -> ThreadPool:
    """Unlike an executor, this pool does not wait for running solves after Ctrl-C."""
    return ThreadPool(min(usable_cores(), _MAX_THREADS))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices are too narrow for BLAS threads, which only get in each other's way."""
    limiter: AbstractContextManager[object] = _blas_controller().limit(limits=1, user_api="blas")
    return limiter


@cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController()

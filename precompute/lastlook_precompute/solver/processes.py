"""Solves side by side in other processes. Threads do not serve, since small solves hold the GIL."""

import os
import signal
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from threading import Thread
from typing import TypeVar

from lastlook.errors import SolveError
from lastlook.text.files import uninterrupted
from lastlook_precompute.solver.methods.exact import progress

T = TypeVar("T")
R = TypeVar("R")


def in_processes(function: Callable[[T], R], items: Sequence[T], count: int) -> list[R]:
    """`map`, in at most `count` processes and one for each core. With 1 it all runs here."""
    if count == 1:
        return list(map(function, items))
    from joblib import Parallel, cpu_count, delayed  # only now, since it would slow a short solve

    count = min(count, len(items), cpu_count())
    workers = {"idle_worker_timeout": 10, "initializer": _follow, "initargs": (os.getpid(),)}
    pool = Parallel(count, return_as="generator", **workers)
    try:
        # joblib's notes on its workers are nothing that a user can act on.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            with uninterrupted():  # workers inherit this, so Ctrl-C cannot break their start-up
                results = pool(map(delayed(function), items))
            done: list[R] = []
            progress.info(step := f"%d of {len(items)} pairs solved", 0)  # workers report nothing
            for result in results:
                done.append(result)
                progress.info(step, len(done))
            return done
    except BrokenExecutor:
        raise SolveError(
            "a process that was solving died, most likely for lack of memory. Solve on fewer "
            "cores, such as under `taskset -c 0`."
        ) from None


def _follow(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and end with it. A killed parent cannot stop its workers."""

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=watch, daemon=True).start()

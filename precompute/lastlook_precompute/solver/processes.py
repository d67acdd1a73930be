"""Solves side by side: in this process, and in more once the work has lasted a while.

Threads do not serve, since small solves mostly hold the GIL. Nor does `multiprocessing`: it forks,
which is unsafe beside threads, or runs the caller's script again, which then needs a guard.

Nothing depends on the other processes. If one cannot start, dies or fails, its job is done here.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Lock, Thread
from typing import IO, Any, Self, TypeVar, cast

from lastlook_precompute.solver.threads import one_blas_thread, usable_cores

START_AFTER_S = 0.5  # a process takes about this long to import SciPy, so short work gains nothing
MAX_PROCESSES = 8  # each takes over 100 MB
_SERVE = f"import lastlook_precompute.solver.pair, {__name__} as own; own.serve()"

T = TypeVar("T")
R = TypeVar("R")


class Processes:
    """A context in which to call `map`. Leaving it, as on Ctrl-C, waits for no solve."""

    def __init__(self, jobs: int) -> None:
        is_python = "python" in Path(sys.executable or "").name.lower()  # not if it is embedded
        self._count = min(jobs, usable_cores(), MAX_PROCESSES) if is_python else 1
        self._idle: SimpleQueue[subprocess.Popen[bytes] | None] = SimpleQueue()
        self._idle.put(None)  # this process
        self._started: list[subprocess.Popen[bytes]] = []
        self._starting, self._is_over = Lock(), Event()

    def __enter__(self) -> Self:
        self._threads = ThreadPool(self._count)
        for _ in range(self._count - 1):
            Thread(target=self._start, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._starting:
            self._is_over.set()
        self._threads.terminate()
        for process in self._started:
            with suppress(OSError), process:  # closes its pipes, and waits for it
                process.kill()

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Raises the error of the first item that fails. Jobs and results must pickle."""
        return list(self._threads.imap(partial(self._run, function), items))

    def _start(self) -> None:
        self._is_over.wait(START_AFTER_S)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        command, pipe = [sys.executable, "-P", "-c", _SERVE], subprocess.PIPE
        with suppress(Exception):
            with self._starting:
                if self._is_over.is_set():
                    return
                process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
                )
                self._started.append(process)
            _call(process, bool, None)  # returns once it has imported the solver
            self._idle.put(process)

    def _run(self, function: Callable[[T], R], item: T) -> R:
        while (process := self._idle.get()) is not None:
            with suppress(Exception):  # if the fault is the job's own, it is raised again below
                result = _call(process, function, item)
                self._idle.put(process)
                return cast(R, result)
        try:
            if self._is_over.is_set():
                raise InterruptedError
            return function(item)
        finally:
            self._idle.put(None)


def _call(process: "subprocess.Popen[bytes]", function: Callable[[T], Any], item: T) -> Any:
    _send(cast(IO[bytes], process.stdin), (function, item))
    return pickle.load(cast(IO[bytes], process.stdout))


def _send(pipe: IO[bytes], content: object) -> None:
    pickle.dump(content, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """What each further process runs. Any error ends it, as does the end of its input."""
    with one_blas_thread():
        while True:
            function, item = pickle.load(sys.stdin.buffer)
            _send(sys.stdout.buffer, function(item))

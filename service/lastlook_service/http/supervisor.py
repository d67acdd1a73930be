"""Running several worker processes on one listening socket, and replacing any that die."""

import multiprocessing
import signal
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from lastlook.errors import LastlookError
from lastlook_service.http.acceptor import STARTING, Seat

STARTUP_FAILURE = 3  # a worker's exit code
_RESTART_PAUSE_S = 0.25
# A terminal sends these to the workers too. Under nohup, a hang-up stays ignored.
_TERMINAL_STOPS = [signal.SIGINT]
if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
    _TERMINAL_STOPS.append(signal.SIGHUP)
STOPS = (signal.SIGTERM, *_TERMINAL_STOPS)

Work = Callable[[socket.socket, Seat], None]


def supervise(work: Work, listener: socket.socket, count: int) -> None:
    """Keep `count` workers running until a signal handler raises, and then stop them."""
    workers: list[BaseProcess] = []
    counts: Any = multiprocessing.get_context("spawn").RawArray("i", [STARTING] * count)
    try:
        workers.extend(_start(work, listener, Seat(counts, place)) for place in range(count))
        first_workers = list(workers)
        while True:
            wait([worker.sentinel for worker in workers])
            time.sleep(_RESTART_PAUSE_S)
            for place, worker in enumerate(workers):
                # A replacement that cannot start is tried again: its siblings are still serving.
                if worker.exitcode == STARTUP_FAILURE and worker in first_workers:
                    raise LastlookError("a worker could not start. The log above says why.")
                if worker.exitcode is not None:
                    workers[place] = _start(work, listener, Seat(counts, place))
    finally:
        for stop in STOPS:
            signal.signal(stop, signal.SIG_IGN)
        listener.close()  # otherwise it would queue connections that no worker accepts
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join()


def _start(work: Work, listener: socket.socket, seat: Seat) -> BaseProcess:
    # The worker inherits these handlers, and so ignores the terminal from its first import on.
    handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in _TERMINAL_STOPS}
    try:
        worker = multiprocessing.get_context("spawn").Process(target=work, args=(listener, seat))
        worker.start()
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
    return worker

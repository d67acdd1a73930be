"""Several workers on one socket."""

import signal
import socket

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors.multiprocess import Multiprocess, Process

from lastlook.errors import LastlookError


class Supervisor(Multiprocess):
    """uvicorn's, less its health check, which hangs on a worker that dies while importing."""

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config, [listener])
        self._first_workers: list[Process] = []
        self._never_started = False

    def run(self) -> None:
        super().run()
        if self._never_started:
            raise LastlookError("a worker could not start. The log above says why.")

    def init_processes(self) -> None:
        self._first_workers = [self._start() for _ in range(self.processes_num)]
        self.processes = list(self._first_workers)

    def keep_subprocess_alive(self) -> None:
        for place, worker in enumerate(self.processes):
            if self.should_exit.is_set() or worker.exitcode is None:
                continue
            worker.kill()  # closes its pipes
            # A replacement that cannot start is tried again: its siblings are still serving.
            if worker.exitcode == STARTUP_FAILURE and worker in self._first_workers:
                self._never_started = True
                self.should_exit.set()
            else:
                self.processes[place] = self._start()

    def terminate_all(self) -> None:
        # Left open while the workers drain, it would take connections that nobody answers.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()

    def _start(self) -> Process:
        # The worker inherits this, so Ctrl-C during its imports prints no traceback.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            worker = Process(self.config, self.sockets)
            worker.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        return worker

"""A thread for what waits on the disk. Handing it a job is quicker than `asyncio.to_thread`."""

import asyncio
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread

from lastlook_service.books.batches import settle

Job = tuple[Callable[[], object], "asyncio.Future[object]"]


class DiskThread:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._thread = Thread(target=self._work, daemon=True)
        self._thread.start()

    def run(self, job: Callable[[], object]) -> "asyncio.Future[object]":
        self._jobs.put((job, done := asyncio.get_running_loop().create_future()))
        return done

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        for job, done in iter(self._jobs.get, None):
            try:
                outcome = job()
            except Exception as error:
                outcome = error
            done.get_loop().call_soon_threadsafe(settle, done, outcome)

"""Serves together the calls that arrive together, and fails them together if the store is slow."""

import asyncio
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any, Generic, TypeVar

from msgspec import Struct

from lastlook_service.books.stores.store import StoreError
from lastlook_service.http.reply import Reply

PATIENCE_S = 1.0  # after this long, a caller is better off with an error than with a longer wait
_MAX_GATHERING_S = 0.001

Answer = asyncio.Future[Any] | Reply


class Pending(Struct):  # gc=False would leak it, since an error in `answer` refers back to it
    answer: Answer


C = TypeVar("C", bound=Pending)


class Batches(Generic[C]):
    """`serve` gets one batch at a time, in order of arrival, and must settle each of its calls."""

    def __init__(
        self,
        serve: Callable[[list[C]], Awaitable[None]],
        size: int,
        label: str,
        on_fault: Callable[[StoreError], object],
    ) -> None:
        self._serve, self._size, self._label, self._on_fault = serve, size, label, on_fault
        self._queue: list[C] = []
        self._worker: asyncio.Task[None] | None = None
        self._is_stalled = False
        # How many callers were active in the last batch, and until when to wait for as many.
        self._expected, self._expected_until = 0, 0.0

    def submit(self, call: C) -> None:
        if self._is_stalled:
            settle(call.answer, too_slow(self._label))
            return
        self._queue.append(call)
        if self._worker is None:
            self._worker = asyncio.create_task(self._work())

    async def finish(self) -> None:
        if self._worker:
            await self._worker

    async def _work(self) -> None:
        call_later = asyncio.get_running_loop().call_later
        while self._queue:
            await self._gather()
            batch, started = self._queue[: self._size], perf_counter()
            del self._queue[: self._size]
            # The store's call is never cancelled: only it can learn whether a write was made.
            alarm = call_later(PATIENCE_S, self._give_up, batch)
            try:
                await self._serve(batch)
            except Exception as error:  # whatever it is, no caller may be left waiting
                self._fail(batch, error)
            alarm.cancel()
            self._is_stalled = False
            self._expected, now = len(batch) + len(self._queue), perf_counter()
            self._expected_until = now + min(now - started, _MAX_GATHERING_S)
            if len(batch) > 1 and not self._queue:
                # Busy callers send again at once. Waiting one turn saves starting a new task.
                await asyncio.sleep(0)
        self._worker = None

    async def _gather(self) -> None:
        """Wait for calls that are on the sockets, and briefly for callers who were just answered.

        Otherwise busy callers fall into groups that take turns, and each group pays for a sync or
        a round trip. A timer cannot wait for under a millisecond, so this polls.
        """
        gathered = 0
        while (count := len(self._queue)) < self._size and (
            gathered < count or (count < self._expected and perf_counter() < self._expected_until)
        ):
            gathered = count
            await asyncio.sleep(0)

    def _give_up(self, batch: list[C]) -> None:
        self._is_stalled = True
        self._fail(batch, too_slow(self._label))

    def _fail(self, batch: list[C], error: Exception) -> None:
        if isinstance(error, StoreError):
            self._on_fault(error)
        for call in batch + self._queue:
            settle(call.answer, error)
        self._queue.clear()


def settle(answer: Answer, outcome: object) -> None:
    """Give a result or an error, unless the caller has one already or has gone."""
    if answer.done():
        return
    if isinstance(outcome, Exception):
        answer.set_exception(outcome)
    else:
        answer.set_result(outcome)


def too_slow(label: str) -> StoreError:
    return StoreError(f"{label} has not answered within {PATIENCE_S:g} s.")

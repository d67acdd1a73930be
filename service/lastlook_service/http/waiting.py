"""Calls that wait for a change. Each ends early when its caller goes or the server stops."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from weakref import WeakSet

from lastlook_service.http.problems import ProblemError

MAX_WAIT_S = 60
MAX_WAITING_CALLS = 2000  # in one worker

_waits: dict[object, "Wait"] = {}  # by the task or the future that gives the call's answer
_total_weight = 0
_ended_early: WeakSet[object] = WeakSet()  # calls that must not start to wait


class Wait:
    """Calls `on_end` once if the time runs out, or `end_wait` is called, before `close`.

    A call that holds much memory counts against the limit as `weight` calls.
    """

    def __init__(
        self, answer: object, seconds: float, on_end: Callable[[], object], weight: int = 1
    ) -> None:
        global _total_weight
        if _total_weight + weight > MAX_WAITING_CALLS:
            detail = f"{MAX_WAITING_CALLS:,} calls are waiting already, which is a worker's limit"
            fix = "Keep one waiting call for each book, with all of its clients"
            raise ProblemError(503, f"{detail}. {fix}", headers={"Retry-After": "1"})
        self._answer, self._on_end, self._weight = answer, on_end, weight
        seconds = 0 if answer in _ended_early else seconds
        self._timer = asyncio.get_running_loop().call_later(seconds, self.end)
        _waits[answer] = self
        _total_weight += weight

    def end(self) -> None:
        self.close()
        self._on_end()

    def close(self) -> None:
        global _total_weight
        if _waits.get(self._answer) is self:
            del _waits[self._answer]
            _total_weight -= self._weight
            self._timer.cancel()


@asynccontextmanager
async def waiting(seconds: float) -> AsyncIterator[None]:
    """Run the block in a handler's own task, and leave it silently when the wait is over."""
    deadline = asyncio.timeout(None)
    wait = Wait(asyncio.current_task(), seconds, lambda: deadline.reschedule(0))
    try:
        async with deadline:
            yield
    except TimeoutError:
        if not deadline.expired():
            raise
    finally:
        wait.close()


def end_wait(answer: object) -> None:
    """Make a call act as if its time were up, now or when it comes to wait."""
    _ended_early.add(answer)
    if wait := _waits.get(answer):
        wait.end()

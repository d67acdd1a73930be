"""Calls that wait for a change. Each ends early when its caller goes or the server stops."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakSet

from lastlook_service.http.problems import ProblemError

MAX_WAIT_S = 60
MAX_WAITING_CALLS = 2000  # in one worker

_deadlines: dict[object, asyncio.Timeout] = {}  # by the task that answers the call
_total_weight = 0
_ended_early: WeakSet[object] = WeakSet()  # tasks that must not start to wait


@asynccontextmanager
async def waiting(seconds: float, weight: int = 1) -> AsyncIterator[None]:
    """Run the block in a handler's own task, and leave it silently when the wait is over.

    A call that holds much memory counts against the limit as `weight` calls.
    """
    global _total_weight
    if _total_weight + weight > MAX_WAITING_CALLS:
        detail = f"{MAX_WAITING_CALLS:,} calls are waiting already, which is a worker's limit"
        fix = "Keep one waiting call for each book, with all of its clients"
        raise ProblemError(503, f"{detail}. {fix}", headers={"Retry-After": "1"})
    task = asyncio.current_task()
    deadline = asyncio.timeout(0 if task in _ended_early else seconds)
    _total_weight += weight
    try:
        async with deadline:
            _deadlines[task] = deadline
            yield
    except TimeoutError:
        if not deadline.expired():
            raise
    finally:
        _total_weight -= weight
        del _deadlines[task]


def end_wait(task: object) -> None:
    """Make a handler's task act as if its time were up, now or when it comes to wait."""
    _ended_early.add(task)
    if (deadline := _deadlines.get(task)) and not deadline.expired():
        deadline.reschedule(0)

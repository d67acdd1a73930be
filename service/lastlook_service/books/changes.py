"""Wakes the callers that wait for a book to change."""

import asyncio
from collections import defaultdict
from collections.abc import Collection

from lastlook_service.books.batches import settle


class Changes:
    """No change is missed, if a caller looks at the state and waits with no `await` between."""

    def __init__(self) -> None:
        self.is_wanted = asyncio.Event()  # set by each caller who starts to wait
        self._waiting: defaultdict[frozenset[str], set[asyncio.Future[None]]] = defaultdict(set)

    def has_waiters(self) -> bool:
        return any(self._waiting.values())

    def wait(self, books: frozenset[str], at_most_s: float | None = None) -> asyncio.Future[None]:
        """Done once one of the books may have changed, or the store fails. Cancel it to give up."""
        loop = asyncio.get_running_loop()
        woken, waiting = loop.create_future(), self._waiting[books]
        waiting.add(woken)
        woken.add_done_callback(waiting.discard)
        if at_most_s is not None:
            timer = loop.call_later(at_most_s, settle, woken, None)
            woken.add_done_callback(lambda _: timer.cancel())
        self.is_wanted.set()
        return woken

    def wake(self, changed: Collection[str] | None = None, fault: Exception | None = None) -> None:
        """Wake those who wait for one of these books, or by default everyone."""
        for books in [b for b in self._waiting if changed is None or not b.isdisjoint(changed)]:
            for woken in self._waiting.pop(books):
                settle(woken, fault)

"""Wakes the callers that wait for a book to change.

No wake-up is missed: a caller notes `Changes.count` before it reads a book, and passes that number
to `wait`, which returns at once if a change has been counted since.
"""

import asyncio
from collections import defaultdict

from lastlook_service.books.ledger import NEW_BOOK, BookState
from lastlook_service.books.stores.store import Store, StoreError

_RETRY_S = 0.25  # while a shared store cannot tell of changes, callers read it this often
_LINGER_S = 5.0  # a caller that was woken usually waits again soon


class Changes:
    """Hears of this server's commits from the keeper, and of other servers' from the store."""

    def __init__(self, store: Store) -> None:
        self.count = 0
        self.latest_book = ""  # the one that changed last
        self._store = store
        self._heads: dict[str, BookState] = {}  # as last heard of
        self._changed_at: dict[str, int] = {}  # the count at each book's last change
        self._waiting: defaultdict[frozenset[str], set[asyncio.Future[None]]] = defaultdict(set)
        self._followed: frozenset[str] = frozenset()
        self._follower: asyncio.Task[None] | None = None

    def wait(
        self, books: frozenset[str], since: int, at_most_s: float | None = None
    ) -> asyncio.Future[None]:
        """A future that is done once one of the books may have changed. Cancel it to give up."""
        loop = asyncio.get_running_loop()
        woken: asyncio.Future[None] = loop.create_future()
        if since < self.count and any(self._changed_at.get(book, 0) > since for book in books):
            woken.set_result(None)
            return woken
        waiting = self._waiting[books]
        waiting.add(woken)
        woken.add_done_callback(waiting.discard)
        if at_most_s is not None:
            timer = loop.call_later(at_most_s, _wake, woken)
            woken.add_done_callback(lambda _: timer.cancel())
        if self._store.is_shared and not books <= self._followed:
            self._followed |= books
            if self._follower:
                self._follower.cancel()
            self._follower = loop.create_task(self._follow())
        return woken

    def heard(self, book: str, head: BookState) -> None:
        if head != self._heads.get(book):
            self._heads[book] = head
            self._changed(book)

    async def aclose(self) -> None:
        if self._follower:
            self._follower.cancel()
            await asyncio.wait([self._follower])

    def _changed(self, book: str) -> None:
        self.count = self._changed_at[book] = self.count + 1
        self.latest_book = book
        for books in [books for books in self._waiting if book in books]:
            for woken in self._waiting.pop(books):
                _wake(woken)

    async def _follow(self) -> None:
        """Compare states rather than count events, which a failover could drop or repeat."""
        loop = asyncio.get_running_loop()
        last_wanted = loop.time()
        while any(self._waiting.values()) or loop.time() - last_wanted < _LINGER_S:
            if any(self._waiting.values()):
                last_wanted = loop.time()
            known = {book: self._heads.get(book, NEW_BOOK).sequence for book in self._followed}
            try:
                for book, head in (await self._store.heads_after(known)).items():
                    self.heard(book, head)
            except StoreError:
                for book in known:
                    self._changed(book)
                await asyncio.sleep(_RETRY_S)
        self._followed, self._follower = frozenset(), None


def _wake(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)

"""Watches the store between requests, so that a server stops quoting when it is in doubt.

A server may quote only while it would hear of a halt, and while a halt or a fill could be stored.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from time import monotonic

from lastlook.policy import Policy
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.replica import Replica
from lastlook_service.books.stores.store import DamageError, Store, StoreError

MAX_SILENCE_S = 1.0  # a server stops quoting if it has not heard the store for this long
_POLL_S = 0.2

log = logging.getLogger(__name__)


class Watch:
    def __init__(
        self,
        store: Store,
        replica: Replica,
        served: Callable[[], Iterable[Policy]],
        books: Callable[[], frozenset[str]],
    ) -> None:
        self.fault: StoreError | None = None  # it stops all quoting until a write succeeds
        self.writing = asyncio.Lock()  # a file takes one transaction at a time
        self.unstored: Collection[str] = ()  # a failed write's tables, which also need room
        self._store, self._replica, self._served, self._books = store, replica, served, books
        self._logged: type[StoreError] | None = None
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """A shared store may be down. The server then starts, and says that it is degraded."""
        if not self._store.is_shared:
            await self._replica.catch_up()
        await self._look()
        loops = [self._beat, self._follow] if self._store.is_shared else [self._beat]
        self._tasks = [asyncio.create_task(loop()) for loop in loops]

    async def stop(self) -> None:
        async with self.writing:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def check(self) -> None:
        """Raise unless it is safe to quote from the replica as it stands."""
        if self.fault:
            raise StoreError(f"Quoting has stopped until the store can be written. {self.fault}")
        if self._replica.damage:
            self._replica.check(())
        if self._store.is_shared and monotonic() - self._replica.heard_at > MAX_SILENCE_S:
            raise StoreError(f"{self._store.label} has been silent for {MAX_SILENCE_S:g} s.")

    def note(self, error: StoreError) -> StoreError:
        if type(error) is not self._logged:
            log.error("store failed", extra={"error": str(error)})
        self._logged = type(error)
        if not isinstance(error, DamageError):  # which stops only the books that it touches
            was_quoting, self.fault = not self.fault, error
            if was_quoting:
                self._replica.changes.wake()
        return error

    def note_write(self) -> None:
        self.fault, self.unstored = None, ()
        if self._logged and not self._replica.damage:
            log.info("store recovered")
            self._logged = None

    async def _beat(self) -> None:
        """Hear of each control at once, and look at the store several times a second."""
        while True:
            await self._wait_for({CONTROLS_BOOK})
            if self._store.is_shared or self.fault:
                await self._look()

    async def _follow(self) -> None:
        """Keep up with every book, while any caller waits for a change."""
        changes = self._replica.changes
        while True:
            if not changes.has_waiters():
                await changes.is_wanted.wait()
            changes.is_wanted.clear()
            await self._wait_for(self._books())
            await self._hear()

    async def _wait_for(self, books: Collection[str]) -> None:
        state, damage = self._replica.state, self._replica.damage
        sequences = {book: state.head(book).sequence for book in books if book not in damage}
        try:
            await (asyncio.sleep(_POLL_S) if self.fault else self._store.wait(sequences))
        except StoreError:  # a proxy may not pass such a wait, and then this polls
            await asyncio.sleep(_POLL_S)

    async def _hear(self) -> bool:
        try:
            await self._replica.catch_up(is_thorough=True)
        except Exception as error:  # whatever it is, a caller who waited on could miss a halt
            fault = self.note(error) if isinstance(error, StoreError) else error
            self._replica.changes.wake(fault=fault)
            return False
        return True

    async def _look(self) -> None:
        """Try a write, since no trade will come to try one while nothing is quoted."""
        fault = self.fault
        if self._store.is_shared and not await self._hear():
            return
        tables = [each.table for each in self._served() if each.version in self.unstored]
        try:
            async with nullcontext() if self._store.is_shared else self.writing:
                await self._store.probe(tables)
            await self._replica.confirm(even_if_still=fault is not None)
        except StoreError as error:
            self.note(error)
        else:
            if fault and fault is self.fault:
                self.note_write()

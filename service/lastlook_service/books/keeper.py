"""Decides requests in order of arrival, and commits together those that arrive together."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self, TypeVar

from msgspec import Struct

from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books.journal import Adjustment, JournalEntry, Trade, fingerprint
from lastlook_service.books.ledger import AdjustmentOrder, Ledger, TradeOrder, check_retry
from lastlook_service.books.stores.store import Need, Store, StoreError
from lastlook_service.tables.routes import CountDecision

PATIENCE_S = 1.0  # then a caller is better off with an error than with a longer wait
MAX_BATCH = 64  # bounds how long a batch keeps the event loop from other routes
_FAULT_MEMORY_S = 5.0

T = TypeVar("T")
_utc_now = partial(datetime.now, UTC)
log = logging.getLogger(__name__)


class UnknownBookError(Exception):
    """A new request names a model that has no table."""


class _Request(Struct, gc=False):
    book: str
    kind: type[JournalEntry]
    key: int
    order: Any
    policy: Policy | None
    answer: "asyncio.Future[Any]"


class Keeper:
    """The books of one store. An answer is given only once its entry is committed."""

    def __init__(
        self,
        store: Store,
        on_trade: CountDecision,
        on_loss: Callable[[], None],
        clock: Callable[[], datetime] = _utc_now,
    ) -> None:
        """`on_trade` hears each new decision once, however it is retried."""
        self.store = store
        self.clock = clock
        store.on_loss = on_loss
        self._failed_at: float | None = None  # since the last commit
        self._on_trade = on_trade
        self._queue: list[_Request] = []
        self._batch: list[_Request] = []
        self._worker: asyncio.Task[None] | None = None
        self._stalled = False

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._worker:
            await self._worker
        await self.store.aclose()

    def trade(
        self, book: str, order: TradeOrder, policy: Policy | None
    ) -> asyncio.Future[JournalEntry]:
        """The trade's entry, new or known. Without a policy, only a known one is found."""
        return self._submit(book, Trade, order.client, order, policy)

    def adjust(
        self, book: str, order: AdjustmentOrder, policy: Policy | None
    ) -> asyncio.Future[JournalEntry]:
        """The adjustment's entry. Without a policy, the book must exist."""
        return self._submit(book, Adjustment, "", order, policy)

    async def read(self, reading: Awaitable[T]) -> T:
        """The result of one of the store's reads, with no more patience than a commit gets."""
        try:
            async with asyncio.timeout(PATIENCE_S):
                return await reading
        except TimeoutError:
            raise self._noted(self._too_slow()) from None
        except StoreError as error:
            raise self._noted(error) from None

    async def is_well(self) -> bool:
        """Whether the store answers, and has not just failed."""
        try:
            await self.read(self.store.check_health())
        except StoreError:
            return False
        return self._failed_at is None or self._loop.time() - self._failed_at > _FAULT_MEMORY_S

    def _submit(
        self,
        book: str,
        kind: type[JournalEntry],
        client: str,
        order: TradeOrder | AdjustmentOrder,
        policy: Policy | None,
    ) -> asyncio.Future[JournalEntry]:
        if self._stalled:
            raise self._too_slow()
        answer = self._loop.create_future()
        key = fingerprint(book, client, order.request_id)
        self._queue.append(_Request(book, kind, key, order, policy, answer))
        if self._worker is None:
            self._worker = self._loop.create_task(self._work())
        return answer

    async def _work(self) -> None:
        while self._queue:
            gathered = 0
            while gathered < len(self._queue) < MAX_BATCH:  # more may be on the sockets already
                gathered = len(self._queue)
                await asyncio.sleep(0)
            self._batch = self._queue[:MAX_BATCH]
            del self._queue[:MAX_BATCH]
            # The store's call is never cancelled: only it can learn whether the commit was made.
            alarm = self._loop.call_later(PATIENCE_S, self._give_up)
            try:
                while self._batch:
                    self._batch = await self._settle(self._batch)
            except Exception as error:  # whatever it is, no caller may be left waiting
                self._fail(error)
            alarm.cancel()
            self._stalled = False
        self._worker = None

    async def _settle(self, batch: list[_Request]) -> list[_Request]:
        """Decide, commit and answer. Returns the requests whose book another server holds."""
        by_book: dict[str, list[_Request]] = {}
        for request in batch:
            by_book.setdefault(request.book, []).append(request)
        needs = [
            Need(
                book,
                [r.order.client for r in requests if r.kind is Trade],
                [r.key for r in requests],
            )
            for book, requests in by_book.items()
        ]
        ledgers = await self.store.load(needs)
        if not ledgers:
            return batch
        for ledger in ledgers:
            ledger.set_clock(self.clock())
        # A stored entry is safe to tell of at once, unless it must reach replicas first.
        is_safe = not self.store.replicas
        outcomes = [_decide(ledger, by_book[ledger.book], is_safe) for ledger in ledgers]
        stored = await self.store.commit(ledgers)
        for ledger, decided, is_stored in zip(ledgers, outcomes, stored, strict=True):
            if not is_stored:
                continue
            del by_book[ledger.book]
            if self._failed_at is not None and ledger.new_lines:
                log.info("store recovered")
                self._failed_at = None
            for request, outcome, is_new in decided:
                if is_new and request.policy and isinstance(outcome, Trade):
                    self._on_trade(request.policy.name, outcome.reason, outcome.tier)
                _answer(request, outcome)
        return [r for requests in by_book.values() for r in requests if not r.answer.done()]

    def _give_up(self) -> None:
        self._stalled = True
        self._fail(self._too_slow())

    def _too_slow(self) -> StoreError:
        return StoreError(f"{self.store.label} has not answered within {PATIENCE_S:g} s.")

    def _noted(self, error: StoreError) -> StoreError:
        if self._failed_at is None:
            log.error("store failed", extra={"error": str(error)})
        self._failed_at = self._loop.time()
        return error

    def _fail(self, error: Exception) -> None:
        if isinstance(error, StoreError):
            self._noted(error)
        for request in self._batch + self._queue:
            _answer(request, error)
        self._queue.clear()


def _decide(
    ledger: Ledger, requests: list[_Request], is_safe: bool
) -> list[tuple[_Request, JournalEntry | Exception, bool]]:
    """Each outcome that must wait for the commit, and whether it is a new entry."""
    outcomes: list[tuple[_Request, JournalEntry | Exception, bool]] = []
    for request in requests:
        if request.answer.done():  # it has been told that the store is slow
            continue
        try:
            if first := ledger.known.get(request.key):
                check_retry(first, request.kind, request.order)
                if is_safe and first.sequence <= ledger.base.sequence:
                    _answer(request, first)  # even if the store can take no more
                else:
                    outcomes.append((request, first, False))
            elif request.kind is Trade and request.policy:
                trade = ledger.trade(request.key, request.order, request.policy)
                outcomes.append((request, trade, True))
            elif request.kind is Adjustment and (request.policy or ledger.sequence):
                adjustment = ledger.adjust(request.key, request.order, request.policy)
                outcomes.append((request, adjustment, True))
            else:
                raise UnknownBookError
        except (RequestError, UnknownBookError) as error:
            outcomes.append((request, error, False))
    return outcomes


def _answer(request: _Request, outcome: JournalEntry | Exception) -> None:
    if request.answer.done():
        return
    if isinstance(outcome, Exception):
        request.answer.set_exception(outcome)
    else:
        request.answer.set_result(outcome)

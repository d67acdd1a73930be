"""Decides requests in order of arrival, and commits together those that arrive together."""

import asyncio
import logging
from array import array
from collections import deque
from collections.abc import Awaitable, Callable, Container, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache, partial
from hashlib import blake2b
from typing import Any, Self, TypeVar

from msgspec import Struct

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.exposure import Position
from lastlook.policy import Policy
from lastlook_service.books.changes import Changes
from lastlook_service.books.controls import ControlsInForce, Terms
from lastlook_service.books.holdings import Holdings, Roster, roster_of
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Control,
    JournalEntry,
    Trade,
    fingerprint,
    hash_of,
)
from lastlook_service.books.ledger import (
    NEW_BOOK,
    BookState,
    Ledger,
    Score,
    check_retry,
    position_of,
)
from lastlook_service.books.schemas import AdjustmentRequest, ControlRequest, TradeRequest
from lastlook_service.books.stores.store import DamageError, Need, Reading, Store, StoreError

PATIENCE_S = 1.0  # after this long, a caller is better off with an error than with a longer wait
MAX_BATCH = 64  # bounds how long a batch keeps the event loop from other routes
MAX_CLOCK_LAG_S = 5.0  # servers that share a store may differ by less without a warning
_FAULT_MEMORY_S = 5.0
_MAX_COMMITS_IN_DOUBT = 1000

T = TypeVar("T")
book_of = lru_cache(maxsize=1024)(model_key)  # for the names of served models, which are few
_utc_now = partial(datetime.now, UTC)
log = logging.getLogger(__name__)


class UnknownBookError(Exception):
    """A new request names a model that has no table."""


class BookView(Struct, gc=False):
    """All that a quote needs of a book, as last committed. Use it before the next `await`."""

    book: str
    head: BookState
    time: datetime  # now, by the journal's clock
    position: float | Position  # what the policy takes as its inventory
    scores: dict[str, Score]  # may hold further clients, and may lack those who never traded
    controls: ControlsInForce
    terms: Terms  # what the controls meant for this book, when it was read
    holdings: Holdings | None
    changes_before: int  # `Changes.count` just before the book was read

    @property
    def sequence(self) -> int:
        return self.head.sequence

    @property
    def inventory(self) -> float:
        return self.head.inventory

    @property
    def state(self) -> str:
        """Differs whenever the position, a stored score or a control does. Servers agree on it."""
        state = f"{self.head.hash[:12]}-{self.terms.state}"
        if self.holdings is None:
            return state
        exposure = array("d", self.holdings.exposure.values())
        return f"{state}-{blake2b(exposure, digest_size=6).hexdigest()}"


class _Request(Struct):  # gc=False would leak it, since an error in `answer` refers back to it
    book: str
    kind: type[JournalEntry]
    key: int
    order: Any
    policy: Policy | None
    roster: Roster | None
    actor: str | None
    answer: "asyncio.Future[Any]"


class Keeper:
    """The books of one store. An answer is given only once its entry is committed."""

    def __init__(
        self,
        store: Store,
        on_trade: Callable[[str, Trade], None],
        on_loss: Callable[[], None],
        served: Callable[[], Iterable[Policy]],
        clock: Callable[[], datetime] = _utc_now,
    ) -> None:
        """`on_trade` hears of each stored decision once, with its model's name."""
        self.store = store
        self.served = served
        self.clock = clock
        self.changes = Changes(store)
        store.on_loss = on_loss
        self._on_trade = on_trade
        self._fault: StoreError | None = None  # the latest, until the store has recovered
        self._failed_at = 0.0
        self._in_doubt: deque[Ledger] = deque(maxlen=_MAX_COMMITS_IN_DOUBT)
        self._ahead_of_clock: dict[str, datetime] = {}  # by book: the last lead that was logged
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
        await self.changes.aclose()
        await self.store.aclose()

    def trade(
        self, book: str, order: TradeRequest, policy: Policy | None, actor: str | None = None
    ) -> asyncio.Future[Trade]:
        """The trade's entry, new or known. Without a policy, only a known one is found."""
        key = fingerprint(book, order.client, order.request_id)
        return self._submit(book, Trade, key, order, policy, actor)

    def adjust(
        self, book: str, order: AdjustmentRequest, policy: Policy | None, actor: str | None = None
    ) -> asyncio.Future[Adjustment]:
        """The adjustment's entry. Without a policy, the book must exist."""
        key = fingerprint(book, "", order.request_id)
        return self._submit(book, Adjustment, key, order, policy, actor)

    def control(self, order: ControlRequest, actor: str | None = None) -> asyncio.Future[Control]:
        """The control's entry. From then on, every server decides trades under it."""
        key = fingerprint(CONTROLS_BOOK, "", order.request_id)
        return self._submit(CONTROLS_BOOK, Control, key, order, None, actor)

    async def view(self, policy: Policy, clients: Sequence[str] = ()) -> BookView:
        """The policy's book now. It takes no I/O on SQLite, and one round trip on Redis."""
        book, changes_before = book_of(policy.name), self.changes.count
        reading = self.store.read(book, clients, roster_of(policy))
        return self._view(policy, book, await self.read(reading), changes_before)

    def catch_up(self, policy: Policy, old: BookView, later: BookView) -> BookView | None:
        """Update `old` from a later view of the same book or portfolio, without reading the store.

        The result holds no scores. It is None if a read is needed, as after a new entry.
        """
        holdings = later.holdings
        if roster_of(policy) is not (holdings.roster if holdings else None):
            return None
        heads = holdings.heads if holdings else {later.book: later.head}
        if heads.get(old.book, NEW_BOOK if holdings else None) != old.head:
            return None
        reading = Reading(old.head, {}, later.controls, holdings)
        view = self._view(policy, old.book, reading, later.changes_before)
        # Controls that have changed since may be only partly read from a shared store.
        return view if view.terms.state == later.terms.state else None

    def _view(self, policy: Policy, book: str, reading: Reading, changes_before: int) -> BookView:
        head, scores, controls, holdings = reading
        now = time = self.clock()
        if now < head.time:
            time = head.time
            self._check_clock(book, time, now)
        position, terms = position_of(policy, head.inventory, holdings), controls.terms(book, now)
        return BookView(
            book, head, time, position, scores, controls, terms, holdings, changes_before
        )

    def changed(self, view: BookView) -> asyncio.Future[None]:
        """Done once a new view's `state` may differ. Cancel it to stop waiting."""
        holdings = view.holdings
        books = holdings.roster.moved_by if holdings else frozenset((view.book, CONTROLS_BOOK))
        to_next_end_s = (view.terms.next_end - self.clock()).total_seconds()
        # A timer may fire up to a millisecond early, and cannot be set for the far future.
        at_most_s = to_next_end_s + 0.001 if to_next_end_s < 86_400 else None
        return self.changes.wait(books, view.changes_before, at_most_s)

    async def controls_in_force(self) -> list[Control]:
        reading = await self.read(self.store.read(CONTROLS_BOOK, ()))
        return reading.controls.in_force(self.clock())

    async def read(self, reading: Awaitable[T]) -> T:
        """The result of one of the store's reads, which gets no more time than a commit does."""
        try:
            if not self.store.is_shared:  # a file's reads never wait, so a timer could not help
                return await reading
            async with asyncio.timeout(PATIENCE_S):
                return await reading
        except TimeoutError:
            raise self._noted(self._too_slow()) from None
        except StoreError as error:
            raise self._noted(error) from None

    async def trouble(self) -> str | None:
        """What is wrong, if anything. Anyone may read this, so it names no book and no store."""
        books = [book_of(policy.name) for policy in self.served()]
        try:
            heads = await self.read(self.store.check_health(books))
            await self.read(self._count_doubtful_trades(heads))
        except DamageError:
            return "A part of the store is missing. The log says which, and how to mend it."
        except StoreError:
            return "The store cannot be used. The log says why."
        if self._fault and self._has_just_failed():
            return "The store failed a moment ago. The log says why."
        now = self.clock()
        lags = [self._check_clock(b, h.time, now) for b, h in heads.items() if b != CONTROLS_BOOK]
        if (lag_s := max(lags, default=0.0)) > MAX_CLOCK_LAG_S:
            return (
                f"A journal's time is {lag_s:,.0f} s ahead of this server's clock. Scores in that "
                "book do not decay until the clock catches up."
            )
        return None

    def _submit(
        self,
        book: str,
        kind: type[JournalEntry],
        key: int,
        order: object,
        policy: Policy | None,
        actor: str | None,
    ) -> asyncio.Future[Any]:
        if self._stalled:
            raise self._too_slow()
        answer = self._loop.create_future()
        roster = roster_of(policy)
        self._queue.append(_Request(book, kind, key, order, policy, roster, actor, answer))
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
                    await self._settle_despite_damage(_next_group(self._batch))
                    self._batch = [each for each in self._batch if not each.answer.done()]
            except Exception as error:  # whatever it is, no caller may be left waiting
                self._fail(error)
            alarm.cancel()
            self._stalled = False
        self._worker = None

    async def _settle_despite_damage(self, requests: list[_Request]) -> None:
        """A damaged book must not stop the other books, nor a halt."""
        try:
            await self._settle(requests)
        except DamageError as error:
            self._noted(error)
            if len(books := {request.book for request in requests}) == 1:
                for request in requests:
                    _answer(request, error)
                return
            for book in books:
                await self._settle_despite_damage([r for r in requests if r.book == book])

    async def _settle(self, requests: list[_Request]) -> None:
        """Decide, commit and answer, except for the books that another server is writing."""
        ledgers = await self.store.load(_needs(requests), requests[0].roster)
        if not ledgers:
            return
        now = self.clock()
        for ledger in ledgers:
            ledger.set_clock(now)
            if ledger.time is not now:
                self._check_clock(ledger.book, ledger.time, now)
        by_book = {ledger.book: ledger for ledger in ledgers}
        outcomes = [
            (request, self._decide(by_book[request.book], request))
            for request in requests
            if request.book in by_book and not request.answer.done()
        ]
        try:
            stored = await self.store.commit(ledgers)
        except StoreError:
            if self.store.is_shared:
                self._in_doubt.extend(ledger for ledger in ledgers if ledger.new_scores)
            raise
        for ledger, is_stored in zip(ledgers, stored, strict=True):
            if not is_stored:
                del by_book[ledger.book]
            elif ledger.new_entries:
                self._committed(ledger)
        for request, outcome in outcomes:
            if request.book in by_book:
                _answer(request, outcome)
        if self._in_doubt:
            with suppress(StoreError):  # the answers have gone, and it will be tried again
                await self._count_doubtful_trades(by_book)

    def _decide(self, ledger: Ledger, request: _Request) -> JournalEntry | Exception:
        key, order, policy = request.key, request.order, request.policy
        try:
            if first := ledger.known.get(key):
                check_retry(first, request.kind, order)
                # A stored entry can be answered even if this commit fails, as on a full disk,
                # unless it must be seen to reach the replicas first.
                if first.sequence <= ledger.base.sequence and not self.store.replicas:
                    _answer(request, first)
                return first
            if request.kind is Trade and policy:
                return ledger.trade(key, order, policy, request.actor)
            if request.kind is Adjustment and (policy or ledger.sequence):
                if not policy and ledger.quote_position is not None:
                    _check_price_without_table(order)
                return ledger.adjust(key, order, policy, request.actor)
            if request.kind is Control:
                ledger.controls.check(order, self.served(), ledger.now, len(ledger.new_entries))
                return ledger.control(key, order, request.actor)
        except RequestError as error:
            return error
        return UnknownBookError()

    def _committed(self, ledger: Ledger) -> None:
        # A commit to one book does not show that another has been mended.
        if self._fault and not (isinstance(self._fault, DamageError) and self._has_just_failed()):
            log.info("store recovered")
            self._fault = None
        self.changes.heard(ledger.book, ledger.head)
        self._report(ledger)

    def _report(self, ledger: Ledger) -> None:
        for entry in ledger.new_entries:
            if isinstance(entry, Trade):
                self._on_trade(ledger.policies[entry.version].name, entry)
            elif isinstance(entry, Control):
                facts = ("model", "tier", "client", "halted", "widen_bp", "actor", "sequence")
                log.info("control set", extra={name: getattr(entry, name) for name in facts})

    async def _count_doubtful_trades(self, books: Container[str]) -> None:
        """A commit that gave an error may have been stored all the same. Ask the journal."""
        for ledger in [each for each in self._in_doubt if each.book in books]:
            found = await self.store.lines(ledger.book, ledger.base.sequence, 1)
            # While the book has not moved, the commit may still be on its way to the store.
            if found and ledger in self._in_doubt:
                self._in_doubt.remove(ledger)
                if hash_of(found[0][1]) == ledger.new_entries[0].hash:
                    self._report(ledger)

    def _check_clock(self, book: str, time: datetime, now: datetime) -> float:
        """Seconds by which a book's time is ahead of the clock. A large lead is logged once."""
        lag_s = (time - now).total_seconds()
        if lag_s > MAX_CLOCK_LAG_S and self._ahead_of_clock.get(book, now) <= now:
            self._ahead_of_clock[book] = time
            log.error("clock behind journal", extra={"book": book, "seconds": round(lag_s)})
        return lag_s

    def _give_up(self) -> None:
        self._stalled = True
        self._fail(self._too_slow())

    def _too_slow(self) -> StoreError:
        return StoreError(f"{self.store.label} has not answered within {PATIENCE_S:g} s.")

    def _noted(self, error: StoreError) -> StoreError:
        if type(error) is not type(self._fault):
            log.error("store failed", extra={"error": str(error)})
        self._fault, self._failed_at = error, self._loop.time()
        return error

    def _has_just_failed(self) -> bool:
        return self._loop.time() - self._failed_at < _FAULT_MEMORY_S

    def _fail(self, error: Exception) -> None:
        if isinstance(error, StoreError):
            self._noted(error)
        for request in self._batch + self._queue:
            _answer(request, error)
        self._queue.clear()


def _check_price_without_table(order: AdjustmentRequest) -> None:
    """A portfolio's book keeps both currencies, and without its table there is no default rate."""
    if order.price is None:
        problem = "is needed, since this pair's portfolio is not served here"
        raise RequestError("price", f"{problem}. Give the price of the deal")


def _next_group(batch: list[_Request]) -> list[_Request]:
    """The requests to commit together next. Controls go first, so that a halt never waits.

    Otherwise they are those of one portfolio, or those of all the pairs outside any portfolio.
    """
    roster = batch[0].roster
    controls = [request for request in batch if request.kind is Control]
    return controls or [request for request in batch if request.roster is roster]


def _needs(requests: list[_Request]) -> list[Need]:
    needs: dict[str, Need] = {}
    for request in requests:
        if (need := needs.get(request.book)) is None:
            need = needs[request.book] = Need(request.book, [], [])
        need.keys.append(request.key)
        if request.kind is Trade:
            need.clients.append(request.order.client)
    return list(needs.values())


def _answer(request: _Request, outcome: JournalEntry | Exception) -> None:
    if request.answer.done():
        return
    if isinstance(outcome, Exception):
        request.answer.set_exception(outcome)
    else:
        request.answer.set_result(outcome)

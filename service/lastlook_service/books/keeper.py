"""The books of one store, as the routes use them."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any, Self, TypeVar

from lastlook.config.model import model_key
from lastlook.config.variant import MAIN, OUTSIDE
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books import batches
from lastlook_service.books.arms import NO_TRIAL, Arms
from lastlook_service.books.batches import Answer, Batches, Pending, settle
from lastlook_service.books.bodies import (
    ConflictError,
    ControlRequest,
    Request,
    TradeRequest,
    TrialRequest,
)
from lastlook_service.books.control_orders import check_halt_stands, new_control
from lastlook_service.books.decide import UnknownBookError, new_adjustment, new_trade
from lastlook_service.books.guards import (
    check_adjustment,
    check_decided,
    check_mid,
    check_portfolio,
)
from lastlook_service.books.holdings import roster_of
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Control,
    JournalEntry,
    Trade,
    Trial,
    key_of,
)
from lastlook_service.books.market_halts import MarketHalts, Span
from lastlook_service.books.replica import Draft, Replica
from lastlook_service.books.retries import check_retry
from lastlook_service.books.state import DeskState
from lastlook_service.books.stores.store import DamageError, Store, StoreError
from lastlook_service.books.trial_orders import new_trial
from lastlook_service.books.trials import running
from lastlook_service.books.view import View, books_behind
from lastlook_service.books.watch import Watch

A = TypeVar("A", bound=Answer)

MAX_BATCH = 64  # bounds how long a batch keeps the event loop from other routes
MAX_CLOCK_LAG_S = 5.0  # servers that share a store may differ by less without a warning
_MAX_DRAFTS_IN_DOUBT = 1000
_EAGER_TRIES = 3  # after this many tries for a turn, each further try waits a millisecond
_NO_BOOKS = frozenset[str]()
_NO_VARIANTS: Mapping[str, Policy] = {}
_LOGGED: dict[type, tuple[str, ...]] = {  # the event, and its own keys
    Control: ("control set", "tier", "client", "halted", "widen_bp"),
    Trial: ("trial set", "against", "shadow", "price_test", "stop"),
}

book_of = lru_cache(maxsize=1024)(model_key)  # for the names of served models, which are few
_utc_now = partial(datetime.now, UTC)
log = logging.getLogger(__name__)


class _Read(Pending):
    result: object


class _Write(Pending):
    book: str
    key: int
    order: Request
    policy: Policy | None
    actor: str | None
    market_halts: list[Span] | None = None  # kept here in case another server gets in first


class Keeper:
    """Requests are decided in order of arrival, and answered only once their entries are stored."""

    def __init__(
        self,
        store: Store,
        on_trade: Callable[[str, Trade], None],
        on_loss: Callable[[], None],
        served: Callable[[], Iterable[Policy]],
        variants: Mapping[str, Mapping[str, Policy]],
        clock: Callable[[], datetime] = _utc_now,
    ) -> None:
        """`on_trade` hears of each decision that this server stores, with its model's name.

        `served` gives every policy, variants included. `variants` is live, by book and then name.
        """
        self.store, self.served, self.variants, self.clock = store, served, variants, clock
        self.market_halts = MarketHalts()
        self._arms: dict[str, Arms] = {}  # by book
        self.replica = Replica(store, self._report, on_loss)
        self.watch = Watch(store, self.replica, served, self._all_books)
        self._on_trade = on_trade
        self._writes = Batches(self._write, MAX_BATCH, store.label, self.watch.note)
        self._reads = Batches(self._read, 10_000, store.label, self.watch.note)
        # Drafts that are not yet counted or logged, by their first entry's hash. An append that
        # gives an error may be stored all the same, and is then reported when the replica reads it.
        self._unreported: dict[str, Draft] = {}
        self._ahead_of_clock: dict[str, datetime] = {}  # by book: the last lead that was logged

    async def __aenter__(self) -> Self:
        try:
            await self.watch.start()
        except StoreError:
            await self.store.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.watch.stop()
        await self._writes.finish()
        await self._reads.finish()
        await self.replica.save(if_due=False)
        await self.store.aclose()

    def submit(
        self, book: str, order: Request, policy: Policy | None = None, actor: str | None = None
    ) -> "asyncio.Future[Any]":
        """The request's entry, new or known. A new trade needs a policy, as does a new book."""
        return self.submit_for(asyncio.Future(), book, order, policy, actor)

    def submit_for(
        self, answer: A, book: str, order: Request, policy: Policy | None, actor: str | None
    ) -> A:
        """`submit`, with the caller's own future or `Reply`."""
        self._writes.submit(_Write(answer, book, key_of(book, order), order, policy, actor))
        return answer

    async def refresh(self, *books: str) -> DeskState:
        """The state with all that any server has answered so far, unless `books` are damaged."""
        if self.store.is_shared:
            await self.after_reading(asyncio.Future(), None)
        self.replica.check(books)
        return self.replica.state

    def after_reading(self, answer: A, result: object) -> A:
        """Gives `result` once the store has been read. Calls that come together share one read."""
        self._reads.submit(_Read(answer, result))
        return answer

    def view(self, policy: Policy, arm: str | None = None) -> View:
        """A main table's book, by default as the arm in force sees it. `refresh` first."""
        book, state, now = book_of(policy.name), self.replica.state, self.clock()
        if self.replica.damage:
            self.replica.check(books_behind(book, policy))
        check_portfolio(state, book, policy)
        turn = NO_TRIAL
        if book in state.controls.trials or book in self.variants:
            arms = self._arms_of(state, book, policy)
            turn = arms.turn(now) if arm is None else arms.turn_of(arm, arms.turn(now).slot)
        return View(state, book, policy, now, turn)

    def view_to_quote(self, policy: Policy) -> View:
        """Reuses the last view, until an entry, a new table or the clock changes the prices."""
        self.watch.check()
        views: dict[str, tuple[View, object, datetime]] = self.replica.state.views
        now = self.clock()
        if (kept := views.get(policy.name)) and not self.replica.damage:
            view, variants, until = kept
            if (
                view.main is policy
                and view.time <= now < until
                and variants is self.variants.get(view.book)
            ):
                view.time = now
                return view
        view = self.view(policy)
        views[policy.name] = view, self.variants.get(view.book), view.next_switch()
        return view

    def served_arm(self, book: str, arm: str) -> str:
        """The main table stands in for a variant whose file has gone."""
        return arm if arm == OUTSIDE or arm in self.variants.get(book, ()) else MAIN

    def changed(self, view: View) -> asyncio.Future[None]:
        """Done once a new view's `token` may differ, or the store fails. Cancel it to give up."""
        to_switch_s = (view.next_switch() - self.clock()).total_seconds()
        # A timer may fire up to a millisecond early, and cannot be set for the far future.
        at_most_s = to_switch_s + 0.001 if to_switch_s < 86_400 else None
        return self.replica.changes.wait(books_behind(view.book, view.policy), at_most_s)

    async def trouble(self) -> str | None:
        """What is wrong, if anything. Anyone may read this, so it names no book and no store."""
        try:
            async with asyncio.timeout(batches.PATIENCE_S):
                await self.replica.catch_up(is_thorough=True)
            self.replica.check(self.replica.damage)
        except (StoreError, TimeoutError) as error:
            self.watch.note(
                error if isinstance(error, StoreError) else batches.too_slow(self.store.label)
            )
            if isinstance(error, DamageError):
                return "A part of the store is missing. The log says which."
            return "The store cannot be used. The log says why."
        if self.replica.state.controls.is_halted_by_loss(self.clock()):
            return "The store lost entries, so all is halted until an admin lifts that halt."
        if self.watch.fault:
            return "The store cannot be written, so nothing is quoted. The log says why."
        try:
            for policy in self.served():
                check_portfolio(self.replica.state, book_of(policy.name), policy)
        except ConflictError:
            return "A pair is refused, since this server lacks the file of its portfolio."
        for book, trials in self.replica.state.controls.trials.items():
            trial = running(trials, self.clock())
            if trial and trial.against and self.served_arm(book, trial.against) == MAIN:
                return "A trial's variant is not served here, so the main table has its slots."
        if (lag_s := self._check_clock(self.replica.state.heads, self.clock())) > MAX_CLOCK_LAG_S:
            return (
                f"A journal's time is {lag_s:,.0f} s ahead of this server's clock. Scores in that "
                "book do not decay until the clock catches up."
            )
        return None

    async def _read(self, calls: list[_Read]) -> None:
        await self.replica.catch_up()
        for call in calls:
            settle(call.answer, call.result)

    async def _write(self, writes: list[_Write]) -> None:
        tries = 0
        async with self.watch.writing:
            while writes:
                if (tries := tries + 1) > _EAGER_TRIES:
                    await asyncio.sleep(0.001)
                controls = [write for write in writes if write.book == CONTROLS_BOOK]
                await self._try(controls or writes)  # a halt waits for no trade
                writes = [write for write in writes if not write.answer.done()]
            await self.replica.save()

    async def _try(self, writes: list[_Write]) -> None:
        """Decide, store and answer, unless another server gets in first."""
        replica, books, rosters, behind = self.replica, set(), set(), _NO_BOOKS
        for book, policy in {(write.book, write.policy) for write in writes}:
            books.add(book)
            behind |= books_behind(book, policy)
            if policy and policy.shared_risk:
                rosters.add(roster_of(policy))
        if CONTROLS_BOOK in books:  # a control takes every book's turn, so no fill can race it
            turn = behind = self._all_books()
        else:
            turn = behind - {CONTROLS_BOOK}
        known = await replica.take_turn(turn, {write.key: write.book for write in writes})
        if known is None:
            return
        self._check_clock(books, now := self.clock())
        draft = Draft(replica.state, books, rosters)
        outcomes = [(w, self._decide(draft, w, known, now)) for w in writes if not w.answer.done()]
        if first_hash := draft.entries[0][0].hash if draft.entries else "":
            if len(self._unreported) == _MAX_DRAFTS_IN_DOUBT:
                del self._unreported[next(iter(self._unreported))]
            self._unreported[first_hash] = draft
        if draft.tables:
            self.watch.unstored = list(draft.tables)
        if not await replica.append(draft, behind):
            self._unreported.pop(first_hash, None)
            return
        self._report(first_hash)
        if draft.entries:
            self.watch.note_write()
        for write, outcome in outcomes:
            settle(write.answer, outcome)

    def _decide(
        self, draft: Draft, write: _Write, known: dict[int, JournalEntry], now: datetime
    ) -> JournalEntry | Exception:
        book, order, policy, state = write.book, write.order, write.policy, draft.state
        try:
            if self.replica.damage:
                self.replica.check(books_behind(book, policy))
            if first := known.get(write.key):
                check_retry(first, order)
                if isinstance(first, Control) and first.halted:
                    check_halt_stands(state.controls, first, now)
                # A stored entry can be answered even if this append fails, as on a full disk,
                # unless it must be seen to reach the replicas first.
                is_stored = first.sequence <= self.replica.state.head(book).sequence
                if is_stored and not self.store.replicas:
                    settle(write.answer, first)
                return first
            entry: JournalEntry
            if isinstance(order, TradeRequest):
                entry, policy = self._trade(draft, write, order, now)
            elif isinstance(order, ControlRequest):
                entry = new_control(state, order, self.served(), now, write.actor)
            elif isinstance(order, TrialRequest):
                variants = self.variants.get(model_key(order.model), {})
                entry = new_trial(state, order, policy, variants, now, write.actor)
            else:
                draft.view = None
                check_adjustment(state, book, order, policy, now)
                entry = new_adjustment(state, book, order, policy, now, write.actor)
        except DamageError as error:
            return self.watch.note(error)
        except (RequestError, UnknownBookError) as error:
            return error
        known[write.key] = entry
        draft.add(book, write.key, entry, policy)
        return entry

    def _trade(
        self, draft: Draft, write: _Write, order: TradeRequest, now: datetime
    ) -> tuple[Trade, Policy]:
        """Its entry, and the policy that decided it."""
        book, policy, state, turn = write.book, write.policy, draft.state, NO_TRIAL
        if policy is None:
            raise UnknownBookError
        view, head, halts = draft.view, state.head(book), self.market_halts
        if not (view and view.book == book and view.main is policy):
            view = None
            check_portfolio(state, book, policy)
        check_mid(book, head, order.mid, now)
        if book in state.controls.trials or book in self.variants or order.arm or order.decided:
            turn = self._arms_of(state, book, policy).turn_for(order, now)
        if order.decided:
            check_decided(state, book, order, policy, now)
        if view and view.turn is turn:
            view.head, view.held = head, head.inventory  # a lone pair's trade moves no more
        else:
            view = View(state, book, policy, now, turn)
            draft.view = None if view.holdings else view
        entry = new_trade(view, order, now, write.actor)
        if entry.halted_by or book in halts.open:
            halts.see(view, order.volatility_bp, order.market_spread_bp)
        if book in halts.ended:
            write.market_halts = [*(write.market_halts or ()), *halts.ended.pop(book)]
        entry.market_halts = write.market_halts
        return entry, view.policy

    def _arms_of(self, state: DeskState, book: str, main: Policy) -> Arms:
        arms, trials = self._arms.get(book), state.controls.trials.get(book, ())
        variants = self.variants.get(book, _NO_VARIANTS)
        if not (arms and arms.main is main and arms.variants is variants and arms.trials is trials):
            arms = self._arms[book] = Arms(main, variants, trials)
        return arms

    def _report(self, stored_hash: str) -> None:
        draft = self._unreported.pop(stored_hash, None)
        for entry, policy in draft.entries if draft else ():
            if isinstance(entry, Trade) and policy:
                self._on_trade(policy.name, entry)
            elif logged := _LOGGED.get(type(entry)):
                facts = ("model", *logged[1:], "actor", "sequence")
                log.info(logged[0], extra={name: getattr(entry, name) for name in facts})

    def _all_books(self) -> frozenset[str]:
        served = (book_of(policy.name) for policy in self.served())
        return frozenset((CONTROLS_BOOK, *self.replica.state.heads, *served))

    def _check_clock(self, books: Iterable[str], now: datetime) -> float:
        """The most seconds by which a book's time is ahead. A large lead is logged once."""
        most_s = 0.0
        for book in books:
            if (time := self.replica.state.head(book).time) > now and book != CONTROLS_BOOK:
                most_s = max(most_s, lag_s := (time - now).total_seconds())
                if lag_s > MAX_CLOCK_LAG_S and self._ahead_of_clock.get(book, now) <= now:
                    self._ahead_of_clock[book] = time
                    log.error("clock behind journal", extra={"book": book, "seconds": round(lag_s)})
        return most_s

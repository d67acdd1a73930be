"""Replays each journal through the policy, and checks the store's checkpoint against it."""

from array import array
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from math import isclose
from typing import TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from lastlook.errors import LastlookError, RequestError, TableError
from lastlook.inputs import Market
from lastlook.policy import Policy, replaying
from lastlook.text.progress import working
from lastlook_service.books.arms import Arms, Turn
from lastlook_service.books.bodies import AdjustmentRequest, TradeRequest
from lastlook_service.books.checkpoint import state_in
from lastlook_service.books.controls import Effects
from lastlook_service.books.cut import KEY_LIFE, Cut, cut_of, missing
from lastlook_service.books.decide import new_adjustment, new_trade
from lastlook_service.books.holdings import roster_of
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Directive,
    JournalEntry,
    Trade,
    decode_entry,
    key_of,
    line_hash,
)
from lastlook_service.books.search import stored_table
from lastlook_service.books.state import NEW_CLIENT, BookHead, DeskState, Score, decay_rule
from lastlook_service.books.stores.store import NO_HEAD, PAGE_ENTRIES, JournalHead, Reader
from lastlook_service.books.treatment import BookReport, Totals
from lastlook_service.books.view import View

_CACHED_POLICIES = 4  # while a table is being rolled out, servers alternate between versions
_LINES_AHEAD = 100  # of each other journal that a book's entries refer to

R = TypeVar("R", TradeRequest, AdjustmentRequest)


class AuditError(LastlookError):
    """The first place at which a book differs from its replay."""

    def __init__(self, book: str, sequence: int, problem: str) -> None:
        super().__init__(f"{book.lstrip('/')}, entry {sequence}: {problem}")


class _MismatchError(Exception):
    """What is wrong with the entry that is being replayed."""


class _ArchivedError(Exception):
    """An entry rests on an archived one of another pair, so only its hash can be checked."""


async def audit(store: Reader, with_archived: bool) -> AsyncIterator[BookReport]:
    """Check the controls and then each book, as they stood at the start. Raises `AuditError`."""
    # A damaged checkpoint is no fault, since no server would use it.
    saved, heads = state_in(await store.checkpoint()) or DeskState(), await store.heads()
    for book in (CONTROLS_BOOK, *sorted({*heads, *saved.heads} - {CONTROLS_BOOK})):
        replay = _Replay(store, book, saved, await cut_of(store, book), with_archived)
        with working(f"Replaying {book.lstrip('/')}"):
            report = await replay.up_to(heads.get(book, NO_HEAD))
        yield report


class _Replay:
    def __init__(
        self, store: Reader, book: str, saved: DeskState, cut: Cut, with_archived: bool
    ) -> None:
        self._store, self._book, self._saved, self._cut = store, book, saved, cut
        self._state, self._totals = DeskState(), Totals()
        if not with_archived:
            self._state.resume(book, cut.head, cut.scores)
        self._skipped = self._state.head(book).sequence
        self._keys, self._times_s = array("q"), array("d")  # in order of sequence
        self._policies: dict[str, Policy] = {}
        self._arms: Arms | None = None
        self._other_lines: dict[str, dict[int, bytes]] = {}

    async def up_to(self, head: JournalHead) -> BookReport:
        store, book = self._store, self._book
        last = max(head.sequence, self._saved.head(book).sequence)
        while (done := self._state.head(book).sequence) < last:
            limit = max(min(PAGE_ENTRIES, head.sequence - done), 0)
            if not (limit and (page := await store.lines(book, done, limit))):
                if done + 1 < (await cut_of(store, book)).head.sequence:
                    raise await missing(store, book, done + 1)
                raise AuditError(book, done + 1, "is missing")
            await self._check_page(page, done)
        if head.sequence == done or (await store.heads()).get(book, NO_HEAD) == head:
            await self._check_head(head)  # skipped if `archive` has since moved its line
        self._check_keys_differ()
        return self._totals.report(book, self._state.head(book), self._skipped)

    async def _check_head(self, head: JournalHead) -> None:
        store, book, reached = self._store, self._book, self._state.head(self._book)
        is_longer = await store.lines(book, reached.sequence, 1)
        if is_longer and (await store.heads()).get(book, NO_HEAD) == head:
            problem = "is in the journal, but the stored head is before it"
            raise AuditError(book, reached.sequence + 1, problem)
        if change := _first_difference(head, reached):
            raise AuditError(book, reached.sequence, f"in the stored head after it, {change}")

    async def _check_page(self, page: list[bytes], done: int) -> None:
        book, saved, cut = self._book, self._saved, self._cut
        saved_at, expiry = saved.head(book).sequence, datetime.now(UTC) - KEY_LIFE
        entries = [decode_entry(book, line) for line in page]
        keys = [key_of(book, entry) if entry else 0 for entry in entries]
        self._keys.extend(keys)
        indexed = await self._store.find(keys) if done < saved_at else {}
        for sequence, (line, entry, key) in enumerate(
            zip(page, entries, keys, strict=True), done + 1
        ):
            try:
                if entry is None:
                    raise _MismatchError("cannot be read as an entry")
                await self._check_entry(entry, line)
                self._times_s.append(entry.time.timestamp())
                if sequence <= saved_at and (sequence > cut.head.sequence or entry.time > expiry):
                    _check_indexed(sequence, indexed.get(key))
                if sequence == cut.head.sequence:
                    self._check_state("the archive's cut", cut.head, cut.scores)
                if sequence == saved_at:
                    self._check_state("the checkpoint", saved.head(book), saved.scores[book])
            except (_MismatchError, TableError) as error:
                raise AuditError(book, sequence, str(error)) from None
            except RequestError as error:
                problem = f"its request would have been refused ({error})"
                raise AuditError(book, sequence, problem) from None

    async def _check_entry(self, entry: JournalEntry, line: bytes) -> None:
        head = self._state.head(self._book)
        if not isinstance(entry, Directive):  # a control or a trial has no decision to replay
            with suppress(_ArchivedError):
                await self._decide_again(entry)
        if entry.sequence != head.sequence + 1 or line_hash(line, head.hash) != entry.hash:
            problem = "was altered: its hash does not match its content and the entry before it"
            raise _MismatchError(problem)
        self._state.apply(self._book, entry)

    async def _decide_again(self, entry: Trade | Adjustment) -> None:
        state, book, now, policy = self._state, self._book, entry.time, None
        if now < state.head(book).time:
            raise _MismatchError("its time is before that of the entry before it")
        if entry.version is not None:
            policy = await self._policy(entry.version, getattr(entry, "limits", None))
            await self._bring_up_pairs(entry, policy)
        replayed: Trade | Adjustment
        if isinstance(entry, Trade):
            assert policy is not None
            while (done := state.head(CONTROLS_BOOK).sequence) < entry.controls_sequence:
                await self._apply_other(CONTROLS_BOOK, done + 1)
            policy = self._as_it_decided(entry, policy)
            now, order = entry.clock_time or now, _request_of(entry, TradeRequest)
            order.arm = (entry.fallback_from or entry.arm) if entry.out_of_turn else None
            view = View(state, book, policy, now, self._turn_of(entry, order, policy, now))
            if entry.halted_by != "control" and view.effects[entry.tier, entry.client][0]:
                view.effects = Effects(state.controls, book, now, as_format_3=True)
            replayed = new_trade(view, order, now, entry.actor)
            replayed.market_halts = entry.market_halts  # no decision depends on them
        else:
            hedge = _request_of(entry, AdjustmentRequest)
            replayed = new_adjustment(state, book, hedge, policy, now, entry.actor)
        # The hash is checked against the stored bytes instead. Old entries lack `pairs`.
        replayed.hash, replayed.pairs = entry.hash, entry.pairs
        if replayed != entry:
            raise _MismatchError(_first_difference(entry, replayed))
        if isinstance(entry, Trade) and policy:
            self._totals.add(entry, policy.table)

    def _turn_of(self, entry: Trade, order: TradeRequest, policy: Policy, now: datetime) -> Turn:
        """Work out the arm afresh. The entry records all that mattered of the other arm's table."""
        arms, trials = self._arms, self._state.controls.trials.get(self._book, ())
        if not (arms and arms.main is policy and arms.trials is trials):
            variants = {policy.table.variant: policy} if policy.table.variant else {}
            arms = self._arms = Arms(policy, variants, trials)
            arms.keys = {*Market.__struct_fields__} - {"mid"}
        turn = arms.turn_for(order, now)
        if policy.table.variant and not turn.variant:
            raise _MismatchError(f"its table is the variant {policy.table.variant}, out of turn")
        return replace(turn, other_tier=lambda *_: entry.other_tier) if entry.other_tier else turn

    def _as_it_decided(self, entry: Trade, policy: Policy) -> Policy:
        scores = self._state.scores[self._book]
        score = scores[entry.client].at(entry.time, policy, entry.tier)
        # Machines may differ in the last bit of a power. All that follows from it must be exact.
        if decay_rule(policy, entry.tier) and isclose(
            score, entry.score_before, rel_tol=1e-15, abs_tol=1e-300
        ):
            scores[entry.client] = Score(entry.score_before, entry.time)
        if entry.reason == "off_market" and not (entry.markup_bp or entry.widen_bp or entry.arm):
            return _with_the_old_off_market_rule(policy)
        return policy

    async def _bring_up_pairs(self, entry: Trade | Adjustment, policy: Policy) -> None:
        """Bring the other books of a portfolio to where they stood when an entry was made."""
        if not policy.shared_risk:
            return
        roster, sequences = roster_of(policy), entry.pair_sequences or []
        if len(sequences) != len(roster.members):
            raise _MismatchError(f"pair_sequences does not list the pairs of {roster.name}")
        before = self._state.holdings(roster).sequences
        for book, then, reached in zip(roster.members, sequences, before, strict=True):
            if then > reached and book != self._book:
                await self._apply_other(book, then)

    async def _apply_other(self, book: str, sequence: int) -> None:
        """Apply an entry of another journal. That journal's own audit shows whether it is right."""
        if sequence not in self._other_lines.get(book, ()):
            lines = await self._store.lines(book, sequence - 1, _LINES_AHEAD)
            self._other_lines[book] = dict(enumerate(lines, sequence))
        entry = decode_entry(book, self._other_lines[book].get(sequence, b""))
        if entry is None or entry.sequence != sequence:
            if sequence < (await cut_of(self._store, book)).head.sequence:
                raise _ArchivedError
            name = book.lstrip("/")
            raise _MismatchError(f"it follows entry {sequence} of {name}, which is missing")
        self._state.apply(book, entry)

    async def _policy(self, version: str, limits: dict[str, float] | None) -> Policy:
        if version not in self._policies:
            if len(self._policies) == _CACHED_POLICIES:
                del self._policies[next(iter(self._policies))]
            table = await stored_table(self._store, self._book, version)
            self._policies[version] = replaying(table)
        if self._policies[version].limits != limits:
            self._policies[version] = replaying(self._policies[version].table, limits)
        return self._policies[version]

    def _check_state(self, where: str, head: BookHead, scores: Mapping[str, Score]) -> None:
        book, state = self._book, self._state
        if change := _first_difference(head, state.head(book)):
            raise _MismatchError(f"in {where} after it, {change}")
        for client in sorted(scores.keys() | state.scores[book].keys()):
            if change := _first_difference(
                scores.get(client, NEW_CLIENT), state.scores[book][client]
            ):
                raise _MismatchError(f"in {where} of client {client!r} after it, {change}")
        if book == CONTROLS_BOOK and self._saved.controls != state.controls:
            raise _MismatchError(f"{where} after it has other controls in force")

    def _check_keys_differ(self) -> None:
        """A key may be used again only once it has been archived and has expired."""
        keys, times_s, first = np.asarray(self._keys), np.asarray(self._times_s), self._skipped + 1
        order = np.argsort(keys, kind="stable")
        earlier, later = order[:-1], order[1:]
        has_expired = times_s[later] - times_s[earlier] >= KEY_LIFE.total_seconds()
        has_expired &= earlier + first <= self._cut.head.sequence
        if (is_repeat := (keys[earlier] == keys[later]) & ~has_expired).any():
            at, of = min(zip(later[is_repeat] + first, earlier[is_repeat] + first, strict=True))
            raise AuditError(self._book, at, f"has the key of entry {of}")


def _check_indexed(sequence: int, found: int | None) -> None:
    if found is None:
        raise _MismatchError("is not in the index, so a retry would be decided again")
    if found != sequence:
        raise _MismatchError(f"has the key of entry {found}")


def _request_of(entry: Trade | Adjustment, kind: type[R]) -> R:
    return kind(**{name: getattr(entry, name) for name in kind.__struct_fields__})


@lru_cache(maxsize=_CACHED_POLICIES)
def _with_the_old_off_market_rule(policy: Policy) -> Policy:
    """In stores of formats 1 and 2, the dealer's own quote could be `off_market`."""
    return replaying(policy.table, off_market_from_mid_alone=True)


def _first_difference(stored: Struct, replayed: Struct) -> str | None:
    for field in stored.__struct_fields__:
        if (found := getattr(stored, field)) != (expected := getattr(replayed, field)):
            return f"{field} is {_show(found)}, but the replay gives {_show(expected)}"
    return None


def _show(value: object) -> str:
    return msgspec.json.encode(value).decode()

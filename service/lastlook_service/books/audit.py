"""Replays each journal through the policy, and checks the store's checkpoint against it."""

from array import array
from functools import lru_cache
from math import isclose

import msgspec
import numpy as np
from msgspec import Struct

from lastlook.errors import LastlookError, RequestError, TableError
from lastlook.policy import Policy, replaying
from lastlook_service.books.bodies import AdjustmentRequest, TradeRequest
from lastlook_service.books.checkpoint import state_in
from lastlook_service.books.decide import decide
from lastlook_service.books.holdings import roster_of
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Control,
    JournalEntry,
    Trade,
    decode_entry,
    key_of,
    line_hash,
)
from lastlook_service.books.search import stored_table
from lastlook_service.books.state import DeskState, Score, decay_rule
from lastlook_service.books.stores.store import NO_HEAD, PAGE_ENTRIES, Heads, JournalHead, Reader
from lastlook_service.books.treatment import BookReport, Totals

_CACHED_POLICIES = 4  # while a table is being rolled out, servers alternate between versions
_LINES_AHEAD = 100  # of each other journal that a book's entries refer to


class AuditError(LastlookError):
    """The first place at which a book differs from its replay."""

    def __init__(self, book: str, sequence: int, problem: str) -> None:
        super().__init__(f"{book.lstrip('/')}, entry {sequence}: {problem}")


class _MismatchError(Exception):
    """What is wrong with the entry that is being replayed."""


class Audit:
    """The audit of a store as it stood at one time."""

    def __init__(self, store: Reader, saved: DeskState, heads: Heads) -> None:
        self.books = sorted({*heads, *saved.heads} - {CONTROLS_BOOK})
        self._store, self._saved, self._heads = store, saved, heads

    @staticmethod
    async def of(store: Reader) -> "Audit":
        # A damaged checkpoint is no fault, since no server would use it.
        saved = state_in(await store.checkpoint()) or DeskState()
        return Audit(store, saved, await store.heads())

    async def replay(self, book: str) -> BookReport:
        """Check a book, or `CONTROLS_BOOK`. Raises `AuditError`."""
        return await _Replay(self._store, book, self._saved).up_to(self._heads.get(book, NO_HEAD))


class _Replay:
    def __init__(self, store: Reader, book: str, saved: DeskState) -> None:
        self._store, self._book, self._saved = store, book, saved
        self._state, self._totals = DeskState(), Totals()
        self._keys = array("q")  # in order of sequence
        self._policies: dict[str, Policy] = {}
        self._other_lines: dict[str, dict[int, bytes]] = {}

    async def up_to(self, head: JournalHead) -> BookReport:
        store, book = self._store, self._book
        while (done := len(self._keys)) < max(head.sequence, self._saved.head(book).sequence):
            limit = max(min(PAGE_ENTRIES, head.sequence - done), 0)
            if not (limit and (page := await store.lines(book, done, limit))):
                raise AuditError(book, done + 1, "is missing")
            await self._check_page(page)
        if await store.lines(book, done, 1) and (await store.heads()).get(book, NO_HEAD) == head:
            raise AuditError(book, done + 1, "is in the journal, but the stored head is before it")
        if change := _first_difference(head, self._state.head(book)):
            raise AuditError(book, done, f"in the stored head after it, {change}")
        self._check_keys_differ()
        return self._totals.report(book, self._state.head(book))

    async def _check_page(self, page: list[bytes]) -> None:
        book, done, saved_at = self._book, len(self._keys), self._saved.head(self._book).sequence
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
                if sequence <= saved_at and key not in indexed:
                    raise _MismatchError("is not in the index, so a retry would be decided again")
                if sequence <= saved_at and indexed[key] != sequence:
                    raise _MismatchError(f"has the key of entry {indexed[key]}")
                if sequence == saved_at:
                    self._check_checkpoint()
            except (_MismatchError, TableError) as error:
                raise AuditError(book, sequence, str(error)) from None
            except RequestError as error:
                problem = f"its request would have been refused ({error})"
                raise AuditError(book, sequence, problem) from None

    async def _check_entry(self, entry: JournalEntry, line: bytes) -> None:
        head = self._state.head(self._book)
        if not isinstance(entry, Control):  # which decides nothing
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
            policy = await self._policy(entry.version)
            await self._bring_up_pairs(entry, policy)
        if isinstance(entry, Trade) and policy:
            while (done := state.head(CONTROLS_BOOK).sequence) < entry.controls_sequence:
                await self._apply_other(CONTROLS_BOOK, done + 1)
            policy = self._as_it_decided(entry, policy)
            now = entry.clock_time or now
        replayed = decide(state, book, _request_of(entry), policy, now, entry.actor)
        # The hash is of the stored bytes, which another release may have spelt differently.
        # And older entries do not record their `pairs`.
        replayed.hash, replayed.pairs = entry.hash, entry.pairs
        if replayed != entry:
            raise _MismatchError(_first_difference(entry, replayed))
        if isinstance(entry, Trade) and policy:
            self._totals.add(entry, policy.table)

    def _as_it_decided(self, entry: Trade, policy: Policy) -> Policy:
        scores = self._state.scores[self._book]
        score = scores[entry.client].at(entry.time, policy, entry.tier)
        # Machines may differ in the last bit of a power. All that follows from it must be exact.
        if decay_rule(policy, entry.tier) and isclose(
            score, entry.score_before, rel_tol=1e-15, abs_tol=1e-300
        ):
            scores[entry.client] = Score(entry.score_before, entry.time)
        if entry.reason == "off_market" and not (entry.markup_bp or entry.widen_bp):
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
            name = book.lstrip("/")
            raise _MismatchError(f"it follows entry {sequence} of {name}, which is missing")
        self._state.apply(book, entry)

    async def _policy(self, version: str) -> Policy:
        if version not in self._policies:
            if len(self._policies) == _CACHED_POLICIES:
                del self._policies[next(iter(self._policies))]
            table = await stored_table(self._store, self._book, version)
            self._policies[version] = replaying(table)
        return self._policies[version]

    def _check_checkpoint(self) -> None:
        book, saved, state = self._book, self._saved, self._state
        if change := _first_difference(saved.head(book), state.head(book)):
            raise _MismatchError(f"in the checkpoint after it, {change}")
        for client in sorted(saved.scores[book].keys() | state.scores[book].keys()):
            if change := _first_difference(saved.scores[book][client], state.scores[book][client]):
                raise _MismatchError(f"in the checkpoint of client {client!r} after it, {change}")
        if book == CONTROLS_BOOK and saved.controls != state.controls:
            raise _MismatchError("the checkpoint after it has other controls in force")

    def _check_keys_differ(self) -> None:
        keys = np.asarray(self._keys)
        order = np.argsort(keys, kind="stable")
        if (repeats := order[1:][keys[order[1:]] == keys[order[:-1]]]).size:
            first = self._keys.index(self._keys[repeats.min()])
            raise AuditError(self._book, repeats.min() + 1, f"has the key of entry {first + 1}")


def _request_of(entry: Trade | Adjustment) -> TradeRequest | AdjustmentRequest:
    kind = TradeRequest if isinstance(entry, Trade) else AdjustmentRequest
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

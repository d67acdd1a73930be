"""Replays each journal through the policy, and checks the stored state against it."""

from datetime import datetime
from functools import lru_cache
from math import isclose

import msgspec
from msgspec import Struct

from lastlook.errors import LastlookError, RequestError, TableError
from lastlook.policy import Policy, replaying
from lastlook_service.books.controls import ControlsInForce
from lastlook_service.books.holdings import Holdings, roster_of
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
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, Ledger, Score, decay_rule
from lastlook_service.books.search import stored_table
from lastlook_service.books.stores.store import Reader, Snapshot, pages
from lastlook_service.books.treatment import BookReport, Totals

_CACHED_POLICIES = 4  # while a table is being rolled out, servers alternate between versions
_LINES_AHEAD = 100  # of each other journal that a book's entries refer to


class AuditError(LastlookError):
    """The first place at which a book differs from its replay."""

    def __init__(self, book: str, sequence: int, problem: str) -> None:
        super().__init__(f"{book.lstrip('/')}, entry {sequence}: {problem}")


class _MismatchError(Exception):
    """What is wrong with the entry that is being replayed."""


async def audit_book(store: Reader, book: str) -> BookReport:
    """Check a book, or `CONTROLS_BOOK`, as it stands now. Raises `AuditError`."""
    snapshot = await store.snapshot(book)
    replay = _Replay(store, book, snapshot)
    async for page in pages(store, book, snapshot.head.sequence):
        await replay.check_page(page)
    replay.check_end()
    return replay.totals.report(book, snapshot.head)


class _Replay:
    def __init__(self, store: Reader, book: str, snapshot: Snapshot) -> None:
        self.totals = Totals()
        self._ledger = Ledger(book, NEW_BOOK, {}, {}, ControlsInForce())
        self._store = store
        self._book = book
        self._snapshot = snapshot
        self._policies: dict[str, Policy] = {}
        self._unindexed: dict[int, int] = {}
        self._other_lines: dict[str, dict[int, bytes]] = {}

    async def check_page(self, page: list[tuple[int, bytes]]) -> None:
        ledger = self._ledger
        entries = [_decode(line) for _, line in page]
        keys = [key_of(self._book, entry) if entry else 0 for entry in entries]
        indexed = await self._store.find(self._book, keys)
        for (place, line), entry, key, found in zip(page, entries, keys, indexed, strict=True):
            sequence = ledger.sequence + 1
            try:
                if place != sequence:
                    raise _MismatchError("is missing")
                if entry is None or isinstance(entry, Control) != (self._book == CONTROLS_BOOK):
                    raise _MismatchError("cannot be read as an entry")
                await self._check_entry(key, entry, line)
                self._check_key(key, found)
            except (_MismatchError, TableError) as error:
                raise AuditError(self._book, sequence, str(error)) from None
            except RequestError as error:
                problem = f"its request would have been refused ({error})"
                raise AuditError(self._book, sequence, problem) from None
            if isinstance(entry, Trade):
                self.totals.add(entry, self._policies[entry.version].table)
        for written in (ledger.known, ledger.new_lines, ledger.new_entries, ledger.policies):
            written.clear()

    def check_end(self) -> None:
        head, scores, last_entry, last_indexed = self._snapshot
        ledger, sequence = self._ledger, self._ledger.sequence
        if sequence < max(head.sequence, last_indexed):
            raise AuditError(self._book, sequence + 1, "is missing")
        if last_entry > sequence:
            problem = "is in the journal, but the stored state ends before it"
            raise AuditError(self._book, sequence + 1, problem)
        if change := _first_difference(head, ledger.head):
            raise AuditError(self._book, sequence, f"in the stored state after it, {change}")
        for client in sorted(scores.keys() | ledger.scores.keys()):
            stored, replayed = (s.get(client, NEW_CLIENT) for s in (scores, ledger.scores))
            if change := _first_difference(stored, replayed):
                where = f"in the stored state of client {client!r} after it"
                raise AuditError(self._book, sequence, f"{where}, {change}")

    async def _check_entry(self, key: int, entry: JournalEntry, line: bytes) -> None:
        ledger, previous_hash = self._ledger, self._ledger.hash
        if entry.time < ledger.time and not isinstance(entry, Control):
            raise _MismatchError("its time is before that of the entry before it")
        ledger.set_clock(entry.time)
        replayed: JournalEntry
        if isinstance(entry, Control):
            replayed = ledger.control(key, entry, entry.actor)
        elif isinstance(entry, Trade):
            replayed = await self._trade(key, entry)
        else:
            policy = None if entry.version is None else await self._policy(entry.version)
            await self._restore_holdings(entry, policy)
            replayed = ledger.adjust(key, entry, policy, entry.actor)
        # The hash is of the stored bytes, which another release may have spelt differently.
        ledger.hash = replayed.hash = entry.hash
        if replayed != entry:
            raise _MismatchError(_first_difference(entry, replayed))
        if line_hash(line, previous_hash) != entry.hash:
            problem = "was altered: its hash does not match its content and the entry before it"
            raise _MismatchError(problem)

    async def _trade(self, key: int, entry: Trade) -> Trade:
        ledger, policy = self._ledger, await self._policy(entry.version)
        while ledger.controls.sequence < entry.controls_sequence:
            control = await self._other_entry(CONTROLS_BOOK, ledger.controls.sequence + 1)
            assert isinstance(control, Control)
            ledger.controls.apply(control)
        ledger.set_clock(entry.clock_time or entry.time)
        await self._restore_holdings(entry, policy)
        score = ledger.scores.get(entry.client, NEW_CLIENT).at(entry.time, policy, entry.tier)
        # Machines may differ in the last bit of a power. All that follows from it must be exact.
        if decay_rule(policy, entry.tier) and isclose(
            score, entry.score_before, rel_tol=1e-15, abs_tol=1e-300
        ):
            ledger.scores[entry.client] = Score(entry.score_before, entry.time)
        if entry.reason == "off_market" and not (entry.markup_bp or entry.widen_bp):
            policy = _with_the_old_off_market_rule(policy)
        return ledger.trade(key, entry, policy, entry.actor)

    async def _restore_holdings(self, entry: Trade | Adjustment, policy: Policy | None) -> None:
        """Work out the exposure that an entry met, from the journals of the portfolio's pairs."""
        ledger = self._ledger
        if (roster := roster_of(policy)) is None:
            ledger.holdings = None
            return
        if ledger.holdings is None or ledger.holdings.roster is not roster:
            ledger.holdings = Holdings(roster)
        holdings, sequences = ledger.holdings, entry.pair_sequences or []
        if len(sequences) != len(roster.members):
            raise _MismatchError(f"pair_sequences does not list the pairs of {roster.name}")
        holdings.update(self._book, ledger.sequence, ledger.inventory, ledger.quote_position)
        for book, then, before in zip(roster.members, sequences, holdings.sequences, strict=True):
            if then > before and book != self._book:
                other = await self._other_entry(book, then)
                assert not isinstance(other, Control)
                holdings.update(book, then, other.inventory, other.quote_position)

    async def _other_entry(self, book: str, sequence: int) -> JournalEntry:
        """An entry of another journal. That journal's own audit shows whether it is right."""
        if sequence not in self._other_lines.get(book, ()):
            self._other_lines[book] = dict(
                await self._store.lines(book, sequence - 1, _LINES_AHEAD)
            )
        entry = _decode(self._other_lines[book].get(sequence, b""))
        if entry is None or isinstance(entry, Control) != (book == CONTROLS_BOOK):
            name = book.lstrip("/")
            raise _MismatchError(f"it follows entry {sequence} of {name}, which is missing")
        return entry

    async def _policy(self, version: str) -> Policy:
        if version not in self._policies:
            if len(self._policies) == _CACHED_POLICIES:
                del self._policies[next(iter(self._policies))]
            self._policies[version] = replaying(
                await stored_table(self._store, self._book, version)
            )
        return self._policies[version]

    def _check_key(self, key: int, found: int | None) -> None:
        sequence = self._ledger.sequence
        if found is None and sequence > self._snapshot.last_indexed:
            found = self._unindexed.setdefault(key, sequence)
        if found is None:
            problem = "is not among the known requests, so a retry would be decided again"
            raise _MismatchError(problem)
        if found != sequence:
            raise _MismatchError(f"has the key of entry {found}")


@lru_cache(maxsize=_CACHED_POLICIES)
def _with_the_old_off_market_rule(policy: Policy) -> Policy:
    """Up to release 1.1, the dealer's own quote could be `off_market`. Replay such entries too."""
    return replaying(policy.table, off_market_from_mid_alone=True)


def _decode(line: bytes) -> JournalEntry | None:
    try:
        return decode_entry(line)
    except (ValueError, TypeError):
        return None


def _first_difference(stored: Struct, replayed: Struct) -> str | None:
    for field in stored.__struct_fields__:
        if (found := getattr(stored, field)) != (expected := getattr(replayed, field)):
            return f"{field} is {_show(found)}, but the replay gives {_show(expected)}"
    return None


def _show(value: str | float | datetime | None) -> str:
    return msgspec.json.encode(value).decode()

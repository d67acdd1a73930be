"""Replays each journal through the policy, and checks the stored state against it."""

from datetime import datetime
from math import isclose

import msgspec
from msgspec import Struct

from lastlook.config import model_key
from lastlook.errors import LastlookError, RequestError, TableError
from lastlook.policy import Policy, replaying
from lastlook.table import Table
from lastlook_service.books.journal import JournalEntry, Trade, decode_entry, key_of, line_hash
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, Ledger, Score, decay_rule
from lastlook_service.books.stores.store import Reader, Snapshot, pages
from lastlook_service.books.treatment import BookReport, Totals

_CACHED_POLICIES = 4  # while a table is being rolled out, servers alternate between versions


class AuditError(LastlookError):
    """The first place at which a book differs from its replay."""

    def __init__(self, book: str, sequence: int, problem: str) -> None:
        super().__init__(f"{book}, entry {sequence}: {problem}")


async def audit_book(store: Reader, book: str) -> BookReport:
    """Check a book as it stands now, whatever is added meanwhile. Raises `AuditError`."""
    snapshot = await store.snapshot(book)
    replay = _Replay(store, book, snapshot)
    async for page in pages(store, book, snapshot.head.sequence):
        await replay.check_page(page)
    replay.check_end()
    return replay.totals.report(book, snapshot.head)


class _Replay:
    def __init__(self, store: Reader, book: str, snapshot: Snapshot) -> None:
        self.ledger = Ledger(book, NEW_BOOK, {}, {})
        self.totals = Totals()
        self._store = store
        self._book = book
        self._snapshot = snapshot
        self._policies: dict[str, Policy] = {}
        self._unindexed: dict[int, int] = {}

    async def check_page(self, page: list[tuple[int, bytes]]) -> None:
        entries = [_decode(line) for _, line in page]
        keys = [key_of(self._book, e) if e else 0 for e in entries]
        indexed = await self._store.find(self._book, keys)
        for (place, line), entry, key, found in zip(page, entries, keys, indexed, strict=True):
            sequence = self.ledger.sequence + 1
            if place != sequence:
                raise AuditError(self._book, sequence, "is missing")
            if entry is None:
                raise AuditError(self._book, sequence, "cannot be read as an entry")
            if problem := await self._difference(key, entry, line) or self._key_fault(key, found):
                raise AuditError(self._book, sequence, problem)
            if isinstance(entry, Trade):
                self.totals.add(entry, self._policies[entry.version].table)
        self.ledger.known.clear()
        self.ledger.new_lines.clear()
        self.ledger.new_entries.clear()
        self.ledger.tables.clear()

    def check_end(self) -> None:
        head, scores, last_entry, last_indexed = self._snapshot
        sequence = self.ledger.sequence
        if sequence < max(head.sequence, last_indexed):
            raise AuditError(self._book, sequence + 1, "is missing")
        if last_entry > sequence:
            problem = "is in the journal, but the stored state ends before it"
            raise AuditError(self._book, sequence + 1, problem)
        if change := _first_difference(head, self.ledger.head):
            raise AuditError(self._book, sequence, f"in the stored state after it, {change}")
        for client in sorted(scores.keys() | self.ledger.scores.keys()):
            stored, replayed = (s.get(client, NEW_CLIENT) for s in (scores, self.ledger.scores))
            if change := _first_difference(stored, replayed):
                where = f"in the stored state of client {client!r} after it"
                raise AuditError(self._book, sequence, f"{where}, {change}")

    async def _difference(self, key: int, entry: JournalEntry, line: bytes) -> str | None:
        ledger = self.ledger
        if entry.time < ledger.time:
            return "its time is before that of the entry before it"
        ledger.set_clock(entry.time)
        previous_hash = ledger.hash
        try:
            replayed = (
                self._trade(key, entry, await self._policy(entry.version))
                if isinstance(entry, Trade)
                else ledger.adjust(key, entry, None)
            )
        except RequestError as error:
            return f"its request would have been refused ({error})"
        except TableError as error:
            return str(error)
        # The hash is of the stored bytes, which another release may have spelt differently.
        ledger.hash = replayed.hash = entry.hash
        if replayed != entry:
            return _first_difference(entry, replayed)
        if line_hash(line, previous_hash) != entry.hash:
            return "was altered: its hash does not match its content and the entry before it"
        return None

    def _trade(self, key: int, entry: Trade, policy: Policy) -> Trade:
        score = self.ledger.scores.get(entry.client, NEW_CLIENT).at(entry.time, policy, entry.tier)
        # Machines may differ in the last bit of a power. All that follows from it must be exact.
        if decay_rule(policy, entry.tier) and isclose(
            score, entry.score_before, rel_tol=1e-15, abs_tol=1e-300
        ):
            self.ledger.scores[entry.client] = Score(entry.score_before, entry.time)
        return self.ledger.trade(key, entry, policy)

    async def _policy(self, version: str) -> Policy:
        if version not in self._policies:
            source = f"its table {version!r}"
            if (content := await self._store.table(self._book, version)) is None:
                raise TableError(f"{source} is not in the store")
            table = Table.from_bytes(content, source)
            if (table.version, model_key(table.config.name)) != (version, self._book):
                raise TableError(f"{source} is {table.config.name} {table.version} in the store")
            if len(self._policies) == _CACHED_POLICIES:
                del self._policies[next(iter(self._policies))]
            self._policies[version] = replaying(table)
        return self._policies[version]

    def _key_fault(self, key: int, found: int | None) -> str | None:
        sequence = self.ledger.sequence
        if found is None and sequence > self._snapshot.last_indexed:
            found = self._unindexed.setdefault(key, sequence)
        if found is None:
            return "is not among the known requests, so a retry would be decided again"
        return None if found == sequence else f"has the key of entry {found}"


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

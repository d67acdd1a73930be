"""The shared store: any number of servers on one Redis.

A server remembers what it has read, but checks with Redis that this still holds before each use.
"""

import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from hashlib import sha1
from typing import NamedTuple

import msgspec

from lastlook_service.books.controls import ControlsInForce
from lastlook_service.books.holdings import Holdings, Roster, remember
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    JournalEntry,
    decode_control,
    decode_entry,
    format_needed,
    hash_of,
)
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, BookState, Ledger, Score
from lastlook_service.books.stores import redis_scripts as scripts
from lastlook_service.books.stores.redis_link import Command
from lastlook_service.books.stores.redis_reader import RedisReader, decode_head, too_few_replicas
from lastlook_service.books.stores.redis_scripts import (
    FORMAT_KEY,
    BookChange,
    BookQuery,
    CommitJob,
    ReadJob,
    book_key,
    book_keys,
    prefix,
    table_key,
    turns_key,
)
from lastlook_service.books.stores.store import (
    MAX_CACHED_SCORES,
    PAGE_ENTRIES,
    DamageError,
    Need,
    Reading,
    Snapshot,
    StoreError,
    damaged,
)

# After this long the connection is dropped. A commit that is still on its way can do no harm: it
# is stored only if the book has not moved, and a retry finds it.
TIMEOUT_S = 1.0
REPLICA_WAIT_S = 0.8
_BLOCK_MS = 500  # a wait for new entries starts again this often, so that it follows a failover
_EAGER_POLLS = 2  # after this many tries for a turn, each further try waits a millisecond
_PROBED_KEYS = [book_key(str(number), "head") for number in range(64)]  # spread over any shards
_RESCAN_S = 60

_encode = msgspec.json.Encoder().encode
_decode_scores = msgspec.json.Decoder(list[Score | None]).decode
_decode_heads = msgspec.json.Decoder(list[BookState | None]).decode

log = logging.getLogger(__name__)


class _Found(NamedTuple):
    """What a read gave for one book."""

    need: Need
    head: BookState
    scores: dict[str, Score]
    known: dict[int, JournalEntry]
    holdings: Holdings | None


class RedisStore(RedisReader):
    is_shared = True

    def __init__(self, location: str, replicas: int = 0) -> None:
        super().__init__(location)
        self.replicas = replicas
        self.on_loss: Callable[[], None] = lambda: None
        self._timeout_s = TIMEOUT_S
        self._name = secrets.token_hex(8)  # this server's name in the queues for turns
        self._polls = 0  # tries in a row that brought no turn
        self._format = 1  # the store's is known to be at least this
        self._is_one_shard = False
        self._seen: dict[str, BookState] = {}  # the latest state seen of each book
        self._losses: Counter[str] = Counter()
        self._scanned: tuple[float, list[str]] = (-_RESCAN_S, [])  # when, and the books found
        self._controls = ControlsInForce()
        self._reading_controls = asyncio.Lock()
        self._holdings: dict[Roster, Holdings] = {}
        self._scores: dict[str, tuple[str, dict[str, Score]]] = {}  # by book, at a hash

    async def prepare(self) -> None:
        """Before a server starts: refuse a Redis that cannot keep books, and mark a new one."""
        self._timeout_s = self._long_timeout_s
        # A node of a cluster refuses the keys of the other nodes.
        await self._run(*(("EXISTS", key) for key in _PROBED_KEYS))
        with suppress(DamageError):  # the server starts, and says that it is degraded
            await self.read("", ())
        await self._mark_format()
        await self.check_format()
        if self.replicas:
            await self._run(("WAIT", 0, 1))
        with suppress(StoreError):  # a hosted Redis may forbid INFO
            (info,) = await self._run(("INFO",))
            self._warn_of_settings(info.decode(errors="replace"))

    async def check_health(self, books: Iterable[str] = ()) -> dict[str, BookState]:
        job = ReadJob(replicas=self.replicas, checks_table=True)
        return await self._heads({CONTROLS_BOOK, *books, *self._seen}, job)

    async def heads(self, books: Iterable[str]) -> dict[str, BookState]:
        if time.monotonic() - self._scanned[0] >= _RESCAN_S:
            self._scanned = time.monotonic(), self._scanned[1]
            with suppress(StoreError):  # a proxy may not pass SCAN
                self._scanned = time.monotonic(), await self.books()
        names = {*books, *self._seen, *self._scanned[1]} - {CONTROLS_BOOK}
        return await self._heads(names, ReadJob())

    async def heads_after(self, sequences: dict[str, int]) -> dict[str, BookState]:
        journals = (book_key(book, "journal") for book in sequences)
        has_entries, stored = await self._run(
            ("XREAD", "COUNT", 1, "BLOCK", _BLOCK_MS, "STREAMS", *journals, *sequences.values()),
            ("MGET", *(book_key(book, "head") for book in sequences)),
            timeout_s=self._timeout_s + _BLOCK_MS / 1000,
        )
        with self._decoding():
            heads = dict(zip(sequences, map(decode_head, stored), strict=True))
        if has_entries and all(heads[book].sequence == had for book, had in sequences.items()):
            # Without this error, XREAD would keep returning at once, and the caller would spin.
            raise damaged(self.label, "a journal is ahead of its head")
        return heads

    async def read(
        self, book: str, clients: Sequence[str], roster: Roster | None = None
    ) -> Reading:
        read_at, scores = self._scores.get(book, ("", {}))
        has_all = bool(read_at) and all(map(scores.__contains__, clients))
        job = ReadJob(scores_at=read_at if has_all else None)
        (found,) = await self._read([Need(book, list(clients), [])], job, roster)
        if found.head.hash == read_at and (has_all or len(scores) < MAX_CACHED_SCORES):
            scores.update(found.scores)
        else:
            scores = found.scores
        if found.head.hash and clients:
            self._scores[book] = found.head.hash, scores
        return Reading(found.head, scores, self._controls, found.holdings)

    async def load(self, needs: Sequence[Need], roster: Roster | None = None) -> list[Ledger]:
        if needs[0].book == CONTROLS_BOOK:
            await self._require_one_shard()
        if self._polls > _EAGER_POLLS:
            await asyncio.sleep(0.001)
        found = await self._read(needs, ReadJob(self.replicas, self._name), roster)
        self._polls = 0 if found else self._polls + 1
        holdings = found[0].holdings.copy() if found and found[0].holdings else None
        return [
            Ledger(each.need.book, each.head, each.scores, each.known, self._controls, holdings)
            for each in found
        ]

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        await self._raise_format(ledgers)
        groups = [ledgers] if ledgers[0].holdings else [[ledger] for ledger in ledgers]
        calls = [self._commit_call(group) for group in groups]
        if self.replicas and any(ledger.known for ledger in ledgers):
            wait = ("WAIT", self.replicas, round(REPLICA_WAIT_S * 1000))
            *replies, holders = await self._run(*calls, wait)
            if holders < self.replicas:
                problem = f"{holders} of {self.replicas} replicas confirmed in time"
                raise too_few_replicas(self.label, problem)
        else:
            replies = await self._run(*calls)
        outcomes = [reply for group, reply in zip(groups, replies, strict=True) for _ in group]
        for ledger, outcome in zip(ledgers, outcomes, strict=True):
            if outcome == scripts.STORED and ledger.known:
                self._saw(ledger.book, ledger.head)
            elif outcome == scripts.NEEDS_TABLES:  # the keeper then decides again
                await self._store_tables(ledger)
        return [outcome == scripts.STORED for outcome in outcomes]

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        (found,) = await self._read([Need(book, [], [])], ReadJob(page=(after, limit)))
        return Snapshot(found.head, found.scores, found.head.sequence, found.head.sequence)

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        await self.read(book, ())  # refuses a replica, and notices any loss
        return await super().lines(book, after, limit)

    async def _heads(self, books: set[str], job: ReadJob) -> dict[str, BookState]:
        found = await self._read([Need(book, [], []) for book in books], job) if books else []
        return {each.need.book: each.head for each in found}

    async def _read(
        self, needs: Sequence[Need], job: ReadJob, roster: Roster | None = None
    ) -> list[_Found]:
        """Read the books in one round trip, and check that each still has what it once had."""
        holdings = None
        if roster:
            await self._require_one_shard()
            holdings = self._holdings.get(roster) or Holdings(roster)
            job.pairs, job.pairs_digest = _prefixes(roster), holdings.read_as
        groups = [needs] if roster else [[need] for need in needs]
        before = {n.book: (self._seen.get(n.book, NEW_BOOK), self._losses[n.book]) for n in needs}
        calls = []
        for group in groups:
            job.turns = _turns(group[0].book, roster) if job.server else None
            job.books = [_query(need, before[need.book][0]) for need in group]
            calls.append(_script(scripts.READ, group[0].book, job))
        found, controls_hash = [], self._controls.hash
        with self._decoding():
            for group, reply in zip(groups, await self._run(*calls), strict=True):
                if reply is None:  # it is not our turn
                    continue
                controls_hash, heads = reply[0].decode(), reply[1]
                if holdings and heads:
                    holdings = self._remember(holdings, heads)
                for need, (is_intact, *stored) in zip(group, reply[2:], strict=True):
                    found.append(each := _found(need, holdings, *stored))
                    self._check_for_loss(need.book, each.head, is_intact, *before[need.book])
            if found and controls_hash != self._controls.hash:
                await self._catch_up_controls(controls_hash)
        return found

    def _remember(self, old: Holdings, heads: bytes) -> Holdings:
        holdings = old.copy()
        holdings.read_as = sha1(heads, usedforsecurity=False).hexdigest()
        stored = zip(old.roster.members, _decode_heads(heads), strict=True)
        holdings.heads = states = {book: head or NEW_BOOK for book, head in stored}
        for book, head in states.items():
            if head != old.heads.get(book):
                holdings.update(book, head.sequence, head.inventory, head.quote_position)
        return remember(self._holdings, holdings)

    async def _catch_up_controls(self, wanted_hash: str) -> None:
        """Apply the controls that have been set since this server last looked."""
        controls = self._controls
        async with self._reading_controls:
            while controls.hash != wanted_hash:
                had = controls.sequence
                page = await super().lines(CONTROLS_BOOK, max(had - 1, 0), PAGE_ENTRIES)
                is_last_page = len(page) < PAGE_ENTRIES
                if had and (not page or hash_of(page.pop(0)[1]) != controls.hash):
                    # With replicas, losing an unconfirmed control is no fault, unless it is a halt.
                    is_loss = not self.replicas or await self._has_lost_a_halt()
                    if is_loss and controls.sequence:
                        self._lost(CONTROLS_BOOK, None, had, controls.hash)
                    controls.reset()
                    continue
                for _, line in page:
                    controls.apply(decode_control(line))
                if is_last_page:
                    return

    async def _has_lost_a_halt(self) -> bool:
        halts = [each for each in self._controls.by_target.values() if each.halted]
        if not halts:
            return False
        found = await super().lines(CONTROLS_BOOK, halts[-1].sequence - 1, 1)
        return not found or hash_of(found[0][1]) != halts[-1].hash

    def _check_for_loss(
        self, book: str, head: BookState, is_intact: bool, seen: BookState, losses: int
    ) -> None:
        if losses != self._losses[book]:  # another call has reported a loss since this one left
            return
        if not is_intact:
            self._lost(book, head.sequence, seen.sequence, seen.hash)
        # With --replicas, a read may show an unconfirmed entry, whose loss would be no fault.
        if not self.replicas:
            self._saw(book, head)

    def _lost(self, book: str, sequence: int | None, was: int, its_hash: str) -> None:
        facts = {"book": book, "sequence": sequence, "was": was, "hash": its_hash}
        log.error("store lost entries", extra=facts)
        self._losses[book] += 1
        self._seen.pop(book, None)
        if book == CONTROLS_BOOK:
            self._controls.reset()
        self.on_loss()

    def _saw(self, book: str, head: BookState) -> None:
        """Note a book's latest entry. Empty books are skipped, so unknown names take no memory."""
        if head.sequence > self._seen.get(book, NEW_BOOK).sequence:
            self._seen[book] = head

    def _commit_call(self, ledgers: Sequence[Ledger]) -> Command:
        first, holdings = ledgers[0], ledgers[0].holdings
        changes = [
            BookChange(
                prefix(ledger.book),
                ledger.base.hash,
                _encode(ledger.head).decode(),
                [str(key) for key in ledger.new_lines],
                [(client, _encode(new).decode()) for client, new in ledger.new_scores.items()],
                list(ledger.policies),
            )
            for ledger in ledgers
        ]
        turns = _turns(first.book, holdings.roster if holdings else None)
        job = CommitJob(changes, self.replicas, self._name, turns, first.controls_hash)
        if holdings:
            job.pairs, job.pairs_digest = _prefixes(holdings.roster), holdings.read_as
        lines = (line for ledger in ledgers for line in ledger.new_lines.values())
        return (*_script(scripts.COMMIT, first.book, job), *lines)

    async def _raise_format(self, ledgers: Sequence[Ledger]) -> None:
        entries = (entry for ledger in ledgers for entry in ledger.new_entries)
        if (needed := format_needed(entries, self._format)) > self._format:
            await self._run(("EVAL", scripts.RAISE_FORMAT, 1, FORMAT_KEY, needed))
            self._format = needed

    async def _store_tables(self, ledger: Ledger) -> None:
        self._format = 1  # if Redis was emptied, the format's key has gone too
        for version, policy in ledger.policies.items():
            key = table_key(ledger.book, version)
            if await self._run(("EXISTS", key)) == [0]:
                content = await asyncio.to_thread(policy.table.to_bytes)
                await self._run(("SET", key, content, "NX"), timeout_s=self._long_timeout_s)

    async def _mark_format(self) -> None:
        if await self._run(("GET", FORMAT_KEY)) == [None]:  # a full Redis refuses any SET
            await self._run(("SET", FORMAT_KEY, 1, "NX"))

    async def _require_one_shard(self) -> None:
        if self._is_one_shard:
            return
        await self._mark_format()
        if not all(await self._run(*(("EVAL", scripts.SEES_FORMAT, 1, k) for k in _PROBED_KEYS))):
            raise StoreError(
                f"{self.label} spreads its keys over shards, but controls and portfolios need "
                "every book on one Redis. Use one master, or Sentinel."
            )
        self._is_one_shard = True

    def _warn_of_settings(self, text: str) -> None:
        info = dict(line.partition(":")[::2] for line in text.splitlines())
        if info.get("aof_enabled") != "1":
            log.warning(
                f"persistence is off in {self.label}: its restart would lose every fill since "
                "its last snapshot. Set `appendonly yes` and `appendfsync always`. If a managed "
                "Redis has no such setting, give it replicas with automatic failover, and serve "
                "with --replicas: fills then survive a failover, but not the loss of every node."
            )
        is_bounded = info.get("maxmemory", "0") != "0"
        if is_bounded and info.get("maxmemory_policy", "").startswith("allkeys"):
            log.warning(
                f"{self.label} would evict the books when full. Set `maxmemory-policy noeviction`."
            )
        if (replicas := int(info.get("connected_slaves", self.replicas))) > self.replicas:
            log.warning(
                f"a failover of {self.label} could lose fills, since answers wait for "
                f"{self.replicas} of its {replicas} replicas. Give --replicas {replicas}."
            )
        elif replicas < self.replicas:
            log.warning(
                f"{self.label} has {replicas} of the {self.replicas} replicas that --replicas "
                "asks for. Trades are refused until it has them all."
            )


def _script(script: str, book: str, job: ReadJob | CommitJob) -> Command:
    # EVAL and not EVALSHA, since a restart or a failover makes Redis forget its scripts.
    keys = book_keys(book)
    return ("EVAL", script, len(keys), *keys, _encode(job))


def _query(need: Need, seen: BookState) -> BookQuery:
    keys = [str(key) for key in need.keys]
    return BookQuery(prefix(need.book), seen.sequence, seen.hash, need.clients, keys)


def _turns(book: str, roster: Roster | None) -> str:
    """The pairs of a portfolio share one queue, since each of their trades depends on them all."""
    return turns_key(f"/portfolio/{roster.name}" if roster else book)


@lru_cache(maxsize=256)
def _prefixes(roster: Roster) -> list[str]:
    return [prefix(book) for book in roster.members]


def _found(
    need: Need,
    holdings: Holdings | None,
    head: bytes | None,
    scores: bytes,
    known: list[list[bytes]],
    page: list[bytes] | None,
) -> _Found:
    clients = need.clients if page is None else map(bytes.decode, page)
    # There are no scores at all if the caller said that it had them.
    named = {n: s or NEW_CLIENT for n, s in zip(clients, _decode_scores(scores), strict=False)}
    entries = {int(key): decode_entry(line) for key, line in known}
    return _Found(need, decode_head(head), named, entries, holdings)

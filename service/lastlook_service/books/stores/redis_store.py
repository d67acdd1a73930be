"""The shared store: any number of servers on one Redis. None of them decides from memory."""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec

from lastlook_service.books.journal import decode_entry, format_needed
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, BookState, Ledger, Score
from lastlook_service.books.stores import redis_scripts as scripts
from lastlook_service.books.stores.redis_link import Command
from lastlook_service.books.stores.redis_reader import (
    RedisReader,
    decode_head,
    decode_score,
    too_few_replicas,
)
from lastlook_service.books.stores.redis_scripts import FORMAT_KEY, book_key, book_keys, table_key
from lastlook_service.books.stores.store import (
    Need,
    Snapshot,
    StoreError,
)

# Then the connection is dropped. A commit that is still on its way can do no harm: it is stored
# only if the book has not moved, and a retry finds it.
TIMEOUT_S = 1.0
REPLICA_WAIT_S = 0.8
_EAGER_POLLS = 2  # for a turn, before each further one waits a millisecond
_PROBED_SLOTS = 64

_encode = msgspec.json.Encoder().encode

log = logging.getLogger(__name__)


class RedisStore(RedisReader):
    def __init__(self, location: str, replicas: int = 0) -> None:
        super().__init__(location)
        self.replicas = replicas
        self.on_loss: Callable[[], None] = lambda: None
        self._timeout_s = TIMEOUT_S
        self._name = secrets.token_hex(8)  # in the queue for a book
        self._polls = 0  # in a row that brought no turn
        self._seen: dict[str, BookState] = {}  # the latest state seen of each book
        self._losses: Counter[str] = Counter()

    async def prepare(self) -> None:
        """Before a server starts: refuse a Redis that cannot keep books, and mark a new one."""
        self._timeout_s = self._long_timeout_s
        # A node of a cluster turns away the keys of the others.
        await self._run(*(("EXISTS", book_key(str(n), "head")) for n in range(_PROBED_SLOTS)))
        await self.position("", "")
        if (await self._run(("GET", FORMAT_KEY))) == [None]:  # a full Redis refuses any SET
            await self._run(("SET", FORMAT_KEY, 1, "NX"))
        await self.check_format()
        if self.replicas:
            await self._run(("WAIT", 0, 1))
        with suppress(StoreError):  # a hosted Redis may forbid INFO
            (info,) = await self._run(("INFO",))
            self._warn_of_settings(info.decode(errors="replace"))

    async def check_health(self) -> None:
        needs = [Need(book, [], []) for book in ("", *self._seen)]
        await self._load(needs, self.replicas, server="")

    async def load(self, needs: Sequence[Need]) -> list[Ledger]:
        if self._polls > _EAGER_POLLS:
            await asyncio.sleep(0.001)
        ledgers = await self._load(needs, self.replicas, self._name)
        self._polls = 0 if ledgers else self._polls + 1
        return ledgers

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        calls = [self._commit_call(ledger) for ledger in ledgers]
        if self.replicas and any(ledger.known for ledger in ledgers):
            wait = ("WAIT", self.replicas, round(REPLICA_WAIT_S * 1000))
            *replies, holders = await self._run(*calls, wait)
            if holders < self.replicas:
                problem = f"{holders} of {self.replicas} replicas confirmed in time"
                raise too_few_replicas(self.label, problem)
        else:
            replies = await self._run(*calls)
        for ledger, reply in zip(ledgers, replies, strict=True):
            if reply == scripts.STORED and ledger.known:
                self._saw(ledger.book, ledger.head)
            elif reply == scripts.NEEDS_TABLES:  # the caller decides again, as if overtaken
                await self._store_tables(ledger)
        return [reply == scripts.STORED for reply in replies]

    async def position(self, book: str, client: str) -> tuple[BookState, Score]:
        (ledger,) = await self._load([Need(book, [client], [])], replicas=0, server="")
        return ledger.base, ledger.scores.get(client, NEW_CLIENT)

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        (reply,) = await self._read(scripts.SNAPSHOT, {book: (after, limit)})
        return self._snapshot(*reply)

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        await self.position(book, "")  # no replica's journal, and no loss unnoticed
        return await super().lines(book, after, limit)

    async def _load(self, needs: Sequence[Need], replicas: int, server: str) -> list[Ledger]:
        arguments = {book: (server, len(clients), *clients, *keys) for book, clients, keys in needs}
        replies = await self._read(scripts.LOAD, arguments, replicas)
        with self._decoding():
            return [_ledger(n, *reply) for n, reply in zip(needs, replies, strict=True) if reply]

    async def _read(
        self, script: str, arguments: dict[str, tuple[Any, ...]], replicas: int = 0
    ) -> list[Any]:
        """Run a script on each book, and see that the book still has what it had."""
        before = [(b, self._seen.get(b, NEW_BOOK), self._losses[b]) for b in arguments]
        replies = await self._run(
            *(
                _call(script, book_keys(book), replicas, seen.sequence, seen.hash, *arguments[book])
                for book, seen, _ in before
            )
        )
        for (book, seen, losses), reply in zip(before, replies, strict=True):
            if not reply:
                continue
            with self._decoding():
                is_intact, head = reply.pop(0), decode_head(reply[0])
            if losses != self._losses[book]:  # another call has found a loss since this one left
                continue
            if not is_intact:
                facts = {"book": book, "sequence": head.sequence, "was": seen.sequence}
                log.error("store lost entries", extra=facts | {"hash": seen.hash})
                self._losses[book] += 1
                del self._seen[book]
                self.on_loss()
            # Where answers wait for replicas, an entry that is merely seen may rightly vanish.
            if not self.replicas:
                self._saw(book, head)
        return replies

    def _saw(self, book: str, head: BookState) -> None:
        """A name that a caller made up has no entry, so it is not remembered."""
        if head.sequence > self._seen.get(book, NEW_BOOK).sequence:
            self._seen[book] = head

    def _commit_call(self, ledger: Ledger) -> Command:
        scores = ((client, _encode(new)) for client, new in ledger.new_scores.items())
        return _call(
            scripts.COMMIT,
            book_keys(ledger.book) + [table_key(ledger.book, version) for version in ledger.tables],
            self.replicas,
            self._name,
            ledger.base.hash,
            _encode(ledger.head),
            len(ledger.new_lines),
            *chain.from_iterable(ledger.new_lines.items()),
            *chain.from_iterable(scores),
        )

    async def _store_tables(self, ledger: Ledger) -> None:
        if (needed := format_needed(ledger.new_entries)) > 1:
            await self._run(_call(scripts.RAISE_FORMAT, [FORMAT_KEY], needed))
        for version, table in ledger.tables.items():
            content = await asyncio.to_thread(table.to_bytes)
            store = ("SET", table_key(ledger.book, version), content, "NX")
            await self._run(store, timeout_s=self._long_timeout_s)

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


def _call(script: str, keys: list[str], *arguments: object) -> Command:
    # EVAL and not EVALSHA: the text is short, and a restart or a failover forgets scripts.
    return ("EVAL", script, len(keys), *keys, *arguments)


def _ledger(
    need: Need, head: bytes | None, scores: list[bytes | None], known: list[list[bytes]]
) -> Ledger:
    return Ledger(
        need.book,
        decode_head(head),
        {name: decode_score(s) for name, s in zip(need.clients, scores, strict=True) if s},
        {int(key): decode_entry(line) for key, line in known},
    )

"""The shared store: any number of servers on one Redis."""

import asyncio
import logging
import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import aclosing, suppress
from itertools import chain

import msgspec

from lastlook.config.model import model_key
from lastlook.tables.table import Table
from lastlook_service.books.journal import hash_of
from lastlook_service.books.stores import redis_scripts as scripts
from lastlook_service.books.stores.redis_link import Command, MasterLink
from lastlook_service.books.stores.redis_migration import make_ready
from lastlook_service.books.stores.redis_reader import (
    LONG_TIMEOUT_S,
    RedisReader,
    as_texts,
    sequences_of,
    too_few_replicas,
)
from lastlook_service.books.stores.redis_settings import risk_of
from lastlook_service.books.stores.store import (
    FORMAT,
    PAGE_ENTRIES,
    Blobs,
    Checkpoint,
    Heads,
    JournalHead,
    JournalTail,
    News,
    StoreError,
    StoreOptions,
    needs_migration,
)

# After this long the connection is dropped. An append that is still on its way can do no harm: it
# is stored only if the heads have not moved, and a retry finds it.
TIMEOUT_S = 1.0
REPLICA_WAIT_S = 0.8
_BLOCK_MS = 200  # a wait for new entries ends this soon, and so shows that Redis is still there
_PROBED_KEYS = [f"lastlook:{number}" for number in range(64)]  # spread over any shards

_encode = msgspec.json.Encoder().encode

log = logging.getLogger(__name__)


class RedisStore(RedisReader):
    is_shared = True
    checkpoint_entries = 1000

    def __init__(self, location: str, options: StoreOptions) -> None:
        super().__init__(location)
        self.replicas = options.replicas or options.replicas_at_start
        self._location, self._options = location, options
        self._timeout_s = TIMEOUT_S
        self._name = secrets.token_hex(8)  # this server's name in the queue for turns

    async def prepare(self, tables: Iterable[Table]) -> None:
        """Before a server starts: refuse a Redis that cannot keep books, and migrate an old one."""
        self._timeout_s = self._url.options["socket_timeout"] or LONG_TIMEOUT_S
        served = {model_key(table.config.name): table for table in tables}
        # A node of a cluster refuses the keys of the other nodes, and a replica refuses a read.
        await self.run(*(("EXISTS", key) for key in _PROBED_KEYS))
        await self.run(self._reading({}, b"", (), ()))
        await self._check_settings()
        await self._make_ready(served)
        if self.replicas:
            await self.run(("WAIT", 0, 1))
        with suppress(StoreError):  # Redis may be full, and then each trade tries again
            await self._keep_tables(served[book] for book in served.keys() & await self.heads())
        if self._url.sentinels:
            with suppress(StoreError):
                await self.run(("SET", scripts.REPLICAS, self.replicas))

    async def read(
        self,
        after: Heads,
        version: bytes = b"",
        keys: Sequence[int] = (),
        writing: Collection[str] = (),
    ) -> News:
        while not (reply := (await self.run(self._reading(after, version, keys, writing)))[0]):
            await self._make_ready()
        if any(head == b"0:" and not is_whole for _, head, is_whole, *_ in reply[1]):
            await self._make_ready()  # the heads were evicted again as they were being rebuilt
            reply = (await self.run(self._reading(after, version, keys, writing)))[0] or reply
        version, moved, is_turn, (mark, *sequences) = reply
        tails = {
            book.decode(): JournalTail(self._head(head), bool(is_whole), bool(follows), lines)
            for book, head, is_whole, follows, lines in moved
        }
        return News(version, tails, mark or b"", sequences_of(keys, sequences), bool(is_turn))

    async def append(
        self,
        expected: Heads,
        lines: Mapping[str, list[bytes]],
        tables: Collection[Table],
        version: bytes = b"",
    ) -> bytes | None:
        job = {
            "server": self._name,
            "replicas": self.replicas,
            "version": version.decode(),
            "expected": as_texts(expected),
            "order": list(lines),
            "heads": {
                book: f"{expected[book].sequence + len(new)}:{hash_of(new[-1])}"
                for book, new in lines.items()
            },
            "tables": [scripts.TABLE + table.version for table in tables],
        }
        call = script(scripts.APPEND, job, b"\n".join([*chain(*lines.values()), b""]))
        wait = [("WAIT", self.replicas, round(REPLICA_WAIT_S * 1000))] if self.replicas else []
        outcome, *holders = await self.run(call, *wait)
        if holders and holders[0] < self.replicas:
            problem = f"{holders[0]} of {self.replicas} replicas confirmed in time"
            raise too_few_replicas(self.label, problem)
        if outcome == scripts.NEEDS_TABLES:
            await self._keep_tables(tables)
        return outcome if isinstance(outcome, bytes) else None

    async def keep(
        self, checkpoint: Checkpoint, replaces: bytes, keys: dict[int, int], heads: Heads
    ) -> None:
        job = {"heads": as_texts(heads), "keys": _cells(keys)}
        await self.run(script(scripts.KEEP, job, replaces, *checkpoint), is_long=True)

    async def probe(self, tables: Collection[Table]) -> None:
        """Also follows the number of replicas, unless that was given."""
        steps = scripts.TAKE_ROOM, scripts.FREE_ROOM, scripts.COUNT_REPLICAS
        *_, (_, online, most) = await self.run(*(script(step, {}) for step in steps))
        if self._options.replicas is None and not self._url.sentinels:
            self.replicas = max(online, self._options.replicas_at_start)
        elif self._options.replicas is None:  # Sentinel may promote one that is out of touch
            self.replicas = max(online, self.replicas, int(most or 0))
            if self.replicas > int(most or 0):
                await self.run(("SET", scripts.REPLICAS, self.replicas))
        if self.replicas:
            await self.run(script(scripts.CHECK_REPLICAS, {"replicas": self.replicas}))
        await self._keep_tables(tables)

    async def discard(self) -> None:
        await self.run(("UNLINK", scripts.DERIVED))

    async def wait(self, sequences: Mapping[str, int]) -> None:
        journals = (scripts.JOURNAL + book for book in sequences)
        await self.run(
            ("XREAD", "COUNT", 1, "BLOCK", _BLOCK_MS, "STREAMS", *journals, *sequences.values())
        )

    def _reading(
        self, after: Heads, version: bytes, keys: Sequence[int], writing: Collection[str]
    ) -> Command:
        job = {
            "server": self._name,
            "replicas": self.replicas if writing else 0,
            "books": dict.fromkeys(writing, True),
            "version": version.decode(),
            "limit": PAGE_ENTRIES,
            "keys": [*map(str, keys)],
        }
        return script(scripts.READ, job, _encode(as_texts(after)))

    async def _make_ready(self, served: Iterable[str] = ()) -> None:
        async with aclosing(RedisReader(self._location)) as redis:  # it has a longer time-out
            await make_ready(redis, served)

    async def _keep_tables(self, tables: Iterable[Table]) -> None:
        for table in tables:
            if await self.run(("EXISTS", scripts.TABLE + table.version)) == [0]:
                content = await asyncio.to_thread(table.to_bytes)
                await self.run(("SET", scripts.TABLE + table.version, content, "NX"), is_long=True)

    async def _check_settings(self) -> None:
        """Decide how many replicas must confirm a write, and refuse a Redis that could lose one."""
        ((online, _, most),) = await self.run(script(scripts.COUNT_REPLICAS, {}))
        has = online
        if isinstance(self._link, MasterLink):
            has = max(online, int(most or self._link.known_replicas))
        self.replicas = has if self._options.replicas is None else self._options.replicas
        if risk := await risk_of(self, self.replicas):
            problem = f"{self.label} could lose answered trades: {risk}"
            if not self._options.is_unsafe:
                raise StoreError(f"{problem}. Or serve it as it is, with --unsafe-store.")
            log.warning(f"{problem}.")
        if online > self.replicas:
            log.warning(
                f"a failover of {self.label} could lose fills, since answers wait for "
                f"{self.replicas} of its {online} replicas. Leave out --replicas."
            )
        elif online < self.replicas:
            log.warning(
                f"{self.label} has {online} of the {self.replicas} replicas that must confirm a "
                "write. Nothing is quoted until it has them all, or --replicas is lower."
            )


class RedisTrimmer(RedisReader):
    """Takes archived entries out of a Redis store, even one that is full."""

    async def open(self) -> None:
        await super().open()
        unmoved = any(not key.startswith(scripts.PREFIX) for key in self.journals.values())
        if unmoved or await self.run(("GET", scripts.FORMAT_KEY)) != [b"%d" % FORMAT]:
            raise needs_migration(self.label)

    async def revise(
        self, book: str, start: JournalHead, guard: tuple[str, str], blobs: Blobs
    ) -> bool:
        job = {"book": book, "start": as_texts({book: start})[book], "names": list(blobs)}
        contents = (content or b"" for content in blobs.values())
        return await self.run(script(scripts.REVISE, job | {"guard": guard}, *contents)) == [1]

    async def forget(self, keys: Mapping[int, int]) -> None:
        await self.run(script(scripts.FORGET, {"keys": _cells(keys)}))


def _cells(keys: Mapping[int, int]) -> list[str]:
    return list(map(str, chain.from_iterable(keys.items())))


def script(lua: str, job: object, *arguments: object) -> Command:
    # EVAL and not EVALSHA, since a restart or a failover makes Redis forget its scripts.
    return ("EVAL", lua, len(scripts.KEYS), *scripts.KEYS, _encode(job), *arguments)

"""Makes a Redis ready for writing: a new one, one of an older format, or one that lost its heads.

Each step may be run twice, or by two servers at once, and a reader finds every entry after any of
them. No server writes until the last step, which gives the heads their version.
"""

import secrets
from collections.abc import Iterable
from contextlib import suppress

from lastlook_service.books.journal import CONTROLS_BOOK, hash_of
from lastlook_service.books.stores.redis_reader import MOVED, RedisReader, as_texts, old_key
from lastlook_service.books.stores.redis_scripts import FORMAT_KEY, HEADS, JOURNAL, TABLE, VERSION
from lastlook_service.books.stores.store import FORMAT, PAGE_ENTRIES, StoreError

# A proxy may send this to the old key's shard, where the heads are not.
_RENAME = "if redis.call('EXISTS', KEYS[3]) == 1 then redis.call('RENAMENX', KEYS[1], KEYS[2]) end"
# Another server may have copied a line already.
_COPY = "for i = 1, #ARGV, 2 do redis.pcall('XADD', KEYS[1], ARGV[i], 'entry', ARGV[i + 1]) end"


async def make_ready(redis: RedisReader, served: Iterable[str] = ()) -> None:
    """`served` names books that may have no entry yet. A store that is ready stays as it is."""
    store_format, fenced = await redis.scan(), set[str]()
    if store_format not in (None, FORMAT) or redis.old_books:
        while books := {CONTROLS_BOOK, *served, *redis.old_books} - fenced:
            for book in books:
                await _fence(redis, book)
            fenced |= books
            await redis.scan()  # an old server may have written more, up to that instant
    if store_format != FORMAT:
        await redis.run(("SET", FORMAT_KEY, FORMAT))
    for book, head in as_texts(await redis.heads()).items():
        await _add_to_heads(redis, book, head)
    for book, key in redis.journals.items():
        if key != JOURNAL + book:
            await _move_journal(redis, key, JOURNAL + book)
    for key, version in redis.old_tables.items():
        if content := (await redis.run(("GET", key)))[0]:
            await redis.run(("SET", TABLE + version, content, "NX"))
        await redis.run(("UNLINK", key))
    for book in fenced:
        if not await _is_moved(redis, book):
            await redis.run(("UNLINK", old_key(book, "clients")))
            await redis.run(("SET", old_key(book, "head"), MOVED))
    await _add_to_heads(redis, VERSION, secrets.token_hex(16))


async def _fence(redis: RedisReader, book: str) -> None:
    """Stop old servers. Each reads these keys as hashes before it quotes or writes anything."""
    if not await _is_moved(redis, book):
        await redis.run(("SET", old_key(book, "scores"), MOVED))
        requests = old_key(book, "requests")
        await redis.run(("UNLINK", requests), ("SET", requests, MOVED))  # SET alone would block


async def _is_moved(redis: RedisReader, book: str) -> bool:
    return await redis.run(("GET", old_key(book, "head"))) == [MOVED]


async def _add_to_heads(redis: RedisReader, field: str, value: str) -> None:
    if await redis.run(("HEXISTS", HEADS, field)) == [0]:  # a full Redis refuses even HSETNX
        await redis.run(("HSETNX", HEADS, field, value))


async def _move_journal(redis: RedisReader, old: str, new: str) -> None:
    """A cluster cannot rename a key into another slot, so there the lines are copied."""
    with suppress(StoreError):
        await redis.run(("EVAL", _RENAME, 3, old, new, HEADS))
    while True:
        copied = await redis.last_of(new)
        rows = await redis.rows("XRANGE", old, copied.sequence, "+", PAGE_ENTRIES)
        if await redis.run(("EXISTS", old)) == [0]:
            return
        if copied.sequence and hash_of(rows.pop(0)[1] if rows else b"") != copied.hash:
            raise StoreError(
                f"{redis.label}: an old server has written to {old}, and {new} has other entries. "
                "Stop that server, enter its fills as an adjustment, and delete the first key."
            )
        if not rows:
            await redis.run(("UNLINK", old))
            return
        cells = (cell for sequence, line in rows for cell in (f"{sequence}-0", line))
        await redis.run(("EVAL", _COPY, 1, new, *cells))
        if await redis.last_of(new) == copied:
            raise StoreError(f"{redis.label} has no room for a copy of {old}. Give it more memory.")

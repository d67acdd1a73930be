"""Rebuilds the keys that Redis has evicted from a book, using the book's journal."""

import secrets
from itertools import chain

import msgspec

from lastlook.tables.table import Table
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Control,
    Trade,
    decode_entry,
    format_needed,
    key_of,
    line_hash,
)
from lastlook_service.books.ledger import NEW_BOOK, BookState, Score
from lastlook_service.books.stores.redis_link import Command
from lastlook_service.books.stores.redis_reader import RedisReader
from lastlook_service.books.stores.redis_scripts import (
    FORMAT_KEY,
    PARTS,
    RAISE_FORMAT,
    book_key,
    book_keys,
    table_key,
)
from lastlook_service.books.stores.store import DamageError, damaged, pages

_REBUILT = ("requests", "scores", "clients")
_DRAFT_LIFE_S = 3600  # in case the command is interrupted

# One script reads the size of each of a book's parts, so that no trade comes in between.
_SIZES = """
local sizes = {'EXISTS', 'XLEN', 'HLEN', 'HLEN', 'ZCARD'}
for i, command in ipairs(sizes) do sizes[i] = redis.call(command, KEYS[i]) end
return sizes
"""

# KEYS: the journal, the head, and then each draft and the key that it replaces.
# ARGV: the number of entries that were read, and the head.
_SWAP_IN = """
if redis.call('XLEN', KEYS[1]) ~= tonumber(ARGV[1]) then return 0 end
for i = 3, #KEYS, 2 do
    redis.call('UNLINK', KEYS[i + 1])
    if redis.call('PERSIST', KEYS[i]) == 1 then redis.call('RENAME', KEYS[i], KEYS[i + 1]) end
end
redis.call('SET', KEYS[2], ARGV[2])
return 1
"""


class RedisMender(RedisReader):
    """Servers may keep running: they refuse a damaged book, and it is replaced in one step."""

    async def mend(self, book: str, tables: dict[str, Table]) -> list[str]:
        """Put back what is missing, and say what was done. `tables` are by version."""
        (sizes,) = await self._run(("EVAL", _SIZES, len(PARTS), *book_keys(book)[: len(PARTS)]))
        has_head, entries, requests, scores, clients = sizes
        if not any(sizes):
            return []
        stored, _, last_entry, _ = await self.snapshot(book, limit=0)
        if not entries or last_entry < stored.sequence:
            raise self._beyond_repair(book, stored)
        head, latest, versions = await self._read_journal(book, entries)
        done = []
        if not has_head or (requests, scores, clients) != (entries, len(latest), len(latest)):
            await self._rebuild(book, head, latest)
            done.append(f"rebuilt from its {entries:,} entries")
        for version in sorted(versions):
            key = table_key(book, version)
            if await self._run(("EXISTS", key)) == [1]:
                continue
            if version not in tables:
                fix = "Trades can go on, but the audit needs it: name its folder with --tables"
                raise damaged(self.label, f"{book} has lost its table {version}", fix)
            await self._run(("SET", key, tables[version].to_bytes()))
            done.append(f"table {version} stored again")
        return done

    async def _read_journal(
        self, book: str, last: int
    ) -> tuple[BookState, dict[str, Score], set[str]]:
        """The head, the scores and the tables' versions that a journal leads to, if it is whole."""
        head, scores, versions, store_format = NEW_BOOK, {}, set(), 1
        async for page in pages(self, book, last):
            for sequence, line in page:
                with self._decoding():
                    entry = decode_entry(line)
                if sequence != head.sequence + 1 or line_hash(line, head.hash) != entry.hash:
                    problem = f"{book}, entry {head.sequence + 1} is missing or was altered"
                    raise damaged(self.label, problem, "Restore a backup")
                store_format = format_needed([entry], store_format)
                if isinstance(entry, Control):
                    head = BookState(sequence, 0.0, entry.time, entry.hash)
                    continue
                position = entry.quote_position
                head = BookState(sequence, entry.inventory, entry.time, entry.hash, position)
                if entry.version:
                    versions.add(entry.version)
                if isinstance(entry, Trade):
                    scores[entry.client] = Score(entry.score, entry.time, entry.tier)
        if head.sequence != last:
            problem = f"{book}, entry {head.sequence + 1} is missing"
            raise damaged(self.label, problem, "Restore a backup")
        await self._run(("EVAL", RAISE_FORMAT, 1, FORMAT_KEY, store_format))
        return head, scores, versions

    async def _rebuild(self, book: str, head: BookState, scores: dict[str, Score]) -> None:
        suffix = secrets.token_hex(4)
        drafts = {part: book_key(book, f"mending:{suffix}:{part}") for part in _REBUILT}
        expiries = [("EXPIRE", draft, _DRAFT_LIFE_S) for draft in drafts.values()]
        async for page in pages(self, book, head.sequence):
            keys = ((key_of(book, decode_entry(line)), sequence) for sequence, line in page)
            await self._run(("HSET", drafts["requests"], *chain.from_iterable(keys)), *expiries)
        writes: list[Command] = []
        for client, score in scores.items():
            writes.append(("HSET", drafts["scores"], client, msgspec.json.encode(score)))
            writes.append(("ZADD", drafts["clients"], 0, client))
        await self._run(*writes, *expiries)
        swaps = chain.from_iterable((drafts[part], book_key(book, part)) for part in _REBUILT)
        names = [book_key(book, "journal"), book_key(book, "head"), *swaps]
        swap = ("EVAL", _SWAP_IN, len(names), *names, head.sequence, msgspec.json.encode(head))
        if await self._run(swap) == [0]:
            raise damaged(self.label, f"{book} changed while it was mended", "Try again")

    def _beyond_repair(self, book: str, head: BookState) -> DamageError:
        afresh = "set the controls again"
        if book != CONTROLS_BOOK:
            afresh = "enter the inventory as an adjustment; old requests can then fill again"
            if head.sequence:
                afresh += f". The inventory was {head.inventory:.10g} at entry {head.sequence}"
        return DamageError(
            f"{self.label}: {book.lstrip('/')} has lost its journal, so it cannot be rebuilt. "
            f"Restore a backup. Or delete the keys {book_key(book, '*')} and {afresh}. "
            "The audit will then fail for any book whose trades depended on that journal."
        )

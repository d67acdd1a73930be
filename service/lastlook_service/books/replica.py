"""One server's copy of the state, which follows the store.

Starting, falling far behind, losing entries and losing the checkpoint all have one cure: go back to
the store's checkpoint, or to nothing, skip to the cut of any archive, and apply the entries after.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import ior
from time import monotonic

from lastlook.policy import Policy
from lastlook.tables.table import Table
from lastlook_service.books.changes import Changes
from lastlook_service.books.checkpoint import checkpoint_of, sequences_in, state_in
from lastlook_service.books.cut import cut_of
from lastlook_service.books.holdings import Roster
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    JournalEntry,
    decode_entry,
    key_of,
    line_hash,
    seal,
)
from lastlook_service.books.losses import halt_for
from lastlook_service.books.search import entry_for_retry, segment_keys
from lastlook_service.books.state import NEW_BOOK, DeskState
from lastlook_service.books.stores.store import (
    NO_HEAD,
    DamageError,
    Heads,
    JournalHead,
    JournalTail,
    News,
    Store,
    StoreError,
    damaged,
)
from lastlook_service.books.view import View

_CHECKPOINT_BYTES_PER_ENTRY = 50  # a state with many clients is kept less often
_LONG_JOURNAL = 100_000  # entries. It takes long enough to read that the log should say why

log = logging.getLogger(__name__)


class Draft:
    """New entries of some books, each decided on those before it, to be stored all or none."""

    def __init__(
        self, state: DeskState, books: Collection[str], rosters: Collection[Roster]
    ) -> None:
        self.state = state.fork(books, rosters)
        self.lines: defaultdict[str, list[bytes]] = defaultdict(list)
        self.keys: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self.entries: list[tuple[JournalEntry, Policy | None]] = []
        self.tables: dict[str, Table] = {}  # those that the entries name, by version
        # The last trade's view, for the next to reuse. None after an adjustment or in a portfolio.
        self.view: View | None = None

    def add(self, book: str, key: int, entry: JournalEntry, policy: Policy | None) -> None:
        self.lines[book].append(seal(entry, self.state.head(book).hash))
        self.keys[book][key] = entry.sequence
        self.entries.append((entry, policy))
        if policy and (version := getattr(entry, "version", None)) and version not in self.tables:
            self.tables[version] = policy.table
        self.state.apply(book, entry)


class Replica:
    """`state` holds only what is stored. `on_entry` hears the hash of each entry that is read."""

    def __init__(
        self, store: Store, on_entry: Callable[[str], None], on_loss: Callable[[], None]
    ) -> None:
        self.state = self._state = DeskState()  # during a rebuild, callers keep the old `state`
        self.damage: dict[str, DamageError] = {}  # by book
        self.changes = Changes()
        self.heard_at = 0.0  # `state` has all that was stored before this monotonic time
        self._store, self._on_entry, self._on_loss = store, on_entry, on_loss
        self._lock = asyncio.Lock()
        self._version = b""  # the store's version, or empty unless the state has all its entries
        self._mark: bytes | None = None  # the checkpoint's, once it has been read
        self._keys: defaultdict[str, dict[int, int]] = defaultdict(dict)  # since the checkpoint
        self._unsaved, self._due = 0, store.checkpoint_entries
        self._confirmed: dict[str, JournalHead] = {}  # what Redis's replicas are known to hold
        self._moved: set[str] = set()  # changed books whose waiting callers are not yet woken

    def check(self, books: Iterable[str]) -> None:
        """Refuse to use a damaged book, or any book if the controls are damaged."""
        for book in (CONTROLS_BOOK, *books) if self.damage else ():
            if error := self.damage.get(book):
                raise DamageError(*error.args)

    async def catch_up(self, is_thorough: bool = False) -> None:
        """Apply all that was stored before this call. Only a thorough one notices all damage."""
        async with self._lock:
            if is_thorough:
                self._version = b""
            await self._catch_up(())

    async def find(self, book: str, keys: Sequence[int]) -> dict[int, int]:
        """The sequences of those of a book's keys that have an entry."""
        async with self._lock:
            return self._found(await self._catch_up(keys), dict.fromkeys(keys, book))

    async def take_turn(
        self, books: Collection[str], keys: Mapping[int, str]
    ) -> dict[int, JournalEntry] | None:
        """The entries that these keys, each with its book, have in `state` until the next `await`.

        None: another server is about to write one of the books, so ask again.
        """
        async with self._lock:
            news, known = await self._catch_up([*keys], books), {}
            if not news.is_turn:
                return None
            for key, sequence in self._found(news, keys).items():
                try:
                    if entry := await entry_for_retry(self._store, keys[key], sequence):
                        known[key] = entry
                except DamageError as error:
                    self.damage[keys[key]] = error
            return known

    async def append(self, draft: Draft, behind: frozenset[str]) -> bool:
        """Store a draft just made from `state`. False if a book that it rests on has moved."""
        heads, sound = self.state.heads, behind.difference(self.damage)
        expected = {book: heads.get(book, NEW_BOOK) for book in sound}
        version, self._version = self._version, b""  # after a failure, the next read is thorough
        after = await self._store.append(expected, draft.lines, draft.tables.values(), version)
        if after is None:
            return False
        if self._store.replicas:
            self._confirmed |= {b: draft.state.heads[b] for b in sound & draft.state.heads.keys()}
        # A read may have brought these entries already.
        if all(self._state.head(book) is expected[book] for book in draft.lines):
            self._version = after
            self._state.merge(draft.state, draft.lines)
            for book, keys in draft.keys.items():
                self._keys[book] |= keys
            self._unsaved += len(draft.entries)
            self.changes.wake(draft.lines)
        return True

    async def confirm(self, even_if_still: bool) -> None:
        """Have the store's replicas confirm what other servers wrote, so that its loss counts."""
        state, heads = self._state, self._state.heads.copy()
        if self._store.replicas and (even_if_still or heads != self._confirmed):
            await self._store.append({}, {}, ())
            await self.catch_up()
            if self._state is state:  # a failover meanwhile would have rebuilt it
                for book, head in heads.items():
                    if head.sequence > self._confirmed.get(book, NO_HEAD).sequence:
                        self._confirmed[book] = head

    async def save(self, if_due: bool = True) -> None:
        """Keep a checkpoint. If that fails, nothing is lost but a later start's time."""
        if self._mark is None or self._unsaved < (self._due if if_due else 1):
            return
        checkpoint, self._unsaved = checkpoint_of(self._state), 0
        size_in_entries = len(checkpoint.content) // _CHECKPOINT_BYTES_PER_ENTRY
        self._due = max(self._store.checkpoint_entries, size_in_entries)
        keys = reduce(ior, self._keys.values(), dict[int, int]())
        heads = {book: head for book, head in self._state.heads.items() if book not in self.damage}
        with suppress(StoreError):
            await self._store.keep(checkpoint, self._mark, keys, heads)

    async def _catch_up(self, keys: Sequence[int], writing: Collection[str] = ()) -> News:
        """Read a page at a time until the state has every entry. Returns the last read."""
        damage: dict[str, DamageError] = {}
        passed: dict[str, JournalHead] = {}  # the damaged books, whose lines are not wanted again
        is_sound = self.state is self._state and not self.damage
        version, self._version = self._version if is_sound else b"", b""
        if self._mark is None:
            await self._restore()
        while True:
            after, asked_at = {**self._state.heads, **passed}, monotonic()
            news, version = await self._store.read(after, version, keys, writing), b""
            if not news.tails and news.mark == self._mark:
                break
            if any([await self._skip_archived(book, tail) for book, tail in news.tails.items()]):
                continue
            if any(tail.has_forked for tail in news.tails.values()):
                await self._restore()
                continue
            for book, tail in news.tails.items():
                if problem := self._apply_tail(book, tail, after.get(book, NO_HEAD).sequence):
                    damage[book], passed[book] = damaged(self._store.label, problem), tail.head
            if news.mark != self._mark and not self._adopt(news.mark):
                await self._restore()
            elif all(
                book in passed or self._state.head(book).hash == tail.head.hash
                for book, tail in news.tails.items()
            ):
                break
            else:
                await self.save()
        self.state, self.damage, self.heard_at = self._state, damage, asked_at
        self._version = self._version or news.version  # unless `append` has moved on meanwhile
        if self._moved or damage:
            self.changes.wake(self._moved | damage.keys())
            self._moved = set()
        return news

    async def _skip_archived(self, book: str, tail: JournalTail) -> bool:
        """Go on to the book's cut, if its next entries have been archived."""
        reached = self._state.head(book).sequence
        if reached and tail.follows:
            return False
        if (cut := await cut_of(self._store, book)).head.sequence <= reached:
            return False
        keys: dict[int, int] = {}
        for segment in cut.recent:
            if segment.last > reached:
                keys |= await segment_keys(self._store, book, segment)
        self._state.resume(book, cut.head, cut.scores)
        self._keys[book] |= keys
        self._unsaved += len(keys) + 1
        self._moved.add(book)
        return True

    def _apply_tail(self, book: str, tail: JournalTail, after: int) -> str | None:
        """Returns what is wrong with the book, if anything."""
        name, head = book.lstrip("/"), self._state.head(book)
        if not tail.is_whole:
            known = f", and held {head.inventory:.10g} at entry {head.sequence}"
            return (
                f"the journal of {name} does not lead up to its head, entry {tail.head.sequence}"
                + known * (head.sequence > 0 and book != CONTROLS_BOOK)
            )
        sequence, last_hash = head.sequence, head.hash
        for line in tail.lines[sequence - after :]:  # `append` may have applied the first ones
            entry, sequence = decode_entry(book, line), sequence + 1
            if entry is None or entry.hash != line_hash(line, last_hash):
                return f"{name}, entry {sequence} is missing or was altered"
            self._state.apply(book, entry)
            self._keys[book][key_of(book, entry)] = sequence
            self._unsaved += 1
            self._on_entry(last_hash := entry.hash)
        self._moved.add(book)
        if not head.sequence and tail.lines and tail.head.sequence > _LONG_JOURNAL:
            log.info("rebuilding book", extra={"book": book, "entries": tail.head.sequence})
        if sequence == tail.head.sequence and last_hash != tail.head.hash:
            return f"{name}, entry {sequence} is not the one that its head names"
        return None

    def _found(self, news: News, books: Mapping[int, str]) -> dict[int, int]:
        for book in self._keys.keys() & books.values():
            recent = self._keys[book]
            for key in recent.keys() & books.keys():
                news.found[key] = recent[key]
        return news.found

    def _adopt(self, mark: bytes) -> bool:
        """Forget the keys that a new checkpoint covers. False if it does not suit this state."""
        had, has = sequences_in(self._mark or b""), sequences_in(mark)
        for book in had | has:
            if not had.get(book, 0) <= has.get(book, 0) <= self._state.head(book).sequence:
                return False
        for book, keys in self._keys.items():
            covered = has.get(book, 0)
            later = keys.items() if covered < self._state.head(book).sequence else ()
            self._keys[book] = {key: at for key, at in later if at > covered}
        self._mark, self._unsaved = mark, sum(map(len, self._keys.values()))
        return True

    async def _restore(self) -> None:
        checkpoint = await self._store.checkpoint()
        state = state_in(checkpoint) or DeskState()
        unfounded = await self._lost_of(state.heads)
        if lost := unfounded | await self._lost_of(self._witnessed()):
            await halt_for(self._store, lost)  # first, since what follows removes the evidence
            self._on_loss()
        mark = checkpoint.mark
        if unfounded or (mark and not state.heads):
            await self._store.discard()
            state, mark = DeskState(), b""
        self._confirmed = {book: at for book, at in self._confirmed.items() if book not in lost}
        self._moved |= {*self._state.heads, *state.heads}
        self._state, self._mark, self._unsaved = state, mark, 0
        self._keys.clear()

    async def _lost_of(self, heads: Heads) -> dict[str, JournalHead]:
        """Those of these entries that their books no longer have, and have not archived."""
        tails = (await self._store.read(heads)).tails if heads else {}
        return {
            book: heads[book]
            for book, tail in tails.items()
            if tail.has_forked
            and heads[book].sequence >= (await cut_of(self._store, book)).head.sequence
        }

    def _witnessed(self) -> Heads:
        """The entries whose loss is a fault. With replicas, a read may show unconfirmed ones."""
        if not self._store.replicas:
            return dict(self._state.heads)
        heads = dict(self._confirmed)
        for control in self._state.controls:  # a halt counts once it is obeyed
            if control.halted and control.sequence > heads.get(CONTROLS_BOOK, NO_HEAD).sequence:
                heads[CONTROLS_BOOK] = JournalHead(control.sequence, control.hash)
        return heads

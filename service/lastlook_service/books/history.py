"""One book's journal over a period, with all else that moved its quotes, as a stream."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from lastlook.config.model import model_key
from lastlook.errors import LastlookError
from lastlook.tables.table import Table
from lastlook_service.books.journal import CONTROLS_BOOK, EPOCH, JournalEntry, Trade
from lastlook_service.books.search import EntryFilter, entries, stored_table
from lastlook_service.books.stores.store import NO_HEAD, Heads, Reader

_MAX_AGE_MS = 86_400e3
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class BookHistory:
    store: Reader
    heads: Heads
    book: str
    period: EntryFilter
    firsts: list[Trade]  # each table's first trade, in order
    tables: dict[str, Table]  # by version

    @staticmethod
    async def of(store: Reader, model: str | None, period: EntryFilter) -> "BookHistory":
        """Without a `model`, the store must have one book."""
        heads = await store.heads()
        books = sorted(heads.keys() - {CONTROLS_BOOK})
        chosen = [name for name in books if model is None or name == model_key(model)]
        if len(chosen) != 1:
            fix = (
                f"Give --book one of {', '.join(books)}" if books else "Export it after some trades"
            )
            problem = f"no book {model!r:.80}" if model else f"{len(books)} books"
            raise LastlookError(f"{store.label} has {problem}. {fix}.")
        book, firsts = chosen[0], dict[str, Trade]()
        async for entry in entries(store, book, heads[book].sequence, period):
            if isinstance(entry, Trade):
                firsts.setdefault(entry.version, entry)
        if not firsts:
            when = " between --from and --to" if period.start or period.end else ""
            raise LastlookError(f"{book} has no trades{when}, so there are no logs to write.")
        tables = {version: await stored_table(store, book, version) for version in firsts}
        return BookHistory(store, heads, book, period, [*firsts.values()], tables)

    async def events(self) -> AsyncIterator[tuple[str, JournalEntry]]:
        """By time, each with its book: the controls, and the entries of all that share its risk."""
        risks = (table.shared_risk for table in self.tables.values() if table.shared_risk)
        pairs = sorted({model_key(pair) for risk in risks for pair in risk.pairs})
        periods = {CONTROLS_BOOK: EntryFilter(end=self.period.end)}
        periods |= dict.fromkeys((self.book, *pairs), self.period)
        journals = {
            book: entries(self.store, book, self.heads.get(book, NO_HEAD).sequence, period)
            for book, period in periods.items()
        }
        nexts = {b: entry for b, rest in journals.items() if (entry := await anext(rest, None))}
        while nexts:
            book = min(nexts, key=lambda name: nexts[name].time)
            yield book, nexts[book]
            if entry := await anext(journals[book], None):
                nexts[book] = entry
            else:
                del nexts[book]


def microseconds(time: datetime) -> int:
    return (time - EPOCH) // _MICROSECOND


def request_us(trade: Trade) -> int:
    """By the caller's clock, if it gave that."""
    return microseconds(trade.request_time or trade.time)


def quote_us(trade: Trade) -> int:
    return request_us(trade) - round(1000 * min(trade.quote_age_ms or 0, _MAX_AGE_MS))

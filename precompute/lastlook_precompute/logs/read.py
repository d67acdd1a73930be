"""Reading one log, or a desk's logs together under one set of flags."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from lastlook.config.model import model_key
from lastlook.errors import LogError
from lastlook_precompute.logs.alternatives import BestQuotes
from lastlook_precompute.logs.columns.spellings import kind_of
from lastlook_precompute.logs.columns.times import DateOrderNeededError, TimeParser
from lastlook_precompute.logs.gather import read_rows
from lastlook_precompute.logs.options import Flags, Log, ReadOptions, flag
from lastlook_precompute.logs.quotes import QuoteLog, as_quotes
from lastlook_precompute.logs.requests import Requests, as_requests
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.selection import NoSuchInstrumentError
from lastlook_precompute.logs.sheets import open_sheets
from lastlook_precompute.logs.ticks import Ticks, as_ticks

_WHY_UNUSED = {
    "time_unit": "no times are numbers that need it",
    "date_order": "no date has its day and month in doubt",
    "instrument": "no column names the pair, so all rows are taken to be of it. If one does, give "
    "--columns instrument=…",
    "side_of": "no side is a buy or a sell",
    "size_unit": "ticks have no sizes",
    "price_unit": "no log's prices are whole numbers",
    "tier": "no column names the tier. If one does, give --columns tier=…",
}

log = logging.getLogger(__name__)
readings = logging.getLogger(f"{__name__}.readings")

Read = TypeVar("Read", QuoteLog, Requests, Ticks)


@dataclass(frozen=True)
class Logs:
    """A desk's logs, each None unless it was given."""

    quotes: QuoteLog | None = None
    requests: Requests | None = None
    ticks: Ticks | None = None


def read_quotes(source: Log, options: ReadOptions | None = None) -> QuoteLog:
    """Read `time, mid, size, bid, ask`, or `time, mid, size, side, price`."""
    return _read_alone(source, "quotes", options, as_quotes)


def read_requests(source: Log, options: ReadOptions | None = None) -> Requests:
    """Read `time, quote_time, side, size, price, accepted`."""
    return _read_alone(source, "requests", options, as_requests)


def read_ticks(source: Log | Ticks, options: ReadOptions | None = None) -> Ticks:
    """Read `time, bid, ask`, `time, mid` or `time, side, price`. `Ticks` pass unchanged."""
    if isinstance(source, Ticks):
        return source
    return _read_alone(source, "ticks", options, as_ticks)


def read_logs(
    options: ReadOptions,
    quotes: Log | None = None,
    requests: Log | None = None,
    ticks: Log | None = None,
) -> Logs:
    """Read the logs that are given, under one set of flags. None is checked against another.

    Without quotes, the requests need no `quote_time`: it is then their `time`.
    """
    shared = sum(source is not None for source in (quotes, requests, ticks)) > 1
    flags = Flags(options, "requests", shared, needs_quote_time=quotes is not None)

    def beside(other: Log | None, kind: str) -> Flags:
        if other is None:
            return flags
        quiet = replace(flags, kind=kind, is_quiet=True, used=set())
        return replace(
            flags, other_largest_size=lambda: abs(read_rows(other, quiet).arrays["size"]).max()
        )

    # The requests come first, as the smallest log and the most often unclear.
    asked = None if requests is None else read_one(requests, beside(quotes, "quotes"), as_requests)
    quoted = None
    if quotes is not None and asked is not None:
        best = BestQuotes(quotes, replace(beside(requests, "requests"), kind="quotes"), asked)
        readings.info("%s", best.quotes.reading)
        best.check_prices_are_settled()
        quoted = best.quotes
    elif quotes is not None:
        quoted = read_one(quotes, replace(flags, kind="quotes"), as_quotes)
    market = None if ticks is None else read_one(ticks, replace(flags, kind="ticks"), as_ticks)
    report_unused_flags(flags)
    return Logs(quoted, asked, market)


def read_ticks_by_pair(
    ticks: Log | Mapping[str, Log], pairs: Sequence[str], options: ReadOptions
) -> Iterator[tuple[str, Ticks]]:
    """The ticks of each of `pairs` that has any, one pair at a time to save memory.

    `ticks` is a log for each pair, or one log whose rows or files name their pairs.
    """
    if options.instrument is not None:
        raise LogError("--instrument does not apply here, since each pair's ticks are read.")
    used = set[str]()
    by_pair = {model_key(k): v for k, v in ticks.items()} if isinstance(ticks, Mapping) else None
    for pair in pairs:
        if (source := ticks if by_pair is None else by_pair.get(pair)) is None:
            continue
        assert not isinstance(source, Mapping)
        flags = Flags(replace(options, instrument=pair), "ticks", used=used)
        used.discard("instrument")
        with suppress(NoSuchInstrumentError):
            own = read_one(source, flags, as_ticks)
            if by_pair is None and pairs[1:] and "instrument" not in used:
                raise LogError(
                    "neither a column nor the files' names say which pair the ticks are of. Name "
                    "the files as in EURUSD.csv, or give --columns instrument=…."
                )
            yield pair, own
    report_unused_flags(Flags(options, "ticks", used=used))


def read_cells(source: Log, kind: str, columns: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """A small table's rows as text: each row's place, such as `line 7`, then its `columns`."""

    def find_columns(header: Sequence[str]) -> dict[str, int]:
        words = [cell.strip().casefold() for cell in header]
        return {column: words.index(column) for column in columns if column in words}

    for sheet in open_sheets(source, kind, lambda header: len(find_columns(header)), []):
        if len(places := find_columns(sheet.header)) < len(columns):
            wanted = " and ".join(columns)
            raise LogError(f"{sheet.name}: needs a header with the columns {wanted}.")
        for block in sheet.blocks(places):
            text = block(True).select("line", pl.col(columns).cast(pl.String).fill_null(""))
            for line, *cells in text.iter_rows():
                if any(cells):
                    yield f"{sheet.row_word} {line}", *cells


def read_time(text: str, name: str, options: ReadOptions | None = None) -> int:
    """A date or a time that the user gave as `name`, in nanoseconds since 1970 UTC."""
    cells, flags = pl.Series([text.strip()]), Flags(options or ReadOptions(), "requests", True)
    if kind_of(cells) == "date" and ":" not in text:
        cells += " 00:00"
    try:
        is_dated = kind_of(cells) in ("moment", "date", "epoch")
        time_ns = TimeParser(name, [""], cells, flags)(cells)[0] if is_dated else None
    except DateOrderNeededError:
        time_ns = None
    if time_ns is None:
        raise LogError(f"{name} is {text[:60]!r}. Write it as 2026-01-05 or 2026-01-05T14:30:00Z.")
    return int(time_ns)


def read_one(source: Log, flags: Flags, build: Callable[[Rows], Read]) -> Read:
    """Read a log, and log how it was read. The caller reports the flags that went unused."""
    result = build(read_rows(source, flags))
    readings.info("%s", result.reading)
    return result


def _read_alone(
    source: Log, kind: str, options: ReadOptions | None, build: Callable[[Rows], Read]
) -> Read:
    flags = Flags(options or ReadOptions(), kind)
    result = read_one(source, flags, build)
    report_unused_flags(flags)
    return result


def report_unused_flags(flags: Flags) -> None:
    """Once all logs are read: refuse a column that none has, and warn of other unused flags."""
    options, used = flags.options, flags.used
    for key, header in options.named_columns().items():
        if f"columns {key}" not in used:
            raise LogError(f"--columns {key}={header} fits no log that was given. Check its names.")
    for condition in options.conditions():
        if str(condition) not in used:
            raise LogError(f"{condition} names no column of the logs that were given. Check it.")
    for kind, zone in options.zones().items():
        if f"timezone {kind}" not in used:
            log.warning(
                "--timezone %s changed nothing: %s.",
                f"{kind}={zone}".lstrip("="),
                f"no {kind} were read whose dates lack a zone"
                if kind
                else "each log states its own zone, counts from 1970 in UTC, or has no dates. "
                f"To overrule a log, name it, as in --timezone ticks={zone}",
            )
    for name, reason in _WHY_UNUSED.items():
        if (value := getattr(options, name)) is not None and name not in used:
            log.warning("%s %s changed nothing: %s.", flag(name), value, reason)

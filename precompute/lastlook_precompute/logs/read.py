"""Reading one log, or a desk's logs together under one set of flags."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs import agreement
from lastlook_precompute.logs.alternatives import BestQuotes
from lastlook_precompute.logs.columns.spellings import kind_of
from lastlook_precompute.logs.columns.times import DateOrderNeededError, TimeParser
from lastlook_precompute.logs.gather import read_rows
from lastlook_precompute.logs.options import Flags, Log, ReadOptions, flag
from lastlook_precompute.logs.quotes import QuoteLog, as_quotes
from lastlook_precompute.logs.requests import Requests, as_requests
from lastlook_precompute.logs.rows import Rows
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
    quotes: Log,
    requests: Log,
    ticks: Log | None = None,
    options: ReadOptions | None = None,
) -> tuple[QuoteLog, Requests, Ticks | None]:
    """Read a desk's logs, and check them against each other."""
    flags = Flags(options or ReadOptions(), "requests", shared=True)

    def beside(other: Log, kind: str) -> Flags:
        quiet = replace(flags, kind=kind, is_quiet=True, used=set())
        return replace(
            flags, other_largest_size=lambda: abs(read_rows(other, quiet).arrays["size"]).max()
        )

    # The requests come first, as the smallest log and the most often unclear.
    asked = read_one(requests, beside(quotes, "quotes"), as_requests)
    best = BestQuotes(quotes, replace(beside(requests, "requests"), kind="quotes"), asked)
    readings.info("%s", best.quotes.reading)
    best.check_prices_are_settled()
    agreement.check_groups(best.quotes, asked, best.matched, replace(flags, kind="quotes"))
    market = None if ticks is None else read_one(ticks, replace(flags, kind="ticks"), as_ticks)
    report_unused_flags(flags)
    mids = best.quotes.mids
    if len({each.instrument for each in (mids, asked, market) if each} - {None}) > 1:
        return best.quotes, asked, market  # the caller refuses these, and names the pairs
    agreement.check_requests_against(mids, "quotes", asked)
    agreement.check_prices(best.matched)
    if market is not None:
        agreement.check_clock(market, "ticks", mids, "quotes")
        market.check_latency(float(np.median(asked.time_ns - asked.quote_time_ns)) / 1e6)
    return best.quotes, asked, market


def read_requests_and_ticks(
    requests: Log, ticks: Log, options: ReadOptions | None = None
) -> tuple[Requests, Ticks]:
    """As `read_logs`, for work that needs no quotes. A missing `quote_time` is the `time`."""
    flags = Flags(options or ReadOptions(), "requests", shared=True, needs_quote_time=False)
    asked = read_one(requests, flags, as_requests)
    market = read_one(ticks, replace(flags, kind="ticks"), as_ticks)
    report_unused_flags(flags)
    agreement.check_requests_against(market, "ticks", asked)
    agreement.check_prices_against_ticks(market, asked)
    return asked, market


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

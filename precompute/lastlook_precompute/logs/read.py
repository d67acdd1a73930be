"""Reading one log, or a desk's logs together under one set of flags."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs import agreement
from lastlook_precompute.logs.columns.spellings import kind_of
from lastlook_precompute.logs.columns.times import DateOrderNeededError, TimeParser
from lastlook_precompute.logs.gather import read_rows
from lastlook_precompute.logs.options import Flags, Log, ReadOptions, flag
from lastlook_precompute.logs.quotes import Quotes, as_quotes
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

Read = TypeVar("Read", Quotes, Requests, Ticks)


def read_quotes(source: Log | Quotes, options: ReadOptions | None = None) -> Quotes:
    """Read `time, mid, size, bid, ask`, or `time, mid, size, side, price`."""
    return _read(source, Flags(options or ReadOptions(), "quotes"), as_quotes)


def read_requests(source: Log | Requests, options: ReadOptions | None = None) -> Requests:
    """Read `time, quote_time, side, size, price, accepted`."""
    return _read(source, Flags(options or ReadOptions(), "requests"), as_requests)


def read_ticks(source: Log | Ticks, options: ReadOptions | None = None) -> Ticks:
    """Read `time, bid, ask`, `time, mid` or `time, side, price`."""
    return _read(source, Flags(options or ReadOptions(), "ticks"), as_ticks)


def read_logs(
    quotes: Log | Quotes,
    requests: Log | Requests,
    ticks: Log | Ticks | None = None,
    options: ReadOptions | None = None,
) -> tuple[Quotes, Requests, Ticks | None]:
    """Read a desk's logs, and check them against each other."""
    flags = Flags(options or ReadOptions(), "requests", shared=True)
    requests = _read(requests, flags, as_requests)  # first, as the smallest and most often unclear
    quotes, matched = _read_matching_quotes(quotes, replace(flags, kind="quotes"), requests)
    ticks = None if ticks is None else _read(ticks, replace(flags, kind="ticks"), as_ticks)
    report_unused_flags(flags)
    if len({each.instrument for each in (quotes.mids, requests, ticks) if each} - {None}) > 1:
        return quotes, requests, ticks  # the caller's refusal names the pairs, which says more
    agreement.check_requests_against(quotes.mids, "quotes", requests)
    agreement.check_prices(matched)
    if ticks is not None:
        agreement.check_clock(ticks, "ticks", quotes.mids, "quotes")
        ticks.check_latency(float(np.median(requests.time_ns - requests.quote_time_ns)) / 1e6)
    return quotes, requests, ticks


def read_requests_and_ticks(
    requests: Log | Requests, ticks: Log | Ticks, options: ReadOptions | None = None
) -> tuple[Requests, Ticks]:
    """As `read_logs`, for work that needs no quotes. A missing `quote_time` is the `time`."""
    flags = Flags(options or ReadOptions(), "requests", shared=True, needs_quote_time=False)
    requests = _read(requests, flags, as_requests)
    ticks = _read(ticks, replace(flags, kind="ticks"), as_ticks)
    report_unused_flags(flags)
    agreement.check_requests_against(ticks, "ticks", requests)
    return requests, ticks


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
    """Read a log and say how. The caller reports the flags that went unused."""
    result = build(read_rows(source, flags))
    readings.info("%s", result.reading)
    return result


def _read(source: Log | Read, flags: Flags, build: Callable[[Rows], Read]) -> Read:
    if isinstance(source, Quotes | Requests | Ticks):
        return source
    result = read_one(source, flags, build)
    if not flags.shared:
        report_unused_flags(flags)
    return result


def _read_matching_quotes(
    source: Log | Quotes, flags: Flags, requests: Requests
) -> tuple[Quotes, agreement.Match]:
    """Where the quotes can be read in several ways, take the way that the requests bear out."""
    if isinstance(source, Quotes):
        return source, agreement.match(source, requests)
    quotes = as_quotes(read_rows(source, flags))
    matched = agreement.match(quotes, requests)
    others, best_flags = quotes.other_readings, flags
    for reading in others:
        # A reading that withdraws quotes must lose no fill. Any other must explain more fills.
        withdraws = bool(reading.columns.get("tradeable"))
        needed = matched.score + (0 if withdraws else 0.02)
        if needed > 2 * matched.requests.accepted.mean() + 1e-9:  # above a perfect score
            continue
        with suppress(LogError):
            other_flags = reading.applied_to(best_flags)
            other = as_quotes(read_rows(source, other_flags))
            other_match = agreement.match(other, requests)
            # Rows that interrupt the desk's quotes this often are another stream, and not pauses.
            interrupts = withdraws and np.mean(other_match.follows_pause == 1) > 1 / 3
            if other_match.score >= needed and not interrupts:
                quotes, matched, best_flags = other, other_match, other_flags
    readings.info("%s", quotes.reading)
    agreement.check_choice_of_prices(matched, others, flags)
    agreement.check_groups(quotes, requests, matched, flags)
    return quotes, matched


def report_unused_flags(flags: Flags) -> None:
    """Once all logs are read: refuse a column that none has, and warn of any other idle flag."""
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

"""Reading a log alone, or a desk's three under one set of flags."""

import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.checks import BP
from lastlook_precompute.logs.columns.spellings import kind_of
from lastlook_precompute.logs.columns.times import DateOrderNeededError, TimeParser
from lastlook_precompute.logs.gather import read_rows
from lastlook_precompute.logs.options import Flags, Log, ReadOptions, flag
from lastlook_precompute.logs.quotes import Quotes, as_quotes
from lastlook_precompute.logs.requests import Requests, as_requests
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.silences import HOUR_NS
from lastlook_precompute.logs.ticks import Ticks, as_ticks

_IDLE = {
    "time_unit": "no times are numbers that need it",
    "date_order": "no date has its day and month in doubt",
    "instrument": "no column names the pair, so all rows are taken to be of it. If one does, give "
    "--columns instrument=…",
    "side_of": "no side is a buy or a sell",
    "size_unit": "ticks have no sizes",
    "tier": "no column names the tier. If one does, give --columns tier=…",
}

log = logging.getLogger(__name__)
readings = logging.getLogger(f"{__name__}.readings")

Read = TypeVar("Read", Quotes, Requests, Ticks)


def read_quotes(source: Log | Quotes, options: ReadOptions | None = None) -> Quotes:
    """Read `time, mid, size, bid, ask`."""
    return source if isinstance(source, Quotes) else _alone(source, "quotes", as_quotes, options)


def read_requests(source: Log | Requests, options: ReadOptions | None = None) -> Requests:
    """Read `time, quote_time, side, size, price, accepted`."""
    if isinstance(source, Requests):
        return source
    return _alone(source, "requests", as_requests, options)


def read_ticks(source: Log | Ticks, options: ReadOptions | None = None) -> Ticks:
    """Read `time, bid, ask`, `time, mid` or `time, side, price`."""
    return source if isinstance(source, Ticks) else _alone(source, "ticks", as_ticks, options)


def read_logs(
    quotes: Log | Quotes,
    requests: Log | Requests,
    ticks: Log | Ticks | None = None,
    options: ReadOptions | None = None,
) -> tuple[Quotes, Requests, Ticks | None]:
    options, used = options or ReadOptions(), set[str]()
    if not isinstance(requests, Requests):  # first, as the smallest and most often ambiguous
        requests = _read(requests, Flags(options, "requests", True, used), as_requests)
    if not isinstance(quotes, Quotes):
        quotes = _read(quotes, Flags(options, "quotes", True, used), as_quotes)
    if ticks is not None and not isinstance(ticks, Ticks):
        ticks = _read(ticks, Flags(options, "ticks", True, used), as_ticks)
    _report_idle_flags(options, used)
    if ticks is not None:
        _check_one_clock(quotes.mids, ticks)
        ticks.check_latency(float(np.median(requests.time_ns - requests.quote_time_ns)) / 1e6)
    return quotes, requests, ticks


def read_requests_and_ticks(
    requests: Log | Requests, ticks: Log | Ticks, options: ReadOptions | None = None
) -> tuple[Requests, Ticks]:
    """As `read_logs`, for work that needs no quotes. A missing `quote_time` is the `time`."""
    options, used = options or ReadOptions(), set[str]()
    if not isinstance(requests, Requests):
        requests = _read(requests, Flags(options, "requests", True, used, False), as_requests)
    if not isinstance(ticks, Ticks):
        ticks = _read(ticks, Flags(options, "ticks", True, used), as_ticks)
    _report_idle_flags(options, used)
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


def _alone(
    source: Log, kind: str, build: Callable[[Rows], Read], options: ReadOptions | None
) -> Read:
    flags = Flags(options or ReadOptions(), kind)
    result = _read(source, flags, build)
    _report_idle_flags(flags.options, flags.used)
    return result


def _read(source: Log, flags: Flags, build: Callable[[Rows], Read]) -> Read:
    result = build(read_rows(source, flags))
    readings.info("%s", result.reading)
    return result


def _report_idle_flags(options: ReadOptions, used: set[str]) -> None:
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
    for name, reason in _IDLE.items():
        if (value := getattr(options, name)) is not None and name not in used:
            log.warning("%s %s changed nothing: %s.", flag(name), value, reason)


def _check_one_clock(quoted: Ticks, ticks: Ticks) -> None:
    """Refuse ticks whose prices match the quotes' mids only when moved by a zone's offset."""
    every = len(quoted.mid) // 2000 + 1
    time_ns, mid = quoted.time_ns[::every], quoted.mid[::every]

    def misfit(hours: float) -> float:
        moved = time_ns + round(hours * HOUR_NS)
        covered = (ticks.time_ns[0] <= moved) & (moved <= ticks.time_ns[-1])
        if np.count_nonzero(covered) < 20:
            return np.inf
        return float(
            np.median(np.abs(ticks.mid[ticks.index_at(moved[covered])] / mid[covered] - 1))
        )

    if (as_read := misfit(0)) < BP / 4:
        return
    best, hours = min((misfit(n / 4), n / 4) for n in range(-14 * 4, 14 * 4 + 1))
    wander = float(np.median(np.abs(mid / np.median(mid) - 1)))
    if best < min(as_read, wander) / 4 and best < BP / 2:
        raise LogError(
            f"the ticks' times are {abs(hours):g} h {'ahead of' if hours > 0 else 'behind'} the "
            "quotes', to judge by their prices. Give the zone of the log that is not in UTC, as in "
            f"--timezone ticks=UTC{hours:+g} or --timezone ticks=Europe/Athens."
        )

"""A desk's logs, read and checked against each other."""

import numpy as np

from lastlook_precompute.evidence import agreement
from lastlook_precompute.logs import (
    Log,
    QuoteLog,
    ReadOptions,
    Requests,
    Ticks,
    read_logs,
)


def read_desk_logs(
    quotes: Log, requests: Log, ticks: Log | None = None, options: ReadOptions | None = None
) -> tuple[QuoteLog, Requests, Ticks | None]:
    logs = read_logs(options or ReadOptions(), quotes, requests, ticks)
    quoted, asked, market = logs.quotes, logs.requests, logs.ticks
    assert quoted is not None
    assert asked is not None
    matched = agreement.match(quoted, asked)
    agreement.check_groups(quoted, asked, matched)
    mids = quoted.mids
    if len({each.instrument for each in (mids, asked, market) if each} - {None}) > 1:
        return quoted, asked, market  # the caller refuses these, and names the pairs
    agreement.check_requests_against(mids, "quotes", asked)
    agreement.check_prices(matched)
    if market is not None:
        agreement.check_clock(market, "ticks", mids, "quotes")
        market.check_latency(float(np.median(asked.time_ns - asked.quote_time_ns)) / 1e6)
    return quoted, asked, market


def read_requests_and_ticks(
    requests: Log, ticks: Log, options: ReadOptions | None = None
) -> tuple[Requests, Ticks]:
    """As `read_desk_logs`, for work that needs no quotes. A missing `quote_time` is the `time`."""
    logs = read_logs(options or ReadOptions(), requests=requests, ticks=ticks)
    asked, market = logs.requests, logs.ticks
    assert asked is not None
    assert market is not None
    agreement.check_requests_against(market, "ticks", asked)
    agreement.check_prices_against_ticks(market, asked)
    return asked, market

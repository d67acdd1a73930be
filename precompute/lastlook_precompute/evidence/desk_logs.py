"""A desk's logs, read and checked against each other."""

import numpy as np

from lastlook_precompute.evidence import agreement
from lastlook_precompute.evidence.clocks import Prices, check_clock, check_latency
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.pairs import check_same_market, instrument_of
from lastlook_precompute.logs import (
    Adjustments,
    Log,
    LogError,
    QuoteLog,
    ReadOptions,
    Requests,
    Ticks,
    read_logs,
    readings,
)


def read_desk_logs(
    quotes: Log, requests: Log, ticks: Log | None = None, options: ReadOptions | None = None
) -> tuple[QuoteLog, Requests, Ticks | None]:
    logs = read_logs(options or ReadOptions(), quotes, requests, ticks)
    assert logs.quotes is not None
    assert logs.requests is not None
    _check(logs.quotes, logs.requests, logs.ticks)
    return logs.quotes, logs.requests, logs.ticks


def read_dealings(
    requests: Log, ticks: Log, options: ReadOptions | None = None, adjustments: Log | None = None
) -> tuple[Requests, Ticks, Adjustments]:
    """For work that needs no quotes. A missing `quote_time` is the `time`."""
    logs = read_logs(options or ReadOptions(), None, requests, ticks, adjustments)
    assert logs.requests is not None
    assert logs.ticks is not None
    instrument_of(logs.requests, logs.ticks, logs.adjustments)
    _check(None, logs.requests, logs.ticks)
    adjusted = logs.adjustments or Adjustments()
    if (most := np.abs(adjusted.quantity).max(initial=0)) > 1000 * logs.requests.size.max():
        raise LogError(
            f"an adjustment of {most:g} million is over 1,000 times the largest request, as if in "
            "another unit. Give each quantity in millions."
        )
    return logs.requests, logs.ticks, adjusted


def _check(quotes: QuoteLog | None, requests: Requests, ticks: Ticks | None) -> None:
    """Each log is checked against the next: the requests, then the quotes, then the ticks."""
    instrument_of(quotes.mids if quotes else None, requests, ticks)
    asked = Prices.of_requests(requests)
    if quotes:
        matched = agreement.match(quotes, requests)
        agreement.check_groups(quotes, requests, matched)
        check_clock(MidPath(quotes.mids), "quotes", asked)
        agreement.check_prices(matched)
    if ticks is None:
        if quotes and (closed := str(quotes.mids.closures)):
            readings.info("the quotes' mids as ticks: closed for %s", closed)
        return
    market, prices = MidPath(ticks), Prices.of_quotes(quotes.mids) if quotes else asked
    check_clock(market, "ticks", prices)
    check_same_market(market, prices)
    if quotes:
        check_latency(market, float(np.median(requests.time_ns - requests.quote_time_ns)) / 1e6)
    else:
        agreement.check_prices_against_ticks(market, requests)

"""Matches each request with the quote that it answered, and checks that the two logs agree."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.calibrate.flow.hours import OpenHours
from lastlook_precompute.logs import LogError, Quotes, Requests
from lastlook_precompute.logs.cells import BID
from lastlook_precompute.logs.silences import DAY_NS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flow:
    """One size's requests that answered a quote in open hours, in order of time."""

    size: float
    time_ns: NDArray[np.int64]
    quote_time_ns: NDArray[np.int64]
    sign: NDArray[np.float64]  # of the dealer's gain when the mid rises: 1 on the bid
    offset_bp: NDArray[np.float32]


def match_requests(
    quotes: Quotes, requests: Requests, hours: OpenHours, volatility_bp: float
) -> list[Flow]:
    """One flow for each size. As in the service, a size between two counts as the larger one."""
    rung_of = np.searchsorted([rung.size for rung in quotes.rungs], requests.size)
    is_open = hours.contain(requests.quote_time_ns)
    flows, checks = [], []
    for number, rung in enumerate(quotes.rungs):
        chosen = np.flatnonzero((rung_of == number) & is_open)
        row = np.searchsorted(rung.time_ns, requests.quote_time_ns[chosen], side="right") - 1
        offset_bp = rung.offset_bp[requests.side[chosen], row]
        quoted = (row >= 0) & ~np.isnan(offset_bp)
        chosen, row, offset_bp = chosen[quoted], row[quoted], offset_bp[quoted]
        sign = np.where(requests.side[chosen] == BID, 1.0, -1.0)
        quote_time_ns = requests.quote_time_ns[chosen]
        flows.append(Flow(rung.size, requests.time_ns[chosen], quote_time_ns, sign, offset_bp))
        asked_bp = sign * (1 - requests.price[chosen] / rung.mid[row]) * 1e4
        checks.append(np.array([asked_bp, offset_bp, (quote_time_ns - rung.time_ns[row]) / DAY_NS]))

    above = np.count_nonzero(rung_of == len(quotes.rungs))
    closed = np.count_nonzero(~is_open & (rung_of < len(quotes.rungs)))
    used = sum(len(flow.sign) for flow in flows)
    causes = {
        "larger than the ladder": above,
        "when the quotes were not being logged": closed,
        "on a side that was not quoted": len(rung_of) - used - above - closed,
    }
    left_out = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    if not used:
        raise LogError(
            f"no request answers a quote: {left_out}. Check that the logs are of one desk."
        )
    if left_out:
        log.warning("of %s requests, left out %s.", f"{len(rung_of):,}", left_out)
    asked_bp, quoted_bp, age_days = np.hstack(checks)
    _check_prices(asked_bp, quoted_bp, drift_bp(volatility_bp, age_days))
    return flows


def drift_bp(volatility_bp: float, age_days: NDArray[np.float64]) -> float:
    """How far apart two prices of one market may usually be, if taken `age_days` apart."""
    return 1 + 2 * volatility_bp * float(np.sqrt(np.median(age_days)))


def _check_prices(
    asked_bp: NDArray[np.float64], quoted_bp: NDArray[np.float64], allowed_bp: float
) -> None:
    """Logs on different clocks, or with the client's side, would fit a confident wrong demand."""
    if np.sign(asked_bp * quoted_bp).sum() < -5 * len(asked_bp) ** 0.5:
        raise LogError(
            "most requests on the bid are priced like asks, and the reverse. `side` is the "
            "dealer's: swap bid and ask, or for buy and sell give the other --side-of."
        )
    if (apart_bp := np.median(np.abs(asked_bp - quoted_bp))) > allowed_bp:
        raise LogError(
            f"requests are priced a median of {apart_bp:,.1f} bp from the quote in force at their "
            "quote_time. Check that both logs are of one instrument and on one clock (--timezone)."
        )

"""Each tier's flow, mark-out and reject rate, beside what the table allows on such a day.

A figure clearly differs only if it is both far from the table's and beyond its own noise.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from lastlook.errors import LastlookError, RequestError
from lastlook.policy import Policy
from lastlook.tables.table import Floats, Table
from lastlook_precompute.evidence.flow import Flow
from lastlook_precompute.evidence.hours import MIN_REQUEST_SILENCE_S
from lastlook_precompute.evidence.intervals import BATCHES, Z_95, Groups, mean_of
from lastlook_precompute.logs import DAY_NS, SECOND_NS, Requests, Times, some_of

_CLEAR_RATIO = 1.5  # a table fitted to one week can miss the next by this factor
_CLEAR_ERRORS = 3.5
_BURST = 10  # requests, or rejections, that may come together and count as one
_LEAST_MARKOUT_BP = 0.05  # a smaller difference would not change a price
_SAMPLE = 200_000  # requests, or moments, on which the table's figures are worked out
_TABLES_ARMS = ("", "main")


def compare_with_table(
    table: Table, flow: Flow, markout_s: float, only_tier: str | None
) -> list[dict[str, Any]]:
    """A row for each tier. In a trial, only the table's own arm counts."""
    requests, config = flow.requests, table.config
    tier = _tiers(table, requests, only_tier)
    is_own = np.ones(len(flow), bool)
    if requests.arm is not None:
        is_own = np.isin(requests.arms, _TABLES_ARMS)[requests.arm]
    # The table was quoting at these moments, if the last request was its own and is not long past.
    first_ns, last_ns = requests.time_ns[[0, -1]]
    step_ns = max((last_ns - first_ns) // _SAMPLE, SECOND_NS)
    moments_ns = np.arange(first_ns, last_ns + 1, step_ns)
    last = requests.time_ns.searchsorted(moments_ns, "right") - 1
    is_running = np.diff(requests.time_ns, append=last_ns)[last] < MIN_REQUEST_SILENCE_S * SECOND_NS
    moments_ns = moments_ns[is_own[last] & is_running & flow.mids.hours.contain(moments_ns)]
    if not moments_ns.size:
        return []
    trailing = flow.mids.trailing_volatility(config.volatility_bp)
    is_own &= flow.mids.hours.contain(requests.time_ns)
    rows = []
    for place, (name, own) in enumerate(table.by_tier.items()):
        if name is None or only_tier in (None, name):
            asked = flow.only(is_own & (tier == place))
            some = asked.only(np.s_[:: len(asked) // _SAMPLE + 1])
            volatility_bp = trailing.at(some.requests.time_ns)
            figures = {
                "requests_per_day": _flow(own, asked, moments_ns, step_ns, trailing.at(moments_ns)),
                "markout_bp": _markout(own, asked, some, volatility_bp, markout_s),
                "reject_rate": _reject_rate(own, asked, some, volatility_bp),
            }
            differs = any(each["differs"] for each in figures.values() if each)
            rows.append({"tier": name, **figures, "differs": differs})
    return rows


def _flow(
    table: Table, asked: Flow, moments_ns: Times, step_ns: int, volatility_bp: Floats
) -> dict[str, Any] | None:
    """A table leaves out that real clients keep hours, and ask more in a volatile market."""
    if table.summary.requests_per_day is None:
        return None
    rates = [summary.requests_per_day or 0.0 for summary in table.summaries]
    expected = np.interp(volatility_bp, table.volatility_bp, rates).mean()
    busy = table.summary.requests_per_day * volatility_bp.mean() / table.config.volatility_bp
    # Neighbouring batches differ by their bursts, and little by the daily cycle.
    starts_ns = moments_ns[:: -(-len(moments_ns) // BATCHES)]
    counts = np.diff(asked.requests.time_ns.searchsorted(starts_ns), append=len(asked))
    scatter, days = (np.sum(np.diff(counts) ** 2) / 2) ** 0.5, len(moments_ns) * step_ns / DAY_NS
    stderr = max(scatter, (_BURST * max(expected * days, 1)) ** 0.5) / days
    cycle = max(days**-0.5, 1)  # the busiest six hours have about twice the day's rate
    return _judged(len(asked) / days, expected, [busy / cycle, busy * cycle], stderr)


def _markout(
    table: Table, asked: Flow, some: Flow, volatility_bp: Floats, markout_s: float
) -> dict[str, Any] | None:
    """Informed clients gain in proportion to the volatility."""
    ladder, after_ns = table.config.ladder, np.array([[round(markout_s * SECOND_NS)]])
    parts = [part.markouts_bp(part.requests.time_ns + after_ns)[0] for _, part in asked.chunks()]
    if np.isnan(markouts_bp := np.concatenate([[], *parts])).all():
        return None
    found = mean_of(markouts_bp, asked.requests.time_ns, markout_s)
    expected = np.take(ladder.markout_bp, table.size.searchsorted(some.requests.size), mode="clip")
    scaled = expected * volatility_bp / table.config.volatility_bp
    stderr = max((found.high - found.estimate) / Z_95, _LEAST_MARKOUT_BP / _CLEAR_ERRORS)
    return _judged(found.estimate, expected.mean(), [scaled.mean()], stderr, (-np.inf, np.inf))


def _reject_rate(
    table: Table, asked: Flow, some: Flow, volatility_bp: Floats
) -> dict[str, Any] | None:
    """For slippage alone. The table's rate is for its own volatilities and the usual spread.

    Beyond those, the tolerance is another multiple of the usual move. A normal law then gives the
    furthest that the rate would go, since it has the thinnest tail.
    """
    requests, market = asked.requests, table.config.market
    slipped = requests.rejected_for_slippage
    if not (is_judged := requests.accepted | slipped).any():
        return None
    found = mean_of(slipped[is_judged].astype(float), requests.time_ns[is_judged], horizon_s=60)
    expected = table.expected_reject_rate(None, volatility_bp)
    reach = volatility_bp.clip(*table.volatility_bp[[0, -1]]) / volatility_bp.clip(1e-3)
    if market and some.mids.has_spread:
        reach *= market.width(some.mids.spread_at(some.requests.quote_time_ns))
    furthest = ndtr(reach * ndtri(expected)).mean()
    by_chance = (_BURST * max(expected.mean(), furthest) / is_judged.sum()) ** 0.5
    stderr = max(found.stderr, by_chance)
    return _judged(found.estimate, expected.mean(), [furthest], stderr, (0, 1))


def _judged(
    found: float,
    expected: float,
    on_such_a_day: list[float],
    stderr: float,
    bounds: tuple[float, float] = (0, np.inf),
) -> dict[str, Any] | None:
    """Anything between the table's figure and those for such a day is to be expected."""
    if not np.isfinite(noise := _CLEAR_ERRORS * stderr):
        return None
    low, *_, high = sorted([expected, *on_such_a_day])
    low = max(min(low / _CLEAR_RATIO, low - noise), bounds[0])
    high = min(max(high * _CLEAR_RATIO, high + noise), bounds[1])
    figures = {"found": found, "expected": expected, "low": low, "high": high}
    return {key: float(x) for key, x in figures.items()} | {"differs": not low <= found <= high}


def _tiers(table: Table, requests: Requests, only_tier: str | None) -> Groups:
    """Each request's place among the table's tiers, by the log or else by the table's clients."""
    codes: Groups = np.zeros(len(requests.size), np.int8)
    names: Iterable[str | None] = [only_tier if table.tiers else None]
    if table.tiers and requests.tier is not None:
        codes, names = requests.tier, requests.tier_names
    elif table.config.clients and not only_tier and requests.client is not None:
        codes, names = requests.client, map(Policy(table).tier_of, requests.clients)
    places = {name: place for place, name in enumerate(table.by_tier)}
    with suppress(RequestError):  # a client with no tier
        if ((place := np.array([places.get(x, -1) for x in names], np.int8)[codes]) >= 0).all():
            return place
    raise LastlookError(
        f"--table has the tiers {some_of(table.tiers)}, and not every request names one of them. "
        "Give the table that priced them, with a `tier` column, or its time with --from and --to."
    )

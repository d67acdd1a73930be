"""Checks that a desk's logs describe the same prices on the same clock, day by day."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook.table import Floats
from lastlook_precompute.logs.checks import BP, Mask, Times
from lastlook_precompute.logs.options import Flags, OtherReading
from lastlook_precompute.logs.quotes import Quotes, Rung
from lastlook_precompute.logs.requests import Requests
from lastlook_precompute.logs.rows import Group
from lastlook_precompute.logs.silences import DAY_NS, HOUR_NS
from lastlook_precompute.logs.ticks import Ticks
from lastlook_precompute.logs.words import BID

_SAMPLE = 20_000  # requests, spread evenly over the log
_SAMPLE_PER_DAY = 200
_LEAST_ROWS = 20  # on which to judge a day
_ZONE_HOURS = np.arange(-14, 14.25, 0.25)
_OF_THE_MARKET = re.compile(r"(?i)market|mkt|ref|raw|ecn|ebs|best|top|tob|core|prev|feed")
_SWAPPED_SIDES = (
    "most requests on the bid are priced like asks, and the reverse. `side` is the dealer's: swap "
    "bid and ask, or for buy and sell give the other --side-of."
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Match:
    """A sample of the requests, each beside the quote of any tier that it fits best.

    Any tier will do, because clients may have changed tiers since the quotes were logged.
    """

    requests: Requests
    rows: slice  # of the whole log
    is_exact: Mask  # the request carries the quote's price
    off_quote_bp: Floats  # from that price; positive in the dealer's favour; NaN if not quoted
    gap_bp: Floats  # the same, from the range of that quote and the two beside it
    drift_bp: Floats  # how far the price moves over those quotes
    sides_agree: Floats  # 1 if it is on the quote's side of the mid, and -1 if on the other

    @property
    def score(self) -> float:
        """From 0 to 2: the share of fills that had a quote, plus the share at its price."""
        filled = self.requests.accepted
        return float(np.mean(~np.isnan(self.gap_bp) & filled) + np.mean(self.is_exact & filled))


def match(quotes: Quotes, requests: Requests) -> Match:
    requests = requests.only(rows := slice(None, None, len(requests.size) // _SAMPLE + 1))
    found = np.full((4, len(requests.size)), np.nan)
    for own in quotes.by_tier.values():
        rung_of = np.searchsorted([rung.size for rung in own.rungs], requests.size)
        for number, rung in enumerate(own.rungs):
            row = np.searchsorted(rung.time_ns, requests.quote_time_ns, side="right") - 1
            is_logged = (row >= 0) & (requests.quote_time_ns <= own.time_ns[-1])
            chosen = np.flatnonzero((rung_of == number) & is_logged)
            # The quote in force and its neighbours, since a log may keep only some of its quotes.
            near = np.clip(row[chosen] + np.array([[0], [-1], [1]]), 0, len(rung.mid) - 1)
            side, price = requests.side[chosen], requests.price[chosen]
            asked_bp = np.where(side == BID, 1, -1) * (1 - price / rung.mid[near]) / BP
            gaps = asked_bp - rung.offset_bp[side, near]
            low, high = np.fmin.reduce(gaps), np.fmax.reduce(gaps)
            agree = np.sign(asked_bp[0] * rung.offset_bp[side, near[0]])
            new = np.array([gaps[0], np.clip(0, low, high), high - low, agree])
            better = np.abs(new[0]) < np.nan_to_num(np.abs(found[0, chosen]), nan=np.inf)
            found[:, chosen[better]] = new[:, better]
    half_tick_bp = 0.6 * (quotes.tick or 0) / quotes.mids.mid[0] / BP
    return Match(requests, rows, np.abs(found[0]) <= max(half_tick_bp, 0.06), *found)


def check_choice_of_prices(matched: Match, others: list[OtherReading], flags: Flags) -> None:
    """Refuse quotes with two pairs of prices, if the requests do not show which is the desk's."""
    pairs = [each.columns for each in others if "bid" in each.columns]
    pairs = [pair for pair in pairs if not _OF_THE_MARKET.search(pair["bid"])]
    exact = matched.is_exact[~np.isnan(matched.gap_bp)]
    if pairs and len(exact) and exact.mean() < 0.5 and not flags.names("bid"):
        raise LogError(
            "the quotes have a second pair of prices, {bid!r} and {ask!r}, and most requests carry "
            "neither pair's. Name the prices that the desk quoted, as in --columns "
            "quotes.bid={bid},quotes.ask={ask}.".format(**pairs[0])
        )


def check_groups(quotes: Quotes, requests: Requests, matched: Match, flags: Flags) -> None:
    """Refuse logs in which one value of an ignored column marks rows that fit no other log."""
    if not flags.names("tradeable") and len(quotes.by_tier) == 1:
        for group in quotes.groups:
            _check_quotes_are_answered(group, quotes.rungs[0], matched)
    if not replace(flags, kind="requests").names("tenor"):
        for group in requests.groups:
            _check_requests_have_quotes(group, matched)


def _check_requests_have_quotes(group: Group, matched: Match) -> None:
    quoted = ~np.isnan(matched.gap_bp)
    codes = group.codes[matched.rows][quoted]
    counts = np.bincount(codes)
    exact, in_clients_favour = (
        np.bincount(codes, chosen[quoted]) / np.maximum(counts, 1)
        for chosen in (matched.is_exact, matched.off_quote_bp < 0)
    )
    # A markup is never in the client's favour, but forward points are, on one side.
    odd = (counts >= 10) & (exact < 0.1) & (in_clients_favour > 0.2)
    if odd.any() and ((counts >= 10) & (exact > 0.95)).any():
        header, value = group.header, group.values[odd.argmax()]
        raise LogError(
            f"the requests whose {header!r} is {value!r} do not carry the quotes' prices, though "
            "others do, as if they were forwards or of another stream. Leave them out with "
            f"--where requests.{header}!={value}, or give `--columns requests.tenor=` to keep them."
        )


def _check_quotes_are_answered(group: Group, rung: Rung, matched: Match) -> None:
    """Compare each value's share of the time with its share of the smallest size's requests."""
    requests = matched.requests
    asked_ns = requests.quote_time_ns[matched.is_exact & (requests.size <= rung.size)]
    if len(asked_ns) < _LEAST_ROWS:
        return
    stood_ns = np.diff(rung.time_ns.clip(asked_ns.min(), asked_ns.max())).clip(max=HOUR_NS // 12)
    stood_ns *= ~np.isnan(rung.offset_bp[:, :-1]).all(axis=0)
    shares = np.bincount(group.codes[:-1], stood_ns, len(group.values)) / max(stood_ns.sum(), 1)
    in_force = np.searchsorted(rung.time_ns[1:], asked_ns, side="right")
    answers = np.bincount(group.codes[in_force], minlength=len(group.values))
    for value, share, count in zip(group.values, shares, answers, strict=True):
        if share * len(asked_ns) > 15 + 100 * count:  # many were due, and next to none came
            raise LogError(
                f"no request carries the price of a quote whose {group.header!r} is {value!r}, "
                f"though such quotes stand for {share:.0%} of the time. If they were not on offer "
                f"or are not the desk's, give --where quotes.{group.header}!={value}. Otherwise "
                "give `--columns quotes.tradeable=`."
            )


def check_prices(matched: Match) -> None:
    """Refuse requests that cannot have been for these quotes, and warn of doubtful ones."""
    quoted = ~np.isnan(matched.gap_bp)
    if not quoted.any():
        return
    requests, gap_bp = matched.requests.only(quoted), matched.gap_bp[quoted]
    drift_bp = matched.drift_bp[quoted]
    if matched.sides_agree[quoted].sum() < -5 * len(gap_bp) ** 0.5:
        raise LogError(_SWAPPED_SIDES)
    for day, own in [(None, slice(None)), *_days(requests.time_ns)]:
        apart_bp = np.median(np.abs(gap_bp[own]))
        if apart_bp > (2 if day else 1) + np.median(drift_bp[own]):
            raise LogError(
                f"{f'on {day}, ' if day else ''}requests are priced a median of {apart_bp:,.1f} bp "
                "from the quote in force at their quote_time. Check that both logs are of one "
                "instrument and on one clock (--timezone), and that prices are net of markups."
            )
    # Against the quote in force and not its neighbours, whose range would hide a small markup.
    usual_bp = np.median(matched.off_quote_bp[quoted])
    is_one_way = np.mean(matched.off_quote_bp[quoted] * usual_bp > 0) > 0.75
    if is_one_way and matched.is_exact[quoted].mean() < 0.5:
        log.warning(
            "most requests are priced about %.2g bp %s than the quote in force. Check that the "
            "quotes are the desk's own, and that the requests' prices are net of markups.",
            *(abs(usual_bp), "wider" if usual_bp > 0 else "tighter"),
        )
    # A markup makes a price worse for the client. Nothing explains a fill at a far better one.
    better_bp = -gap_bp - 3 * np.maximum(drift_bp, np.median(drift_bp))
    for least_bp in (5, 1):
        odd = requests.accepted & (better_bp > least_bp)
        if np.count_nonzero(odd) > max(len(odd) / 100, 2):
            problem = (
                f"{odd.mean():.0%} of the requests were filled at prices over {least_bp} bp better "
                f"than the quotes, from {_when(requests.time_ns[odd][0], 's')} UTC, as if some "
                "were forwards or of another stream. Keep the others with --where COLUMN=VALUE."
            )
            if least_bp == 5:  # over 1 bp is only a warning
                raise LogError(problem)
            log.warning("%s", problem)


def check_requests_against(market: Ticks, name: str, requests: Requests) -> None:
    """Refuse a `market`, the quotes' mids or the ticks, on another clock than the requests."""
    some = requests.only(slice(None, None, len(requests.size) // (10 * _SAMPLE) + 1))
    sign = np.where(some.side == BID, 1.0, -1.0)
    check_clock(market, name, Ticks(some.quote_time_ns, some.price), "requests", sign)
    covered = (market.time_ns[0] <= some.time_ns) & (some.time_ns <= market.time_ns[-1])
    edge = sign * (market.mid[market.index_at(some.quote_time_ns)] - some.price)
    if name == "ticks" and covered.sum() >= _LEAST_ROWS and np.mean(edge[covered] < 0) > 0.8:
        raise LogError(_SWAPPED_SIDES)


def check_clock(
    market: Ticks, name: str, other: Ticks, other_name: str, sign: Floats | None = None
) -> None:
    """Refuse two logs whose prices agree, on some day, only when moved by a zone's offset.

    `sign` is 1 where `other` has a bid and -1 where it has an ask, or None for mids.
    """
    power = np.log10(market.mid[len(market.mid) // 2] / other.mid[len(other.mid) // 2])
    if abs(power) > 2.9 and abs(power - round(power)) < 0.02:
        raise LogError(
            f"the prices of the {name} are 1e{round(power)} times those of the {other_name}. If "
            f"one log counts whole numbers of a unit, give --price-unit 1e-{abs(round(power))}."
        )
    hours_by_day = {}
    for day, own in list(_days(other.time_ns)) or [("", slice(0, len(other.mid)))]:
        some = np.arange(own.start, own.stop, (own.stop - own.start) // _SAMPLE_PER_DAY + 1)
        signs = np.zeros(len(some)) if sign is None else sign[some]
        hours_by_day[day] = _hours_ahead(market, other.time_ns[some], other.mid[some], signs)
    if not (wrong := [day for day, hours in hours_by_day.items() if hours]):
        return
    hours = hours_by_day[wrong[0]] or 0
    problem = (
        f"the {name}' times are {abs(hours):g} h {'ahead of' if hours > 0 else 'behind'} the "
        f"{other_name}'"
    )
    if len(set(hours_by_day.values()) - {None}) > 1:
        raise LogError(
            f"the logs are not on one clock. To judge by their prices, on {wrong[0]} {problem}, "
            "and on other days they are not, as if one log's summer time began on another date. "
            f"Name that log's zone, as in --timezone {name}=America/New_York, or {name}=NY+7 for "
            "MetaTrader's usual clock."
        )
    raise LogError(
        f"the logs are not on one clock. To judge by their prices, {problem}. Give the zone of the "
        f"log that is not in UTC, as in --timezone {name}=UTC{hours:+g} or --timezone "
        f"{other_name}=UTC{-hours:+g}, or a zone with summer time such as Europe/Athens."
    )


def _hours_ahead(market: Ticks, time_ns: Times, price: Floats, sign: Floats) -> float | None:
    """The offset at which the market's prices clearly fit these, or None if there is none."""

    def misfit(hours: float) -> float:
        moved = time_ns + round(hours * HOUR_NS)
        covered = (market.time_ns[0] <= moved) & (moved <= market.time_ns[-1])
        if np.count_nonzero(covered) < _LEAST_ROWS:
            return np.inf
        prices, signs = price[covered], sign[covered]
        apart = market.mid[market.index_at(moved[covered])] / prices - 1
        error = float(
            np.median(np.abs(apart - signs * np.median(apart * signs)))
        )  # less the spread
        # A market that hardly moved fits at any offset.
        wander = np.median(np.abs(prices / np.median(prices) - 1))
        return error if not hours or error < wander / 4 else np.inf

    if (as_read := misfit(0)) < BP / 2:
        return 0
    best, hours = min((misfit(hours), hours) for hours in _ZONE_HOURS.tolist())
    return hours if best < min(as_read / 4, BP / 2) else None


def _days(time_ns: NDArray[np.int64]) -> Iterator[tuple[str, slice]]:
    """Each day in UTC that has enough rows, with those rows."""
    midnights = np.arange(time_ns[0] // DAY_NS, time_ns[-1] // DAY_NS + 2) * DAY_NS
    starts = np.searchsorted(time_ns, midnights)
    for day in np.flatnonzero(np.diff(starts) >= _LEAST_ROWS):
        yield _when(midnights[day], "D"), slice(starts[day], starts[day + 1])


def _when(time_ns: int, unit: str) -> str:
    return str(np.int64(time_ns).astype("M8[ns]").astype(f"M8[{unit}]")).replace("T", " ")

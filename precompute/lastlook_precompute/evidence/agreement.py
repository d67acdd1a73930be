"""Checks that a desk's requests carry the prices of its quotes, or else suit its ticks."""

import logging
from dataclasses import dataclass

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.clocks import LEAST_ROWS, by_day
from lastlook_precompute.evidence.flow import asked_offset_bp
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.streams import off_quote_bp, quotes_in_force
from lastlook_precompute.logs import (
    BP,
    SECOND_NS,
    Group,
    LogError,
    Mask,
    QuoteLog,
    Quotes,
    Requests,
    utc,
)

_SAMPLE = 20_000  # requests, spread evenly over the log
_MAX_STAND_NS = 300 * SECOND_NS  # a quote that stands for longer may span a closure
_SAME_OFFSET_BP = 0.15  # allows for rounding each price to its tick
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
    rows: slice  # the sample's places in the whole log
    is_exact: Mask  # the request carries the quote's price
    off_quote_bp: Floats  # from that price; positive in the dealer's favour; NaN if not quoted
    gap_bp: Floats  # the same, but 0 within the range of that quote and those before and after it
    drift_bp: Floats  # the width of that range
    sides_agree: Floats  # 1 if it is on the quote's side of the mid, and -1 if on the other

    @property
    def is_quoted(self) -> Mask:
        return ~np.isnan(self.gap_bp)


def match(quotes: QuoteLog, requests: Requests) -> Match:
    requests = requests.only(rows := slice(None, None, len(requests.size) // _SAMPLE + 1))
    found = np.full((4, len(requests.size)), np.nan)  # the last four fields of `Match`
    for own in quotes.by_tier.values():
        # The quote in force and its neighbours, since a log may keep only some of its quotes.
        gaps = [off_quote_bp(own, requests, later_rows) for later_rows in (0, -1, 1)]
        low, high = np.fmin.reduce(gaps), np.fmax.reduce(gaps)
        offset_bp = quotes_in_force(own, requests)[0]
        agree = np.sign((gaps[0] + offset_bp) * offset_bp)
        better = np.abs(gaps[0]) < np.nan_to_num(np.abs(found[0]), nan=np.inf)
        better &= requests.quote_time_ns <= own.time_ns[-1]
        found = np.where(better, [gaps[0], np.clip(0, low, high), high - low, agree], found)
    tick = max(own.tick or 0 for own in quotes.by_tier.values())
    half_tick_bp = 0.6 * tick / quotes.mids.mid[0] / BP  # and a little more, for rounding
    return Match(requests, rows, np.abs(found[0]) <= max(half_tick_bp, 0.06), *found)


def check_groups(quotes: QuoteLog, requests: Requests, matched: Match) -> None:
    """Refuse logs in which one value of an ignored column marks rows that fit no other log."""
    if len(quotes.by_tier) == 1:
        _check_quotes_are_answered(quotes.of_tier(None), matched)
    for group in requests.groups:
        _check_requests_have_quotes(group, matched)
    if matched.is_quoted[matched.requests.accepted].sum() < 0.98 * matched.requests.accepted.sum():
        _check_no_fill_is_withdrawn(quotes, matched)


def _check_no_fill_is_withdrawn(quotes: QuoteLog, matched: Match) -> None:
    """A column such as `active` may have been taken for `tradeable`, and mean something else."""
    fills = matched.requests.only(matched.requests.accepted & ~matched.is_quoted)
    for own in quotes.by_tier.values():
        if own.withdrawn and len(fills.size) > 3:
            row = np.searchsorted(own.rungs[0].time_ns, fills.quote_time_ns, side="right") - 1
            is_logged = (row >= 0) & (fills.quote_time_ns <= own.time_ns[-1])
            if np.mean(is_logged & (own.withdrawn.codes[row] == 1)) > 0.5:
                header = own.withdrawn.header
                raise LogError(
                    f"many requests were filled while the quotes' {header!r} says that nothing was "
                    "on offer. Ignore that column with `--columns quotes.tradeable=`, and drop "
                    "any rows of another stream with --where. To obey it, give --columns "
                    f"quotes.tradeable={header}."
                )


def _check_requests_have_quotes(group: Group, matched: Match) -> None:
    # Only fills count, since a column may well mark the requests rejected for a wrong price.
    quoted = matched.is_quoted & matched.requests.accepted
    codes = group.codes[matched.rows][quoted]
    counts = np.bincount(codes)
    exact, in_clients_favour = (
        np.bincount(codes, chosen[quoted]) / np.maximum(counts, 1)
        for chosen in (matched.is_exact, matched.off_quote_bp < 0)
    )
    # A markup is never in the client's favour, but forward points are, on one side.
    odd = (counts >= 4) & (exact < 0.1) & (in_clients_favour > 0.2)
    if odd.any() and ((counts >= 10) & (exact > 0.95)).any():
        header, value = group.header, group.values[odd.argmax()]
        raise LogError(
            f"the requests whose {header!r} is {value!r} do not carry the quotes' prices, though "
            "others do, as if they were forwards or of another stream. Leave them out with "
            f"--where requests.{header}!={value}, or give `--columns requests.tenor=` to keep them."
        )


def _check_quotes_are_answered(quotes: Quotes, matched: Match) -> None:
    """Compare each value's share of the time with its share of the smallest size's requests."""
    rung, requests = quotes.rungs[0], matched.requests
    asked_ns = requests.quote_time_ns[matched.is_exact & (requests.size <= rung.size)]
    if len(asked_ns) < LEAST_ROWS or not quotes.groups:
        return
    stood_ns = np.diff(rung.time_ns.clip(asked_ns.min(), asked_ns.max())).clip(max=_MAX_STAND_NS)
    stood_ns *= ~np.isnan(rung.offset_bp[:, :-1]).all(axis=0)
    answered = np.searchsorted(rung.time_ns[1:], asked_ns, side="right")
    # Some desks log a quote again when it is hit. The request then answered the row before too.
    when_hit = answered[(rung.time_ns[answered] == asked_ns) & (answered > 0)]
    change_bp = np.abs(rung.offset_bp[:, when_hit] - rung.offset_bp[:, when_hit - 1])
    repeated = when_hit[np.fmax.reduce(change_bp) < _SAME_OFFSET_BP] - 1
    unanswered = []
    for header, values, codes in quotes.groups:
        shares = np.bincount(codes[:-1], stood_ns, len(values)) / max(stood_ns.sum(), 1)
        answers = np.bincount(codes[answered], minlength=len(values))
        repeats = np.bincount(codes[repeated], minlength=len(values))
        is_unanswered = shares * len(asked_ns) > np.maximum(15 + 100 * answers, 5 * repeats)
        unanswered += [(shares[n], header, values[n]) for n in np.flatnonzero(is_unanswered)]
    if unanswered:
        share, header, value = max(unanswered)
        raise LogError(
            f"no request carries the price of a quote whose {header!r} is {value!r}, though such "
            f"quotes stand for {share:.0%} of the time. Give --where quotes.{header}!={value}, "
            "with `--columns quotes.tradeable=` if they are not the desk's, or with --columns "
            f"quotes.tradeable={header} if they were not on offer. To keep them, give `--columns "
            "quotes.tradeable=` alone."
        )


def check_prices(matched: Match) -> None:
    """Refuse requests that cannot have been for these quotes, and warn of doubtful ones."""
    quoted = matched.is_quoted
    if not quoted.any():
        return
    requests, gap_bp = matched.requests.only(quoted), matched.gap_bp[quoted]
    drift_bp = matched.drift_bp[quoted]
    if matched.sides_agree[quoted].sum() < -5 * len(gap_bp) ** 0.5:
        raise LogError(_SWAPPED_SIDES)
    for day, own in [(None, slice(None)), *by_day(requests.time_ns)]:
        apart_bp = np.median(np.abs(gap_bp[own]))
        if apart_bp > (2 if day else 1) + np.median(drift_bp[own]):
            raise LogError(
                f"{f'on {day}, ' if day else ''}requests are priced a median of {apart_bp:,.1f} bp "
                "from the quote in force at their quote_time. Check that both logs are of one "
                "instrument and on one clock (--timezone), and that prices are net of markups."
            )
    # Compare with the quote in force alone, since its neighbours' range would hide a small markup.
    usual_bp = np.median(matched.off_quote_bp[quoted])
    is_one_way = np.mean(matched.off_quote_bp[quoted] * usual_bp > 0) > 0.75
    if is_one_way and matched.is_exact[quoted].mean() < 0.5:
        log.warning(
            "most requests are priced about %.2g bp %s than the quote in force. Check that the "
            "quotes are the desk's own, and that the requests' prices are net of markups.",
            *(abs(usual_bp), "wider" if usual_bp > 0 else "tighter"),
        )
    _check_fills(requests, -gap_bp, drift_bp, "quotes")


def _check_fills(requests: Requests, better_bp: Floats, drift_bp: Floats, name: str) -> None:
    """A markup makes a price worse for the client. Nothing explains a fill at a far better one."""
    better_bp = better_bp - 3 * np.maximum(drift_bp, np.median(drift_bp))
    for least_bp, is_error in ((5, True), (1, False)):
        odd = requests.accepted & (better_bp > least_bp)
        if np.count_nonzero(odd) > max(len(odd) / 100, 2):
            problem = (
                f"{odd.mean():.0%} of the requests were filled at prices over {least_bp} bp better "
                f"than the {name}, from {utc(requests.time_ns[odd][0], 's')} UTC, as if some "
                "were forwards or of another stream. Keep the others with --where COLUMN=VALUE. "
                f"Or the {name} may be of another pair, or on another clock, from then on."
            )
            if is_error:
                raise LogError(problem)
            log.warning("%s", problem)


def check_prices_against_ticks(ticks: MidPath, requests: Requests) -> None:
    """What `check_prices` can still check where there are no quotes."""
    some = requests.only(slice(None, None, len(requests.size) // _SAMPLE + 1))
    some = some.only(ticks.hours.cover(some.quote_time_ns, some.time_ns + 1))
    if len(some.size) < LEAST_ROWS:
        return
    row = ticks.index_at(some.quote_time_ns)
    offset_bp = asked_offset_bp(some, ticks.mid[row])
    if np.mean(offset_bp < 0) > 0.8:
        raise LogError(_SWAPPED_SIDES)
    drift_bp = np.abs(ticks.mid[row + 1] / ticks.mid[row] - 1) / BP
    # A desk that skews its quotes may price through the mid, but not by many times its spread.
    slack_bp = 5 * np.median(np.abs(offset_bp)) + np.nan_to_num(ticks.spread_at(some.quote_time_ns))
    _check_fills(some, -offset_bp - slack_bp, drift_bp, "ticks")

"""Checks that a desk's logs describe the same prices on the same clock, day by day."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs import (
    BID,
    BP,
    DAY_NS,
    SECOND_NS,
    Group,
    Mask,
    QuoteLog,
    Quotes,
    Requests,
    Ticks,
    Times,
    time_step_ns,
)

_SAMPLE = 20_000  # requests, spread evenly over the log
_SAMPLE_PER_DAY = 200
_LEAST_ROWS = 20  # on which to judge a day
_MAX_STAND_NS = 300 * SECOND_NS  # a quote that stands for longer may span a closure
_SAME_OFFSET_BP = 0.15  # allows for rounding each price to its tick
_ZONE_OFFSETS_S = range(-14 * 3600, 14 * 3600 + 1, 900)
_LEAST_DRIFT_S = 5  # a clock that is out by less passes
_DRIFTS_S = np.outer([-1, 1], np.geomspace(_LEAST_DRIFT_S, 900, 24)).ravel()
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
    follows_pause: Floats  # 1 if nothing was quoted just before that quote, or else 0
    sides_agree: Floats  # 1 if it is on the quote's side of the mid, and -1 if on the other

    @property
    def is_quoted(self) -> Mask:
        return ~np.isnan(self.gap_bp)


def match(quotes: QuoteLog, requests: Requests) -> Match:
    requests = requests.only(rows := slice(None, None, len(requests.size) // _SAMPLE + 1))
    found = np.full((5, len(requests.size)), np.nan)  # the last five fields of `Match`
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
            new = np.array([gaps[0], np.clip(0, low, high), high - low, np.isnan(gaps[1]), agree])
            better = np.abs(new[0]) < np.nan_to_num(np.abs(found[0, chosen]), nan=np.inf)
            found[:, chosen[better]] = new[:, better]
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
    if len(asked_ns) < _LEAST_ROWS or not quotes.groups:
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
    _check_fills(requests, -gap_bp, drift_bp, "quotes")


def _check_fills(requests: Requests, better_bp: Floats, drift_bp: Floats, name: str) -> None:
    """A markup makes a price worse for the client. Nothing explains a fill at a far better one."""
    better_bp = better_bp - 3 * np.maximum(drift_bp, np.median(drift_bp))
    for least_bp, is_error in ((5, True), (1, False)):
        odd = requests.accepted & (better_bp > least_bp)
        if np.count_nonzero(odd) > max(len(odd) / 100, 2):
            problem = (
                f"{odd.mean():.0%} of the requests were filled at prices over {least_bp} bp better "
                f"than the {name}, from {_when(requests.time_ns[odd][0], 's')} UTC, as if some "
                "were forwards or of another stream. Keep the others with --where COLUMN=VALUE."
            )
            if is_error:
                raise LogError(problem)
            log.warning("%s", problem)


def check_requests_against(market: Ticks, name: str, requests: Requests) -> None:
    """Check the requests' clock. `market` is the quotes' mids or the ticks."""
    some = requests.only(slice(None, None, len(requests.size) // (10 * _SAMPLE) + 1))
    sign = np.where(some.side == BID, 1.0, -1.0)
    check_clock(market, name, Ticks(some.quote_time_ns, some.price), "requests", sign)


def check_prices_against_ticks(ticks: Ticks, requests: Requests) -> None:
    """What `check_prices` can still check where there are no quotes."""
    some = requests.only(slice(None, None, len(requests.size) // _SAMPLE + 1))
    some = some.only((ticks.time_ns[0] <= some.quote_time_ns) & (some.time_ns < ticks.time_ns[-1]))
    if len(some.size) < _LEAST_ROWS:
        return
    row = ticks.index_at(some.quote_time_ns)
    offset_bp = np.where(some.side == BID, 1, -1) * (1 - some.price / ticks.mid[row]) / BP
    if np.mean(offset_bp < 0) > 0.8:
        raise LogError(_SWAPPED_SIDES)
    drift_bp = np.abs(ticks.mid[row + 1] / ticks.mid[row] - 1) / BP
    # A desk that skews its quotes may price through the mid, but not by many times its spread.
    _check_fills(some, -offset_bp - 5 * np.median(np.abs(offset_bp)), drift_bp, "ticks")


def check_clock(
    market: Ticks, name: str, other: Ticks, other_name: str, sign: Floats | None = None
) -> None:
    """Refuse two logs whose prices agree, on some day, only when one log is moved in time.

    `sign` is 1 where `other` has a bid and -1 where it has an ask, or None for mids.
    """
    power = np.log10(market.mid[len(market.mid) // 2] / other.mid[len(other.mid) // 2])
    if abs(power) > 2.9 and abs(power - round(power)) < 0.02:
        raise LogError(
            f"the prices of the {name} are 1e{round(power)} times those of the {other_name}. If "
            f"one log counts whole numbers of a unit, give --price-unit 1e-{abs(round(power))}."
        )
    # Whole seconds or minutes may be the times of bars, which are often stamped at their start.
    may_drift = time_step_ns(market.time_ns) < SECOND_NS
    ahead_s = {}
    for day, own in list(_days(other.time_ns)) or [("", slice(0, len(other.mid)))]:
        some = np.arange(own.start, own.stop, (own.stop - own.start) // _SAMPLE_PER_DAY + 1)
        signs = np.zeros(len(some)) if sign is None else sign[some]
        misfit = partial(_misfit, market, other.time_ns[some], other.mid[some], signs)
        ahead_s[day] = _seconds_ahead(misfit, may_drift)
    if not (wrong := [(day, seconds) for day, seconds in ahead_s.items() if seconds]):
        return
    day, seconds = wrong[0]
    hours, is_zone = seconds / 3600, seconds % 900 == 0
    problem = (
        f"the {name}' times are {f'{abs(hours):g} h' if is_zone else f'about {abs(seconds)} s'} "
        f"{'ahead of' if seconds > 0 else 'behind'} the {other_name}'"
    )
    found = set(ahead_s.values()) - {None}
    is_throughout = len(found) == 1 if is_zone else 0 not in found  # drifts are only estimates
    if not is_throughout:
        problem = f"on {day} {problem}, and on other days they are not"
    if not is_zone:
        advice = "Correct the times of the log whose clock was wrong."
    elif is_throughout:
        advice = (
            f"Give the zone of the log that is not in UTC, as in --timezone {name}=UTC{hours:+g} "
            f"or --timezone {other_name}=UTC{-hours:+g}, or a zone with summer time such as "
            "Europe/Athens."
        )
    else:
        advice = (
            "One log's summer time may have begun on another date. Name that log's zone, as in "
            f"--timezone {other_name}=America/New_York, or {name}=NY+7 for MetaTrader's clock."
        )
    raise LogError(f"the logs are not on one clock. To judge by their prices, {problem}. {advice}")


def _seconds_ahead(misfit: Callable[[float], float], may_drift: bool) -> int | None:
    """The shift at which two logs' prices clearly agree, or None if there is none."""
    as_read = misfit(0)
    clear_fit = min(as_read / 4, BP / 2)
    if as_read >= BP / 2 and misfit(zone_s := min(_ZONE_OFFSETS_S, key=misfit)) < clear_fit:
        return zone_s
    if may_drift and as_read > BP / 10:
        drift_s = min(_DRIFTS_S, key=misfit)
        if misfit(drift_s) < 0.8 * as_read:
            for width in (0.2, 0.02):
                nearby_s = np.unique((drift_s * (1 + np.linspace(-width, width, 21))).round())
                drift_s = min(nearby_s, key=misfit)
            if abs(drift_s) >= _LEAST_DRIFT_S and misfit(drift_s) < clear_fit:
                return int(drift_s)
    return 0 if as_read < BP / 2 else None


def _misfit(market: Ticks, time_ns: Times, price: Floats, sign: Floats, shift_s: float) -> float:
    """How far the prices usually are from the market's mid `shift_s` later, net of the spread."""
    moved = time_ns + round(shift_s * SECOND_NS)
    covered = (market.time_ns[0] <= moved) & (moved <= market.time_ns[-1])
    if np.count_nonzero(covered) < _LEAST_ROWS:
        return np.inf
    prices, signs = price[covered], sign[covered]
    apart = market.mid[market.index_at(moved[covered])] / prices - 1
    half_spread = np.median(apart * signs)
    error = float(np.median(np.abs(apart - signs * half_spread)))
    # A market that hardly moved would fit at any shift.
    movement = np.median(np.abs(prices / np.median(prices) - 1))
    return error if not shift_s or error < movement / 4 else np.inf


def _days(time_ns: NDArray[np.int64]) -> Iterator[tuple[str, slice]]:
    """Each day in UTC that has enough rows, with those rows."""
    midnights = np.arange(time_ns[0] // DAY_NS, time_ns[-1] // DAY_NS + 2) * DAY_NS
    starts = np.searchsorted(time_ns, midnights)
    for day in np.flatnonzero(np.diff(starts) >= _LEAST_ROWS):
        yield _when(midnights[day], "D"), slice(starts[day], starts[day + 1])


def _when(time_ns: int, unit: str) -> str:
    return str(np.int64(time_ns).astype("M8[ns]").astype(f"M8[{unit}]")).replace("T", " ")

"""Quotes that can be read in several ways are read in each, and the requests decide.

A log may hold the market's prices beside the desk's. Rows that are not tradeable may be pauses in
the desk's quotes, or a second stream beside them.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs.checks import BP, Mask
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.gather import read_rows
from lastlook_precompute.logs.options import TRADEABLE_FLAGS, Flags, Log
from lastlook_precompute.logs.quotes import QuoteLog, as_quotes
from lastlook_precompute.logs.requests import Requests
from lastlook_precompute.logs.words import BID

_LEAST_GAIN = 0.02  # in `_Fit.score`, for which another reading replaces the best so far
_OF_THE_MARKET = re.compile(r"(?i)market|mkt|ref|raw|ecn|ebs|best|top|tob|core|prev|feed")
_SAMPLE = 20_000


@dataclass(frozen=True)
class _Fit:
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

    @property
    def score(self) -> float:
        """From 0 to 2: the share of fills that had a quote, plus the share at its price."""
        filled = self.requests.accepted
        return float(np.mean(self.is_quoted & filled) + np.mean(self.is_exact & filled))


def match(quotes: QuoteLog, requests: Requests) -> _Fit:
    requests = requests.only(rows := slice(None, None, len(requests.size) // _SAMPLE + 1))
    found = np.full((5, len(requests.size)), np.nan)  # the last five fields of `_Fit`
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
    return _Fit(requests, rows, np.abs(found[0]) <= max(half_tick_bp, 0.06), *found)


class BestQuotes:
    """The reading of a log of quotes that explains the most fills."""

    def __init__(self, source: Log, flags: Flags, requests: Requests) -> None:
        self._source, self._flags, self._requests = source, flags, requests
        rows = read_rows(source, flags)
        self.quotes: QuoteLog = as_quotes(rows)
        self.matched: _Fit = match(self.quotes, requests)
        choice = rows.first_choice
        assert choice is not None
        self._other_prices = _other_prices(choice)
        for bid, ask in self._other_prices:
            self._try({"bid": bid, "ask": ask})
        if "tradeable" in choice.places:
            self._try({}, drops_untradeable=True)
        elif "tradeable" not in choice.given:
            # The rows that --where drops may be times when nothing was on offer.
            for place in choice.filtered.intersection(choice.free()):
                self._try({"tradeable": choice.title(place)})
        for name in TRADEABLE_FLAGS:
            if name in choice.places.keys() - choice.given:  # a guess, which may be wrong
                self._try({name: ""})

    def _try(self, columns: dict[str, str], drops_untradeable: bool = False) -> None:
        """Read the log again with these `--columns`, and keep that reading if it is better."""
        adds_pauses = bool(columns.get("tradeable"))  # then it is enough to lose no fill
        needed = self.matched.score + (0 if adds_pauses else _LEAST_GAIN)
        if needed > 2 * self.matched.requests.accepted.mean() + 1e-9:  # above a perfect score
            return
        named = self._flags.options.named_columns()
        named |= {f"quotes.{name}": header for name, header in columns.items()}
        options = replace(self._flags.options, columns=named)
        flags = replace(
            self._flags, options=options, drops_untradeable=drops_untradeable, is_quiet=True
        )
        with suppress(LogError):
            quotes = as_quotes(read_rows(self._source, flags))
            matched = match(quotes, self._requests)
            # Rows that interrupt the desk's quotes this often are another stream, and not pauses.
            interrupts = adds_pauses and np.mean(matched.follows_pause == 1) > 1 / 3
            if matched.score >= needed and not interrupts:
                self.quotes, self.matched, self._flags = quotes, matched, flags

    def check_prices_are_settled(self) -> None:
        """Refuse two pairs of prices, if the requests do not show which is the desk's."""
        pairs = [pair for pair in self._other_prices if not _OF_THE_MARKET.search(pair[0])]
        exact = self.matched.is_exact[self.matched.is_quoted]
        if pairs and len(exact) and exact.mean() < 0.5:
            bid, ask = pairs[0]
            raise LogError(
                f"the quotes have a second pair of prices, {bid!r} and {ask!r}, and most requests "
                "carry neither pair's. Name the prices that the desk quoted, as in --columns "
                f"quotes.bid={bid},quotes.ask={ask}."
            )


def _other_prices(choice: Choice) -> list[tuple[str, str]]:
    """The headers of up to three pairs of unread columns that look like a bid and an ask."""
    if "bid" not in choice.places or {"bid", "ask"} & choice.given:
        return []
    mid = choice.numbers(choice.places["mid"])
    offsets = {}  # from the mid, of each unread column that stays near it
    for place in choice.free():
        with np.errstate(all="ignore"):
            near = (ratios := choice.numbers(place) / mid - 1)[np.abs(ratios) < 0.02]
        if len(near) > np.count_nonzero(mid > 0) / 4:
            offsets[choice.label(place)] = near.mean()
    pairs = [
        (bid, ask)
        for bid in offsets
        for ask in offsets
        if bid != ask and re.sub("ask|offer", "bid", ask.lower()) == bid.lower()
    ]
    unpaired = sorted(offsets.keys() - set(chain(*pairs)), key=offsets.__getitem__)
    if unpaired and offsets[unpaired[0]] < 0 < offsets[unpaired[-1]]:
        pairs.append((unpaired[0], unpaired[-1]))
    return pairs[:3]

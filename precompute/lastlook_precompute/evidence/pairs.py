"""Whether logs are of one pair, and of the model's."""

import logging

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.clocks import LEAST_ROWS, Prices, by_day
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import BP, MINUTE_NS, Adjustments, LogError, Requests, Ticks, pair_of
from lastlook_precompute.logs.trust.usual import minute_move

_MOST_MARKUP_BP = 500
_VERY_FAR_BP = 50  # enough to refuse ticks that are so for only a fiftieth of the prices
# Dollars for one unit, with room around what each has been worth since it floated.
_WORTH = {"USD": (1, 1), "EUR": (0.8, 1.7), "GBP": (0.95, 2.7), "AUD": (0.45, 1.5)}
_WORTH |= {"NZD": (0.35, 1.1), "CAD": (0.6, 1.15), "CHF": (0.3, 1.5), "SGD": (0.4, 1)}
_WORTH |= dict.fromkeys(("XAU", "XAG", "XPT", "XPD", "KWD", "BHD", "OMR"), (2, 1e5))
_WORTH |= dict.fromkeys(("NOK", "SEK", "DKK", "PLN", "CNH", "CNY", "HKD", "ILS"), (0.05, 0.55))
_WORTH |= dict.fromkeys(("JPY", "KRW", "INR", "THB", "HUF", "CZK", "MXN", "ZAR"), (1e-4, 0.4))

log = logging.getLogger(__name__)


def instrument_of(*logs: Ticks | Requests | Adjustments | None) -> str | None:
    """The one instrument that the logs name, if any does."""
    names = {each.instrument for each in logs if each and each.instrument}
    if len(names) > 1:
        raise LogError(
            f"the logs are of different instruments: {', '.join(sorted(map(repr, names)))}. "
            "Give logs of one, spelt the same in each."
        )
    return names.pop() if names else None


def check_same_market(market: MidPath, prices: Prices) -> None:
    """Refuse ticks that are far from a fifth of another log's prices, in all or on some day."""
    some = np.arange(0, len(prices.price), len(prices.price) // 20_000 + 1)
    if np.count_nonzero(is_open := market.hours.contain(prices.time_ns[some])) >= LEAST_ROWS:
        some = some[is_open]
    time_ns, price, sign = prices.time_ns[some], prices.price[some], prices.sign[some]
    row = market.index_at(time_ns).clip(0)
    mid, minutes = market.mid[row], np.abs(time_ns - market.time_ns[row]) / MINUTE_NS
    apart_bp = np.log(mid / price) / BP
    # A mid may be out by the market's spread and the tick's age, and a price by its skew too.
    slack_bp = 2 + np.nan_to_num(market.spread_at(time_ns)) + 5 * _half_spread_bp(price, sign)
    slack_bp += 4 * minute_move(market.time_ns, market.mid) / BP * np.sqrt(minutes)
    markup_bp = np.clip(sign * apart_bp, 0, _MOST_MARKUP_BP)
    excess_bp = np.abs(apart_bp) - markup_bp - slack_bp
    for day, own in [("", slice(None)), *by_day(time_ns)]:
        is_far, is_very_far = excess_bp[own] > 0, excess_bp[own] > _VERY_FAR_BP
        if is_far.mean() <= 1 / 5 and is_very_far.sum() <= max(len(is_far) / 50, LEAST_ROWS):
            continue
        far = np.arange(len(price))[own][is_far]
        theirs, ours = mid[far[len(far) // 2]], price[far[len(far) // 2]]
        is_inverse = abs(np.log(theirs * ours)) < abs(np.log(theirs / ours)) / 10
        raise LogError(
            f"the ticks look {'inverted' if is_inverse else 'to be of another pair'}: "
            f"{f'on {day}, ' if day else ''}they are often about "
            f"{np.median(np.abs(apart_bp[far])):,.1f} bp from the {prices.name}' prices, as with "
            f"{theirs:.6g} for {ours:.6g}. Give ticks of the same pair, for spot, and on the same "
            "clock (--timezone, --date-order)."
        )


def _half_spread_bp(price: Floats, sign: Floats) -> float:
    """From neighbouring bids and asks, so that it does not depend on the ticks."""
    turns = np.flatnonzero(np.diff(sign))
    spreads = np.log(price[turns + 1] / price[turns]) * sign[turns]
    return float(abs(np.median(spreads)) / 2 / BP) if len(turns) else 0.0


def _check_level(pair: str, mid: float) -> None:
    if pair[:3] not in _WORTH or pair[3:] not in _WORTH:
        return
    low, high = np.divide(_WORTH[pair[:3]], _WORTH[pair[3:]][::-1])
    if not low < mid < high:
        log.warning(
            "the ticks of %s look %s: they are at %.5g. Give the price of one %s in %s.",
            pair,
            "inverted" if low < 1 / mid < high else "to be of another pair or unit",
            *(mid, pair[:3], pair[3:]),
        )


def check_pair(ticks: Ticks, name: str, tick: float | None = None) -> None:
    """Refuse ticks labelled with another pair than the model's. Warn if they only look so."""
    wanted, stated = pair_of(name), pair_of(ticks.instrument or "")
    pair = stated or ticks.pair_in_name
    if wanted and pair and pair != wanted:
        problem = f"the ticks are of {pair}, and the table is of another pair, {name}."
        if stated and not ticks.is_chosen:
            raise LogError(
                f"{problem} Give a table and ticks of the same pair, or --instrument {pair} to "
                "replay them all the same."
            )
        log.warning("%s", problem)
    elif wanted:
        _check_level(wanted, float(ticks.mid[0]))
    if not tick or tick / ticks.mid[0] >= BP / 300:  # a tenth of any usual tick
        return
    usual_mid = tick * 1e5
    if ticks.mid[0] > 300 * usual_mid and not (ticks.mid[:1000] % 0.5).any():
        unit = f"1e-{round(np.log10(ticks.mid[0] / usual_mid))}"
        raise LogError(
            f"the ticks' prices are whole numbers, such as {ticks.mid[0]:.0f}, as if they were "
            f"in fixed point and counted units of {unit}. Give that unit, as in --price-unit "
            f"{unit}."
        )
    if not pair:
        log.warning(
            "%s's tick of %g is far too fine for a mid of %g, as if the table were of another "
            "pair. Check that the table and the ticks are of the same pair.",
            *(name, tick, ticks.mid[0]),
        )

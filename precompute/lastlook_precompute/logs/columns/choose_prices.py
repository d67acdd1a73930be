"""A tick's prices: two sides, a mid, a side and a price, or a lone price that stands for a mid."""

import re

import numpy as np

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs import words
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.choice import Choice

TICK_PRICES = ("bid", "ask", "mid", "side", "price")


def choose_prices(choice: Choice) -> None:
    sheet, places = choice.sheet, choice.places
    if choice.named("accepted") and names.find("quote_time", sheet.header):
        raise LogError(f"{sheet.name}: is a log of requests. Give the market's ticks.")
    # A log of quotes may serve as ticks. Its bid and ask vary with the size, so prefer its mid.
    is_ladder = all(map(choice.named, ("mid", "size")))
    for form in [("mid",)] * is_ladder + [("bid", "ask"), ("mid",)]:
        fits = places.keys() & set(TICK_PRICES) <= set(form)
        if fits and all(name in places or choice.named(name) for name in form):
            for name in form:
                choice.take_named(name)
            return
    if places.keys() & {"bid", "ask", "mid"}:
        return
    choice.take("side", [place for place in choice.free() if _holds_sides(choice, place)])
    if "side" in places:
        choice.take("price", choice.named("price") or price_columns(choice))
        choice.take("size", _book_sizes(choice))
        choice.take("action", choice.named("action"))
    elif "price" in places:
        places["mid"] = places.pop("price")
    elif len(prices := price_columns(choice)) == 1:
        if is_a_side := prices[0] in choice.named("bid") + choice.named("ask"):
            label = choice.label(prices[0])
            choice.flags.warn(f"{sheet.name}: has one side only, {label!r}, taken for the mid.")
        if is_a_side or prices[0] in choice.named("price") or not sheet.header:
            choice.take("mid", prices)
    elif len(prices) in (2, 3) and not sheet.header:
        numbers = np.array([choice.numbers(place) for place in prices])
        whole = numbers[:, (numbers > 0).all(axis=0)]
        lowest, *_, highest = np.argsort(whole.sum(axis=1), kind="stable")
        # A third is the last trade or the mid, and lies between the two.
        between = (whole >= whole[lowest]) & (whole <= whole[highest])
        if len(prices) == 2 or between.sum() >= 0.95 * between.size:
            places |= {"bid": prices[lowest], "ask": prices[highest]}


def price_columns(choice: Choice) -> list[int]:
    """Prices have decimals, move both ways in small steps, and stay together. Volumes do not."""
    columns = {p: x[x > 0] for p in choice.free() if ((x := choice.numbers(p)) > 0).any()}
    for is_like_price in (
        lambda x: (x % 1).any(),
        lambda x: np.count_nonzero(np.abs(np.diff(np.log(x))) > 0.01) <= len(x) / 10,
        lambda x: (np.diff(x) <= 0).any() or len(x) < 20,
    ):
        columns = {place: x for place, x in columns.items() if is_like_price(x)} or columns
    most_varied = max(columns.values(), key=lambda x: len(set(x)), default=np.ones(1))
    return [
        place
        for place, x in columns.items()
        if abs(np.log(np.median(x) / np.median(most_varied))) < 0.25
        and (len(set(x)) > 1 or len(set(most_varied)) < 5)
    ]


def _holds_sides(choice: Choice, place: int) -> bool:
    """Whether a column says bid or ask. Buy and sell mean that only in an order book."""
    found = choice.words(place)
    if found in ({"buy", "sell"}, {"b", "s"}):
        is_book = any((choice.numbers(size) == 0).mean() > 0.02 for size in _book_sizes(choice))
        return is_book or any(choice.words(p) & words.DELETIONS for p in choice.named("action"))
    is_coded = {"0", "1"} <= found and place in choice.named("side")
    is_flag = len(found) == 2 and re.fullmatch(r"(?i)is.?(bid|ask)", choice.label(place))
    is_lettered = found in ({"b", "a"}, {"b", "o"})
    return bool(is_coded or is_flag or is_lettered or found & words.BOOK_SIDES.keys())


def _book_sizes(choice: Choice) -> list[int]:
    """The columns that may hold an order book's sizes, by their names or else by their zeros."""
    prices = [choice.places["price"]] if "price" in choice.places else choice.named("price")
    if (named := choice.named("size")) or not prices:
        return named
    price = choice.numbers(prices[0]).tolist()

    def removes_prices(size: Floats) -> bool:
        """Whether each zero is at a price that an earlier row put in the book."""
        standing, removed = set[float](), 0
        for level, amount in zip(price, size, strict=True):
            if amount:
                standing.add(level)
            elif level in standing:
                standing.remove(level)
                removed += 1
        return removed > max(0.8 * np.count_nonzero(size == 0), 20) and len(set(size)) > 2

    return [place for place in choice.free() if removes_prices(choice.numbers(place))]

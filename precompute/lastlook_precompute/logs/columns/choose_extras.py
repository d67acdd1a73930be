"""Optional columns. Some change what a row means, so they are found by their contents too."""

import re
from itertools import chain

import numpy as np

from lastlook_precompute.logs import words
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.options import TRADEABLE_FLAGS, OtherReading
from lastlook_precompute.logs.pairs import CURRENCIES
from lastlook_precompute.logs.shapes.sizes import FIRST_CURRENCY, SECOND_CURRENCY

_NOT_DEALT = re.compile(
    r"(?i)settl|comm|fee|pnl|p&l|profit|acc|report|base|term|quote|counter|contra|price|home|[12]$"
)
_UNMISTAKABLE = re.compile(r"(?i)(trade?|deal|execut)able|indicative")
_TRUTHS = {"true", "false", "y", "n", "yes", "no", "0", "1"}
_MAX_GROUPS = 3
_ABOUT_A_QUOTE = re.compile(r"(?i)(quote|stream|price)?.?(status|state|cond\w*|type|mode|flags?)")


def choose_extras(choice: Choice) -> None:
    tenors = [place for place in choice.free() if _holds_tenors(choice, place)]
    tenors = choice.named("tenor") + tenors + choice.named("value_date")
    # Of several candidates, one that varies tells more.
    choice.take("tenor", sorted(tenors, key=lambda place: len(choice.words(place)) < 2))
    if choice.flags.kind == "requests":
        for name in ("client", "reason", "fill_price", "id"):
            choice.take(name, choice.named(name))
        currencies = [place for place in choice.free() if _holds_dealt_currency(choice, place)]
        named = [place for place in choice.named("currency") if place in currencies]
        choice.take("currency", sorted(named + currencies, key=lambda p: len(choice.words(p)) != 2))
    elif choice.flags.kind == "quotes":
        for name in reversed(TRADEABLE_FLAGS):
            flags = [place for place in choice.free() if _says_if_tradeable(choice, name, place)]
            choice.take(name, sorted(flags, key=lambda p: not _is_unmistakable(choice, p)))
    else:
        choice.take("level", choice.named("level"))


def find_groups(choice: Choice) -> list[int]:
    """The ignored columns that sort the first rows into a few groups, or hold true or false."""
    sample = choice.sheet.sample
    counts = {p: sample[p].n_unique() for p in choice.free() if p not in choice.filtered}
    varied = [p for p, count in counts.items() if 2 <= count <= min(10, len(sample[p]) / 5)]
    truths = [p for p, count in counts.items() if count == 1 and choice.words(p) & _TRUTHS]
    return (sorted(varied, key=counts.__getitem__) + truths)[:_MAX_GROUPS]


def other_readings(choice: Choice) -> list[OtherReading]:
    has_prices = "bid" in choice.places and not {"bid", "ask"} & choice.given
    pairs = _other_prices(choice)[:3] if has_prices else []
    readings = [OtherReading({"bid": bid, "ask": ask}) for bid, ask in pairs]
    if "tradeable" in choice.places:
        readings.append(OtherReading({}, drops_untradeable=True))
    elif "tradeable" not in choice.given:
        # The rows that --where drops may be times when nothing was on offer.
        dropping = choice.filtered.intersection(choice.free())
        readings += [OtherReading({"tradeable": choice.title(place)}) for place in dropping]
    guessed = [name for name in TRADEABLE_FLAGS if name in choice.places.keys() - choice.given]
    return readings + [OtherReading({name: ""}) for name in guessed]


def _other_prices(choice: Choice) -> list[tuple[str, str]]:
    """The headers of unread columns that look like a bid and an ask."""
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
    return pairs


def _holds_tenors(choice: Choice, place: int) -> bool:
    found = choice.words(place)
    return bool(found & words.SPOT) and all(map(words.FORWARD.fullmatch, found - words.SPOT))


def _holds_dealt_currency(choice: Choice, place: int) -> bool:
    found = choice.words(place)
    if not found or found - CURRENCIES - FIRST_CURRENCY - SECOND_CURRENCY:
        return False
    is_named = place in choice.named("currency")
    return is_named or (len(found) == 2 and not _NOT_DEALT.search(choice.label(place)))


def _is_unmistakable(choice: Choice, place: int) -> bool:
    """`firm` or `active` over true and false may mean something else."""
    has_words = choice.words(place) & words.TRADEABLE.keys()
    return bool(has_words or _UNMISTAKABLE.search(choice.label(place)))


def _says_if_tradeable(choice: Choice, name: str, place: int) -> bool:
    found, label = choice.words(place), choice.label(place)
    is_known = found <= words.tradeable_codes(label).keys()
    if place in choice.named(name):  # an unknown word is then an error, or shows another meaning
        return is_known or bool(_UNMISTAKABLE.search(label))
    is_plain = bool(found & words.TRADEABLE.keys()) and bool(_ABOUT_A_QUOTE.fullmatch(label))
    return name == "tradeable" and is_known and (is_plain or "indicative" in found)

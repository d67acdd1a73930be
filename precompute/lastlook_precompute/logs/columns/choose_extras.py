"""Optional columns. Some change what a row means, so they are found by their contents too."""

import re

from lastlook_precompute.logs import words
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.options import TRADEABLE_FLAGS
from lastlook_precompute.logs.pairs import CURRENCIES
from lastlook_precompute.logs.shapes.sizes import FIRST_CURRENCY, SECOND_CURRENCY

# Headers of currencies that are not the dealt one.
_NOT_DEALT = re.compile(
    r"(?i)settl|comm|fee|pnl|p&l|profit|acc|report|base|term|quote|counter|contra|price|home|[12]$"
)
_MEANS_TRADEABLE = re.compile(r"(?i)(trade?|deal|execut)able|indicative")
_MAX_GROUPS = 3
_ABOUT_A_QUOTE = re.compile(r"(?i)(quote|stream|price)?.?(status|state|cond\w*|type|mode|flags?)")


def choose_extras(choice: Choice) -> None:
    tenors = [place for place in choice.free() if _holds_tenors(choice, place)]
    tenors = choice.named("tenor") + tenors + choice.named("value_date")
    # Prefer a column that varies, since only that one can mark forwards.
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
            choice.take(name, sorted(flags, key=lambda p: not _surely_says_if_tradeable(choice, p)))
    else:
        choice.take("level", choice.named("level"))


def find_groups(choice: Choice) -> list[int]:
    """The ignored columns that sort the first rows into a few groups, or hold true or false."""
    sample = choice.sheet.sample
    counts = {p: sample[p].n_unique() for p in choice.ignored()}
    varied = [p for p, count in counts.items() if 2 <= count <= min(10, len(sample[p]) / 5)]
    truths = [p for p in counts if counts[p] == 1 and choice.words(p) & words.TRUTHS.keys()]
    return (sorted(varied, key=counts.__getitem__) + truths)[:_MAX_GROUPS]


def _holds_tenors(choice: Choice, place: int) -> bool:
    found = choice.words(place)
    return bool(found & words.SPOT) and all(map(words.FORWARD.fullmatch, found - words.SPOT))


def _holds_dealt_currency(choice: Choice, place: int) -> bool:
    found = choice.words(place)
    if not found or found - CURRENCIES - FIRST_CURRENCY - SECOND_CURRENCY:
        return False
    is_named = place in choice.named("currency")
    return is_named or (len(found) == 2 and not _NOT_DEALT.search(choice.label(place)))


def _surely_says_if_tradeable(choice: Choice, place: int) -> bool:
    """A header such as `firm` or `active`, over true and false, may mean something else."""
    has_words = choice.words(place) & words.TRADEABLE.keys()
    return bool(has_words or _MEANS_TRADEABLE.search(choice.label(place)))


def _says_if_tradeable(choice: Choice, name: str, place: int) -> bool:
    found, label = choice.words(place), choice.label(place)
    is_known = found <= words.tradeable_codes(label).keys()
    if place in choice.named(name):
        # An unknown word is an error under a clear header. Under others, it shows another meaning.
        return is_known or bool(_MEANS_TRADEABLE.search(label))
    is_a_status = bool(found & words.TRADEABLE.keys()) and bool(_ABOUT_A_QUOTE.fullmatch(label))
    return name == "tradeable" and is_known and (is_a_status or "indicative" in found)

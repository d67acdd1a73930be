"""What a header says of its column: what it holds, in which zone, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from lastlook_precompute.logs.zones import ZONE_WORDS, find_zone

NS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_PRICE = "(price|px|rate|quote)"
_OWN = "(our|my|own|desk|dealer|quoted?)"
_TRADEABLE = (
    "(non)?trade?able|dealable|executable|(non)?firm|indicative|(in)?active|live|valid|enabled|"
    "quoting|halted|suspended|paused|withdrawn|pulled|stale"
)
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msc|msecs?|millis|millisecs?|milliseconds?",
    "us": "us|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
}
_SIZE_UNITS = {"millions": "m|mm|mn|mio|millions?", "thousands": "k|000s?|thousands?"}
_FINE = "|".join(list(_TIME_UNITS.values())[1:])

# For each name, regular expressions for a header's letters and digits. Spaces separate them, and
# the most fitting come first. Numbers are FIX's tags.
_NAMES = {
    "time": "time timestamp datetime requesttime ts (gmt|utc)time transacttime|60 "
    "(req|request|order|event|tick|exch|exchange)(time|timestamp|ts)|tsevent|mdentrytime|273 "
    "sendingtime|52 (rate|local|server)(date)?time(stamp)? "
    "(recv|receive|received|arrival)(time|timestamp|ts|at)|tsrecv "
    f"timeofday|tod|t|epoch|unix(time)?|.*(sincemidnight|ofday) dates? {_FINE}|secs?|seconds",
    "quote_time": "quotetime quoted?(timestamp|ts|datetime|at|sendingtime|senttime)",
    "date": "dates? (trade|trading|business|mdentry|request|quote)date|272|75",
    "fraction": f"(time|timestamp|ts)?({_FINE}) frac|fraction|subsec(ond)?s?|secs?|seconds?",
    "zone": "tz|timezone|(gmt|utc|tz)offset",
    "possible_zone": "zone|offset",
    "arrival": "(req|request|requested|order|recv|receive|received|arrival|arrived|transact|event)"
    "(received|recv)?(time|timestamp|ts|datetime|at|on)?|ts(recv|event)|60|"
    "(time|timestamp|ts)(of)?(request|requested|received|arrival|in)",
    "level": "level|depth|lvl|(book|price)level|mdpricelevel|mdentrypositionno",
    "action": "action|updateaction|mdupdateaction|279 (update|event|change)?type|event|op",
    "tenor": "tenor|settl(ement)?type|63",
    "value_date": "(value|settl|settle|settlement|futsett|maturity)(date|dt)|64",
    "id": "cl(ient)?ord(er)?id|11 (order|ord|request|req|rfq)(id|ref|no|number|key)|37 "
    "id|ref|reference|ticket (trade|deal)(id|ref|no|number)",
    "currency": "(dealt|deal|order|trade|traded|qty|quantity|size|amount|notional|specified)"
    "(currency|ccy|cur|in)|dealt|currency|ccy|15",
    "tradeable": f"(is|quote|price)?({_TRADEABLE})(flag|quote)?|quotecondition|276|quotetype|537",
    "bid_tradeable": f"bid(is)?({_TRADEABLE})|(is)?({_TRADEABLE})bid",
    "ask_tradeable": f"(ask|offer)(is)?({_TRADEABLE})|(is)?({_TRADEABLE})(ask|offer)",
    "instrument": "instrument symbol|55 sym pair (ccy|currency)pair ticker ric security",
    "tier": "tier (client|customer|price|pricing)tier|tier(name|id)",
    "client": "client client(name|id|code)|109 (customer|counterparty|cpty|taker)(name|id|code)? "
    "account(name|id)?",
    "reason": "reason (reject|rejection|rej|ordrej)reason|103 reason(code|text)",
    "fill_price": "(fill|filled|exec|executed|execution|dealt)(price|px|rate) lastpx|31 avgpx",
    "mid": f"mid mid{_PRICE}|{_PRICE}mid|midpoint|631",
    "bid": f"bid (best)?bid{_PRICE}?0*|{_PRICE}bid|132 bids?0+{_PRICE}? "
    f"bids?({_PRICE}?l?0?1|l?1{_PRICE})|l1bid{_PRICE}? {_OWN}bid{_PRICE}?",
    "ask": f"ask (best)?(ask|offer){_PRICE}?0*|{_PRICE}(ask|offer)|133 (ask|offer)s?0+{_PRICE}? "
    f"(ask|offer)s?({_PRICE}?l?0?1|l?1{_PRICE})|l1ask{_PRICE}? {_OWN}(ask|offer){_PRICE}?",
    "size": "size quantity qty amount notional (order|request|quote)(qty|quantity|size|amount)|38 "
    "(signed|dealt|mdentry)(qty|quantity|size|amount)|271",
    "side": "side|54 direction|buysell|(dealer|client|order)side mdentrytype|269",
    "price": "request(ed)?(price|px|rate) price|44 px rate (order|quoted?|limit)(price|px|rate) "
    "mdentrypx|270 last|lastprice|pxlast|value",
    "accepted": "accepted accept isaccepted (is)?filled ordstatus|orderstatus|39 exectype|150 "
    "status decision|outcome|result (is|was)?rejected (order)?state",
}
_PATTERNS = {name: [re.compile(each) for each in text.split()] for name, text in _NAMES.items()}
_ZONE_OR_UNIT = re.compile("|".join([*ZONE_WORDS, *_TIME_UNITS.values(), *_SIZE_UNITS.values()]))


def find(name: str, header: Sequence[str]) -> list[int]:
    """The places of the columns that go by this name, the most fitting first."""
    ranks = {place: fit for place, label in enumerate(header) if (fit := rank(name, label))}
    return sorted(ranks, key=ranks.__getitem__)


@lru_cache(maxsize=4096)
def rank(name: str, label: str) -> tuple[int, bool] | None:
    """How well a header fits a name; lower is better. Zones and units in the header are ignored."""
    if len(label) > 80 or (label[:1].isdigit() and not label.isdigit()):
        return None
    words = _words(re.sub(r"\(.*\)|\[(?!\d+\]).*\]", "", label))
    whole = "".join(words)
    bare = "".join(word for word in words if not _ZONE_OR_UNIT.fullmatch(word))
    for place, pattern in enumerate(_PATTERNS[name]):
        if pattern.fullmatch(whole) or pattern.fullmatch(bare):
            return place, not pattern.fullmatch(whole)
    return None


def zone_in(label: str) -> str | None:
    """What a header says of its zone, known or not: `Time (EET)`, `time_ny`, `Time[G]`."""
    if offset := re.search(r"(?i)(UTC|GMT) ?[+-]\d[\d:]*", label):
        return offset[0]
    if (place := re.search(r"[A-Z][A-Za-z]+/[A-Za-z_]+", label)) and find_zone(place[0]):
        return place[0]
    words = _words(re.sub(r"(?i)new.york", "ny", label).replace("[G]", " gmt"))
    known = [word.upper() for word in words if word in ZONE_WORDS and " et " not in label]
    return next(iter(known + re.findall(r"[(\[]([A-Z]{2,4}T)[)\]]", label)), None)


def is_local(label: str) -> bool:
    return "[L]" in label or bool({"local", "server", "broker"} & set(_words(label)))


def time_unit_in(label: str) -> str | None:
    return _unit_in(label, _TIME_UNITS)


def size_unit_in(label: str) -> str | None:
    return _unit_in(label, _SIZE_UNITS)


def _unit_in(label: str, units: dict[str, str]) -> str | None:
    words = [] if ":" in label else _words(label)  # `hh:mm:ss.ms` is a format
    return next((u for u in units if any(re.fullmatch(units[u], word) for word in words)), None)


def _words(label: str) -> list[str]:
    label = unicodedata.normalize("NFKC", label).replace("μ", "u")
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())

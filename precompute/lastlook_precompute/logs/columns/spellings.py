"""How dates and times of day are written, as patterns that polars can parse."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import polars as pl

from lastlook_precompute.logs.columns.names import NS_PER_UNIT
from lastlook_precompute.logs.timing import DAY_NS
from lastlook_precompute.logs.zones import Zone, find_zone

EPOCH_SECONDS = (6.3e8, 4.1e9)  # 1990 to 2099, so a number is an epoch in one unit at most
# A time of day, perhaps after kdb+'s or pandas' days, or after a spreadsheet's day zero.
CLOCK = r"^(?:([0-9]{1,4})(?:D| days?,? )|(?:1899-12-3.|1900-01-01)[ T])?(\d\d?:\d\d.*)$"
_NUMBER = re.compile(r"[\d.,]+([eE]\+?\d+)?")
_DATES = (
    (r"\d{4}([-/.])\d\d?\1\d\d?", "%Y{0}%m{0}%d"),
    (r"(?:19|20)\d\d[01]\d[0-3]\d", "%Y%m%d"),
    (r"\d\d?([-/.])\d\d?\1\d{4}", "{order}%Y"),
    (r"\d\d?([-/.])\d\d?\1\d\d", "{order}%y"),
    (r"\d\d?([- /]?)[A-Za-z]{3,9}\1\d{4}", "%d{0}%B{0}%Y"),
    (r"\d\d?([- /]?)[A-Za-z]{3,9}\1\d\d", "%d{0}%B{0}%y"),
    (r"[A-Za-z]{3,9} \d\d?(,?) \d{4}", "%B %d{0} %Y"),
)
_TIME_OF_DAY = re.compile(
    r"(?P<gap>[Tt_D:;|@/-]|,? +|)(?P<clock>\d\d?:\d\d(?::\d\d)?|\d{6}(?:\d{3})?)"
    r"(?P<fraction>\.\d+)?(?P<noon> ?[AaPp][Mm])?(?P<zone> ?[A-Za-z+-][\w/:+ -]*)?"
)
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? AM)$")
_REWRITES = (
    (r"^[A-Za-z]{3,9},? (\d\d?[ -][A-Za-z]|[A-Za-z]{3})", "${1}"),  # a weekday
    (r"\[[\w/]+\]$", ""),  # Java's zone, after its offset
    (r"( \d\d?)\.(\d\d)\.(\d\d)\b", "${1}:${2}:${3}"),  # Oracle's 09.00.01
    (r"(:\d\d),(\d)", "${1}.${2}"),
    (r"([ T-]\d\d?:\d\d:\d\d):(\d{3})", "${1}.${2}"),
    (r"( \d{6}) (\d{3,9})$", "${1}.${2}"),  # NinjaTrader's fraction
)

# A moment is a date with a time of day, and a clock is a time of day alone.
Kind = Literal["moment", "epoch", "date", "clock", "count"]


@dataclass(frozen=True)
class Spelling:
    pattern: str  # with `{order}` where the day or the month may come first
    separator: str
    zone: Zone | None  # if the text names one

    def in_order(self, order: str) -> str:
        if order == "ymd":
            return self.pattern.replace("{order}%y", self.separator.join(["%y", "%m", "%d"]))
        return self.pattern.replace("{order}", "%{0}{2}%{1}{2}".format(*order[:2], self.separator))


def normalized(cells: pl.Series) -> pl.Series:
    """Rewrite the forms that no strptime pattern covers, if the first cells have any of them."""
    first = cells.drop_nulls().head(20).to_list()
    for pattern, rewritten in _REWRITES:
        if any(re.search(pattern, text) for text in first):
            cells = cells.str.replace(pattern, rewritten)
    return cells


def find_spelling(text: str) -> Spelling | None:
    """The pattern of a date with a time of day, or None if the text is something else."""
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d{14}(\d{3}|\.\d+)?", text):
        return None
    for date_regex, date_pattern in _DATES:
        date = re.match(date_regex, text)
        if not date or not (time := _TIME_OF_DAY.fullmatch(text, date.end())):
            continue
        zone = find_zone(time["zone"], of_one_moment=True) if time["zone"] else None
        if time["zone"] and zone is None:
            return None
        hour, clock = "%I" if time["noon"] else "%H", time["clock"]
        pattern = date_pattern.format(*date.groups(), order="{order}") + time["gap"]
        # polars parses a fraction of a stated width nine times as fast as one of any.
        digits = len(time["fraction"] or ".") - 1
        seconds = f"%S.%{digits}f" if digits in (3, 6, 9) else "%S%.f"
        if ":" in clock:
            pattern += f"{hour}:%M" + f":{seconds}" * (clock.count(":") - 1)
        else:
            pattern += f"{hour}%M{seconds if len(clock) == 6 else '%S%3f'}"
        pattern += re.sub(r"\w+", "%p", time["noon"] or "") + (time["zone"] or "")
        return Spelling(pattern, (*date.groups(), "")[0], zone)
    return None


def kind_of(cells: pl.Series, unit: str | None = None) -> Kind | None:
    """What most of a column's first cells are. A count is a number too small to be an epoch."""
    some = [text for text in cells.to_list() if text]
    texts = normalized(pl.Series(some[:: len(some) // 9 + 1], dtype=pl.String))
    return Counter(_kind(text, unit) for text in texts).most_common(1)[0][0] if len(texts) else None


def _kind(text: str, unit: str | None) -> Kind | None:
    if re.match(CLOCK, text):
        return "clock"
    if find_spelling(text):
        return "date" if _MIDNIGHT.search(text) else "moment"
    if any(re.fullmatch(regex, text) for regex, _ in _DATES):
        return "date"
    if not re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", text):
        return None
    number, (first, last) = float(text.replace(",", ".")), EPOCH_SECONDS
    fits = any(first <= number * scale / 1e9 <= last for scale in NS_PER_UNIT.values())
    is_short = unit in NS_PER_UNIT and number * NS_PER_UNIT[unit] < 7 * DAY_NS
    return "epoch" if fits and not is_short else "count"

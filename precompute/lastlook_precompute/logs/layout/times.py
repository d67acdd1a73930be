"""How a column writes its times, and those times as nanoseconds since 1970 UTC."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import polars as pl

from lastlook_precompute.logs.layout.cells import within
from lastlook_precompute.logs.layout.zones import Zone, find_zone, to_utc
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS

UNIT_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# 1990 to 2099: so short a range that a number can be an epoch in only one unit.
FIRST_S, LAST_S = 630_000_000, 4_100_000_000
DAY_AND_MONTH = r"^(\d\d?)([-/.])(\d\d?)[-/.]"  # or month and day
_SPREADSHEET_1970 = 25_569
# Counts of local time: the nanoseconds in their unit, and their count in 1970.
LOCAL_COUNTS = {"days": (DAY_NS, _SPREADSHEET_1970), ".NET ticks": (100, 621_355_968 * 10**9)}
# A time of day, perhaps after kdb+'s or pandas' days, or after a spreadsheet's day zero.
_CLOCK = r"^(?:([0-9]{1,4})(?:D| days?,? )|(?:1899-12-3.|1900-01-01)[ T])?(\d\d?:\d\d.*)$"
_NUMBER = re.compile(r"\d+([.,]\d*)?([eE]\+?\d+)?")
_DATES = {
    r"\d{4}([-/.])\d\d?\1\d\d?": "%Y{0}%m{0}%d",
    r"(?:19|20)\d\d[01]\d[0-3]\d": "%Y%m%d",
    r"\d\d?([-/.])\d\d?\1\d{4}": "%{first}{0}%{second}{0}%Y",
    r"\d\d?([-/.])\d\d?\1\d\d": "%{first}{0}%{second}{0}%{third}",
    r"\d\d?([- /]?)[A-Za-z]{3,9}\1\d{4}": "%d{0}%B{0}%Y",
    r"\d\d?([- /]?)[A-Za-z]{3,9}\1\d\d": "%d{0}%B{0}%y",
    r"[A-Za-z]{3,9} \d\d?(,?) \d{4}": "%B %d{0} %Y",
}
_TIME_OF_DAY = re.compile(
    r"(?P<gap>[Tt_D:;|@/-]|,? +|)(?P<clock>\d\d?:\d\d(?::\d\d)?|\d{6}(?:\d{3})?)"
    r"(?P<fraction>\.\d+)?(?P<noon> ?[AaPp][Mm])?(?P<zone> ?[A-Za-z+-][\w/:+ -]*)?"
)
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? AM)$")
_REWRITES = {  # of forms that no strptime pattern covers
    r"^[A-Za-z]{3,9},? (\d\d?[ -][A-Za-z]|[A-Za-z]{3})": "${1}",  # a weekday
    r"\[[\w/]+\]$": "",  # Java's zone, after its offset
    r"( \d\d?)\.(\d\d)\.(\d\d)\b": "${1}:${2}:${3}",  # Oracle's 09.00.01
    r"(:\d\d),(\d)": "${1}.${2}",
    r"([ T-]\d\d?:\d\d:\d\d):(\d{3})": "${1}.${2}",
    r"( \d{6}) (\d{3,9})$": "${1}.${2}",  # NinjaTrader's fraction
}
_MAX_SPELLINGS = 40  # in one block of rows

# A moment is a date with a time of day, and a clock is a time of day alone. A count is a number
# too small to be an epoch.
TimeKind = Literal["moment", "epoch", "date", "clock", "count"]


@dataclass(frozen=True)
class TimeFormat:
    kind: TimeKind | None
    unit: str = "ns"  # of numbers: a key of `UNIT_NS` or of `LOCAL_COUNTS`
    is_hhmmss: bool = False  # whether the number 90002 is 09:00:02
    date_order: str | None = None
    zone: Zone | None = 0  # of the cells that name none; None if it is unknown
    takes_zone_column: bool = False
    source: str = ""  # of the zone, in words

    @property
    def how(self) -> str:
        unit = "as HHMMSS" if self.is_hhmmss else f"in {self.unit}"
        return f"{unit}, {self.source}" if self.kind in ("epoch", "count") else self.source

    @property
    def needs_date(self) -> bool:
        return self.kind in ("clock", "count") and self.unit in UNIT_NS

    def parse(self, cells: pl.Series, dates: pl.Series | None = None) -> pl.Series:
        """Null for a cell that is not a time. With no `dates`, a time of day is on day 0."""
        if isinstance(cells.dtype, pl.Datetime):
            unit = UNIT_NS[cells.dtype.time_unit]
            ns = within(cells.to_physical(), 0, LAST_S * SECOND_NS // unit) * unit
            return to_utc(ns, 0 if cells.dtype.time_zone else self.zone)
        if self.kind in ("epoch", "count"):
            ns = self._from_numbers(cells)
            if dates is not None and self.needs_date:
                midnight = self._from_text(as_dates(dates) + " 00:00", zone=0)
                ns = midnight + within(ns, 0, 2 * DAY_NS)
            return to_utc(ns, self.zone)
        cells = cells.cast(pl.String)
        if self.kind != "clock":
            return self._from_text(cells, self.zone)
        days_ns: pl.Series | int = 0
        if not cells.head(20).str.contains(r"^\d\d?:").all():
            days, cells = cells.str.extract_groups(_CLOCK).struct.unnest()
            days_ns = days.cast(pl.Int64).fill_null(0) * DAY_NS
        day = "1970-01-01" if dates is None else as_dates(dates)
        return self._from_text(day + " " + cells, self.zone) + days_ns

    def _from_text(self, cells: pl.Series, zone: Zone | None) -> pl.Series:
        """One spelling at a time, which is much faster than a pattern that accepts them all."""
        cells = _rewritten(cells)
        times = pl.repeat(None, len(cells), dtype=pl.Int64, eager=True)
        left = cells.is_not_null().arg_true()
        for _ in range(_MAX_SPELLINGS):
            if left.is_empty():
                break
            if not (spelling := _find_spelling(cells[left[0]], self.date_order)):
                left = left[1:]
                continue
            strptime, own_zone = spelling
            some = cells if len(left) == len(cells) else cells.gather(left)
            repeats = some.head(100).n_unique() <= 50  # a ladder's rows share a time; ticks do not
            wall = some.str.to_datetime(strptime, time_unit="ns", strict=False, cache=repeats)
            # Placeholders such as 9999-12-31 overflow nanoseconds, and polars lets them wrap.
            wall_ns = within(wall.to_physical(), 0, LAST_S * SECOND_NS)
            parsed = to_utc(wall_ns, zone if own_zone is None else own_zone)
            if len(parsed) == len(cells) and not parsed.has_nulls():
                return parsed
            times.scatter(left, parsed)
            left = left[1:].filter(parsed[1:].is_null())
        return times

    def _from_numbers(self, cells: pl.Series) -> pl.Series:
        scale, in_1970 = LOCAL_COUNTS.get(self.unit) or (UNIT_NS[self.unit], 0)
        first_s = 0 if self.kind == "count" and self.unit in UNIT_NS else FIRST_S
        low, high = (in_1970 + s * SECOND_NS // scale for s in (first_s, LAST_S))
        whole = cells.cast(pl.Int64, strict=False)
        if not cells.dtype.is_float() and whole.null_count() == cells.null_count():
            ns = (within(whole, low, high) - in_1970) * scale
        else:  # a float has only 16 digits, so count billionths of the unit in 128 bits
            text = cells.cast(pl.String).str.replace(",", ".", literal=True)
            exact = pl.lit(within(text.cast(pl.Decimal(38, 9), strict=False), low, high))
            ns = pl.select((exact.to_physical() - in_1970 * 10**9) * scale // 10**9).to_series()
            # A spreadsheet's days hold milliseconds at best, and a float's epochs microseconds.
            step = 10**6 if self.unit == "days" else 1000 if cells.dtype.is_float() else 1
            ns = (ns.cast(pl.Int64) + step // 2) // step * step
        if not self.is_hhmmss:
            return ns
        clock = ns // SECOND_NS
        ns -= (clock // 10_000 * 2400 + clock // 100 * 40) * SECOND_NS  # a minute counted as 100
        return pl.select(pl.when(_could_be_hhmmss(clock)).then(ns)).to_series()


def shows_hhmmss(numbers: pl.Series, example: str, unit: str) -> bool:
    """Whether numbers are HHMMSS. Unlike a count of seconds, those never end in 60 to 99."""
    seconds = numbers.cast(pl.Float64, strict=False) / (SECOND_NS // UNIT_NS[unit])
    clock = seconds.cast(pl.Int64, strict=False).drop_nulls().unique()
    if clock.is_empty() or _could_be_hhmmss(clock).sum() < 0.99 * len(clock):
        return False
    digits = 5 + len(str(SECOND_NS // UNIT_NS[unit]))
    is_padded = re.fullmatch(rf"0\d{{{digits - 1}}}(\.\d+)?", example)
    minutes, seconds_seen = (clock // 100).n_unique(), (clock % 100).n_unique()
    return (minutes >= 4 and seconds_seen >= 20) or bool(is_padded and minutes >= 2 <= seconds_seen)


def _could_be_hhmmss(clock: pl.Series) -> pl.Series:
    return (clock % 100 < 60) & (clock % 10_000 < 6000) & (clock < 240_000)


def as_dates(dates: pl.Series) -> pl.Series:
    """The dates as text to which a time of day can be appended."""
    first = (dates := dates.cast(pl.String)).head(20)
    if first.str.contains(":").any():
        return dates.str.replace(r"[ TD-]+\d\d?:.*", "")
    if first.str.contains(r"^\d{5}$").all():
        days = dates.cast(pl.Int32, strict=False) - _SPREADSHEET_1970
        return days.cast(pl.Date).cast(pl.String)
    if first.str.contains(r"^\d{6}(\d\d)?$").all() and kind_of(first) != "date":
        return dates.str.replace(r"^(\d\d)(\d\d)", "${1}/${2}/")
    return dates


def kind_of(cells: pl.Series, unit: str | None = None) -> TimeKind | None:
    """What most of a column's first cells are, given the `--time-unit`."""
    kinds = Counter(_kind(text, unit) for text in _some_of(cells))
    return kinds.most_common(1)[0][0] if kinds else None


def epoch_unit(cells: pl.Series) -> str | None:
    """The unit in which most of these numbers fall from 1990 to 2099, if there is one."""
    units = Counter(_epoch_unit(text) for text in _some_of(cells) if _NUMBER.fullmatch(text))
    return units.most_common(1)[0][0] if units else None


def name_their_zone(cells: pl.Series) -> bool:
    texts = (f"2000-01-01 {x}" if re.match(_CLOCK, x) else x for x in _some_of(cells))
    return all((found := _find_spelling(text, "dmy")) and found[1] is not None for text in texts)


def _kind(text: str, unit: str | None) -> TimeKind | None:
    if re.match(_CLOCK, text):
        return "clock"
    if _find_spelling(text, "dmy"):
        return "date" if _MIDNIGHT.search(text) else "moment"
    if any(re.fullmatch(regex, text) for regex in _DATES):
        return "date"
    if not _NUMBER.fullmatch(text):
        return None
    is_short = unit in UNIT_NS and float(text.replace(",", ".")) * UNIT_NS[unit] < 7 * DAY_NS
    return "epoch" if _epoch_unit(text) and not is_short else "count"


def _epoch_unit(text: str) -> str | None:
    number = float(text.replace(",", "."))
    if 6.3e17 <= number <= 6.5e17:  # as nanoseconds these would mean 1990, which is implausible
        return ".NET ticks"
    return next((u for u, ns in UNIT_NS.items() if FIRST_S <= number * ns / 1e9 <= LAST_S), None)


def _find_spelling(text: str, order: str | None) -> tuple[str, Zone | None] | None:
    """The strptime pattern of a date with a time of day, and the zone if the text names one."""
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d{14}(\d{3}|\.\d+)?", text):
        return None
    for regex, template in _DATES.items():
        date = re.match(regex, text)
        if not date or not (time := _TIME_OF_DAY.fullmatch(text, date.end())):
            continue
        zone = find_zone(time["zone"], of_one_moment=True) if time["zone"] else None
        orders = ("dmy", "mdy") if template.endswith("%Y") else ("dmy", "mdy", "ymd")
        if (time["zone"] and zone is None) or ("first" in template and order not in orders):
            return None
        fields = dict(zip(("first", "second", "third"), order or "", strict=False))
        hour, clock = "%I" if time["noon"] else "%H", time["clock"]
        strptime = template.format(*date.groups(), **fields) + time["gap"]
        # polars parses a fraction of a stated width nine times as fast as one of any.
        digits = len(time["fraction"] or ".") - 1
        seconds = f"%S.%{digits}f" if digits in (3, 6, 9) else "%S%.f"
        if ":" in clock:
            strptime += f"{hour}:%M" + f":{seconds}" * (clock.count(":") - 1)
        else:
            strptime += f"{hour}%M{seconds if len(clock) == 6 else '%S%3f'}"
        return strptime + re.sub(r"\w+", "%p", time["noon"] or "") + (time["zone"] or ""), zone
    return None


def _rewritten(cells: pl.Series) -> pl.Series:
    first = "\n".join(cells.head(100).drop_nulls().head(20).to_list())
    for regex, rewritten in _REWRITES.items():
        if re.search(regex, first, re.MULTILINE):
            cells = cells.str.replace(regex, rewritten)
    return cells


def _some_of(cells: pl.Series) -> list[str]:
    texts = [text for text in cells.to_list() if text]
    return _rewritten(pl.Series(texts[:: len(texts) // 9 + 1], dtype=pl.String)).to_list()
